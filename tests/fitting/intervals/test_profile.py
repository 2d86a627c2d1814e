import functools
import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import factorjax as fj
from benchmarks.simulated import data_sets, truth_of
from benchmarks.studies.rivers import RIVER_TRUTHS, on_a_river
from factorjax.fitting.intervals.parameters import intervals
from factorjax.fitting.result import solution_of
from factorjax.optimise import loss as losses
from tests.fits import SITES, fit

loss_of = jax.jit(losses.value)
DISTANCES = np.linalg.norm(SITES[:, None] - SITES, axis=-1)


@functools.cache
def beyond_the_limit():
    """lam grows faster than any bounded field allows, so alpha and range run off."""
    law = fj.HuslerReiss(np.sqrt(DISTANCES / 10 + (DISTANCES / 8) ** 2))
    return np.asarray(law.sample_maxima(jax.random.key(0), 80))


@functools.cache
def on_edge():
    return fit(beyond_the_limit(), "husler-reiss")


def test_an_infinite_estimate_is_shown_as_infinite_with_a_one_sided_interval(tmp_path):
    fitted, table = on_edge(), on_edge().table()
    assert table["estimate"][:2] == table["upper"][:2] == [np.inf, np.inf]
    assert 0 < min(table["lower"]) <= max(table["lower"]) < 100
    assert np.isfinite(fitted.params["range"])
    assert "e+" not in fitted.summary()
    assert "correlation='power'" in fitted.notes[0]
    assert (
        json.loads(json.dumps(fitted.to_dict("calibrated"), allow_nan=False))["table"]["upper"][0]
        == "Infinity"
    )
    assert np.isnan(fitted.confint(method="wald")["range"]).all()
    fitted.save(tmp_path / "fit.fjx")
    assert_allclose(fj.load(tmp_path / "fit.fjx").table()["lower"], table["lower"], rtol=0.02)


def test_an_end_is_the_best_fit_with_that_value():
    fitted, solution = on_edge(), solution_of(on_edge())
    lower = fj.profile_interval(fitted, "range")[0]
    assert_allclose(fitted.confint()["range"][0], lower, rtol=0.03)
    end = intervals(solution, 0.95).profiles[1][0]
    there = float(loss_of(solution.problem.objective, end.x))
    held = fit(beyond_the_limit(), "husler-reiss", fixed={"range": end.value})
    assert_allclose(fitted.loglik - held.loglik, fitted.loglik + there, rtol=0.05)
    # The inflation lies between that of independent pairs and that of counting each value once.
    assert 1 < (2 * (fitted.loglik - held.loglik)) ** 0.5 / 1.96 < 5**0.5


def test_a_risk_and_chi_allow_for_leaving_the_edge():
    limit = fit(beyond_the_limit(), fj.Model("husler-reiss", correlation="power"))
    far = [np.unravel_index(DISTANCES.argmax(), DISTANCES.shape)]
    levels = dict.fromkeys(map(int, far[0]), 50.0)
    risk, held = (fj.exceedance_probability(one, levels) for one in (on_edge(), limit))
    assert_allclose(risk.value, held.value, rtol=1e-3)
    assert risk.upper > 1.02 * held.upper
    assert not risk.notes
    assert on_edge().chi(far)["upper"][0] > 1.02 * limit.chi(far)["upper"][0]


def test_independent_variables_get_a_lower_bound_on_lam():
    z = -1 / np.log(np.random.default_rng(0).random(200))
    fitted = fit(np.column_stack([z, -1 / np.log(-np.expm1(-1 / z))]), "husler-reiss", None)
    (lower, upper), chi = fj.profile_interval(fitted, "lam[0,1]"), fitted.chi()
    assert 2 < lower < 9
    assert upper == np.inf
    assert chi["lower"][0] < 1e-6 < chi["upper"][0] < 0.2


@pytest.mark.optimised
@pytest.mark.slow
def test_cliffs_do_not_stop_a_nested_profile():
    """No point that is as likely as an interval's own end may lie beyond it."""
    z, sites = data_sets("nested", 8, 10, 100)
    tried = 0
    for y, place in zip(np.log(z), sites, strict=True):
        solution = solution_of(fj.fit_maxima(y, "nested", place))
        found, beta = intervals(solution, 0.95), solution.estimates.params["beta"]
        objective = solution.problem.objective
        loss = functools.partial(loss_of, objective)
        for share in (0.5, 1):
            other = beta + share * (truth_of("nested")["beta"] - beta)
            x = objective.parameterisation.unconstrain(solution.estimates.params | {"beta": other})
            for k, value in enumerate(other, 3):
                if loss(x) < min(map(loss, (end.x for end in found.profiles[k]))):
                    tried += 1
                    assert found.ends[0, k] <= value <= found.ends[1, k]
    assert tried > 10


def test_gates_that_fit_a_few_misses_exactly_still_get_wide_intervals():
    """On this record the sandwich alone makes the composite likelihood look like a full one."""
    model, places, law = on_a_river("nested", 1)
    z = np.asarray(law.sample_maxima(jax.random.key(1072), 200))
    lower, upper = fj.fit_maxima(z, model, places, margins="frechet").confint()["beta"]
    assert (lower < RIVER_TRUTHS["nested"]["beta"]).all()
    assert (upper > RIVER_TRUTHS["nested"]["beta"]).all()


@pytest.mark.slow
@pytest.mark.plumbing
@pytest.mark.filterwarnings("ignore::factorjax.FactorjaxWarning")
@pytest.mark.parametrize(("seed", "too_well"), [(1000, False), (1072, True)])
def test_a_posterior_says_when_its_gates_fit_their_misses_too_well(seed, too_well):
    model, places, law = on_a_river("nested", 1)
    z = np.asarray(law.sample_maxima(jax.random.key(seed), 200))
    fit = fj.fit_maxima(z, model, places, margins="frechet")
    notes = fj.sample_posterior(fit, 20, 20, 1, method="variational").notes
    assert ("few rare misses" in " ".join(notes)) == too_well
