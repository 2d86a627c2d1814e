from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import factorjax as fj
from factorjax.fitting.result import solution_of
from factorjax.fitting.starts import candidates
from tests.fits import fit, maxima, plain_fit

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
    problem = solution_of(fit(Z, starts=7)).problem
    assert len({group[0].tobytes() for group in candidates(problem, {})}) == 7
    assert len(candidates(solution_of(plain_fit()).problem, {})) == 1


@pytest.mark.optimised
def test_the_higher_of_two_skew_peaks():
    files = FIXTURES / "skew_two_peaks.csv", "skew", FIXTURES / "skew_two_peaks_sites.csv"
    best = fj.fit_maxima(*files, stderr=False)
    assert best.loglik >= -22584.139
    astray = fj.fit_maxima(*files, stderr=False, start={"source": np.array([1.0, 0.0])})
    assert astray.loglik == best.loglik and "3.125 higher" in astray.notes[-1]
