"""The families of `Model(name, factors=K)`.

`weight_k` gives the log-odds of factor k against factor 1: in space, as coefficients of the site
covariates, and otherwise for each variable.
"""

import itertools
from collections.abc import Callable
from typing import Any, ClassVar, cast, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from factorjax._types import Leaf
from factorjax.laws.base import AbstractLaw
from factorjax.laws.mixture import FactorMixture
from factorjax.laws.mixture_pair import mixture_pair
from factorjax.laws.pair import AbstractPair
from factorjax.models.defaults import Edge
from factorjax.models.derived.base import AbstractDerived
from factorjax.models.derived.suffixes import suffixed, with_suffix, without_suffix
from factorjax.models.family import (
    AbstractFamily,
    AbstractFreeFamily,
    AbstractLocalFamily,
    AbstractSpatialFamily,
    Starts,
    as_groups,
)
from factorjax.models.matrices import contrasts, gram
from factorjax.models.parameters import Parameter, Params, Values
from factorjax.models.priors import StandardisedPrior
from factorjax.models.rough import RoughEstimates
from factorjax.models.slopes import sloping
from factorjax.models.transforms import AbstractTransform, linear

#: A factor has vanished if this is its largest share of any variable's extremes.
_VANISHED = 1e-4
#: Two factors are one if their log-odds vary over the variables by less than this.
_ALIKE = 1e-3
#: A factor has a region to itself if log-odds vary by more than this.
_APART = 40
_MOST_PATTERNS = 12
#: Each start's log-odds have one of these means, and these multiples of a typical lam as spread.
_LEVELS, _SPREADS = (-1.0, 0.0, 1.0), (0.7, 2.0)


class AbstractFactors(AbstractDerived):
    factors: eqx.AbstractVar[int]
    #: Whether the factors have the same field.
    shared: eqx.AbstractVar[bool]
    law_type: ClassVar[type[AbstractLaw]] = FactorMixture

    @property
    def _design(self) -> Float[Leaf, "*s p"]:
        if isinstance(self, AbstractSpatialFamily):
            return self.geometry.design
        return np.eye(cast(AbstractFreeFamily, self).dim)

    @property
    def _suffixes(self) -> list[str]:
        return [""] if self.shared else [f"_{k + 1}" for k in range(self.factors)]

    @property
    def _weight_names(self) -> tuple[str, ...]:
        return tuple(f"weight_{k + 1}" for k in range(1, self.factors))

    def _fields(self, values: Values) -> list[dict[str, Any]]:
        """Return the parameters of each factor's field, by their names in the base family."""
        own = {name: value for name, value in values.items() if name not in self._weight_names}
        return [without_suffix(own, suffix) for suffix in self._suffixes]

    def _of_each_field(self, values: Values) -> dict[str, Any]:
        return {name + s: value for s in self._suffixes for name, value in values.items()}

    def _names(self, names: tuple[str, ...]) -> tuple[str, ...]:
        split = [name.partition("[") for name in names]
        return tuple(name + s + "".join(entry) for s in self._suffixes for name, *entry in split)

    def _coefficients(self, params: Values) -> Float[np.ndarray, "K p"]:
        others = [np.asarray(params[name]) for name in self._weight_names]
        return np.array([0 * others[0], *others])

    def weights(self, params: Values) -> Float[np.ndarray, "d K"]:
        """Return each factor's share of each variable's extremes, in NumPy."""
        odds = np.asarray(self._design) @ self._coefficients(params).T
        return np.exp(odds - np.logaddexp.reduce(odds, 1, keepdims=True))

    @property
    def searches(self) -> int:  # type: ignore[override]
        return max(self.base.searches, 2 * self.factors)

    @property
    def nonregular(self) -> tuple[str, ...]:  # type: ignore[override]
        return self._names(self.base.nonregular) + self._weight_names

    def parameters(self) -> dict[str, Parameter]:
        weight = Parameter(self._design.shape[-1:], prior=StandardisedPrior(2.0))
        return self._of_each_field(self.base.parameters()) | dict.fromkeys(
            self._weight_names, weight
        )

    def weak(self) -> tuple[str, ...]:
        return self._names(self.base.weak()) + self._weight_names

    def cliffs(self) -> tuple[str, ...]:
        return self._names(self.base.cliffs())

    def normals_by_name(self, params: Values) -> dict[str, Any]:
        fields = zip(
            map(self.base.normals_by_name, self._fields(params)), self._suffixes, strict=True
        )
        return {name + suffix: own for found, suffix in fields for name, own in found.items()}

    def _terms(self, variables: tuple[str, ...]) -> tuple[str, ...]:
        return self.geometry.terms if isinstance(self, AbstractSpatialFamily) else variables

    def meaning(self, name: str, index: tuple[int, ...], variables: tuple[str, ...]) -> str:
        if name in self._weight_names:
            return self._terms(variables)[index[0]]
        return self.base.meaning(name if self.shared else name.rpartition("_")[0], index, variables)

    def conventions(self, fixed: Values) -> list[str]:
        sentences = (self.base.conventions(own) for own in self._fields(fixed))
        return list(dict.fromkeys(itertools.chain(*sentences)))

    def transforms(self, fixed: Values) -> list[AbstractTransform]:
        fields = zip(self._fields(fixed), self._suffixes, strict=True)
        own = [suffixed(t, suffix) for held, suffix in fields for t in self.base.transforms(held)]
        design, terms = np.asarray(self._design), self._terms(())
        return own + [linear(name, fixed, design, labels=terms) for name in self._weight_names]

    def law(self, params: Params) -> FactorMixture:
        odds = [self._design @ params[name] for name in self._weight_names]
        weights = jax.nn.softmax(jnp.stack([jnp.zeros_like(odds[0]), *odds], 1))
        return FactorMixture([self.base.law(own) for own in self._fields(params)], weights)

    def _directions(self, lam: Float[np.ndarray, "d d"]) -> list[Float[np.ndarray, " p"]]:
        """Return coefficients to start from, whose log-odds have mean 0 and spread 1.

        The first follow the axes along which the data set the variables furthest apart (classical
        scaling of lam).
        """
        design, d = np.asarray(self._design), len(lam)
        lam = np.where(np.eye(d), 0, np.where(np.isnan(lam), np.nanmean(lam), lam))
        axes = contrasts(d) @ np.linalg.eigh(gram(lam**2))[1][:, ::-1][:, : self.factors]
        found = [v / max(np.std(design @ v), 1e-9) for v in np.linalg.lstsq(design, axes)[0].T]
        spatial = isinstance(self, AbstractSpatialFamily)
        return [*found, *(sloping(design, 1.0) if spatial else np.negative(found))]

    def starts(self, rough: RoughEstimates, given: Values) -> Starts:
        """Return starts whose weights differ between the variables.

        Weights that are equal everywhere amount to one factor, where the gradient vanishes.
        """
        directions, size = self._directions(rough.lam), min(float(np.nanmedian(rough.lam)), 1.5)
        design = np.asarray(self._design)
        constant = np.linalg.lstsq(design, np.ones(len(design)))[0]
        # Unequal weights weaken the dependence, so the field starts stronger than the data look.
        groups = as_groups(
            self.base.starts(RoughEstimates(0.8 * rough.lam), self._fields(given)[0])
        )
        count = max(len(groups), min(len(directions) * (self.factors - 1), _MOST_PATTERNS))

        def weights(number: int, level: float, spread: float) -> dict:
            stride = 1 + number // len(directions)
            return {
                name: level * constant
                + spread * size * directions[(number + k * stride) % len(directions)]
                for k, name in enumerate(self._weight_names)
            }

        return [
            [
                self._of_each_field(field) | weights(number, level, spread)
                for field in groups[number % len(groups)][:3]
                for level, spread in itertools.product(_LEVELS, _SPREADS)
            ]
            for number in range(count)
        ]

    def further_starts(self, params: Values) -> Starts:
        if not self.shared:
            return []
        groups = as_groups(self.base.further_starts(params))
        return [[{**params, **field} for field in group] for group in groups]

    def relabelled(self, params: Values, fixed: Values) -> Values | None:
        """Return the values with the factors ordered from the largest mean share to the least.

        The result is None if they are in order already, or if what is fixed tells them apart.
        """
        order = np.argsort(-self.weights(params).mean(0), kind="stable")
        own = self._weight_names if self.shared else self.parameters()
        if (np.diff(order) > 0).all() or fixed.keys() & set(own):
            return None
        first, *others = self._coefficients(params)[order]
        values = {name: v - first for name, v in zip(self._weight_names, others, strict=True)}
        for suffix, k in () if self.shared else zip(self._suffixes, order, strict=True):
            values |= with_suffix(self._fields(params)[k], suffix)
        return values

    def _factor_edges(self, params: Values) -> list[Edge]:
        odds = np.asarray(self._design) @ self._coefficients(params).T
        gone, edges = self.weights(params).max(0) < _VANISHED, []
        for k, name in enumerate(self._weight_names, 1):
            spans = np.ptp(odds[:, [k]] - odds[:, :k], axis=0)
            if gone[k] or gone[0]:
                lost = k if gone[k] else 0
                own = (
                    () if self.shared else with_suffix(self.base.parameters(), self._suffixes[lost])
                )
                sentence = (
                    f"Factor {lost + 1} has vanished: it causes no extremes. Use fewer factors."
                )
                edges.append(Edge((name, *own), sentence))
            elif self.shared and spans.min() < _ALIKE:
                sentence = (
                    f"Factor {k + 1} has vanished into factor {spans.argmin() + 1}: their weights "
                    "are in the same ratio everywhere, so they act as one. Use fewer factors."
                )
                edges.append(Edge((name,), sentence))
            elif spans.min() > _APART:
                sentence = (
                    f"{name} has run to infinity: factor {k + 1} causes all the extremes of some "
                    "variables, or none. Quote the law's weights instead."
                )
                edges.append(Edge((name,), sentence))
        return edges

    def edges(self, params: Values) -> list[Edge]:
        edges = self._factor_edges(params)
        for own, suffix in zip(self._fields(params), self._suffixes, strict=True):
            where = f"In factor {suffix[1:]}: " * bool(suffix)
            edges += [
                edge._replace(
                    names=tuple(n + suffix for n in edge.names), sentence=where + edge.sentence
                )
                for edge in self.base.edges(own)
            ]
        return edges


@final
class LocalFactors(AbstractFactors, AbstractLocalFamily):
    form: Callable[..., AbstractFamily] = eqx.field(static=True)
    factors: int = eqx.field(static=True)
    shared: bool = eqx.field(static=True)

    def pairs(self, params: Params) -> AbstractPair:
        first, second = zip(
            *(self._design @ params[name] for name in self._weight_names), strict=True
        )
        return mixture_pair([*map(self._base_pairs, self._fields(params))], first, second)


@final
class SpatialFactors(AbstractFactors, AbstractSpatialFamily):
    form: Callable[..., AbstractFamily] = eqx.field(static=True)
    factors: int = eqx.field(static=True)
    shared: bool = eqx.field(static=True)


@final
class FreeFactors(AbstractFactors, AbstractFreeFamily):
    form: Callable[..., AbstractFamily] = eqx.field(static=True)
    factors: int = eqx.field(static=True)
    shared: bool = eqx.field(static=True)


FACTORS = LocalFactors, SpatialFactors, FreeFactors
