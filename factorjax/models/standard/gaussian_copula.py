"""The Gaussian copula, whose dependence fades: its pair, its law and its families."""

import functools
from typing import ClassVar, final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray
from numpy.typing import ArrayLike

from factorjax.engine.programs import compiled
from factorjax.laws.base import AbstractLaw
from factorjax.laws.checks import check_count, check_distinct
from factorjax.laws.pair import AbstractKernelPair, AbstractPair, Exact, Point, in_order, only
from factorjax.laws.rectangle import log_difference
from factorjax.laws.sampling import matrix_root
from factorjax.models.family import AbstractFreeFamily, Starts
from factorjax.models.graphs.transform import AbstractOnGraph, GraphCorrelation
from factorjax.models.parameters import Parameter, Params, Values
from factorjax.models.rough import RoughEstimates
from factorjax.models.standard.correlated import (
    AbstractCorrelatedField,
    AbstractCorrelatedLaw,
    AbstractFreeCorrelated,
)
from factorjax.special.bivariate import bvn_logcdf
from factorjax.special.elementary import floats, log
from factorjax.special.normal import norm_logcdf
from factorjax.special.quantile import norm_quantile_of_log, normals
from factorjax.special.sealing import sealed

#: 1 − corr is about lam² over one of these, for maxima and for exceedances of the 95% quantile.
_SQUARES = 3.0, 8.0


def _score(x: Float[Array, "*s"]) -> Float[Array, "*s"]:
    """Return the normal quantile of exp(−x)."""
    return norm_quantile_of_log(-x)


_log_both_under = sealed(bvn_logcdf)


@final
class GaussianPair(AbstractKernelPair):
    gap: Float[Array, "*s"]

    def log_cdf(self, a1: Float[Array, "*s"], a2: Float[Array, "*s"]) -> Float[Array, "*s"]:
        return _log_both_under(_score(jnp.exp(a1)), _score(jnp.exp(a2)), 1 - self.gap)

    def joint_survival(self, a1: Float[Array, "*s"], a2: Float[Array, "*s"]) -> Float[Array, "*s"]:
        return jnp.exp(_log_both_under(-_score(jnp.exp(a1)), -_score(jnp.exp(a2)), 1 - self.gap))

    def logpdf(self, p: Point, q: Point, exact: Exact = None) -> Float[Array, "*s"]:
        h, k, sine = _score(p.x), _score(q.x), jnp.sqrt(self.gap * (2 - self.gap))
        one, two, both = in_order(exact)
        margins = only(one, 2 * p.a - p.x) + only(two, 2 * q.a - q.x)
        known, other = (h, k) if exact is None else (jnp.where(one, h, k), jnp.where(one, k, h))
        given = (other - known + self.gap * known) / sine
        density = (other - given) * (other + given) / 2 - log(sine)
        if exact is None:
            return density + margins
        censored = jnp.where(one | two, norm_logcdf(given), _log_both_under(h, k, 1 - self.gap))
        return jnp.where(both, density, censored) + margins

    def log_rectangle(self, one: Float[Array, "2 *s"], two: Float[Array, "2 *s"]) -> Array:
        """Return the log-probability that the pair lies in given intervals.

        It is a double difference of the four orthants that open the way in which the density falls.
        """
        (h, k), corr = (_score(jnp.exp(ends)) for ends in (one, two)), 1 - self.gap
        # The densest point of the rectangle, near enough.
        x = jnp.clip(corr * jnp.clip(0, k[1], k[0]), h[1], h[0])
        y = jnp.clip(corr * x, k[1], k[0])
        flips = [
            jnp.where(x == corr * y, h.sum(0) > 0, x > corr * y),
            jnp.where(y == corr * x, k.sum(0) > 0, y > corr * x),
        ]
        h, k = (jnp.where(flip, -v[::-1], v) for flip, v in zip(flips, (h, k), strict=True))
        corners = _log_both_under(h[:, None], k, jnp.where(flips[0] == flips[1], corr, -corr))
        return log_difference(*log_difference(*corners))


@final
class GaussianCopula(AbstractCorrelatedLaw):
    """The copula of a normal vector, on unit Fréchet margins.

    It is not max-stable: χ is 0, and each pair's η is (1 + corr)/2. It has no ℓ, so `stdf`, `chi`,
    the Pareto methods and the others that rest on ℓ raise `InputError`.

    Args:
        corr: The vector's [d, d] correlation matrix, or one number for a pair. Off the diagonal it
            lies in (−1, 1).

    >>> import factorjax as fj
    >>> round(float(fj.GaussianCopula(0.5).copula([0.5, 0.5])), 2)
    0.33
    """

    corr: Float[Array, "d d"]
    max_stable: ClassVar[bool] = False
    has_rectangles: ClassVar[bool] = True
    closed_form_dim: ClassVar[float] = 3

    def __init__(self, corr: ArrayLike) -> None:
        self.corr = check_distinct(corr)

    def pairs(self, i: Int[Array, "*s"], j: Int[Array, "*s"]) -> GaussianPair:
        return GaussianPair(self._gap(i, j))

    def eta(self) -> Float[Array, "d d"]:
        """Return Ledford and Tawn's η of every pair, (1 + corr)/2, as [d, d]."""
        return (1 + floats(self.corr)[0]) / 2

    def sample_maxima(self, key: PRNGKeyArray, n: int) -> Float[Array, "n d"]:
        return _sample(self.corr, key, check_count(n))


@functools.partial(compiled, static=(2,))
def _sample(corr: Float[Array, "d d"], key: PRNGKeyArray, n: int) -> Float[Array, "n d"]:
    return -1 / norm_logcdf(normals(key, (n, len(corr)), corr.dtype) @ matrix_root(corr))


def _gaps(rough: RoughEstimates) -> list[Float[np.ndarray, "d d"]]:
    return [-np.expm1(-(rough.lam**2) / square) for square in _SQUARES]


@final
class FreeGaussianCopula(AbstractFreeCorrelated):
    law_type: ClassVar[type[AbstractLaw]] = GaussianCopula
    on_graph: ClassVar[type[AbstractOnGraph]] = GraphCorrelation

    def law(self, params: Params) -> GaussianCopula:
        return GaussianCopula(params["corr"])

    def starts(self, rough: RoughEstimates, given: Values) -> Starts:
        return [[{"corr": self._corr_start(gap)} for gap in _gaps(rough)]]


@final
class SpatialGaussianCopula(AbstractCorrelatedField):
    law_type: ClassVar[type[AbstractLaw]] = GaussianCopula

    def law(self, params: Params) -> GaussianCopula:
        return GaussianCopula(self._corr(self._gap(params)))

    def pairs(self, params: Params) -> AbstractPair:
        return GaussianPair(self._gap(params))

    def starts(self, rough: RoughEstimates, given: Values) -> Starts:
        return [[self._starts_near(gap, given) for gap in _gaps(rough)]]


@final
class ExchangeableGaussianCopula(AbstractFreeFamily):
    """The Gaussian copula with one correlation for all pairs, as simple as the logistic models."""

    law_type: ClassVar[type[AbstractLaw]] = GaussianCopula

    def parameters(self) -> dict[str, Parameter]:
        return {"rho": Parameter(low=-0.995 / (self.dim - 1), high=0.9999)}

    def law(self, params: Params) -> GaussianCopula:
        return GaussianCopula(jnp.where(np.eye(self.dim, dtype=bool), 1, params["rho"]))

    def starts(self, rough: RoughEstimates, given: Values) -> Starts:
        pairs = np.triu_indices(self.dim, 1)
        return [[{"rho": min(1 - np.nanmean(gap[pairs]), 0.99)} for gap in _gaps(rough)]]
