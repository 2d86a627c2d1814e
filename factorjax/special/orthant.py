"""The kernel behind every bivariate normal probability, accurate in relative terms everywhere.

Owen (1956) splits the orthant {X ≤ h, Y ≤ k} into the shadows that its two edges cast from the
origin. An edge lies at distance e from the origin and starts b along its line, so its shadow is
V(e, b) = ∫ₑ^∞ φ(x) Φ(−bx/e) dx. Both shadows share the factor exp(−(e² + b²)/2), the density at
the corner. We keep that factor apart, so nothing underflows and what is left needs no exponential.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from factorjax.special.elementary import log, pinned, stacked
from factorjax.special.normal import INV_SQRT_2PI, logcdf_and_slope, mills

# 1/(1 + y) on [0, 1], and the Gauss–Laguerre rule of order 16 without its four last, negligible
# nodes. From tools/coefficients.py.
_RECIPROCAL = (
    -0.00025304027701432045, 0.0030364833241718456, -0.01730162894085416,
    0.06253257845716394, -0.161899320675807, 0.3224148273366919,
    -0.5198911414523859, 0.7089804306442473, -0.8517822375860176,
    0.9374633217510798, -0.9784138399182051, 0.9939818055024016,
    -0.9986643576507731, 0.99976818508029, -0.9999692393620948,
    0.9999969709871713, -0.9999997874803432, 0.9999999899733163,
    -0.9999999997085555, 0.9999999999954888, -0.9999999999999721,
    1.0,
)  # fmt: skip
_LAGUERRE = (
    (0.08764941047892776, 0.2061517149578049),
    (0.4626963289150804, 0.3310578549508783),
    (1.1410577748312265, 0.2657957776442144),
    (2.1292836450983805, 0.13629693429637874),
    (3.4370866338932067, 0.04732892869412563),
    (5.078018614549768, 0.011299900080339598),
    (7.070338535048234, 0.0018490709435263271),
    (9.438314336391938, 0.0002042719153082809),
    (12.21422336886616, 1.4844586873981502e-05),
    (15.441527368781617, 6.828319330871331e-07),
    (19.180156856753136, 1.8810248410797222e-08),
    (23.515905693991908, 2.862350242973897e-10),
)  # fmt: skip
# The series loses exp(low²/2) to cancellation, and single precision can afford less of that.
_FAR = {8: 3.5, 4: 2.0}
_SERIES_TERMS = 36


class Orthant(NamedTuple):
    """A log-probability, and its derivatives in h, in k and in arcsin(rho)."""

    log_prob: Float[Array, "*s"]
    by_h: Float[Array, "*s"]
    by_k: Float[Array, "*s"]
    by_angle: Float[Array, "*s"]


def off_zero(x: Float[Array, "*s"]) -> Float[Array, "*s"]:
    """x, with 0 moved by far less than a rounding error."""
    return jnp.where(x == 0, x + jnp.finfo(x.dtype).eps ** 2, x)


def _near(low: Array, high: Array, mills_high: Array) -> Array:
    """Owen's T with 1/(1 + y) as a polynomial: its moments obey a stable downward recurrence."""
    square, ratio = low * low, jnp.square(low / high)
    moment, total = jnp.zeros_like(low), jnp.zeros_like(low)
    # Moment j is kept divided by (2j − 1)!!, which makes each step one fused multiply-add.
    for j in range(_SERIES_TERMS, -1, -1):
        odd_factorial = math.prod(range(1, 2 * j, 2))
        moment = square * moment + 1 / (odd_factorial * (2 * j + 1))
        if j < len(_RECIPROCAL):
            total = total * ratio + _RECIPROCAL[-1 - j] * odd_factorial * moment
    return total - high * moment * mills_high


def _far(low: Array, high: Array) -> Array:
    """The same quantity as an integral over the squared radius, against exp(−v)."""
    p, q = 2 / (high * high), 2 / (low * low + high * high)
    total = jnp.zeros_like(low)
    for node, weight in _LAGUERRE:
        total = total + weight * lax.rsqrt(jnp.square(1 + node * q) * (1 + node * p))
    return 0.5 * q * total


def _shadow(e: Array, b: Array) -> tuple[Array, Array, Array]:
    """2π exp((e² + b²)/2) V(e, b) for e, b ≥ 0, and the Mills ratios of e and b."""
    mills_e, mills_b = lax.optimization_barrier((mills(e), mills(b)))
    low, high = jnp.where(e <= b, e, b), jnp.where(e <= b, b, e) + jnp.finfo(e.dtype).tiny
    near = _near(low, high, jnp.where(e <= b, mills_b, mills_e))
    # XLA must store this long chain's result instead of copying the chain into every reader. One
    # version does so after a division, another at a barrier.
    narrow = lax.optimization_barrier(
        jnp.where(high < _FAR[e.dtype.itemsize], near, _far(low, high)) * low / high
    )
    return jnp.where(e <= b, narrow, mills_e * mills_b - narrow), mills_e, mills_b


@functools.partial(jax.custom_jvp, nondiff_argnums=(5,))
@functools.partial(jax.jit, static_argnums=5)
def orthant(h: Array, k: Array, b_h: Array, b_k: Array, angle: Array, given: bool) -> Orthant:
    """log P(X ≤ h, Y ≤ k), or with `given` log P(X ≤ h | Y ≤ k), for finite limits.

    With rho = sin(angle) and s = cos(angle), b_h = (k − rho h)/s and b_k = (h − rho k)/s. The
    caller supplies them because it can often do so without cancellation. All have one shape,
    and h and k are not both 0, where they would not give the edges' directions.
    """
    # XLA vectorises the slices below only if they are of flat arrays.
    shape = h.shape
    h, k, b_h, b_k = lax.optimization_barrier([v.ravel() for v in (h, k, b_h, b_k)])
    edge, start = stacked(h, k), stacked(b_h, b_k)
    shadow, mills_edge, mills_start = _shadow(
        jnp.where(edge < 0, -edge, edge), jnp.where(start > 0, start, -start)
    )

    # Exponents of the corner, the edges' nearest points and the origin, where these belong to
    # the orthant. Conditioning on a rare event removes k²/2 from each, exactly.
    rare = (k < 0) & given
    corner = 0.5 * (b_k * b_k + jnp.where(rare, 0, k * k))
    foot_h = jnp.where(b_h > 0, 0.5 * jnp.where(rare, (h - k) * (h + k), h * h), jnp.inf)
    foot_k = jnp.where(b_k > 0, jnp.where(rare, 0, 0.5 * k * k), jnp.inf)
    inside = (h >= 0) & (k >= 0)
    lead = jnp.where(inside, 0, jnp.minimum(corner, jnp.minimum(foot_h, foot_k)))
    at_corner = jnp.exp(lead - corner) / (2 * math.pi)
    at_foot = INV_SQRT_2PI * jnp.exp(lead - stacked(foot_h, foot_k))

    signed = jnp.where(start > 0, -at_corner, at_corner)
    cast = at_foot * mills_edge + signed * shadow
    cast = jnp.where(edge < 0, cast, -cast)
    total = jnp.maximum(jnp.where(inside, 1 + (cast[0] + cast[1]), cast[0] + cast[1]), 0)
    inverse = 1 / total
    by_edge = (at_foot + signed * mills_start) * inverse
    by_k = by_edge[1]
    if given:
        density = INV_SQRT_2PI * jnp.exp(jnp.where(rare, 0, -0.5 * k * k))
        tail = density * mills_edge[1]
        total = total / jnp.where(rare, tail, 1 - tail)
    results = jnp.minimum(log(total) - lead, 0), by_edge[0], by_k, at_corner * inverse
    return Orthant(*(pinned(result).reshape(shape) for result in results))


@orthant.defjvp
def _orthant_jvp(given: bool, primals: tuple, tangents: tuple) -> tuple[Orthant, Orthant]:
    h, k, b_h, b_k, angle = primals
    dh, dk, db_h, db_k, dangle = tangents
    out = orthant(h, k, b_h, b_k, angle, given)
    joint = out.by_h * dh + out.by_k * dk + out.by_angle * dangle
    return out, Orthant(
        joint - logcdf_and_slope(k)[1] * dk if given else joint,
        out.by_angle * db_h - out.by_h * (h * dh + joint),
        out.by_angle * db_k - out.by_k * (k * dk + joint),
        -out.by_angle * (k * dk + b_k * db_k + joint),
    )
