"""The programs of fixed shape, against automatic derivatives of the whole likelihood."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import factorjax as fj
from factorjax.engine.buffers import size_class
from factorjax.engine.runner import Runner
from factorjax.evaluation import pair_chances, staged
from factorjax.evaluation.choice import evaluator_of
from factorjax.evaluation.sparse_chunk import SparseChunk
from factorjax.evaluation.whole import WholeEvaluator
from factorjax.fitting.result import solution_of
from factorjax.fitting.solution import law_at
from factorjax.likelihoods.selection import all_pairs
from factorjax.models.model import spatial_family
from factorjax.models.registry import MODELS
from tests import fits

pytestmark = pytest.mark.filterwarnings("ignore::factorjax.FactorjaxWarning")


def field(d, n, seed=0):
    """Dependent values with Gumbel tails, and their sites. Drawing them compiles nothing."""
    rng = np.random.default_rng(seed)
    sites, centres = rng.uniform(size=(d, 2)), rng.uniform(size=(12, 1, 2))
    reach = -3 * np.linalg.norm(sites - centres, axis=2)
    return (reach + rng.gumbel(size=(n, 12, 1)) + 0.4 * rng.gumbel(size=(n, 12, d))).max(1), sites


def with_gaps(data):
    return np.where(np.random.default_rng(1).random(data.shape) < 0.1, np.nan, data)


@pytest.mark.parametrize("geographic", [False, True])
@pytest.mark.parametrize("model", fits.TRUTH)
def test_a_familys_own_pairs_are_those_of_its_law(model, geographic):
    sites = fj.read_sites(fits.SITES, geographic=geographic)
    turned = geographic and model != "marshall-olkin"
    family = spatial_family(fj.Model(model, anisotropy=turned), MODELS[model], sites)
    params = fits.TRUTH[model] | ({"ratio": 1.7, "angle": 0.4} if turned else {})
    params |= {"range": 500.0, "gate_range": 900.0} if geographic else {}
    params, index = {k: np.asarray(v, float) for k, v in params.items()}, all_pairs(fits.D).T
    on_pairs = dataclasses.replace(family, geometry=family.geometry.of_pairs(index))

    @jax.jit
    def both(family, on_pairs, params):
        return family.law(params).pairs(*index), on_pairs.pairs(params)

    expected, found = both(family, on_pairs, params)
    assert type(found) is type(expected)
    assert_allclose(jax.tree.leaves(found), jax.tree.leaves(expected), rtol=1e-11)


def test_the_law_among_some_sites_is_a_margin_of_the_whole():
    family = spatial_family(fj.Model("skew"), MODELS["skew"], fj.read_sites(fits.SITES))
    among, whole = np.array([4, 0, 3]), fits.true_law("skew")
    found = law_at(family, fits.TRUTH["skew"], among)
    assert_allclose(found.lam, whole.lam[np.ix_(among, among)], rtol=1e-13)
    assert_allclose(found.tau, whole.tau[among], rtol=1e-13)


CASES = {
    "three fields": lambda y, s: fj.fit_maxima(y, "nested", s, margins="gev", max_distance=0.8),
    "skew": lambda y, s: fj.fit_maxima(y, "skew", s, margins="ranks", starts=1, max_steps=3),
    "free": lambda y, s: fj.fit_maxima(y[:, :3], "husler-reiss", margins="ranks"),
    "rounded": lambda y, s: fj.fit_maxima(y.round(), "brown-resnick", s, margins="gev", rounding=1),
    "copula": lambda y, s: fj.fit_exceedances(y, "brown-resnick", s, quantile=0.8),
    "sparse": lambda y, s: fj.fit_exceedances(
        with_gaps(field(35, 2000)[0]), "brown-resnick", s, quantile=0.97, stderr=False
    ),
    "censored": lambda y, s: fj.fit_exceedances(
        y, "brown-resnick", s, quantile=0.8, likelihood="pairwise-censored"
    ),
}


@pytest.mark.parametrize(
    "case", [pytest.param(c, marks=[pytest.mark.slow] * (c in ("skew", "rounded"))) for c in CASES]
)
def test_every_derivative_is_that_of_the_whole_likelihood(case, monkeypatch):
    """With gaps, several runs of rows, several tiles of pairs, and work cut among three threads."""
    data, sites = field(35, 130)
    solution = solution_of(CASES[case](with_gaps(data), sites))
    objective = solution.problem.objective
    x = objective.parameterisation.unconstrain(solution.estimates.params) + 0.05
    monkeypatch.setattr(staged, "cores", lambda: 3)
    monkeypatch.setattr(staged, "_TERMS_A_THREAD", 1)
    found, whole = evaluator_of(solution.problem), WholeEvaluator(objective, Runner())
    assert isinstance(found, staged.StagedEvaluator)
    curvature, scores = whole.curvature_at(x)[:4], whole.scores(x, True)
    own = found.loss_at(x), found.curvature_at(x)[:4], found.scores(x, True), found.scores(x, False)
    expected = curvature[0], curvature, scores, scores[0]
    if case in ("sparse", "copula", "free"):
        params = solution.estimates.params
        own, expected = (own, found.by_row(params)), (expected, whole.by_row(params))
    assert isinstance(found._stages.chunks[0], SparseChunk) == (case == "sparse")
    for a, b in zip(*map(jax.tree.leaves, (own, expected)), strict=True):
        assert_allclose(a, b, rtol=1e-9, atol=1e-10 * np.abs(b).max())


def test_replicates_and_the_information_are_those_of_the_whole_likelihood():
    solution = solution_of(fits.fit(fits.maxima("brown-resnick")[:40], margins="ranks"))
    problem, x = solution.problem, solution.sandwich().optimum.iterate.x + 0.1
    data = problem.extremes.data_among(np.arange(40) != np.arange(40)[:, None])
    found, whole = evaluator_of(problem), WholeEvaluator(problem.objective, Runner())
    assert_allclose(found.replicate_scores(x, data), whole.replicate_scores(x, data), rtol=1e-8)
    assert_allclose(found.information(x), whole.information(x), rtol=1e-8)


def test_the_pairs_chances_are_the_laws():
    solution, a = solution_of(fits.plain_fit()), np.linspace(-4, 1, 300)
    pairs = all_pairs(fits.D)[::-1]
    model = solution.problem.objective, fits.D, solution.estimates.params
    found = pair_chances.pair_chances(*model, pairs, a, a[::-1])
    pair = solution.law.pairs(*pairs.T)
    assert_allclose(
        found.log_cdf, jax.jit(type(pair).log_cdf)(pair, a[:, None], a[::-1, None]), rtol=1e-10
    )


def test_a_pair_that_is_all_but_identical_keeps_its_dependence():
    data = field(4, 50)[0]
    data[:, 2] = data[:, 0]
    fitted = fits.fit(data, "husler-reiss", None, margins="ranks")
    assert_allclose(fj.pair_diagnostics(fitted)["theta_model"][1], 1, atol=1e-4)


@pytest.mark.slow
def test_other_sizes_compile_nothing(compilations):
    def fit_both(d, n, **options):
        data, sites = field(d, n, seed=d)
        sites = fj.read_sites({f"x_{'km' if d > 9 else 'm'}": sites[:, 0], "y": sites[:, 1]})
        maxima = fj.fit_maxima(data, "brown-resnick", sites, margins="gev", **options)
        peaks = fj.fit_exceedances(
            data, "brown-resnick", sites, quantile=0.8, stderr=d < 99, **options
        )
        assert "failed" not in (maxima.status, peaks.status)
        assert maxima.summary() != peaks.summary()

    fit_both(8, 90)
    compilations.clear()
    fit_both(3, 57)
    fit_both(95, 60)
    fit_both(500, 2000, max_distance=0.04)
    assert compilations == []


def test_a_free_model_compiles_nothing_for_other_rows(compilations):
    fits.fit(np.exp(field(4, 50)[0]), "husler-reiss", None, margins="gev")
    compilations.clear()
    assert fits.fit(np.exp(field(4, 700)[0]), "husler-reiss", None, margins="ranks").n_rows == 700
    assert compilations == []


def test_past_the_capacity_there_are_few_size_classes():
    classes = {size_class(needed, 2**16) for needed in range(1, 10**7, 999)}
    assert sorted(classes) == [2**16, 2**18, 2**20, 2**22, 2**24]
