import jax
import numpy as np
import pytest
from scipy.special import log_ndtr, logsumexp
from scipy.stats import multivariate_normal, skewnorm

from factorjax.errors import InputError
from factorjax.special import esn_cdf, esn_logcdf, esn_logpdf
from tests.normal_integrals import one_factor_corr, one_factor_logcdf, random_corr


def test_one_variable_is_azzalinis_skew_normal():
    x = np.linspace(-2, 3, 11)
    arguments = x[:, None], [[1]], [1.5], 0
    np.testing.assert_allclose(esn_logpdf(*arguments), skewnorm.logpdf(x, 1.5), rtol=1e-12)
    np.testing.assert_allclose(esn_cdf(*arguments), skewnorm.cdf(x, 1.5), rtol=1e-9)


def test_density_is_the_printed_formula():
    rng = np.random.default_rng(0)
    corr, x, shape = random_corr(rng, 1, 4, 6)[0], rng.normal(size=(5, 4)), rng.normal(size=4)
    tau = np.array([[-100], [0.5], [np.inf]])
    skew = log_ndtr(x @ shape + tau) - log_ndtr(tau / np.sqrt(1 + shape @ corr @ shape))
    expected = multivariate_normal(cov=corr).logpdf(x) + skew
    np.testing.assert_allclose(esn_logpdf(x, corr, shape, tau), expected, rtol=1e-12)


@pytest.mark.parametrize(("d", "tolerance"), [(1, 1e-9), (2, 1e-9), (3, 1e-4)])
@pytest.mark.parametrize("limit", [1, -30, -500])
def test_cdf_against_one_factor_integrals(d, tolerance, limit):
    rng = np.random.default_rng(d)
    loadings = rng.uniform(-0.9, 0.9, (6, d + 1))
    joint = one_factor_corr(loadings)
    corr, delta = joint[:, 1:, 1:], -joint[:, 0, 1:]
    direction = np.linalg.solve(corr, delta[..., None])[..., 0]
    scale = 1 / np.sqrt(1 - np.sum(direction * delta, -1))
    x = -limit * delta + rng.normal(size=(6, d))
    exact = [one_factor_logcdf(np.r_[limit, h], a, 60) for h, a in zip(x, loadings, strict=True)]
    value = esn_logcdf(x, corr, direction * scale[:, None], limit * scale)
    np.testing.assert_allclose(value, exact - log_ndtr(limit), rtol=0, atol=tolerance)


def test_cdf_integrates_the_density():
    corr, shape, x = [[1, 0.4], [0.4, 1]], [1.5, -0.7], np.array([0.8, -0.2])
    nodes, weights = np.polynomial.legendre.leggauss(80)
    grid = x + 5 * (np.stack(np.meshgrid(nodes, nodes), -1) - 1)
    total = logsumexp(esn_logpdf(grid, corr, shape, -1.2), b=25 * np.outer(weights, weights))
    np.testing.assert_allclose(esn_logcdf(x, corr, shape, -1.2), total, rtol=1e-11)


@pytest.mark.parametrize("tau", [0.5, -60])
def test_slope_of_the_cdf_is_the_density(tau):
    x, rest = np.array([-0.4 * tau]), ([[1.0]], [0.5], tau)
    slope = jax.grad(esn_cdf)(x, *rest)
    np.testing.assert_allclose(slope[0], np.exp(esn_logpdf(x, *rest)), rtol=1e-10)


def test_edges():
    inf, one = np.inf, np.ones((1, 1))
    x = np.array([[inf], [-inf], [0.3], [0.3], [0.3]])
    tau, shape = np.array([-50, 0, inf, -inf, np.nan]), np.array([2.0])
    expected = [0, -inf, log_ndtr(0.3), np.nan, np.nan]
    np.testing.assert_allclose(esn_logcdf(x, one, shape, tau), expected)
    expected = [-inf, -inf, -0.045 - np.log(2 * np.pi) / 2, np.nan, np.nan]
    np.testing.assert_allclose(esn_logpdf(x, one, shape, tau), expected)
    for function in (esn_logcdf, esn_logpdf):
        assert np.isnan(function(x, 2 * one, shape, tau)).all()
        slopes = jax.jit(jax.jacrev(function, (0, 2, 3)))(x[:3], one, shape, tau[:3])
        assert all(np.isfinite(slope).all() for slope in slopes)


def test_a_singular_matrix_has_no_density():
    assert np.isnan(esn_logpdf([0, 0], np.ones((2, 2)), [1, 1], 0))


@pytest.mark.parametrize(("shape", "tau"), [(1.0, 0), ([1, 2, 3], 0), ([1, 2], np.zeros(3))])
def test_bad_shapes(shape, tau):
    with pytest.raises(InputError):
        esn_cdf(np.zeros((4, 2)), np.eye(2), shape, tau)
