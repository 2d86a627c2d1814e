import functools

import jax
import numpy as np
import pytest
from scipy.special import log_ndtr, ndtr

from factorjax.errors import InputError
from factorjax.special import mvn_cdf, mvn_cdf_with_error, mvn_logcdf
from tests.normal_integrals import one_factor_corr, one_factor_logcdf

ROWS = 12
FEW = {"points": 1024, "reorder": False}


def problems(seed, d, centre, rows=ROWS):
    """Limits and loadings: positive in the first half of the rows, of either sign in the rest."""
    rng = np.random.default_rng(seed)
    loadings = rng.uniform(0.2, 0.97, (rows, d))
    loadings[rows // 2 :] *= rng.choice([-1, 1], (rows - rows // 2, d))
    return centre + 0.7 * rng.normal(size=(rows, d)), loadings


def exact(upper, loadings):
    return np.array([one_factor_logcdf(*row, 60) for row in zip(upper, loadings, strict=True)])


@pytest.mark.parametrize("d", [5, 10, 20])
def test_default_accuracy(d):
    upper, loadings = problems(d, d, np.linspace(0.5, 2.5, ROWS)[:, None])
    value = mvn_cdf(upper, one_factor_corr(loadings))
    np.testing.assert_allclose(value, np.exp(exact(upper, loadings)), rtol=0, atol=1e-4)


def test_error_estimate_covers_the_error_without_being_idle():
    upper, loadings = problems(0, 10, np.linspace(-3, 3, 60)[:, None], rows=60)
    value, bound = mvn_cdf_with_error(upper, one_factor_corr(loadings), points=512)
    ratio = np.abs(value - np.exp(exact(upper, loadings))) / bound
    assert ratio.max() < 1
    assert np.median(ratio) > 0.1


@pytest.mark.parametrize("centre", [-2, -6, -40])
@pytest.mark.parametrize(("options", "tolerance"), [({}, 1e-4), (FEW, 5e-3)])
def test_relative_accuracy_in_the_tails(centre, options, tolerance):
    upper, loadings = problems(1, 5, centre)
    value = mvn_logcdf(upper, one_factor_corr(loadings), **options)
    np.testing.assert_allclose(value, exact(upper, loadings), rtol=0, atol=tolerance)


@pytest.mark.parametrize("gate", [-3, -30, -200])
@pytest.mark.parametrize(("options", "tolerance"), [({}, 1e-4), (FEW, 5e-3)])
def test_relative_accuracy_behind_a_rare_gate(gate, options, tolerance):
    noise, loadings = problems(2, 5, 0.5)
    corr = one_factor_corr(loadings)
    upper = gate * corr[:, 0] + noise * [0, 1, 1, 1, 1]
    value = mvn_logcdf(upper, corr, **options)
    np.testing.assert_allclose(value, exact(upper, loadings), rtol=0, atol=tolerance)


def test_a_matrix_with_two_factors():
    (first, a), (second, b) = problems(3, 5, 1), problems(4, 5, 0)
    corr = np.zeros((ROWS, 10, 10))
    corr[:, ::2, ::2], corr[:, 1::2, 1::2] = one_factor_corr(a), one_factor_corr(b)
    value = mvn_logcdf(np.stack([first, second], -1).reshape(ROWS, 10), corr)
    np.testing.assert_allclose(value, exact(first, a) + exact(second, b), rtol=0, atol=1e-3)


def test_float32():
    upper, loadings = problems(5, 5, np.linspace(-6, 3, ROWS)[:, None])
    with jax.enable_x64(False):
        value = mvn_logcdf(upper, one_factor_corr(loadings), points=5001)
    assert value.dtype == np.float32
    np.testing.assert_allclose(value, exact(upper, loadings), rtol=0, atol=1e-3)


@pytest.mark.parametrize("options", [{}, FEW])
def test_limiting_values_and_invalid_matrices(options):
    inf, half, sign = np.inf, 0.5 + 0.5 * np.eye(5), np.array([1, -1, 1, 1, -1.0])
    twins = one_factor_corr(np.full(5, 0.5**0.5))
    twins[0, 1] = twins[1, 0] = 1
    cases = [
        (np.full(5, inf), half, 1),
        ([inf, 0, inf, 0, inf], half, 1 / 3),
        ([0, 0, -inf, inf, 0], half, 0),
        ([1, 0.3, 2, 0.3, 4], np.ones((5, 5)), ndtr(0.3)),
        ([1, 0.5, 2, 3, 4], np.outer(sign, sign), ndtr(1) - ndtr(-0.5)),
        ([-1, 0.5, 2, 3, 4], np.outer(sign, sign), 0),
        ([1, 0, 0, 0, 0], twins, 1 / 5),
        ([np.nan, 0, 0, 0, -inf], half, np.nan),
        (np.zeros(5), 2 * half, np.nan),
        (np.zeros(5), np.triu(half), np.nan),
        (np.zeros(5), 1.3 * np.eye(5) - 0.3, np.nan),
        ([0, 0, inf, inf, inf], 1.3 * np.eye(5) - 0.3, np.nan),
    ]
    upper, corr, expected = (np.array(column) for column in zip(*cases, strict=True))
    value = mvn_cdf(upper, corr, **options)
    np.testing.assert_allclose(value, expected, rtol=2e-3 if options else 1e-5)


@functools.cache
def gradients(reorder):
    def value(upper, corr):
        return mvn_logcdf(upper, corr, points=256, reorder=reorder)

    return jax.jit(jax.value_and_grad(value, (0, 1)))


@pytest.mark.parametrize("reorder", [False, True])
@pytest.mark.parametrize("centre", [1, -8])
def test_derivatives_are_those_of_the_estimate(reorder, centre):
    upper, loadings = (x[-1] for x in problems(6, 5, centre))
    corr, rng = one_factor_corr(loadings), np.random.default_rng(0)
    move, turn = 1e-6 * rng.normal(size=5), np.triu(1e-6 * rng.normal(size=(5, 5)), 1)
    turn = turn + turn.T
    function = gradients(reorder)
    by_upper, by_corr = function(upper, corr)[1]
    change = function(upper + move, corr + turn)[0] - function(upper - move, corr - turn)[0]
    np.testing.assert_allclose(by_upper @ move + np.sum(by_corr * turn), change / 2, rtol=1e-6)


def test_second_derivatives_are_those_of_the_estimate():
    upper, loadings = (x[0] for x in problems(7, 5, -1))
    corr, function = one_factor_corr(loadings), gradients(False)
    hessian = jax.jit(jax.jacfwd(lambda h: function(h, corr)[1][0]))(upper)
    up, down = ([function(h, corr)[1][0] for h in upper + s * np.eye(5)] for s in (1e-5, -1e-5))
    np.testing.assert_allclose(hessian, np.subtract(up, down) / 2e-5, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("reorder", [False, True])
def test_gradients_at_the_edges(reorder):
    function, half = gradients(reorder), 0.5 + 0.5 * np.eye(5)
    by_upper, by_corr = function(np.array([np.inf, -1, np.inf, np.inf, np.inf]), half)[1]
    np.testing.assert_allclose(by_upper, [0, 1.525135276160981, 0, 0, 0], atol=1e-12)
    np.testing.assert_allclose(by_corr, 0, atol=1e-12)
    sign = np.array([1, -1, 1, 1, -1.0])
    for upper, corr in [([0, -np.inf, 0, 0, 0], half), ([-1, 0, 2, 3, 4], np.outer(sign, sign))]:
        value, slopes = function(np.array(upper, float), corr)
        assert value == -np.inf
        assert all(np.isfinite(slope).all() for slope in slopes)


def test_a_dependent_variable_keeps_its_derivative():
    sign, upper = np.array([1, -1, 1, 1, -1.0]), np.array([1, 0.5, 2, 3, 4])
    slope = np.exp(-(upper**2) / 2) / np.sqrt(2 * np.pi) / (ndtr(1) - ndtr(-0.5)) * (upper <= 1)
    by_upper = gradients(True)(upper, np.outer(sign, sign))[1][0]
    np.testing.assert_allclose(by_upper, slope, atol=1e-9)


@pytest.mark.parametrize("d", [1, 2, 3, 4])
def test_broadcasting_across_tiles(d):
    upper = np.random.default_rng(d).normal(size=(301, 1, d))
    corr = np.stack([np.eye(d), np.ones((d, d))])
    value = mvn_logcdf(upper, corr, points=64)
    expected = np.concatenate([log_ndtr(upper).sum(-1), log_ndtr(upper.min(-1))], 1)
    np.testing.assert_allclose(value, expected, rtol=1e-9, atol=1e-12)


def test_an_empty_batch():
    assert mvn_cdf(np.zeros((0, 4)), np.eye(4)).shape == (0,)


@pytest.mark.parametrize(
    ("upper", "corr"), [((), (1, 1)), ((0,), (0, 0)), ((3,), (4, 4)), ((2, 3), (5, 3, 3))]
)
def test_bad_shapes(upper, corr):
    with pytest.raises(InputError):
        mvn_cdf(np.zeros(upper), np.zeros(corr))
