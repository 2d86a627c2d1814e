"""The factor model itself, before any limit is taken."""

from typing import Literal, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray
from numpy.typing import ArrayLike

from factorjax.errors import InputError
from factorjax.laws.base import AbstractLaw
from factorjax.laws.checks import check_corr, check_count, check_vector
from factorjax.laws.gaussian.general import GeneralFactor
from factorjax.laws.gaussian.marshall_olkin import MarshallOlkin
from factorjax.laws.hooks import Computing
from factorjax.special.bivariate import bvn_logcdf
from factorjax.special.elementary import floats
from factorjax.special.normal import norm_cdf


@final
class FactorModel(Computing):
    """Xᵢ = Zᵢ + V · 1(Z*ᵢ > cᵢ)/αᵢ, the construction of Krupskii and Béranger.

    `corr` is the 2d × 2d correlation matrix of (Z, Z*). The factor V is unit exponential, Pareto
    with P(V > v) = v^−shape, or Weibull with P(V > v) = exp(−v^shape).

    >>> import jax, numpy as np
    >>> FactorModel([1.0, 2.0], [0.0, 0.5], np.eye(4)).sample(jax.random.key(0), 5).shape
    (5, 2)
    """

    alpha: Float[Array, " d"]
    c: Float[Array, " d"]
    corr: Float[Array, "2*d 2*d"]
    factor: str = eqx.field(static=True)
    shape: float = eqx.field(static=True)

    def __init__(
        self,
        alpha: ArrayLike,
        c: ArrayLike,
        corr: ArrayLike,
        factor: Literal["exponential", "pareto", "weibull"] = "exponential",
        shape: float | None = None,
    ) -> None:
        if factor not in ("exponential", "pareto", "weibull"):
            raise InputError(
                f"factor must be 'exponential', 'pareto' or 'weibull', not {factor!r}."
            )
        if (shape is None) != (factor == "exponential") or not (shape is None or shape > 0):
            raise InputError(
                "A Pareto or Weibull factor needs a positive shape; no other takes one."
            )
        d = (jnp.asarray(corr).shape or (2,))[0] // 2
        self.corr = check_corr("corr", corr, 2 * d)
        self.alpha = check_vector("alpha", alpha, d, positive=True)
        self.c = check_vector("c", c, d, gate=True)
        self.factor, self.shape = factor, float(shape or 1)

    def sample(self, key: PRNGKeyArray, n: int) -> Float[Array, "n d"]:
        """n draws of X."""
        key_normal, key_factor = jax.random.split(key)
        values, vectors = jnp.linalg.eigh(self.corr)
        values = jnp.where(values < 8 * jnp.finfo(values.dtype).eps * values[-1], 0, values)
        normal = jax.random.normal(key_normal, (check_count(n), len(values)), values.dtype)
        field, gate = jnp.split(normal @ (vectors * jnp.sqrt(values)).T, 2, axis=1)
        e = jax.random.exponential(key_factor, (n, 1), values.dtype)
        factor = jnp.exp(e / self.shape) if self.factor == "pareto" else e ** (1 / self.shape)
        return field + jnp.where(gate > self.c, factor / self.alpha, 0)

    @jax.jit
    def _sf(self, x: Float[Array, "*batch d"]) -> Float[Array, "*batch d"]:
        alpha, rho = self.alpha, jnp.diagonal(self.corr, len(self.c))
        finite = jnp.where(jnp.isinf(x), 0, x)
        lifted = bvn_logcdf(alpha * rho - self.c, finite - alpha, -rho) + alpha * (
            alpha / 2 - finite
        )
        return norm_cdf(-x) + jnp.where(jnp.isinf(x), 0, jnp.exp(lifted))

    def marginal_sf(self, x: ArrayLike) -> Float[Array, "*batch d"]:
        """P(Xᵢ > xᵢ) for each variable, for the exponential factor."""
        if self.factor != "exponential":
            raise InputError("The margins have a closed form only for the exponential factor.")
        (x,) = floats(x)
        return self._sf(x)

    def marginal_cdf(self, x: ArrayLike) -> Float[Array, "*batch d"]:
        """P(Xᵢ ≤ xᵢ) for each variable, for the exponential factor."""
        return 1 - self.marginal_sf(x)

    def limit(self) -> AbstractLaw:
        """The law of the extremes of X."""
        d = len(self.c)
        if self.factor == "pareto" or self.shape < 1:
            return MarshallOlkin(self.c, self.corr[d:, d:])
        if self.shape > 1:
            raise InputError("A Weibull factor with shape above 1 has independent extremes.")
        return GeneralFactor(self.alpha, self.c, self.corr)
