from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.special import log_ndtr, ndtr

from factorjax.errors import InputError
from factorjax.special import bvn_cdf, bvn_logcdf, mvn_logcdf, tvn_cdf
from tests.normal_integrals import log_integral, one_factor_corr, one_factor_logcdf, random_corr

# One batch size throughout, so that each function compiles once.
ROWS = 150
PAIRS = [0, 0, 1], [1, 2, 2]


def matrix(rho):
    return jax.numpy.array([[1, rho[0], rho[1]], [rho[0], 1, rho[2]], [rho[1], rho[2], 1]])


def log_error(value, exact):
    return np.max(np.abs(np.asarray(value) - exact) / np.maximum(1, np.abs(exact)))


@jax.jit
@jax.vmap
def derivatives(point):
    # In a loop, where JAX 0.10 drops derivative rules that are not sealed.
    def looped(p):
        return jax.lax.map(lambda q: mvn_logcdf(q[:3], matrix(q[3:])), p[None])[0]

    def twice(p):
        value, gradient = jax.value_and_grad(looped)(p)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(twice, has_aux=True)(point)
    return value, gradient, hessian


def derivatives_at(points):
    return [np.asarray(x)[: len(points)] for x in derivatives(np.resize(points, (ROWS, 6)))]


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 2e-6)])
def test_matches_tvpack(dtype, tolerance):
    path = Path(__file__).parents[1] / "reference" / "trivariate_normal.csv"
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    value = tvn_cdf(table[:, :3].astype(dtype), jax.vmap(matrix)(table[:, 3:6]).astype(dtype))
    assert value.dtype == dtype
    np.testing.assert_allclose(value, table[:, 6], rtol=0, atol=tolerance)


@pytest.mark.parametrize("scale", [2, 40])
def test_tails_against_one_factor_integrals(scale):
    rng = np.random.default_rng(scale)
    loadings, upper = np.tanh(rng.uniform(-4, 4, (ROWS, 3))), scale * rng.normal(size=(ROWS, 3))
    exact = [one_factor_logcdf(*row) for row in zip(upper, loadings, strict=True)]
    assert log_error(mvn_logcdf(upper, one_factor_corr(loadings)), exact) < 1e-11


def test_a_rare_gate_keeps_absolute_accuracy_in_the_log():
    rng = np.random.default_rng(0)
    loadings = np.tanh(rng.uniform(-2.5, 2.5, (ROWS, 3)))
    corr = one_factor_corr(loadings)
    upper = -200 * corr[:, 0] + rng.normal(size=(ROWS, 3)) * [0, 1, 1]
    exact = [one_factor_logcdf(*row) for row in zip(upper, loadings, strict=True)]
    np.testing.assert_allclose(mvn_logcdf(upper, corr), exact, rtol=0, atol=1e-9)


def test_tails_of_matrices_with_no_common_factor():
    rng = np.random.default_rng(1)
    corr, upper = random_corr(rng, ROWS, 3, 4), 6 * rng.normal(size=(ROWS, 3))

    def exact(h, c):
        sd = np.sqrt(1 - c[0, 1:] ** 2)
        r = (c[1, 2] - c[0, 1] * c[0, 2]) / sd.prod()

        def rest(x):
            u = (h[1:, None] - c[0, 1:, None] * np.resize(x, 1000)) / sd[:, None]
            return np.asarray(bvn_logcdf(*u, r))[: x.size]

        return log_integral(rest, high=h[0], panels=100)

    expected = [exact(*row) for row in zip(upper, corr, strict=True)]
    assert log_error(mvn_logcdf(upper, corr), expected) < 1e-11


@pytest.mark.parametrize("rank", [1, 2])
@pytest.mark.parametrize("gap", [0, 1e-12, 1e-8, 1e-4])
def test_both_sides_of_a_limit_add_up_when_nearly_singular(rank, gap):
    rng = np.random.default_rng(rank)
    corr = (1 - gap) * random_corr(rng, ROWS, 3, rank) + gap * random_corr(rng, ROWS, 3, 3)
    upper, sign = np.round(2 * rng.normal(size=(ROWS, 3)), 1), np.array([1, 1, -1])
    total = tvn_cdf(upper, corr) + tvn_cdf(upper * sign, corr * np.outer(sign, sign))
    expected = bvn_cdf(upper[:, 0], upper[:, 1], corr[:, 0, 1])
    np.testing.assert_allclose(total, expected, rtol=0, atol=1e-12)


def test_orthant_formula():
    corr = random_corr(np.random.default_rng(2), ROWS, 3, 3)
    exact = 1 / 8 + np.arcsin(corr[:, *PAIRS]).sum(1) / (4 * np.pi)
    np.testing.assert_allclose(tvn_cdf(np.zeros((ROWS, 3)), corr), exact, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    "point",
    [
        [0.3, -0.5, 1.1, 0.4, -0.3, 0.6],
        [0, 0, 0, 0, 0, 0],
        [-8, -6, -7, -0.3, -0.4, -0.2],
        [-200, -100.5, 60.3, 0.5, -0.3, 0.2],
    ],
)
def test_derivatives_match_differences(point):
    step = 5e-5
    moves = step * np.concatenate([np.zeros((1, 6)), *(k * np.eye(6) for k in (-2, -1, 1, 2))])
    value, gradient, hessian = derivatives_at(point + moves)
    for lower, higher in ((value, gradient), (gradient, hessian)):
        a, b, c, d = np.split(lower[1:], 4)
        assert log_error(higher[0], (a - d + 8 * (c - b)) / (12 * step)) < 1e-4


def test_limiting_values_have_finite_derivatives():
    inf = np.inf
    cases = [
        ([inf, inf, inf, 0.5, 0.2, 0.1], 0),
        ([-50, inf, inf, 0.5, 0.2, 0.1], log_ndtr(-50)),
        ([inf, 0, 0, 0.1, 0.2, 0.5], np.log(1 / 3)),
        ([1e300, 0, 0, 0.1, 0.2, 0.5], np.log(1 / 3)),
        ([-inf, 0, inf, 0.5, 0.2, 0.1], -inf),
        ([0.5, -1, 2, 1, 1, 1], log_ndtr(-1)),
        ([0.5, 1, 2, -1, 1, -1], np.log(ndtr(0.5) - ndtr(-1))),
        ([0, 3, 0, 1, 0.5, 0.5], np.log(1 / 3)),
        ([-1, 0.5, 2, -1, 0.5, -0.5], -inf),
        ([-1, -1, -1, -0.5, -0.5, -0.5], -inf),
    ]
    value, gradient, hessian = derivatives_at([point for point, _ in cases])
    np.testing.assert_allclose(value, [exact for _, exact in cases], rtol=1e-12, atol=1e-12)
    assert np.isfinite(gradient).all()
    assert np.isfinite(hessian).all()
    np.testing.assert_allclose(gradient[5, :3], [0, 1.525135276160981, 0], atol=1e-12)


def test_derivatives_lost_to_rounding_are_nan():
    value, gradient, _ = derivatives_at([[h, 0, 0, 0.5, 0.2, 0.1] for h in (-1e4, -1e12)])
    np.testing.assert_allclose(value, log_ndtr([-1e4, -1e12]), rtol=1e-12)
    np.testing.assert_allclose(gradient[0, :3], [1e4, 0, 0], rtol=1e-6)
    assert np.isnan(gradient[1]).all()


def test_invalid_input_gives_nan():
    points = [[0, 0, 0, 0.9, 0.9, -0.9], [0, 0, np.inf, 0, 1.1, 0], [np.nan, 0, -np.inf, 0, 0, 0]]
    assert np.isnan(derivatives_at(points)[0]).all()


def test_only_three_variables():
    with pytest.raises(InputError, match="mvn_cdf"):
        tvn_cdf(np.zeros(2), np.eye(2))
