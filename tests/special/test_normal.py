from types import SimpleNamespace

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from factorjax.special import elementary
from factorjax.special.elementary import log, log1p, logsumexp
from factorjax.special.normal import mills, norm_cdf, norm_logcdf


def exact(function, xs):
    with mp.workdps(50):
        return np.array([float(function(mp.mpf(float(x)))) for x in xs])


@pytest.mark.precision
def test_mills_ratio_on_the_whole_half_line():
    """The bound is for compiled code as users get it. Unoptimised code rounds a little more."""
    x = np.concatenate([np.linspace(0, 12, 200), np.geomspace(12, 1e8, 100)])
    expected = exact(lambda v: mp.ncdf(-v) / mp.npdf(v), x)
    assert_allclose(mills(jnp.asarray(x)), expected, rtol=1e-15)


def test_cdf_and_log_cdf_keep_relative_accuracy():
    x = np.linspace(-37, 37, 301)
    assert_allclose(norm_cdf(x), exact(mp.ncdf, x), rtol=2e-13)
    x = np.concatenate([-np.geomspace(1e-3, 1e5, 80), np.linspace(0, 9, 50)])
    assert_allclose(norm_logcdf(x), exact(lambda v: mp.log(mp.ncdf(v)), x), rtol=1e-14)


def test_derivatives_of_the_log_cdf():
    x = np.array([-200.0, -30, -1, 0, 0.5, 6])
    for order, derivative in [(1, jax.grad(norm_logcdf)), (2, jax.hessian(norm_logcdf))]:
        expected = exact(lambda v, n=order: mp.diff(lambda t: mp.log(mp.ncdf(t)), v, n), x)
        assert_allclose(jax.vmap(derivative)(x), expected, rtol=1e-10)


def test_infinite_limits():
    x = jnp.array([-np.inf, np.inf])
    assert norm_cdf(x).tolist() == [0, 1]
    assert norm_logcdf(x).tolist() == [-np.inf, 0]
    for function in (norm_cdf, norm_logcdf):
        assert np.isfinite(jax.vmap(jax.grad(function))(x)).all()
        assert np.isfinite(jax.vmap(jax.hessian(function))(x)).all()


def test_logarithms_match_the_c_library():
    rng = np.random.default_rng(0)
    x = np.concatenate([np.exp(rng.uniform(-700, 700, 2000)), rng.uniform(0.5, 2, 2000)])
    assert_allclose(log(jnp.asarray(x)), np.log(x), rtol=5e-16)
    small = rng.uniform(-1, 1, 2000) * 10.0 ** rng.integers(-20, 1, 2000)
    assert_allclose(log1p(jnp.asarray(small)), np.log1p(small), rtol=1e-15)
    assert_allclose(
        log(jnp.array([0, -0.0, np.inf, -1, np.nan])), [-np.inf, -np.inf, np.inf, np.nan, np.nan]
    )


def test_logsumexp_ignores_empty_terms():
    assert jax.value_and_grad(lambda x: logsumexp(x, -jnp.inf))(2.0) == (2, 1)
    assert jax.value_and_grad(lambda x: logsumexp(x, x))(-jnp.inf) == (-np.inf, 0)


def test_the_logarithm_is_right_where_subnormals_are_not_flushed(monkeypatch):
    """NumPy keeps subnormal numbers, as a GPU does, so it runs the same lines."""
    monkeypatch.setattr(elementary, "jnp", np)
    monkeypatch.setattr(elementary, "lax", SimpleNamespace(bitcast_convert_type=np.ndarray.view))
    x = np.append(np.geomspace(5e-324, 1e-300, 500), [0, 1.5, 1e307])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(elementary._log(x), np.log(x), rtol=4e-16)
