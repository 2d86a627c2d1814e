"""The gradient score. Its reference values are from mvPot 0.1.6."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import factorjax as fj
from factorjax.evaluation import wide_score
from factorjax.fitting.result import solution_of
from factorjax.likelihoods.events import event_rate, sample_events
from factorjax.likelihoods.functional import Functional

pytestmark = pytest.mark.filterwarnings("ignore::factorjax.FactorjaxWarning")

SITES = np.array([(1, 1), (2, 1), (1, 2), (3, 2), (2.5, 3.5)])
ROWS = [(12, 8, 5, 3, 1.5), (2, 4.5, 3, 9, 20), (6, 7, 6.5, 5, 4), (0.8, 1.2, 2.5, 3.5, 7)]
NAMES = tuple(f"V{k + 1}" for k in range(5))


def norm(y):
    return jnp.sqrt(y @ y)


FUNCTIONALS = {"sum": lambda y: y.mean(1), "max": lambda y: y.max(1), "V4": lambda y: y[:, 3]}
FUNCTIONALS[norm] = lambda y: np.sqrt((y**2).mean(1))


def brown_resnick(sites, reach=3.0):
    return fj.HuslerReiss(np.sqrt(2 * np.linalg.norm(sites[:, None] - sites, axis=-1) / reach))


@functools.cache
def exceedances(n=8000):
    return np.asarray(brown_resnick(SITES).sample_pareto(jax.random.key(0), n))


def fit_of(data, model="brown-resnick", sites=SITES, **options):
    return fj.fit_exceedances(
        data, model, sites, **{"margins": "pareto", "likelihood": "score"} | options
    )


@pytest.mark.parametrize("shift", [0, -1, 500_000])
def test_the_score_is_mvpots_wherever_the_sites_are(shift):
    objective = fj.objective(
        np.tile(ROWS, (3, 1)),
        "brown-resnick",
        SITES + shift,
        margins="pareto",
        threshold=2,
        likelihood="score",
    )
    found = [
        objective.loss({"range": r, "smooth": s}) / 12 for r, s in [(2, 1.5), (1, 1), (3, 0.5)]
    ]
    assert_allclose(found, [-9.11360683449, -4.2824248397, -5.49113166055], atol=1e-9)


def test_the_tuned_derivatives_are_autodiffs():
    law, a = brown_resnick(SITES), -np.log(ROWS)
    for own, plain in zip(
        law.log_intensity_slopes(a), fj.AbstractLaw.log_intensity_slopes(law, a), strict=True
    ):
        assert_allclose(own, plain, 1e-10)


@pytest.mark.parametrize("functional", FUNCTIONALS, ids=lambda f: getattr(f, "__name__", f))
def test_each_functional_recovers_the_truth_and_simulates_its_own_events(functional, tmp_path):
    size, y = FUNCTIONALS[functional], exceedances()
    fit = fit_of(y, functional=functional, threshold=2)
    assert (fit.status, fit.n_rows) == ("converged", np.sum(size(y) > 2))
    for name, truth in {"range": 3, "smooth": 1}.items():
        assert abs(fit.params[name] - truth) < 3.5 * fit.stderr[name] < 0.35 * truth
    fit.save(path := tmp_path / "fit.fjx")
    rows = fj.simulate(fj.load(path, functional=norm), 4000).values
    assert 2 < size(rows).min() < 2.01
    # Each row of these data is an exceedance of the maximum, so this many of them are events.
    dated = fj.simulate(fit, years=4000, rows_per_year=1).values
    assert_allclose(len(dated), fit.n_rows / 2, 0.1)


@pytest.mark.parametrize("functional", FUNCTIONALS, ids=lambda f: getattr(f, "__name__", f))
def test_events_and_their_rate_are_those_picked_from_all_exceedances(functional):
    law, own, y = brown_resnick(SITES), Functional.of(functional, NAMES), exceedances(200_000)
    picked = y[FUNCTIONALS[functional](y) > 1]
    drawn = sample_events(law, own, jax.random.key(1), 100_000)
    assert_allclose(np.log(drawn).mean(0), np.log(picked).mean(0), atol=0.025)
    assert_allclose(np.log(drawn).std(0), np.log(picked).std(0), atol=0.025)
    assert_allclose(event_rate(law, own), len(picked) / len(y) * law.extremal_coefficient(), 0.01)


def test_a_sample_of_the_functionals_events_gives_risks_for_each_of_its_rows():
    y = (y := exceedances())[y.mean(1) > 1]
    fit = fit_of(y)
    assert_allclose(fj.exceedance_probability(fit, {"V1": 20}, level=None).value, 1 / 20)
    assert_allclose(fj.regional_loss(fit, over=100)["probability"], 5 / 100, 0.04)


def test_autodiff_serves_a_law_with_no_tuned_path():
    y = fj.Logistic(0.4, 4).sample_pareto(jax.random.key(0), 2000)
    fit = fit_of(y, "logistic", None)
    assert abs(fit.params["dep"] - 0.4) < 3.5 * fit.stderr["dep"] < 0.05


@pytest.mark.slow
def test_a_skew_law_is_recovered():
    law = fj.SkewHuslerReiss(1 - np.eye(3), [0.0, -0.6, 0.2])
    fit = fit_of(law.sample_pareto(jax.random.key(0), 20_000), "skew", None)
    assert_allclose(fit.law.chi(), law.chi(), atol=0.015)


def test_rows_held_out_get_minus_their_score():
    y, folds = exceedances()[:600], np.arange(600) % 2
    halves = [fit_of(y[folds == k]) for k in (0, 1)]
    expected = -sum(halves[k].objective.loss(halves[1 - k].params) for k in (0, 1))
    assert_allclose(fj.cross_validate(fit_of(y), folds=folds)["held_out"], expected, 1e-6)


def test_the_path_for_many_sites_gives_the_whole_objectives_fit(monkeypatch):
    sites = np.array([*np.ndindex(12, 12)], float)
    z = np.asarray(brown_resnick(sites, 8).sample_maxima(jax.random.key(0), 300))
    options = {"margins": "ranks", "quantile": 0.8, "functional": "max"}
    model = fj.Model("brown-resnick", nugget=True)
    whole = fit_of(z, model, sites, **options)
    monkeypatch.setattr(wide_score, "_LEAST_SITES", 100)
    monkeypatch.setattr(wide_score, "_ENTRIES_AT_ONCE", 5000)
    monkeypatch.setattr(wide_score.WideScoreEvaluator, "most_halves", None)
    wide = fit_of(z, model, sites, **options)
    for name, error in whole.stderr.items():
        # A nugget on its edge has no error, and then both fits must put it there.
        assert abs(wide.params[name] - whole.params[name]) < np.nan_to_num(0.05 * error, nan=1e-6)
        assert_allclose(wide.stderr[name], error, 0.02)
    # The nugget's coordinate folds at 0, and the two searches may end on opposite sides.
    ends = [solution_of(fit).sandwich().optimum for fit in (wide, whole)]
    sides = np.sign(sum(ends[0].jacobian[name] * ends[1].jacobian[name] for name in whole.params))
    # On the fold itself its row only measures how near each search stopped.
    inside = np.ix_(*[np.isfinite([*whole.stderr.values()])] * 2)
    assert_allclose(
        (ends[0].hessian * np.outer(sides, sides))[inside], ends[1].hessian[inside], 0.02
    )
    monkeypatch.setattr(wide_score.WideScoreEvaluator, "most_halves", 40)
    assert_allclose(
        fit_of(z, model, sites, **options).stderr["smooth"], whole.stderr["smooth"], 0.35
    )


def test_ranks_that_would_bias_the_score_are_warned_of():
    sites = np.array([*np.ndindex(7, 7)], float)
    z = brown_resnick(sites, 10).sample_maxima(jax.random.key(0), 2000)
    with pytest.warns(
        fj.FactorjaxWarning, match="smooth comes out too low. Give the model a nugget"
    ):
        fj.objective(z, "brown-resnick", sites, quantile=0.95, likelihood="score")


def test_a_saved_fit_needs_its_own_functional(tmp_path):
    fit_of(exceedances(), functional=norm, threshold=2).save(path := tmp_path / "fit.fjx")
    for other in None, jnp.sum:
        with pytest.raises(fj.InputError, match=r"load\(path, functional"):
            fj.load(path, functional=other)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"functional": lambda y: y @ y}, "homogeneous"),
        ({"functional": lambda y: 2 * y[0] - y[1]}, "must not fall"),
        ({"functional": lambda y: y}, "to one number"),
        ({"functional": lambda y: np.sort(y)[-2]}, "a JAX function"),
        ({"functional": "total"}, "'sum', 'max', a variable"),
        ({"functional": "max", "likelihood": "full"}, "only to likelihood='score'"),
        ({"model": "nested"}, "mass on the boundary"),
        ({"data": np.tile([ROWS[0], (np.nan, 1, 2, 3, 4), *ROWS], (12, 1))}, "needs whole rows"),
        ({"data": np.tile([ROWS[0], (0, 1, 2, 3, 4), *ROWS], (12, 1))}, "is 0 in row 2"),
    ],
)
def test_what_has_no_score_is_refused(options, words):
    with pytest.raises(fj.InputError, match=words):
        fit_of(**{"data": exceedances()} | options)
