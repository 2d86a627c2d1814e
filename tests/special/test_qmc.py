import jax
import mpmath as mp
import numpy as np
import pytest
from scipy.special import log_ndtr, ndtri

from factorjax.errors import InputError
from factorjax.special.qmc import norm_quantile_of_log, uniforms


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_coordinate_is_the_midpoint_rule(dtype):
    u = uniforms(256, 4096, dtype)
    assert u.dtype == dtype
    midpoints = (np.arange(256)[:, None] + 0.5) / 256
    assert np.abs(np.sort(u, axis=0) - midpoints).max() < 1e-7


@pytest.mark.parametrize("points", [1, 1000, 2**17])
def test_points_are_inside_the_cube(points):
    u = np.asarray(uniforms(points, 20, np.float32))
    assert u.shape == (points, 20)
    assert u.min() > 0
    assert u.max() < 1


@pytest.mark.parametrize(("points", "dim"), [(1000, 10), (4096, 1000), (2**17, 50)])
def test_points_beat_monte_carlo(points, dim):
    weights = np.random.default_rng(0).normal(size=(dim, 40)) / np.arange(1, dim + 1)[:, None]
    weights *= 0.5 / np.linalg.norm(weights, axis=0)
    values = np.exp(ndtri(np.asarray(uniforms(points, dim))) @ weights - 0.125)
    monte_carlo = np.sqrt(np.expm1(0.25) / points)
    assert np.sqrt(np.mean((values.mean(0) - 1) ** 2)) < monte_carlo / 3


@pytest.mark.parametrize(("points", "dim"), [(0, 2), (2.5, 2), (True, 2), (8, -1), (8, 4097)])
def test_bad_sizes(points, dim):
    with pytest.raises(InputError):
        uniforms(points, dim)


def test_quantile_inverts_the_log_cdf():
    x = np.concatenate([-np.logspace(-3, 6, 150), np.linspace(-8, 37, 150)])
    with mp.workdps(40):
        log_p = [float(mp.log(mp.ncdf(v)) if v < 0 else mp.log1p(-mp.ncdf(-v))) for v in x]
    np.testing.assert_allclose(norm_quantile_of_log(np.array(log_p)), x, rtol=1e-13, atol=1e-13)
    single = norm_quantile_of_log(np.float32(log_p)[x < 12])
    np.testing.assert_allclose(single, x[x < 12], rtol=2e-6, atol=2e-6)


def test_quantile_edges():
    x = norm_quantile_of_log(np.array([0, -np.inf, 0.1, np.nan]))
    np.testing.assert_array_equal(x, [np.inf, -np.inf, np.nan, np.nan])


def test_quantile_derivatives():
    x = np.array([-30, -2, 0, 1, 5.0])
    first = np.exp(log_ndtr(x) + x * x / 2) * np.sqrt(2 * np.pi)
    slope = jax.grad(norm_quantile_of_log)
    np.testing.assert_allclose(jax.vmap(slope)(log_ndtr(x)), first, rtol=1e-10)
    second = jax.vmap(jax.grad(slope))(log_ndtr(x))
    np.testing.assert_allclose(second, first * (1 + x * first), rtol=1e-8)
