"""The public objective: its value, its parts, its derivatives and its coordinates."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import factorjax as fj
from factorjax.fitting.result import solution_of
from factorjax.likelihoods.catalogue import LIKELIHOODS
from factorjax.models.registry import MODELS
from tests.fits import SITES, daily_fit, gev_fit, maxima, plain_fit

pytestmark = pytest.mark.filterwarnings("ignore::factorjax.FactorjaxWarning")
slow = pytest.mark.slow
BROWN = "brown-resnick"
KIND_OF = {name: kind for kind, names in LIKELIHOODS.items() for name in names}


def fitted(model, likelihood, spatial=True):
    """A short search is enough, because the objective must agree wherever it ends."""
    d = 2 if likelihood == "boundary" or model == "asymmetric-logistic" else 4 if spatial else 3
    z, sites = maxima("nested")[:, :d], SITES[:d] if spatial else None
    options = {"likelihood": likelihood, "margins": "ranks", "stderr": False, "starts": 1}
    if KIND_OF[likelihood] == "maxima":
        return fj.fit_maxima(z[:60], model, sites, max_steps=40, **options)
    return fj.fit_exceedances(z, model, sites, quantile=0.9, max_steps=40, **options)


def assert_parts_add_up(fit):
    objective, params = fit.objective, fit.params
    total, rows = objective.loglik(params), objective.loglik(params, by="row")
    assert rows.shape == (len(fit.data.values),)
    assert_allclose([total, rows.sum()], fit.loglik, rtol=1e-9)
    assert_allclose(objective.loss(params), objective.penalty(params) - total, rtol=1e-12)
    if objective.pairs is not None:
        pairs = objective.loglik(params, by="pair")
        assert pairs.shape == (len(objective.pairs),)
        assert_allclose(pairs.sum(), fit.loglik, rtol=1e-9)


def assert_derivatives_match_differences(objective, function):
    """Near the start, which is away from every edge; and off it, which may lie on a kink."""
    rng, x = np.random.default_rng(0), np.asarray(objective.unconstrain(objective.start))
    x, step = x + 0.05 * rng.standard_normal(len(x)), 1e-5
    points = x + step * np.vstack([np.eye(len(x)), -np.eye(len(x))])

    def of(x):
        return function(objective.constrain(x))

    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(of)))(np.vstack([x, points]))
    slopes, curvature = (np.subtract(*np.split(v[1:], 2)) / (2 * step) for v in (values, gradients))
    assert_allclose(gradients[0], slopes, atol=1e-5 * np.abs(slopes).max())
    assert_allclose(jax.jit(jax.hessian(of))(x), curvature, atol=1e-4 * np.abs(curvature).max())


def every_case():
    """Each model in each of its forms by its default likelihood, and each other likelihood."""
    for name, forms in MODELS.items():
        default = "pairwise" if forms.law_type.regular else "least-squares"
        yield from ((name, default, s) for s, form in [(1, forms.spatial), (0, forms.free)] if form)
    for likelihood in KIND_OF.keys() - {"pairwise"}:
        yield BROWN, likelihood, 1
        yield "logistic", likelihood, 0
    for likelihood in ("pairwise-copula", "pairwise-censored", "triplewise"):
        yield "nested", likelihood, 1
    yield "nested", "boundary", 0
    yield fj.Model(BROWN, factors=2), "pairwise", 1
    yield fj.Model(BROWN, inverted=True), "pairwise-copula", 1
    yield fj.Model(BROWN, anisotropy=True, nugget=True), "pairwise", 1


QUICK = {(BROWN, "pairwise-copula", 1), ("logistic", "spectral", 0)}
CASES = [
    pytest.param(
        *case,
        marks=[slow] * (case not in QUICK),
        id=f"{getattr(case[0], 'label', case[0])}-{case[1]}-{case[2]}",
    )
    for case in sorted(every_case(), key=str)
]


@pytest.mark.plumbing
@pytest.mark.parametrize(("model", "likelihood", "spatial"), CASES)
def test_every_model_and_likelihood(model, likelihood, spatial):
    objective = (fit := fitted(model, likelihood, spatial)).objective
    if likelihood in ("least-squares", "score"):
        with pytest.raises(fj.InputError, match="has no likelihood"):
            objective.loglik(fit.params)
        assert objective.loss(fit.params) <= objective.loss(objective.start)
        assert likelihood == "score" or objective.loss(fit.params) > 0
        return assert_derivatives_match_differences(objective, objective.loss)
    assert_parts_add_up(fit)
    assert_derivatives_match_differences(objective, objective.loglik)


@functools.cache
def joint_fit(**options):
    """With gaps, a value with no partner, weights, and a site that is in no pair."""
    values = gev_fit().data.values[:50].copy()
    values[3, 1:], values[::7, 2] = np.nan, np.nan
    weights = np.add.outer(*[np.arange(6.0)] * 2) * np.outer(*[np.arange(6) < 5] * 2)
    margins = fj.GEV("1", "1", "1", joint=True)
    return fj.fit_maxima(values, BROWN, SITES, margins=margins, weights=weights, **options)


def declustered_fit():
    values = daily_fit().data.values
    return fj.fit_exceedances(values, BROWN, SITES, quantile=0.97, decluster=2, stderr=False)


@pytest.mark.parametrize(
    "fit",
    [
        plain_fit,
        declustered_fit,
        *(pytest.param(fit, marks=slow) for fit in (joint_fit, lambda: joint_fit(rounding=1))),
    ],
)
def test_rows_and_pairs_sum_to_the_total(fit):
    assert_parts_add_up(fit := fit())
    objective, index = fit.objective, np.array([7, 2, 2, -1])
    pairs = np.asarray(objective.loglik(fit.params, by="pair"))
    some = jax.jit(lambda own, index: own.loglik(fit.params, pairs=index))
    assert_allclose(some(objective, index), pairs[index].sum(), rtol=1e-11)
    assert np.isnan(some(objective, index + len(pairs)))


def test_each_term_is_the_laws_own_density():
    fit, z = plain_fit(), plain_fit().data.values
    terms = np.array([fit.law.marginal(own).logpdf(z[:, own]) for own in fit.objective.pairs])
    assert_allclose(fit.objective.loglik(fit.params, by="pair"), terms.sum(1), rtol=1e-10)
    assert_allclose(fit.objective.loglik(fit.params, by="row"), terms.sum(0), rtol=1e-10)
    assert_allclose(fit.objective.law(fit.params).lam, fit.law.lam, rtol=1e-12)


def test_a_quiet_row_counts_the_pairs_that_it_has():
    fit = daily_fit()
    values, rows = fit.data.values, np.asarray(fit.objective.loglik(fit.params, by="row"))
    u = 1 - ((values > fit.threshold).sum(0) + 0.5) / ((~np.isnan(values)).sum(0) + 1)
    terms = {
        (i, j): np.log(fit.law.marginal([i, j]).copula(u[[i, j]])) for i, j in fit.objective.pairs
    }
    quiet, gap = ~(values > fit.threshold).any(1), np.isnan(values[:, 2])
    assert_allclose(rows[quiet & ~gap], sum(terms.values()), rtol=1e-9)
    assert_allclose(rows[quiet & gap], sum(v for k, v in terms.items() if 2 not in k), rtol=1e-9)


def test_it_needs_no_fit_and_fills_in_what_is_fixed():
    fit = plain_fit()
    objective = fj.objective(fit.data, BROWN, SITES, margins="frechet", fixed={"smooth": 1.0})
    expected = fit.objective.loglik({"range": 7, "smooth": 1})
    assert_allclose(objective.loglik({"range": 7}), expected, rtol=1e-12)
    assert objective.unconstrain({"range": 7}).shape == (1,) and objective.start["smooth"] == 1
    assert objective.penalty(objective.start) == 0


def test_it_follows_the_precision_setting():
    fit = plain_fit()
    with jax.enable_x64(False):
        value, gradient = jax.value_and_grad(fit.objective.loglik)(fit.params)
    assert value.dtype == gradient["range"].dtype == jnp.float32
    assert_allclose(value, fit.loglik, rtol=1e-5)


@pytest.mark.parametrize("geographic", [False, True])
def test_moving_the_sites_is_fitting_at_other_sites(geographic):
    def at(sites):
        sites = fj.read_sites(sites, geographic=geographic)
        return fj.objective(maxima(BROWN), BROWN, sites, margins="frechet")

    params, objective = at(SITES).start, at(SITES)
    assert_allclose(objective.sites, SITES)
    moved = objective.with_sites(SITES**1.2).loglik(params)
    assert_allclose(moved, at(SITES**1.2).loglik(params), rtol=1e-11)


@pytest.mark.parametrize(
    ("model", "spatial"),
    [("husler-reiss", 0), ("nested", 1), ("schlather", 0), ("skew", 0), ("independent", 0)],
)
def test_the_coordinates_are_one_to_one_and_have_their_jacobian(model, spatial):
    objective = fj.objective(maxima(BROWN)[:, :4], model, SITES[:4] if spatial else None)
    x = np.asarray(objective.unconstrain(objective.start))
    x = x + 0.3 * np.random.default_rng(0).standard_normal(len(x))

    def entries(x):
        params = objective.constrain(x).values()
        return ravel_pytree([v[np.triu_indices(4, 1)] if v.ndim == 2 else v for v in params])[0]

    assert_allclose(objective.unconstrain(objective.constrain(x)), x, atol=1e-6)
    assert_allclose(jax.jit(objective.unconstrain)(objective.constrain(x)), x, atol=1e-6)
    slopes = np.asarray(jax.jit(jax.jacfwd(entries))(x))
    assert_allclose(objective.log_jacobian(x), np.linalg.slogdet(slopes.T @ slopes)[1] / 2, 1e-8)


def test_a_value_on_an_edge_has_finite_coordinates():
    objective, params = plain_fit().objective, {"range": 3.0, "smooth": 2.0}
    assert_allclose(objective.constrain(objective.unconstrain(params))["smooth"], 2, atol=1e-8)


GOOD = {"range": 3.0, "smooth": 1.0}


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda o: o.loglik({"range": 3.0}), "dict of range, smooth"),
        (lambda o: o.loglik(GOOD | {"rnage": 1.0}), "dict of range, smooth"),
        (lambda o: o.loglik(np.ones(2)), "must be a dict"),
        (lambda o: o.loglik(GOOD | {"smooth": 2.5}), "smooth must lie between 0.05 and 2"),
        (lambda o: o.loglik(GOOD | {"range": np.ones(3)}), "range must have the shape"),
        (lambda o: o.loglik(GOOD, by="site"), "by must be one of"),
        (lambda o: o.loglik(GOOD, pairs=[15]), "integers under 15"),
        (lambda o: o.loglik(GOOD, pairs=np.ones(15, bool)), "integers under 15"),
        (lambda o: o.loglik(GOOD, "row", [1]), "all the pairs"),
        (lambda o: o.constrain(np.ones(3)), "vector of 2 numbers"),
        (lambda o: o.with_sites(SITES[:3]), "must have the shape"),
        (lambda o: o.law(GOOD, at={"t": 1}), "at must give"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(fj.InputError, match=words):
        call(plain_fit().objective)


def test_traced_parameters_outside_their_limits_give_nan():
    objective, bad = plain_fit().objective, GOOD | {"smooth": 2.5}
    found = jax.jit(
        lambda p: (jax.value_and_grad(objective.loglik)(p), objective.law(p).chi()[0, 1])
    )
    assert np.isnan(jax.tree.leaves(found(bad))).all()
    assert np.isfinite(jax.tree.leaves(found(GOOD))).all()


@slow
def test_a_penalty_stands_apart():
    fit = fj.fit_maxima(maxima("nested")[:, :3], "independent", margins="frechet", starts=1)
    assert solution_of(fit).problem.frame.parameterisation.n_penalised
    moved = fit.params | {"c": fit.params["c"] + 1}
    assert_allclose(fit.objective.penalty(moved), np.mean(moved["c"]) ** 2 / 2)
