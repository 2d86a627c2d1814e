"""Genz's (1992) separation of variables for the normal cdf, in log space."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from factorjax.special.elementary import log
from factorjax.special.normal import logcdf_and_slope, norm_logcdf
from factorjax.special.qmc import lattice, norm_quantile_of_log

BLOCK = 4096


def _negligible(like: Array) -> float:
    """The conditional variance that cannot be told from rounding error."""
    return 4 * like.shape[-1] * float(jnp.finfo(like.dtype).eps)


def _order(upper: Float[Array, " d"], corr: Float[Array, "d d"]) -> Int[Array, " d"]:
    """Least likely variable first, given the truncated means of those before it."""
    tiny = _negligible(corr)

    def choose(state: tuple, _: None) -> tuple:
        room, cov, used = state
        variance = jnp.diagonal(cov)
        sd = jnp.sqrt(jnp.maximum(variance, tiny))
        rank = jnp.where(variance > tiny, room / sd, jnp.finfo(room.dtype).max)
        i = jnp.argmin(jnp.where(used, jnp.inf, rank))
        column = jnp.where(variance[i] > tiny, cov[i] / sd[i], 0)
        room = room + column * logcdf_and_slope(room[i] / sd[i])[1]
        return (room, cov - jnp.outer(column, column), used.at[i].set(True)), i

    return lax.scan(choose, (upper, corr, jnp.zeros(upper.shape, bool)), length=upper.size)[1]


def _factor(corr: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """The upper Cholesky factor, with a row of zeros for a variable fixed by those before it."""
    index = jnp.arange(len(corr))

    def eliminate(cov: Array, i: Array) -> tuple[Array, Array]:
        free = cov[i, i] > _negligible(corr)
        row = jnp.where(free & (index >= i), cov[i] * lax.rsqrt(jnp.where(free, cov[i, i], 1)), 0)
        return cov - jnp.outer(row, row), row

    return lax.scan(eliminate, corr, index)[1]


def _log_weights(upper: Array, factor: Array, u: Float[Array, "d n"]) -> Float[Array, " n"]:
    """The integrand. A variable fixed by those before it contributes 1 or 0."""
    sd = jnp.diagonal(factor)
    inverse = 1 / jnp.where(sd > 0, sd, jnp.finfo(sd.dtype).eps)

    def draw(state: tuple, step: tuple) -> tuple:
        room, total = state
        i, row, scale, log_u = step
        log_mass = norm_logcdf(room[i] * scale)
        y = norm_quantile_of_log(log_mass + log_u)
        return (room - row[:, None] * y, total + log_mass), None

    start = jnp.broadcast_to(upper[:, None], u.shape), jnp.zeros_like(u[0])
    return lax.scan(draw, start, (jnp.arange(len(u)), factor, inverse, log(u)))[0][1]


def log_probability(
    upper: Float[Array, " d"],
    corr: Float[Array, "d d"],
    points: int,
    reorder: bool,
    replicate: ArrayLike,
) -> Float[Array, ""]:
    """log Φ_d for finite limits and a valid matrix, on one replicate of the lattice."""
    if reorder:
        order = _order(lax.stop_gradient(upper), lax.stop_gradient(corr))
        upper, corr = upper[order], corr[order][:, order]
    factor = _factor(corr)
    blocks = -(-points // BLOCK)
    size = -(-points // blocks)

    def block(first: Array) -> Array:
        index = first + jnp.arange(size, dtype=jnp.uint32)
        u = lattice(index, points, upper.size, upper.dtype, replicate)
        return jax.nn.logsumexp(jnp.where(index < points, _log_weights(upper, factor, u), -jnp.inf))

    starts = size * jnp.arange(blocks, dtype=jnp.uint32)
    if blocks == 1:
        total = block(starts[0])
    else:
        total = jax.nn.logsumexp(lax.map(jax.checkpoint(block, prevent_cse=False), starts))
    return total - jnp.log(jnp.asarray(points, upper.dtype))
