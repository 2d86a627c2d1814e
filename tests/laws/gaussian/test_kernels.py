"""The tuned kernels pick their formulas by several signs. Random points visit the combinations."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import log_ndtr, ndtr, owens_t
from scipy.stats import norm

from factorjax.laws.gaussian.gated import GatedPair
from factorjax.laws.gaussian.husler_reiss import HuslerReissPair
from factorjax.laws.gaussian.skew_pair import SkewPair
from factorjax.laws.pair import AbstractMaxStablePair, AbstractTunedPair, Point

pytestmark = pytest.mark.precision


def cases(count, lams, spread):
    """Columns lam, tau1, tau2, a1, a2, with some exact ties among them."""
    rng = np.random.default_rng(0)

    def often(values):
        return values * (rng.random(count) > 0.05)

    lam = np.exp(rng.uniform(*np.log(lams), count))
    tau, a = often(rng.normal(0, spread, count)), rng.normal(0, 1, count)
    step, u = often(rng.uniform(-0.95, 0.95, count)), often(rng.normal(0, spread, count))
    return np.column_stack([lam, tau, tau - lam * step, a, a - np.clip(lam * u, -6, 30)])


def tuned(p, pair=SkewPair):
    return pair(*p[:3]).logpdf(Point.of(p[3]), Point.of(p[4]))


def from_log_slopes(p, pair=SkewPair):
    return AbstractMaxStablePair.logpdf(pair(*p[:3]), Point.of(p[3]), Point.of(p[4]))


def printed(lam, tau1, tau2, a1, a2):
    """Proposition 4, with Φ₂ through SciPy's Owen's T."""
    r = (tau1 - tau2) / lam
    s, w = np.sqrt(1 - r * r), lam / 2 + (a1 - a2 - log_ndtr(tau1) + log_ndtr(tau2)) / lam

    def slope(h, k, r):
        shadows = owens_t(h, (k - r * h) / (h * s)) + owens_t(k, (h - r * k) / (k * s))
        return ((ndtr(h) + ndtr(k) - (h * k < 0)) / 2 - shadows) / ndtr(k)

    first, second = slope(w, tau1, r), slope(lam - w, tau2, -r)
    mixed = norm.pdf(w) * ndtr((tau1 - r * w) / s) / (ndtr(tau1) * lam)
    density = first * second + mixed * np.exp(-a2)
    return np.log(density) - np.exp(a1) * first - np.exp(a2) * second + 2 * (a1 + a2), density


def test_the_skew_value_against_the_printed_formula():
    points = cases(5000, (0.1, 3), 1.0)
    points = points[(points[:, 1:3] != 0).all(1) & (points[:, 1:3] > -3).all(1)]
    with np.errstate(invalid="ignore", divide="ignore"):
        expected, density = printed(*points.T)
    sound = density > 1e-3  # The printed formula has only absolute accuracy.
    assert sound.sum() > 4000
    assert_allclose(jax.jit(jax.vmap(tuned))(points)[sound], expected[sound], rtol=0, atol=1e-10)


@pytest.mark.parametrize("pair", [pytest.param(SkewPair, marks=pytest.mark.slow), GatedPair])
def test_two_derivatives_against_the_slopes_in_log_space(pair):
    points = np.vstack([cases(5000, (0.05, 20), spread) for spread in (1.0, 4.0, 30.0)])
    if pair is GatedPair:  # The log-odds of a miss, from likely to far below any float.
        points[:, 1:3] = 3 - np.exp(np.random.default_rng(1).uniform(0, 7, (len(points), 2)))

    def orders(f):
        both = jax.value_and_grad(lambda p: f(p, pair))
        (value, gradient), (_, hessian) = jax.jit(
            jax.vmap(lambda p: (both(p), jax.jacfwd(both)(p)))
        )(points)
        return [np.reshape(v, (len(points), -1)) for v in (value, gradient, hessian)]

    pairs = zip(orders(tuned), orders(from_log_slopes), (1e-11, 1e-9, 1e-7), strict=True)
    for found, expected, tolerance in pairs:
        scale = np.maximum(1, np.abs(expected).max(1, keepdims=True))
        assert (np.abs(found - expected) / scale).max() < tolerance


@pytest.mark.parametrize("pair", [SkewPair, GatedPair])
def test_single_precision(pair):
    points = cases(2000, (0.1, 3), 2.0).astype(np.float32)
    if pair is GatedPair:
        points[:, 1:3] = -(points[:, 1:3] ** 4)
    both = jax.jit(jax.vmap(jax.value_and_grad(lambda p: tuned(p, pair))))
    for found, expected in zip(both(points), both(points.astype(float)), strict=True):
        assert found.dtype == np.float32
        assert_allclose(found, expected, rtol=2e-3, atol=2e-3)


def test_skew_data_and_gates_at_the_ends_of_the_floating_range():
    ends = [-600.0, -30.0, 0.0, 30.0]
    grid = itertools.product([1e-3, 1.0, 60.0], [-1e4, -1.0, 0.0, 50.0], [-0.9, 0.4], ends, ends)
    points = np.array([(lam, tau, tau - r * lam, *a) for lam, tau, r, *a in grid])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(tuned)))(points)
    assert_allclose(values, jax.jit(jax.vmap(from_log_slopes))(points), rtol=1e-10)
    assert np.isfinite(gradients).all()


@pytest.mark.parametrize("pair", [SkewPair, GatedPair, lambda lam, *_: HuslerReissPair(lam)])
def test_censored_values_and_gradients_against_the_slopes_in_log_space(pair):
    points = np.vstack([cases(3000, (0.05, 20), spread) for spread in (1.0, 4.0, 30.0)])
    rng = np.random.default_rng(1)
    if pair is GatedPair:
        points[:, 1:3] = 3 - np.exp(rng.uniform(0, 7, (len(points), 2)))
    exact = tuple(rng.random((2, len(points))) < 0.5)

    def orders(logpdf):
        def f(p, exact):
            return logpdf(pair(*p[:3]), Point.of(p[3]), Point.of(p[4]), exact)

        return np.column_stack(jax.jit(jax.vmap(jax.value_and_grad(f)))(points, exact))

    found, expected = orders(AbstractTunedPair.logpdf), orders(AbstractMaxStablePair.logpdf)
    scale = np.maximum(1, np.abs(expected).max(1, keepdims=True))
    assert (np.abs(found - expected) / scale).max() < 1e-9
