"""The stationary, symmetric spatial models."""

from typing import ClassVar, final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from factorjax._types import Leaf
from factorjax.laws.base import AbstractLaw
from factorjax.laws.gaussian.conventions import lam_of_variogram
from factorjax.laws.gaussian.husler_reiss import HuslerReiss, HuslerReissPair
from factorjax.laws.pair import AbstractPair
from factorjax.models.family import Edge, Starts
from factorjax.models.gaussian.field import AbstractFieldFamily
from factorjax.models.parameters import Parameter, Params, Values
from factorjax.models.rough import RoughEstimates
from factorjax.models.transforms import LOG, AbstractTransform, elementwise


@final
class SpatialHuslerReiss(AbstractFieldFamily):
    law_type: ClassVar[type[AbstractLaw]] = HuslerReiss

    def law(self, params: Params) -> AbstractLaw:
        return HuslerReiss(lam_of_variogram(self._variogram(params)))

    def pairs(self, params: Params) -> AbstractPair:
        return HuslerReissPair(jnp.sqrt(self._variogram(params)))

    def starts(self, rough: RoughEstimates, given: Values) -> Starts:
        return [[self._field_start(rough.lam, given)]]


@final
class PowerRange(AbstractTransform):
    """The Brown–Resnick range, through the variogram at the typical distance."""

    unit: Float[Leaf, ""]

    @property
    def size(self) -> int:
        return 1

    def constrain(self, x: Float[Array, " 1"], earlier: Params) -> Params:
        return {"range": self.unit * jnp.exp(-2 * x[0] / earlier["smooth"])}

    def unconstrain(self, values: Values) -> Float[np.ndarray, " 1"]:
        return np.array([values["smooth"] * np.log(float(self.unit) / values["range"]) / 2])


@final
class BrownResnick(AbstractFieldFamily):
    """lam² = 2 (h/range)^smooth: the limit as alpha and the field's range grow together."""

    law_type: ClassVar[type[AbstractLaw]] = HuslerReiss
    model_options: ClassVar[tuple[str, ...]] = ("anisotropy",)

    def parameters(self) -> dict[str, Parameter]:
        return {"range": self._length()} | self._correlation_parameters()

    def transforms(self, fixed: Values) -> list[AbstractTransform]:
        reach = (
            elementwise("range", fixed, LOG) if "range" in fixed else PowerRange(self.geometry.unit)
        )
        return [*self._correlation_transforms(fixed), reach]

    def _lam(self, params: Params) -> Float[Array, "*s"]:
        log_t = self.geometry.log_distances(params) - jnp.log(params["range"])
        return 2**0.5 * jnp.exp(params["smooth"] / 2 * log_t)

    def law(self, params: Params) -> AbstractLaw:
        lam = self._lam(params)
        return HuslerReiss(jnp.where(jnp.eye(len(lam), dtype=bool), 0, lam))

    def pairs(self, params: Params) -> AbstractPair:
        return HuslerReissPair(self._lam(params))

    def starts(self, rough: RoughEstimates, given: Values) -> Starts:
        log_h, log_lam, weight = self._binned(rough.lam)
        centred = log_h - log_h @ weight
        slope = (2 * (centred * log_lam) @ weight + 1e-9) / (centred**2 @ weight + 1e-9)
        smooth = given.get("smooth", np.clip(slope, 0.2, 1.9))
        log_range = (log_h - (2 * log_lam - np.log(2)) / smooth) @ weight
        start = {"range": self.typical_distance * np.exp(log_range), "smooth": smooth}
        return [[self._anisotropy_start() | start]]

    def edges(self, params: Values) -> list[Edge]:
        return self._correlation_edges(params)
