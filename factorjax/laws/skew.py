"""Proposition 4 of Krupskii and Béranger: one shared gate, correlated with the field."""

from typing import ClassVar, NamedTuple, final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from factorjax.errors import InputError
from factorjax.laws.base import AbstractLaw
from factorjax.laws.checks import check_corr, check_lam, check_vector, concrete, is_variogram
from factorjax.laws.conventions import lam_of_factor
from factorjax.laws.latent import Latent
from factorjax.laws.pair import AbstractTunedPair, Point
from factorjax.laws.triple import Intensities, frame, turn
from factorjax.special.bivariate import bvn_logcdf
from factorjax.special.elementary import log, pinned
from factorjax.special.multivariate import mvn_logcdf
from factorjax.special.normal import INV_SQRT_2PI, LOG_SQRT_2PI, mills, norm_logcdf, norm_logpdf
from factorjax.special.orthant import Orthant, off_zero, orthant


def _log_cdf_over_pdf(x: Float[Array, "*s"]) -> tuple[Array, Array]:
    """log(Φ/φ), which stays small where log Φ runs to −∞, and φ/Φ."""
    lower = x < 0
    ratio, density = mills(jnp.where(lower, -x, x)), INV_SQRT_2PI * jnp.exp(-0.5 * x * x)
    scaled = jnp.where(lower, ratio, 1 - density * ratio)
    value = log(scaled) + jnp.where(lower, 0, 0.5 * x * x + LOG_SQRT_2PI)
    return value, jnp.where(lower, 1, density) / scaled


class _Frame(NamedTuple):
    """A pair seen from the law given the gate at its threshold: Hüsler–Reiss with lam · s.

    That law's arguments v stay moderate as tau → −∞, where the usual ones, w, are differences of
    huge numbers.
    """

    r: Array
    s: Array
    gap: Array
    v: Array
    w: Array
    b: Array
    hazards: tuple[Array, Array, Array]
    slopes: tuple[Orthant, Orthant]
    mixed: Array


@final
class SkewPair(AbstractTunedPair):
    lam: Float[Array, "*s"]
    tau1: Float[Array, "*s"]
    tau2: Float[Array, "*s"]

    def _frame(self, u: Float[Array, "*s"]) -> _Frame:
        lam, tau1, tau2 = self.lam, self.tau1, self.tau2
        r = (tau1 - tau2) / lam
        s = jnp.sqrt((1 - r) * (1 + r))
        (gate1, hazard1), (gate2, hazard2) = _log_cdf_over_pdf(tau1), _log_cdf_over_pdf(tau2)
        gap = (u - (gate1 - gate2)) / (lam * s)
        v1, v2 = pinned(lam * s / 2 + gap), pinned(lam * s / 2 - gap)
        w1, w2, b = map(pinned, (s * v1 + r * tau1, s * v2 - r * tau2, s * tau1 - r * v1))
        angle, ones = jnp.arcsin(r), jnp.ones_like(b)
        first = orthant(w1, pinned(off_zero(tau1) + 0 * gap), b, v1, angle * ones, True)
        second = orthant(w2, pinned(off_zero(tau2) + 0 * gap), b, v2, -angle * ones, True)
        gate, hazard = _log_cdf_over_pdf(b)
        mixed = norm_logpdf(v1) + gate - (gate1 + log(lam))
        return _Frame(r, s, gap, v1, w1, b, (hazard1, hazard2, hazard), (first, second), mixed)

    def log_slopes(self, u: Float[Array, "*s"]) -> tuple[Array, Array, Array]:
        f = self._frame(u)
        return f.slopes[0].log_prob, f.slopes[1].log_prob, f.mixed

    def kernel(self, p: Point, q: Point) -> tuple[Float[Array, "*s"], ...]:
        """The chain rule from the two orthants and the mixed term, through v and arcsin r."""
        r, s, gap, v, w, b, (hazard1, hazard2, hazard), slopes, mixed = self._frame(p.a - q.a)
        (log1, by_w1, by_k1, turn1), (log2, by_w2, by_k2, turn2) = slopes
        part1, part2 = p.x * jnp.exp(log1), q.x * jnp.exp(log2)
        excess = mixed - q.a - log1 - log2
        leads = excess > 0
        lesser = jnp.exp(jnp.where(leads, -excess, excess))
        value = log(1 + lesser) + jnp.where(leads, mixed - q.a, log1 + log2)
        value = value - part1 - part2 + 2 * (p.a + q.a)

        share = jnp.where(leads, 1, lesser) / (1 + lesser)
        c1, c2, by_b = 1 - share - part1, 1 - share - part2, share * (b + hazard)
        by_v1, by_v2 = c1 * by_w1 * s - share * v - r * by_b, c2 * by_w2 * s
        inverse = 1 / (self.lam * s)
        by_gap = (by_v1 - by_v2) * inverse
        by_given = (by_v1 + by_v2) / 2 - gap * by_gap
        by_angle = c1 * (by_w1 * b + turn1) - c2 * (by_w2 * b + turn2) - by_b * w
        by_step = (by_angle - self.lam * r * by_given) * inverse
        by_tau1 = c1 * (by_k1 + r * by_w1 - hazard1) - (share + by_gap) * (self.tau1 + hazard1)
        by_tau2 = c2 * (by_k2 - r * by_w2 - hazard2) + by_gap * (self.tau2 + hazard2)
        return (
            value,
            s * by_given - share * s * inverse - r * by_step,
            by_tau1 + s * by_b + by_step,
            by_tau2 - by_step,
            2 + by_gap - part1,
            2 - by_gap - share - part2,
        )


@final
class SkewHuslerReiss(AbstractLaw):
    """The skew Hüsler–Reiss law, with `tau[i]` = αᵢ Cor(Zᵢ, Z*) − c₀.

    It is valid where lam² − (τᵢ − τⱼ)² is a variogram. Equal `tau` gives Hüsler–Reiss.

    >>> SkewHuslerReiss(1.0, [0.3, -0.2]).boundary_mass().tolist()
    [0.0, 0.0]
    """

    lam: Float[Array, "d d"]
    tau: Float[Array, " d"]
    has_boundary_mass: ClassVar[bool] = False

    def __init__(self, lam: ArrayLike, tau: ArrayLike) -> None:
        self.lam = check_lam(lam)
        self.tau = check_vector("tau", tau, len(self.lam))
        if concrete(self.lam, self.tau) and self.dim > 1:
            t, square = np.asarray(self.tau, float), np.asarray(self.lam, float) ** 2
            given = square - (t[:, None] - t) ** 2
            for i, j in np.argwhere(np.triu(given <= 0, 1))[:1]:
                raise InputError(f"|tau[{i}] − tau[{j}]| must be less than lam[{i}, {j}].")
            slack = np.finfo(self.lam.dtype).eps ** 0.6 * square.max() / given.max()
            if not is_variogram(given, slack):
                raise InputError(
                    "tau varies too much for this lam: lam² − (tau[i] − tau[j])² must be a "
                    "variogram (conditionally negative definite)."
                )

    @classmethod
    def from_factor(cls, alpha: ArrayLike, corr: ArrayLike, c0: ArrayLike) -> "SkewHuslerReiss":
        """From the loadings and the (d + 1) × (d + 1) correlation of (Z₁, …, Z_d, Z*)."""
        d = (jnp.asarray(corr).shape or (2,))[0] - 1
        corr, alpha = (
            check_corr("corr", corr, d + 1),
            check_vector("alpha", alpha, d, positive=True),
        )
        tau = alpha * corr[:d, d] - check_vector("c0", c0, 1)
        return cls(lam_of_factor(alpha, corr[:d, :d]), tau)

    @property
    def dim(self) -> int:
        return self.tau.shape[-1]

    def _latent(self) -> Latent:
        return Latent(self.lam**2, self.tau[:, None], jnp.ones((1, 1), self.lam.dtype))

    def _pairs(self, i: Int[Array, "*s"], j: Int[Array, "*s"]) -> SkewPair:
        return SkewPair(self.lam[i, j], self.tau[i], self.tau[j])

    def _triple(self, a: Float[Array, "3 n"]) -> Intensities:
        tau = self.tau[:, None]
        scaled = a - norm_logcdf(tau)
        f = frame(self.lam, scaled)
        r_next, r_last = (tau - turn(tau)) / f.lam_next, (tau - turn(tau, 2)) / f.lam_last
        one = jnp.ones_like(tau)
        rows = [(one, r_next, r_last), (r_next, one, f.rho), (r_last, f.rho, one)]
        corr = jnp.stack([jnp.stack(row, -1) for row in rows], -2)
        single = mvn_logcdf(jnp.stack(jnp.broadcast_arrays(tau, f.w_next, f.w_last), -1), corr)

        spread = jnp.sqrt((1 - r_next) * (1 + r_next))
        gate = (tau - r_next * f.w_next) / spread
        r = (r_last - r_next * f.rho) / (spread * f.spread)
        last_gate = (gate[0] - r[0] * f.w_given[0]) / jnp.sqrt((1 - r[0]) * (1 + r[0]))
        double = f.double + bvn_logcdf(f.w_given, gate, r)
        return Intensities(scaled + single, double, f.full + norm_logcdf(last_gate))
