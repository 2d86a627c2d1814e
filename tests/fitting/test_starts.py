from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import factorjax as fj
from factorjax.evaluation.choice import evaluator_of
from factorjax.fitting.candidate_starts import candidates
from factorjax.fitting.host_stack import HostStack
from factorjax.fitting.result import solution_of
from tests.fits import SITES, fit, maxima, plain_fit

FIXTURES = Path(__file__).parents[1] / "fixtures"
EXAMPLES = Path(__file__).parents[2] / "examples"
EXAMPLE = EXAMPLES / "simulated_maxima.csv", "brown-resnick", EXAMPLES / "simulated_sites.csv"
Z = maxima("brown-resnick")


@pytest.mark.parametrize(
    ("arguments", "start"),
    [
        ((np.log(Z[:, :2]), "husler-reiss", None), {"lam": 12}),
        (EXAMPLE, {"range": 0.01, "smooth": 1}),
    ],
)
def test_a_start_on_a_plateau_gives_the_maximum_and_says_so(arguments, start):
    stalled = fj.fit_maxima(*arguments, start=start)
    assert stalled.status == "converged" and "plateau" in stalled.notes[0]
    assert_allclose(stalled.loglik, fj.fit_maxima(*arguments).loglik, rtol=0, atol=1e-5)


def test_more_starts_are_more_searches():
    for fitted, count in ((fit(Z, starts=7), 7), (plain_fit(), 1)):
        problem = solution_of(fitted).problem
        found = candidates(HostStack([problem], evaluator_of(problem)), np.zeros(1, int), {})
        assert len(np.unique(found.x, axis=0)) == len(set(found.group)) == count


@pytest.mark.slow
def test_the_higher_of_two_skew_peaks():
    files = FIXTURES / "skew_two_peaks.csv", "skew", FIXTURES / "skew_two_peaks_sites.csv"
    best = fj.fit_maxima(*files, stderr=False)
    assert best.loglik >= -22584.139
    astray = fj.fit_maxima(*files, stderr=False, start={"source": np.array([1.0, 0.0])})
    assert astray.loglik == best.loglik and "3.125 higher" in astray.notes[-1]


@pytest.mark.optimised
def test_a_nested_fit_crosses_the_cliff_beside_a_lower_maximum():
    inputs = np.load(FIXTURES / "nested_cliff.npz")
    arguments = inputs["z"], "nested", inputs["sites"]
    lower = {"alpha": 0.33, "range": 1.5, "smooth": 1, "beta": inputs["beta"]}
    stuck = fit(*arguments, start=lower, starts=1, stderr=False)
    assert fit(*arguments, stderr=False).loglik > stuck.loglik + 100


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"inverted": True}, {"factors": 2, "shared_field": False}, {"groups": [[0, 1, 2, 3, 4, 5]]}],
    ids=str,
)
def test_models_that_are_made_from_nested_look_across_its_cliffs(options, monkeypatch):
    from factorjax.fitting import cliffs

    def watched(stack, which, at):
        points, rises = trial_points(stack, which, at)
        moved = [stack.first.parameterisation.constrain(x) for x in points[0]]
        normals = stack.first.family.normals_by_name({k: v[0] for k, v in at.params.items()})
        crossed.extend(
            any(((own @ one[k]) * (own @ at.params[k][0]) < 0).any() for k, own in normals.items())
            for one in moved
        )
        return points, rises

    trial_points, crossed = cliffs._trial_points, []
    monkeypatch.setattr(cliffs, "_trial_points", watched)
    fit(maxima("nested")[:150], fj.Model("nested", "power", **options), SITES, stderr=False)
    assert np.mean(crossed) >= 0.5
