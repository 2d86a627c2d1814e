from pathlib import Path

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtr

from factorjax.special.bivariate import bvn_cdf, bvn_conditional_logcdf, bvn_logcdf
from tests.precise import derivatives, log_bvn

REFERENCE = Path(__file__).parents[1] / "reference" / "bivariate_normal.csv"


def test_reference_values():
    h, k, rho, expected = np.loadtxt(REFERENCE, delimiter=",", skiprows=1).T
    assert np.abs(bvn_cdf(h, k, rho) - np.exp(expected)).max() < 2e-15
    assert (np.abs(bvn_logcdf(h, k, rho) - expected) / np.maximum(1, -expected)).max() < 1e-10


def test_identities_on_random_points():
    rng = np.random.default_rng(1)
    h, k = rng.normal(0, 3, (2, 20000)).round(1)
    rho = np.tanh(rng.normal(0, 2, 20000))
    assert_allclose(bvn_cdf(h, k, rho) + bvn_cdf(h, -k, -rho), ndtr(h), rtol=1e-10)
    assert_allclose(bvn_cdf(h, k, rho) + bvn_cdf(h, -k, -rho), ndtr(h), rtol=0, atol=2e-15)
    assert_allclose(bvn_cdf(h, k, 0 * rho), ndtr(h) * ndtr(k), rtol=1e-10)
    assert_allclose(bvn_cdf(0 * h, 0 * k, rho), 0.25 + np.arcsin(rho) / (2 * np.pi), atol=1e-15)


def test_limits_have_the_limiting_value_and_finite_derivatives():
    grid = [-np.inf, -1.0, 0.0, 1.0, 2.0, np.inf]
    points = np.array([(h, k, r) for h in grid for k in grid for r in (-1.0, 0.0, 1.0)])
    h, k, rho = points.T
    lower, upper = np.maximum(ndtr(h) + ndtr(k) - 1, 0), ndtr(np.minimum(h, k))
    expected = np.select([rho < 0, rho > 0], [lower, upper], ndtr(h) * ndtr(k))
    assert_allclose(bvn_cdf(h, k, rho), expected, atol=1e-15)
    for function in (bvn_cdf, bvn_logcdf):
        for derivative in (jax.grad, jax.hessian):
            values = jax.jit(jax.vmap(derivative(lambda p, f=function: f(*p))))(points)
            assert np.isfinite(values).all()


def test_an_invalid_correlation_gives_nan():
    assert np.isnan(bvn_cdf(np.array([0.3, np.inf]), 0.1, 1.01)).all()


@pytest.mark.parametrize("conditional", [False, True])
def test_derivatives_against_high_precision(conditional):
    function = bvn_conditional_logcdf if conditional else bvn_logcdf
    ours = jax.jit(lambda p: (function(*p), *[d(lambda q: function(*q))(p) for d in ORDERS]))

    def exact(h, k, rho):
        return log_bvn(h, k, rho) - (mp.log(mp.ncdf(k)) if conditional else 0)

    for point in [(0, 0, 0.3), (1.2, -0.4, -0.8), (-30, -25, 0.6), (-99, -200, 0.5)]:
        found = ours(jnp.array(point, float))
        for value, expected in zip(found, derivatives(exact, point), strict=True):
            assert_allclose(value, expected, rtol=1e-7, atol=1e-9)


def test_single_precision():
    h, k, rho = np.float32([[0.3, -8, 0], [-1, -9, 0], [0.5, -0.5, 1]])
    single = bvn_logcdf(h, k, rho)
    assert single.dtype == jnp.float32
    assert_allclose(single, bvn_logcdf(*np.float64([h, k, rho])), rtol=1e-5)


ORDERS = (jax.grad, jax.hessian)


def test_hessians_are_right_inside_loops():
    def direct(p):
        return bvn_cdf(*p)

    def looped(p):
        return jax.lax.map(direct, jnp.stack([p, p]))[0]

    for point in jnp.array([[0.7, 0.7, 0.0], [-1.0, 0.0, 0.6]]):
        assert_allclose(
            jax.jit(jax.hessian(looped))(point), jax.jit(jax.hessian(direct))(point), atol=1e-10
        )
