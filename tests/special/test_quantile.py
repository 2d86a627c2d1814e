import jax
import mpmath as mp
import numpy as np
import pytest
from scipy.special import log_ndtr

from factorjax.special.quantile import norm_quantile_of_log, normals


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


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-10), (np.float32, 1e-4)])
def test_normals_are_those_of_jax(dtype, tolerance):
    arguments = jax.random.key(0), (100, 300), dtype
    found = jax.jit(normals, static_argnums=(1, 2))(*arguments)
    assert found.dtype == dtype
    np.testing.assert_allclose(found, jax.random.normal(*arguments), rtol=0, atol=tolerance)
