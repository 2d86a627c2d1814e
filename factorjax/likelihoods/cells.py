"""The pairwise likelihood of maxima that are rounded, or censored from below.

Such a value is known only to lie in an interval, its *cell*.
"""

import math
from types import ModuleType
from typing import Any, ClassVar, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from factorjax.laws.pair import AbstractMaxStablePair, AbstractTunedPair, Point
from factorjax.likelihoods.tile_terms import PairConstants
from factorjax.likelihoods.tiled import AbstractTiled
from factorjax.likelihoods.tiling import Tiles
from factorjax.special.elementary import log

#: Beside a rounded value, an exact one is a cell of this width in a.
_NARROWEST = 0.02
#: Cells are cut off where exp(−_FAR) of their probability is left.
_FAR = 40.0
#: Between these log-slopes, ℓ − x passes from a difference to its asymptotic form.
_DIFFERENCE, _ASYMPTOTE = math.log(1e-6), math.log(1e-8)


def cells(xp: ModuleType, upper: Any, lower: Any) -> Any:
    """The likelihood's data, [n, 2d], from the log-rates at each value's two bounds."""
    upper = xp.maximum(upper, xp.minimum(lower, 0) - _FAR)
    return xp.concatenate([upper, xp.minimum(lower, xp.log(xp.exp(upper) + _FAR))], -1)


def _log_excess(pair: AbstractMaxStablePair, a1: Array, a2: Array, first: Array) -> Array:
    """log(ℓ − x), with x that of the second variable where `first`, else that of the first.

    Where the other variable is far more extreme, the difference is lost in rounding. It is also
    the integral of that variable's slope, which there is close to a power of its x.
    """
    one, two, mixed = pair.log_slopes(a1 - a2)
    slope, other = jnp.where(first, one, two), jnp.where(first, two, one)
    gap = jnp.where(first, a2 - a1, a1 - a2)
    power = jnp.exp(jnp.where(first, mixed, mixed + a1 - a2) - slope)
    asymptote = slope - log(1 + power)
    difference = jnp.exp(slope) + jnp.exp(gap) * jnp.expm1(other)
    t = jnp.clip((slope - gap - _ASYMPTOTE) / (_DIFFERENCE - _ASYMPTOTE), 0, 1)
    trust = jnp.where(difference > 0, t * t * (3 - 2 * t), 0)
    exact = log(jnp.where(trust > 0, difference, 1))
    return jnp.where(first, a1, a2) + asymptote + trust * (exact - asymptote)


def _log_difference(larger: Array, smaller: Array) -> Array:
    """log(exp(larger) − exp(smaller)), where rounding may have made the two equal."""
    return larger + log(-jnp.expm1(jnp.minimum(smaller - larger, -1e-15)))


def log_rectangle(
    pair: AbstractMaxStablePair, one: Float[Array, "2 *s"], two: Float[Array, "2 *s"]
) -> Float[Array, "*s"]:
    """The log-probability that two maxima lie in cells, each given by the a of its upper and lower
    end. It is a double difference of the cdf, arranged to keep its digits far off the diagonal."""
    first = one[0] < two[0]
    # Axis 0 runs over the ends of the more extreme variable, and axis 1 over the other's.
    a1, a2 = jnp.where(first, one[:, None], one), jnp.where(first, two, two[:, None])
    near, far = _log_excess(pair, a1, a2, first)
    log_rise = _log_difference(far, near)
    rise = jnp.exp(jnp.maximum(log_rise, -_FAR))
    strips = log_rise + log(-jnp.expm1(-rise) / rise) - jnp.exp(near)
    under_upper, under_lower = strips - jnp.exp(jnp.where(first, two, one))
    return _log_difference(under_upper, under_lower)


@final
class PairwiseCells(AbstractTiled):
    """The data come from `cells`, and a tile's index holds (i, j, d + i, d + j).

    If `rounded`, each pair gives the probability of its rectangle. If not, values are either exact
    or censored, and the tuned kernels serve.
    """

    tiles: Tiles
    rounded: bool = eqx.field(static=True)
    name: ClassVar[str] = "pairwise"
    needs_max_stable: ClassVar[bool] = False

    def _exact(self, points: list[Point]) -> tuple[Array, Array]:
        return points[2].a - points[0].a < 1e-5, points[3].a - points[1].a < 1e-5

    def tile_terms(
        self, constants: PairConstants, parameters: PyTree, points: list[Point], seen: Array
    ) -> Array:
        exact = self._exact(points)
        if not self.rounded:
            return parameters.logpdf(*points[:2], exact)
        ends, density = [], jnp.zeros_like(points[0].a)
        for upper, lower, is_exact in zip(points[:2], points[2:], exact, strict=True):
            half = jnp.where(is_exact, _NARROWEST / 2, jnp.zeros_like(upper.a))
            ends.append(jnp.stack([upper.a - half, lower.a + half]))
            density += jnp.where(is_exact, upper.a - math.log(_NARROWEST), 0)
        return log_rectangle(parameters, *ends) + density

    def is_tuned(self, parameters: PyTree) -> bool:
        return isinstance(parameters, AbstractTunedPair) and not self.rounded

    def tile_kernel(
        self, constants: PairConstants, pair: PyTree, points: list[Point]
    ) -> tuple[Array, ...]:
        return pair.kernel(*points[:2], self._exact(points))
