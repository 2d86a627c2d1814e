"""Pair densities and their first two derivatives against 50-digit values of the plain formulas."""

import itertools
from pathlib import Path

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import factorjax as fj
from factorjax.laws.base import first_pair
from factorjax.laws.pair import AbstractMaxStablePair, Point
from tests.precise import derivatives, log_bvn

pytestmark = pytest.mark.precision
LAMS = [0.01, 0.3, 2.0, 20.0]
POINTS = [(0.4, 7.0), (3.0, 0.2), (1.5, 1.5)]
from_slopes = jax.jit(AbstractMaxStablePair.logpdf)


def log_density(z1, z2, lam, zeta1, zeta2, slope1, slope2, mixed):
    u = mp.log(z2 * zeta2 / (z1 * zeta1))
    w1, w2 = lam / 2 + u / lam, lam / 2 - u / lam
    a1, a2 = slope1(w1), slope2(w2)
    both = a1 * a2 + mixed(w1) * mp.npdf(w1) * z2 / lam
    return mp.log(both) - a1 / z1 - a2 / z2 - 2 * mp.log(z1 * z2)


def gated(z1, z2, lam, zeta1=1, zeta2=1, shared=1):
    slopes = [lambda w, z=z: (z - shared + shared * mp.ncdf(w)) / z for z in (zeta1, zeta2)]
    return log_density(z1, z2, lam, zeta1, zeta2, *slopes, lambda w: shared / zeta1)


def nested(z1, z2, lam, c1, c2):
    return gated(z1, z2, lam, mp.ncdf(-c1), mp.ncdf(-c2), mp.ncdf(-max(c1, c2)))


def equicorrelated(z1, z2, lam, c1, c2, rho):
    return gated(z1, z2, lam, mp.ncdf(-c1), mp.ncdf(-c2), mp.exp(log_bvn(-c1, -c2, rho)))


def skew(z1, z2, lam, tau, r):
    sides = [(tau, r), (tau - r * lam, -r)]
    slopes = [lambda w, s=s: mp.exp(log_bvn(w, *s)) / mp.ncdf(s[0]) for s in sides]

    def mixed(w):
        return mp.ncdf((tau - r * w) / mp.sqrt(1 - r * r)) / mp.ncdf(tau)

    return log_density(z1, z2, lam, mp.ncdf(tau), mp.ncdf(sides[1][0]), *slopes, mixed)


def check(law, exact, cases):
    def logpdf(p):
        return law(*p[2:]).logpdf(p[:2])

    ours = jax.jit(lambda p: (logpdf(p), jax.grad(logpdf)(p), jax.hessian(logpdf)(p)))
    for point in cases:
        pairs = zip(ours(jnp.array(point)), derivatives(exact, point), strict=True)
        for tolerance, (found, expected) in zip((1e-11, 1e-9, 1e-7), pairs, strict=True):
            scale = max(1, np.abs(expected).max())
            assert_allclose(found, expected, rtol=0, atol=tolerance * scale, err_msg=str(point))


def test_husler_reiss():
    check(fj.HuslerReiss, gated, [(*z, lam) for z in POINTS for lam in LAMS])


def test_nested():
    cases = [(*z, lam, *c) for z in POINTS for lam in LAMS for c in [(0.8, 1.2), (-2.0, -3.0)]]
    check(lambda lam, c1, c2: fj.NestedFactor(lam, jnp.stack([c1, c2])), nested, cases)


def test_equicorrelated():
    gates = [(0.8, 1.2, 0.9), (0.5, 0.5, 0.3), (3.0, -2.0, -0.5), (-2.0, -3.0, 0.6)]
    cases = [(*POINTS[k % 3], lam, *gates[k]) for k, lam in enumerate(LAMS)]
    cases += [(*POINTS[k % 3], lam, *gates[k]) for k, lam in enumerate(LAMS[::-1])]

    def law(lam, c1, c2, rho):
        return fj.EquicorrelatedFactor(lam, jnp.stack([c1, c2]), rho)

    check(law, equicorrelated, cases)


def test_skew():
    cases = [
        (0.4, 7.0, 0.01, -200.0, 0.4),
        (1.5, 1.5, 0.01, 0.0, -0.3),
        (3.0, 0.2, 0.3, 1.0, 0.7),
        (3.0, 0.2, 2.0, -200.0, -0.6),
        (0.4, 7.0, 20.0, -40.0, 0.2),
        (30.0, 0.02, 0.1, 80.0, -0.95),
        (1.0, 1.0, 0.7, 0.0, 0.0),
    ]

    def law(lam, tau, r):
        return fj.SkewHuslerReiss(lam, jnp.stack([tau, tau - r * lam]))

    check(law, skew, cases)


@pytest.mark.parametrize("tau", [-3.0, 0.8, 2.5])
def test_skew_where_the_gate_is_almost_the_field(tau):
    """Small samples end at |r| = 1, where an error in the value would pass for a higher peak."""
    for r, (z1, z2) in itertools.product([1 - 1e-14, 1e-14 - 1], POINTS):
        law = fj.SkewHuslerReiss(1.25, [tau, tau - r * 1.25])
        with mp.workdps(50):
            tau1, tau2 = map(mp.mpf, law.tau.tolist())
            expected = float(skew(mp.mpf(z1), mp.mpf(z2), 1.25, tau1, (tau1 - tau2) / 1.25))
        a = -jnp.log(jnp.array([z1, z2]))
        for found in law.logpdf([z1, z2]), from_slopes(first_pair(law), *map(Point.of, a)):
            # Beyond the limit's support the log-density is about −1/(1 − r²), as rough as r is.
            assert_allclose(found, expected, rtol=1e-11 if expected > -1e6 else 0.05)


def test_husler_reiss_against_evd():
    table = np.loadtxt(
        Path(__file__).parents[2] / "reference/husler_reiss.csv", delimiter=",", skiprows=1
    )
    for lam, z1, z2, cdf, logpdf in table:
        law = fj.HuslerReiss.from_convention(2 / lam, "evd")
        assert_allclose([law.cdf([z1, z2]), law.logpdf([z1, z2])], [cdf, logpdf], rtol=1e-11)


@pytest.mark.parametrize("level", [0.0, -5.0, -30.0])
def test_skew_extremal_coefficient_when_the_gate_is_rare(level):
    """With independent noise at each variable, ℓ(1) is a double integral."""
    from scipy.special import log_ndtr, ndtr

    slope, noise = np.array([0.0, 0.5, -0.3, 0.9]), 0.7
    tau = level + slope
    lam = np.sqrt((slope[:, None] - slope) ** 2 + 2 * noise**2 * (1 - np.eye(4)))
    e, e_weights = np.polynomial.hermite_e.hermegauss(80)
    t, t_weights = np.polynomial.legendre.leggauss(200)
    reach, total = 30 / (3 - level), 0
    for j in range(4):
        gate = -level + reach * (t + 1) / 2
        density = np.exp(-((gate - slope[j]) ** 2) / 2 - log_ndtr(tau[j])) * t_weights * reach / 2
        mean = slope * gate[:, None] - slope**2 / 2 - log_ndtr(tau)
        gaps = np.delete(mean[:, [j]] - mean, j, axis=1) / noise + noise
        total += density @ ndtr(gaps[:, :, None] + e).prod(1) @ e_weights / (2 * np.pi)
    assert_allclose(fj.SkewHuslerReiss(lam, tau).extremal_coefficient(), total, rtol=1e-4)
