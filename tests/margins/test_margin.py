"""Each built-in margin as a differentiable PyTree."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import factorjax as fj
from factorjax.fitting.keywords import options_for
from factorjax.problem.build import build

Y = np.random.default_rng(0).gumbel(size=(200, 2))
KINDS = {
    "gev": (Y, {}),
    "gev of minima": (-Y, {"tail": "lower"}),
    "formulas": (Y, {"margins": fj.GEV("site", "1", "1", log_scale=True)}),
    "ranks": (Y, {"margins": "ranks"}),
    "frechet": (np.exp(Y), {"margins": "frechet"}),
    "gpd": (Y, {"margins": "gpd", "quantile": 0.7}),
    "gpd of a lower tail": (-Y, {"margins": "gpd", "quantile": 0.7, "tail": "lower"}),
    "pareto": (1 + np.exp(Y), {"margins": "pareto", "threshold": 4}),
}


def margins_of(kind):
    values, options = KINDS[kind]
    return build(fj.read_data(values), None, options_for("logistic", options)).margins


@pytest.mark.parametrize("kind", KINDS)
def test_the_transform_its_inverse_and_the_density_agree(kind):
    margins, y = margins_of(kind), np.quantile(KINDS[kind][0], [0.111, 0.502, 0.903], axis=0)

    @jax.jit
    def found(margin, params, y):
        a = margin.log_rate(params, y)
        return a, margin.level(params, a), margin.log_density(params, y), margin.penalty(params)

    def chance(y):
        rate = np.exp(margins.log_rate(margins.sign * y))
        return -np.expm1(-rate) if margins.margin.maxima else rate

    a, back, log_density, penalty = found(margins.margin, margins.params, y)
    assert_allclose(a, margins.log_rate(margins.sign * y), rtol=1e-12)
    assert_allclose(back, y, rtol=1e-10)
    assert_allclose(np.exp(log_density), abs(chance(y + 1e-7) - chance(y - 1e-7)) / 2e-7, 1e-6)
    assert penalty == 0


@pytest.mark.parametrize("kind", ["gev", "gpd"])
def test_the_solver_has_maximised_this_likelihood(kind):
    margins = margins_of(kind)
    tail = np.where(getattr(margins.margin, "threshold", -np.inf) < Y, Y, np.nan)
    gradient = jax.jit(jax.grad(lambda params: margins.margin.log_density(params, tail).sum()))
    assert_allclose(jax.tree.leaves(gradient(margins.params)), 0, atol=1e-5)


@pytest.mark.parametrize("shape", [-0.3, 0.0, 1e-7, 0.2])
def test_the_gev_is_scipys_and_smooth_through_shape_zero(shape):
    margin, y = margins_of("gev").margin, np.array([[0.5, np.nan], [2.0, 9.0]])

    def params(shape):
        return {"location": jnp.ones(2), "scale": jnp.full(2, 2.0), "shape": jnp.full(2, shape)}

    expected = np.nan_to_num(stats.genextreme.logpdf(y, -shape, 1, 2), neginf=-np.inf)
    assert_allclose(margin.log_density(params(shape), y), expected, rtol=1e-8)
    slope = jax.grad(lambda shape: margin.level(params(shape), jnp.full(2, -3.0)).mean())(shape)
    ends = [stats.genextreme.ppf(np.exp(-np.exp(-3)), -shape - h, 1, 2) for h in (1e-4, -1e-4)]
    assert_allclose(slope, np.subtract(*ends) / 2e-4, rtol=1e-6)


def test_ranks_give_nan_beyond_the_data():
    assert np.isnan(margins_of("ranks").margin.log_rate({}, jnp.full((1, 2), 99.0))).all()
