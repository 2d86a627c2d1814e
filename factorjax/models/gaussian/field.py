"""The Gaussian field that the spatial models share: alpha, range, smooth and anisotropy."""

import math
from typing import ClassVar, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from factorjax._types import Leaf
from factorjax.models.correlation import POWER, SMOOTH
from factorjax.models.family import AbstractLocalFamily, Edge
from factorjax.models.geometry import Anisotropy
from factorjax.models.parameters import POSITIVE, Parameter, Params, Values
from factorjax.models.priors import length_prior
from factorjax.models.transforms import (
    ABOVE_ONE,
    ANGLE,
    LOG,
    UNIT,
    AbstractTransform,
    elementwise,
)

_LEAST_DECAY = 1e-8


@final
class ScaleAndRange(AbstractTransform):
    """alpha and range through lam at the typical distance, and decay = (unit/range)^power.

    The data fix the first far better than either parameter, and decay = 0, where alpha and range
    are both infinite, is a fold.
    """

    unit: Float[Leaf, ""]
    power: float | None = eqx.field(static=True)

    @property
    def size(self) -> int:
        return 2

    def constrain(self, x: Float[Array, " 2"], earlier: Params) -> Params:
        decay = jnp.sinh(x[1]) ** 2 + _LEAST_DECAY
        return {
            "alpha": jnp.exp(x[0]) / jnp.sqrt(-jnp.expm1(-decay)),
            "range": self.unit * jnp.exp(-jnp.log(decay) / (self.power or earlier["smooth"])),
        }

    def _inverse(self, values: Values, least: float) -> Float[np.ndarray, " 2"]:
        decay = (float(self.unit) / values["range"]) ** (self.power or values["smooth"])
        scale = np.log(values["alpha"] * np.sqrt(-np.expm1(-decay)))
        return np.array([scale, np.arcsinh(np.sqrt(max(decay - _LEAST_DECAY, least)))])

    def unconstrain(self, values: Values) -> Float[np.ndarray, " 2"]:
        return self._inverse(values, 0)

    def start(self, values: Values) -> Float[np.ndarray, " 2"]:
        return self._inverse(values, 0.005)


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


class AbstractFieldFamily(AbstractLocalFamily):
    """Subclasses extend `parameters`, `transforms`, `starts` and `edges` for their gates."""

    model_options: ClassVar[tuple[str, ...]] = ("correlation", "anisotropy")
    takes_power: ClassVar[bool] = True

    @property
    def _is_power(self) -> bool:
        """Whether the field is Brown–Resnick, with lam² = 2 (h/range)^smooth and no alpha."""
        return self.correlation.name == POWER.name

    def _length(self) -> Parameter:
        return Parameter(low=0, prior=length_prior(self.typical_distance))

    def _correlation_parameters(self) -> dict[str, Parameter]:
        smooth = {"smooth": self.correlation.smooth} if self.correlation.smooth else {}
        turn = {
            "ratio": Parameter(low=1),
            "angle": Parameter(low=-math.pi, high=math.pi, period=math.pi),
        }
        return smooth | (turn if self.anisotropy else {})

    def parameters(self) -> dict[str, Parameter]:
        alpha = {} if self._is_power else {"alpha": POSITIVE}
        return alpha | {"range": self._length()} | self._correlation_parameters()

    def weak(self) -> tuple[str, ...]:
        regular = {"range", "smooth"} if self._is_power else set()
        return tuple(self.parameters().keys() - regular - {"ratio", "angle"})

    def _correlation_transforms(self, fixed: Values) -> list[AbstractTransform]:
        transforms = []
        if self.correlation.smooth == SMOOTH:
            transforms.append(
                elementwise("smooth", fixed, UNIT, SMOOTH.low, SMOOTH.high - SMOOTH.low)
            )
        elif self.correlation.smooth:
            transforms.append(elementwise("smooth", fixed, LOG))
        if self.anisotropy and fixed.keys() & {"ratio", "angle"}:
            transforms += [
                elementwise("ratio", fixed, ABOVE_ONE),
                elementwise("angle", fixed, ANGLE),
            ]
        elif self.anisotropy:
            transforms.append(Anisotropy())
        return transforms

    def transforms(self, fixed: Values) -> list[AbstractTransform]:
        transforms, unit = self._correlation_transforms(fixed), self.geometry.unit
        if self._is_power:
            held = "range" in fixed
            return [*transforms, elementwise("range", fixed, LOG) if held else PowerRange(unit)]
        if fixed.keys() & {"alpha", "range"} or self.correlation.custom:
            reach = elementwise("range", fixed, LOG, scale=float(unit))
            return [*transforms, elementwise("alpha", fixed, LOG), reach]
        return [*transforms, ScaleAndRange(unit, self.correlation.power)]

    def _complement(self, log_distance: Float[Array, "*s"], params: Params) -> Float[Array, "*s"]:
        log_t = log_distance - jnp.log(params["range"])
        return self.correlation.complement(jnp, log_t, params.get("smooth"))

    def _variogram(self, params: Params) -> Float[Array, "*s"]:
        """lam² off the diagonal."""
        log_distance = self.geometry.log_distances(params)
        return 2 * params.get("alpha", 1) ** 2 * self._complement(log_distance, params)

    def _binned(self, lam: Float[np.ndarray, "d d"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Mean log(distance/unit), mean log lam and a weight, in bands of distance."""
        known = np.isfinite(lam) & (lam > 0)
        log_h = np.asarray(self.geometry.log_distance)[known] - np.log(self.geometry.unit)
        band = np.clip(np.floor(3 * log_h + 12.1234), 0, 20).astype(int)
        count = np.bincount(band)
        sums = [np.bincount(band, v)[count > 0] for v in (log_h, np.log(lam[known]))]
        count = count[count > 0]
        return sums[0] / count, sums[1] / count, count / count.sum()

    def _anisotropy_start(self) -> dict:
        return {"ratio": 1.1, "angle": 0.3} if self.anisotropy else {}

    def _power_start(self, lam: Float[np.ndarray, "d d"], given: Values) -> dict:
        """By regressing log lam on log distance."""
        log_h, log_lam, weight = self._binned(lam)
        centred = log_h - log_h @ weight
        slope = (2 * (centred * log_lam) @ weight + 1e-9) / (centred**2 @ weight + 1e-9)
        smooth = given.get("smooth", np.clip(slope, 0.2, 1.9))
        log_range = (log_h - (2 * log_lam - np.log(2)) / smooth) @ weight
        start = {"range": self.typical_distance * np.exp(log_range), "smooth": smooth}
        return self._anisotropy_start() | start

    def _field_start(
        self, lam: Float[np.ndarray, "d d"], given: Values, least_decay: float = math.exp(-3)
    ) -> dict:
        """The best of a grid of ranges and smoothnesses, by least squares on log lam."""
        if self._is_power:
            return self._power_start(lam, given)
        log_h, log_lam, weight = self._binned(lam)
        smooth = np.atleast_1d(given.get("smooth", np.linspace(0.4, 1.9, 11)))[:, None, None]
        log_decay = np.linspace(math.log(least_decay), 2, 11)[:, None]
        log_range = -log_decay / (self.correlation.power or smooth)
        if "range" in given:
            log_range = np.log(given["range"] / self.geometry.unit)
        smooth, log_range = np.broadcast_arrays(smooth, log_range)
        shape = 2 * self.correlation.complement(np, log_h - log_range, smooth)
        residual = log_lam - 0.5 * np.log(np.maximum(shape, 1e-12))
        log_alpha = residual @ weight
        if "alpha" in given:
            log_alpha = np.full_like(log_alpha, np.log(given["alpha"]))
        # The slight pull to the middle settles ties, as when there is only one distance.
        pull = 1e-6 * ((smooth - 1) ** 2 + log_range**2)[..., 0]
        best = np.argmin((residual - log_alpha[..., None]) ** 2 @ weight + pull)
        return self._anisotropy_start() | {
            "alpha": np.exp(log_alpha.flat[best]),
            "range": np.exp(log_range.flat[best]) * self.typical_distance,
            "smooth": smooth.flat[best],
        }

    def _correlation_edges(self, params: Values) -> list[Edge]:
        edges = []
        for end in (SMOOTH.low, SMOOTH.high) if self.correlation.smooth == SMOOTH else ():
            if abs(params["smooth"] - end) < 1e-4:
                edges.append(Edge(("smooth",), f"smooth has reached its limit of {end:g}."))
        if self.anisotropy and params["ratio"] < 1 + 1e-4:
            edges.append(Edge(("ratio", "angle"), "ratio has reached 1: the fit is isotropic."))
        return edges

    def edges(self, params: Values) -> list[Edge]:
        edges = self._correlation_edges(params)
        if self._is_power:
            return edges
        unit, smooth = self.typical_distance, params.get("smooth")
        log_t = np.log(unit / params["range"])
        complement = float(self.correlation.complement(np, log_t, smooth))
        if complement < 1e-3:
            sentence = "alpha and range have run to infinity together"
            if not self.correlation.custom:
                power = float(self.correlation.power or params["smooth"])
                reach = unit * (params["alpha"] ** 2 * complement) ** (-1 / power)
                sentence += (
                    f": the field has reached its Brown–Resnick limit, with range {reach:.5g} and "
                    f"smooth {power:.5g}. {self._limit_advice()}"
                )
            edges.append(Edge(("alpha", "range"), sentence + ".", n_required=2, runs_to=math.inf))
        return edges

    def _limit_advice(self) -> str:
        if self.takes_power:
            return "To fit that limit, with standard errors, use correlation='power'"
        return f"There this model is {self.power_limit!r}, which correlation='power' can fit"
