"""The standard normal distribution, through its Mills ratio."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from factorjax.special.elementary import floats, horner, log, log1p

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
INV_SQRT_2PI = 1 / math.sqrt(2 * math.pi)

# (x + 4) times the Mills ratio, in t = (x − 4)/(x + 4). From tools/coefficients.py.
_MILLS = (
    -3.744020186309987e-10, -4.225794749133924e-09, -1.0471399141324068e-09,
    4.023625296905201e-08, 4.366327169416851e-08, -1.9738931713497465e-07,
    -3.9896597010923747e-07, 6.634658051244073e-07, 2.567381170594176e-06,
    -1.5664275229520689e-06, -1.4842471487746988e-05, 1.7911870822522725e-06,
    8.809542096224811e-05, -4.781815834111735e-06, -0.000579269227909388,
    0.00033424436090694754, 0.004087855669592027, -0.008722295247696894,
    -0.01890045086073445, 0.15139176231101523, -0.46754096299837045,
    0.9704095548676185, -1.523770910819983, 1.8932190633084853,
)  # fmt: skip


@jax.custom_jvp
@jax.jit
def mills(x: Float[Array, "*s"]) -> Float[Array, "*s"]:
    """Φ(−x)/φ(x) for x ≥ 0, with no branch and no exponential."""
    r = 1 / (x + 4)
    return r * horner(_MILLS, 1 - 8 * r)


mills.defjvps(lambda tangent, ratio, x: tangent * (x * ratio - 1))


def _density(x: Float[Array, "*s"]) -> Float[Array, "*s"]:
    return INV_SQRT_2PI * jnp.exp(-0.5 * x * x)


def _finite(x: Float[Array, "*s"]) -> Float[Array, "*s"]:
    return jnp.where(jnp.isinf(x), 0, x)


@jax.custom_jvp
def _cdf(x: Float[Array, "*s"]) -> Float[Array, "*s"]:
    tail = _density(x) * mills(jnp.abs(x))
    return jnp.where(x < 0, tail, 1 - tail)


_cdf.defjvps(lambda tangent, _, x: tangent * jnp.where(jnp.isinf(x), 0, _density(_finite(x))))


@jax.custom_jvp
def logcdf_and_slope(x: Float[Array, "*s"]) -> tuple[Float[Array, "*s"], Float[Array, "*s"]]:
    """log Φ(x) and φ(x)/Φ(x). The slope is given as 0 at either infinity."""
    ratio, density = mills(jnp.abs(x)), _density(x)
    lower = log(ratio) - 0.5 * x * x - LOG_SQRT_2PI
    value = jnp.where(x < 0, lower, log1p(-density * ratio))
    slope = jnp.where(x < 0, 1, density) / jnp.where(x < 0, ratio, 1 - density * ratio)
    return value, jnp.where(jnp.isinf(x), 0, slope)


@logcdf_and_slope.defjvp
def _logcdf_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    (x,), (tangent,) = primals, tangents
    value, slope = logcdf_and_slope(x)
    return (value, slope), (slope * tangent, -slope * (_finite(x) + slope) * tangent)


def norm_logpdf(x: ArrayLike) -> Float[Array, "*s"]:
    """log φ(x), the standard normal log-density."""
    (x,) = floats(x)
    return -0.5 * x * x - LOG_SQRT_2PI


@jax.jit
def norm_cdf(x: ArrayLike) -> Float[Array, "*s"]:
    """Φ(x), the standard normal cdf, with relative accuracy in the lower tail.

    >>> round(float(norm_cdf(1.96)), 4)
    0.975
    """
    return _cdf(*floats(x))


@jax.jit
def norm_logcdf(x: ArrayLike) -> Float[Array, "*s"]:
    """log Φ(x), which does not underflow.

    >>> round(float(norm_logcdf(-100.0)), 1)
    -5005.5
    """
    return logcdf_and_slope(*floats(x))[0]
