"""Models without sites: a law's own parameters, less those that data cannot identify."""

import dataclasses
import math
from typing import ClassVar, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from factorjax.errors import InputError
from factorjax.laws.base import AbstractLaw
from factorjax.laws.checks import check_lam
from factorjax.laws.gaussian.equicorrelated import EquicorrelatedFactor
from factorjax.laws.gaussian.general import GeneralFactor
from factorjax.laws.gaussian.husler_reiss import HuslerReiss
from factorjax.laws.gaussian.independent import IndependentFactor
from factorjax.laws.gaussian.latent import Latent
from factorjax.laws.gaussian.marshall_olkin import MarshallOlkin
from factorjax.laws.gaussian.nested import NestedFactor
from factorjax.laws.gaussian.skew import SkewHuslerReiss
from factorjax.models.defaults import default_edges, default_transform, variogram_edges
from factorjax.models.family import AbstractFreeFamily, Edge, Starts
from factorjax.models.gaussian.gate_correlation import rho_edges, rho_parameter, rho_transform
from factorjax.models.gaussian.gate_levels import TauWithin, explained
from factorjax.models.graphs.transform import AbstractOnGraph, GraphVariogram
from factorjax.models.matrices import (
    Variogram,
    contrasts,
    gram,
    root_within,
    squared_distances,
)
from factorjax.models.parameters import Parameter, Params, Values, overridden
from factorjax.models.priors import StandardisedPrior
from factorjax.models.rough import RoughEstimates
from factorjax.models.transforms import LOG, WIDE, AbstractTransform, Held, elementwise, linear
from factorjax.special.quantile import norm_quantile_of_log


class AbstractFreeGaussian(AbstractFreeFamily):
    """A free family with a `lam` for every pair.

    Subclasses add their gates' parameters, transforms and starts.
    """

    max_dim: ClassVar[int | None] = 60

    @classmethod
    def size_limit_message(cls, model: str, dim: int) -> str:
        return (
            f"Without sites, {dim} variables would take over {dim * (dim - 1) // 2:,} parameters; "
            f"the limit is {cls.max_dim} variables. Give sites, or choose fewer columns."
        )

    def meaning(self, name: str, index: tuple[int, ...], variables: tuple[str, ...]) -> str:
        return " / ".join(variables[k] for k in index)

    def _gates(self) -> dict[str, Parameter]:
        return {}

    def _gate_transforms(self, fixed: Values) -> list[AbstractTransform]:
        return []

    def _gate_starts(self, lam: Float[np.ndarray, "d d"]) -> Starts:
        return [[{}]]

    def parameters(self) -> dict[str, Parameter]:
        return {"lam": Parameter((self.dim, self.dim), low=0, symmetric=True)} | self._gates()

    def transforms(self, fixed: Values) -> list[AbstractTransform]:
        lam: AbstractTransform = Variogram("lam", self.dim, explained)
        if "lam" in fixed:
            lam = Held("lam", check_lam(fixed["lam"]))
        return [*self._gate_transforms(fixed), lam]

    def starts(self, rough: RoughEstimates, given: Values) -> Starts:
        lam = np.where(np.isnan(rough.lam), np.nanmedian(rough.lam), rough.lam)
        lam = np.where(np.eye(self.dim), 0, lam)
        if "lam" in given:
            check_lam(given["lam"])
        points = contrasts(self.dim) @ root_within(gram(lam**2), 0.02)
        square = squared_distances(points)

        def start(gates: dict) -> dict:
            gates = overridden(gates, given)
            return gates | {"lam": np.sqrt(square + explained(gates))}

        return [[start(gates) for gates in group] for group in self._gate_starts(np.sqrt(square))]

    def edges(self, params: Values) -> list[Edge]:
        edges = variogram_edges("lam", params["lam"], explained(params)) if "lam" in params else []
        if "gate_corr" in params:
            edges += default_edges("gate_corr", self._gate_corr(), params["gate_corr"])
        return edges

    def _gate_corr(self) -> Parameter:
        return Parameter((self.dim, self.dim), -1, 1, symmetric=True)

    def _gate_corr_transform(self, fixed: Values) -> AbstractTransform:
        return default_transform("gate_corr", self._gate_corr(), fixed)

    def _uneven(self, lam: Float[np.ndarray, "d d"]) -> Float[np.ndarray, " d"]:
        """Return distinct numbers in ±½ that break ties between variables, whatever their order."""
        score = lam.mean(1) + 1e-9 * np.arange(self.dim)
        return np.argsort(np.argsort(score)) / (self.dim - 1) - 0.5


@final
class FreeHuslerReiss(AbstractFreeGaussian):
    law_type: ClassVar[type[AbstractLaw]] = HuslerReiss
    on_graph: ClassVar[type[AbstractOnGraph]] = GraphVariogram

    def law(self, params: Params) -> AbstractLaw:
        return HuslerReiss(params["lam"])


@final
class FreeNested(AbstractFreeGaussian):
    """The free nested family. Only ratios of ζ matter, so `zeta_ratio[k]` is ζ[0]/ζ[k + 1]."""

    law_type: ClassVar[type[AbstractLaw]] = NestedFactor
    nonregular: ClassVar[tuple[str, ...]] = ("zeta_ratio",)
    searches: ClassVar[int] = 3

    def _gates(self) -> dict[str, Parameter]:
        return {"zeta_ratio": Parameter((self.dim - 1,), 0)}

    def _gate_transforms(self, fixed: Values) -> list[AbstractTransform]:
        return [elementwise("zeta_ratio", fixed, LOG, shape=(self.dim - 1,))]

    def law(self, params: Params) -> AbstractLaw:
        log_open = jax.nn.log_softmax(jnp.append(0.0, -jnp.log(params["zeta_ratio"]))) - math.log(2)
        return NestedFactor(params["lam"], -norm_quantile_of_log(log_open))

    def meaning(self, name: str, index: tuple[int, ...], variables: tuple[str, ...]) -> str:
        return super().meaning(name, index if name == "lam" else (0, index[0] + 1), variables)

    def _gate_starts(self, lam: Float[np.ndarray, "d d"]) -> Starts:
        ramp = self._uneven(lam)
        shapes = [ramp, *(np.eye(self.dim) + 0.1 * ramp if self.dim > 2 else [])]
        return [
            [{"zeta_ratio": np.exp(sign * size * (v[0] - v[1:]))} for size in (0.1, 0.5)]
            for v in shapes
            for sign in (1, -1)
        ]


class AbstractThresholds(AbstractFreeGaussian):
    """A free family with gate thresholds `c`. A pair identifies only its two chances of a miss."""

    searches: ClassVar[int] = 2

    def _gate_starts(self, lam: Float[np.ndarray, "d d"]) -> Starts:
        ramp, same = 0.2 * self._uneven(lam), np.eye(self.dim)
        return [
            [{"c": c + ramp, "rho": r, "gate_corr": r + (1 - r) * same} for r in (0.5, 0.9)]
            for c in (-1.5, 0.0, 1.0)
        ]


@final
class FreeEquicorrelated(AbstractThresholds):
    law_type: ClassVar[type[AbstractLaw]] = EquicorrelatedFactor

    def _gates(self) -> dict[str, Parameter]:
        return {
            "c": Parameter((self.dim,), prior=StandardisedPrior(2.0)),
            "rho": rho_parameter(self.dim),
        }

    def _gate_transforms(self, fixed: Values) -> list[AbstractTransform]:
        if self.conventions(fixed):
            fixed = {**fixed, "rho": np.zeros(())}
        return [linear("c", fixed, np.eye(self.dim)), rho_transform(self.dim, fixed)]

    def law(self, params: Params) -> AbstractLaw:
        return EquicorrelatedFactor(params["lam"], params["c"], params["rho"])

    def edges(self, params: Values) -> list[Edge]:
        return super().edges(params) + rho_edges(self.dim, params)

    def conventions(self, fixed: Values) -> list[str]:
        if self.dim > 2 or fixed.keys() & {"c", "rho"}:
            return []
        return ["Two variables cannot identify rho beside c, so rho is held at 0."]


class AbstractFreeGates(AbstractThresholds):
    def _gates(self) -> dict[str, Parameter]:
        return {
            "c": Parameter((self.dim,), prior=StandardisedPrior(2.0)),
            "gate_corr": self._gate_corr(),
        }

    def _gate_transforms(self, fixed: Values) -> list[AbstractTransform]:
        c = linear("c", fixed, np.eye(self.dim))
        if self.conventions(fixed) and self.dim == 2:
            fixed = {**fixed, "gate_corr": np.eye(2)}
        elif self.conventions(fixed):
            c = dataclasses.replace(c, centred=True)  # type: ignore[call-arg]
        return [c, self._gate_corr_transform(fixed)]

    def conventions(self, fixed: Values) -> list[str]:
        if fixed.keys() & {"c", "gate_corr"} or not (self.by_pairs or self.dim == 2):
            return []
        if self.dim == 2:
            return ["Two variables cannot identify gate_corr beside c, so it is held at 0."]
        return [
            "Pairs cannot identify the mean of c beside gate_corr, so it is kept as near 0 as the "
            "data allow. Quantities of three or more variables depend on that choice."
        ]


@final
class FreeIndependent(AbstractFreeGates):
    law_type: ClassVar[type[AbstractLaw]] = IndependentFactor

    def law(self, params: Params) -> AbstractLaw:
        return IndependentFactor(params["lam"], params["c"], params["gate_corr"])


@final
class FreeMarshallOlkin(AbstractFreeGates):
    law_type: ClassVar[type[AbstractLaw]] = MarshallOlkin

    def parameters(self) -> dict[str, Parameter]:
        return self._gates()

    def transforms(self, fixed: Values) -> list[AbstractTransform]:
        return self._gate_transforms(fixed)

    def law(self, params: Params) -> AbstractLaw:
        return MarshallOlkin(params["c"], params["gate_corr"])


@final
class FreeSkew(AbstractFreeGaussian):
    law_type: ClassVar[type[AbstractLaw]] = SkewHuslerReiss
    nonregular: ClassVar[tuple[str, ...]] = ("tau",)
    searches: ClassVar[int] = 6

    def _gates(self) -> dict[str, Parameter]:
        return {"tau": Parameter((self.dim,))}

    def _gate_transforms(self, fixed: Values) -> list[AbstractTransform]:
        if "lam" in fixed and "tau" not in fixed:
            return [TauWithin(contrasts(self.dim) @ root_within(gram(fixed["lam"] ** 2), 1e-12))]
        if "lam" in fixed and np.isnan(fixed["tau"]).any():
            raise InputError("With lam fixed, fix all of tau or none of it.")
        return [elementwise("tau", fixed, WIDE, shape=(self.dim,))]

    def law(self, params: Params) -> AbstractLaw:
        return SkewHuslerReiss(params["lam"], params["tau"])

    def _gate_starts(self, lam: Float[np.ndarray, "d d"]) -> Starts:
        """Return starts that each set one variable's tau apart, since equal tau is stationary."""
        apart = np.median(lam[lam > 0]) * (np.eye(self.dim) + 0.1 * self._uneven(lam))
        return [
            [{"tau": level + sign * size * v} for level, size in ((0.0, 0.5), (-2.0, 1.0))]
            for v in apart[: 1 if self.dim == 2 else None]
            for sign in (1, -1)
        ]

    def edges(self, params: Values) -> list[Edge]:
        edges, tau, pairs = super().edges(params), params["tau"], np.triu_indices(self.dim, 1)
        if tau.min() < -15:
            sentence = (
                "tau has run along a nearly flat ridge towards −∞, and lam with it: both are on an "
                "edge, and only the fitted law is identified."
            )
            edges.append(Edge(("tau", "lam"), sentence))
        elif (np.abs(tau[:, None] - tau) > (1 - 1e-6) * params["lam"])[pairs].any():
            sentence = (
                "Two entries of tau differ by all that their lam allows. The law's support then "
                "ends at one of the rows, so no standard error holds. More rows usually cure this."
            )
            edges.append(Edge(("tau", "lam"), sentence))
        return edges


@final
class FreeGeneral(AbstractFreeGaussian):
    """The free general family.

    alpha, c and Cor(Z, Z*) matter only through lam and `tau[j, k]` = αⱼ Cor(Zⱼ, Z*ₖ) − cₖ, so those
    are its parameters, with `gate_corr`.
    """

    law_type: ClassVar[type[AbstractLaw]] = GeneralFactor
    searches: ClassVar[int] = 2

    def _gates(self) -> dict[str, Parameter]:
        return {"tau": Parameter((self.dim, self.dim)), "gate_corr": self._gate_corr()}

    def _gate_transforms(self, fixed: Values) -> list[AbstractTransform]:
        if "lam" in fixed and not (
            "gate_corr" in fixed and np.isfinite(fixed.get("tau", np.nan)).all()
        ):
            raise InputError("lam bounds tau and gate_corr in this model: to fix it, fix them too.")
        tau = elementwise("tau", fixed, WIDE, shape=(self.dim, self.dim))
        return [tau, self._gate_corr_transform(fixed)]

    def law(self, params: Params) -> AbstractLaw:
        # Noise common to all of G changes nothing in the law, and keeps every alpha positive.
        common = jnp.zeros((2 * self.dim, 2 * self.dim)).at[: self.dim, : self.dim].set(1)
        covariance = Latent(params["lam"] ** 2, params["tau"], params["gate_corr"]).covariance()
        scale = jnp.sqrt(jnp.diagonal(covariance + common))
        signed = scale * jnp.repeat(jnp.array([1.0, -1.0]), self.dim)
        corr = (covariance + common) / (signed[:, None] * signed)
        return GeneralFactor(scale[: self.dim], -params["tau"].mean(0), corr)

    def _gate_starts(self, lam: Float[np.ndarray, "d d"]) -> Starts:
        same, ramp = np.eye(self.dim), 0.2 * self._uneven(lam)
        return [
            [
                {"tau": level + ramp + own * same, "gate_corr": r + (1 - r) * same}
                for r in (0.3, 0.8)
            ]
            for level in (0.0, 1.5)
            for own in (0.1, -0.1)
        ]
