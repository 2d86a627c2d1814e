"""Quasi-Monte Carlo points, and the quantile function that turns them into normal variates."""

import functools
import math
import numbers
from importlib import resources

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, UInt32

from factorjax.errors import InputError
from factorjax.special.elementary import floats, horner, log
from factorjax.special.normal import logcdf_and_slope
from factorjax.special.sealing import sealed

# From tools/fit_normal_quantile.py, which gives the formula.
_QUANTILE = (
    -7611.80489523807, 5770.689387207752, 24985.01682014174,
    -19088.503497198875, -38227.8579209194, 29316.079833780255,
    36464.77649644463, -27830.217961274353, -24577.329374920417,
    18366.919439284567, 12660.754183334426, -9004.616004275644,
    -5315.594684682736, 3425.1048023848175, 1931.985745131475,
    -1033.9393665538016, -632.7354550904889, 246.99765230837065,
    183.12095572342074, -50.72364180363982, -45.63015104780897,
    15.690069517475967, 13.855127717876679, -7.002500797765098,
    -7.587606010536997, 1.1208428916771873, 3.6557961870758575,
    1.0891301619234424, -0.8017912378933524, -0.8001625077717157,
    -0.22345669645026697, 0.24227251324625101, 0.3724734963867458,
    -0.2847316838166341, 1.3186138829908403,
)  # fmt: skip


@functools.cache
def _generating_vector() -> np.ndarray:
    text = resources.files(__package__).joinpath("lattice.txt").read_text(encoding="ascii")
    return np.loadtxt(text.splitlines(), dtype=np.uint32).ravel()


def _shift(points: int, dim: int, replicate: ArrayLike) -> UInt32[Array, " dim"]:
    """Pseudo-random 32-bit fractions, from a hash that no version or setting of JAX can change."""
    bits = (jnp.asarray(replicate, jnp.uint32) << 16) + jnp.arange(1, dim + 1, dtype=jnp.uint32)
    for multiplier in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 16)) * np.uint32(multiplier)
    bits = bits ^ (bits >> 16)
    # A quarter of a cell folds each coordinate onto the midpoint rule, away from 0 and 1.
    cell = 2 ** (32 - max((points - 1).bit_length(), 1))
    return jnp.where(replicate == 0, (bits & np.uint32(2**32 - cell)) + np.uint32(cell // 4), bits)


def lattice(
    index: UInt32[Array, " n"], points: int, dim: int, dtype: DTypeLike, replicate: ArrayLike = 0
) -> Float[Array, "dim n"]:
    """Some of the `points` points. Replicate 0 is `uniforms`; the others are random shifts."""
    vector = _generating_vector()
    if dim > vector.size:
        raise InputError(f"The lattice has {vector.size} dimensions, but {dim} are needed.")
    for width in (1, 2, 4, 8, 16):
        mask = np.uint32((2**32 - 1) // (2**width + 1))
        index = ((index >> width) & mask) | ((index & mask) << width)
    bits = vector[:dim, None] * index + _shift(points, dim, replicate)[:, None]
    folded = jnp.where(bits >> 31 == 0, bits, ~bits)
    kept = min(31, jnp.finfo(dtype).nmant)
    return ((folded >> (31 - kept)).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-kept


def checked_points(points: int) -> int:
    """`points` as a Python integer, if it is a usable number of points."""
    if (
        isinstance(points, bool)
        or not isinstance(points, numbers.Integral)
        or not 0 < points < 2**30
    ):
        raise InputError(
            f"points must be an integer from 1 to 2**30 − 1, and static under jit; got {points!r}."
        )
    return int(points)


def uniforms(points: int, dim: int, dtype: DTypeLike = float) -> Float[Array, "points dim"]:
    """Deterministic, well-spread points in the open unit cube, in up to 4096 dimensions.

    They are the first points of a shifted rank-1 lattice sequence (Cools, Kuo and Nuyens, 2006),
    folded by the tent map. Powers of two from 2**8 to 2**18 are best, and so are early columns.

    >>> round(float(uniforms(1024, 3).prod(axis=1).mean()), 3)
    0.125
    """
    points = checked_points(points)
    if dim < 0:
        raise InputError(f"dim must not be negative; got {dim}.")
    return _uniforms(points, dim, jax.dtypes.canonicalize_dtype(dtype))


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _uniforms(points: int, dim: int, dtype: DTypeLike) -> Float[Array, "points dim"]:
    return lattice(jnp.arange(points, dtype=jnp.uint32), points, dim, dtype).T


@jax.custom_jvp
@jax.jit
def _quantile(log_p: Float[Array, "*s"]) -> Float[Array, "*s"]:
    lower = log_p < -math.log(2)
    depth = -jnp.where(lower, log_p, log(-jnp.expm1(log_p)))
    # Both steps end in a division, whose result XLA stores instead of recomputing it for each use.
    inverse = jnp.where(lower, -1, jnp.ones_like(depth)) / jnp.sqrt(depth)
    s = jnp.minimum(-2 * log(jnp.abs(inverse)), 1e3)
    m = (jnp.minimum(s, 18) - 3) / (jnp.minimum(s, 18) + 6)
    # Five short chains run side by side, where one long chain would wait on itself.
    chains = [horner(_QUANTILE[k::5], m**5) for k in range(5)]
    gap = 0.5 * s + functools.reduce(lambda total, chain: total * m + chain, chains)
    return (2 - inverse * inverse * gap) / (math.sqrt(2) * inverse)


@_quantile.defjvp
def _quantile_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    x = _quantile(*primals)
    slope = logcdf_and_slope(x)[1]
    flat = slope == 0
    return x, tangents[0] * jnp.where(flat, 0, 1 / jnp.where(flat, 1, slope))


def norm_quantile_of_log(log_p: ArrayLike) -> Float[Array, "*s"]:
    """The x with log Φ(x) = log_p, in both tails. A positive log_p gives NaN.

    >>> round(float(norm_quantile_of_log(-5005.5)), 2)
    -100.0
    """
    return sealed(_quantile)(*floats(log_p))
