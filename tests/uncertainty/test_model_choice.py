import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import factorjax as fj
from factorjax.fitting.result import solution_of
from tests.fits import N, fit, maxima, plain_fit

Z = maxima("brown-resnick")


def held_at(smooth):
    return fit(Z, fixed={"smooth": smooth})


def test_the_profile_interval_and_the_adjusted_test_agree():
    ends = fj.profile_interval(plain_fit(), "smooth")
    assert_allclose(ends, plain_fit().confint()["smooth"], rtol=0.03)
    # The interval takes Student's t where the test takes the normal law.
    parts = solution_of(plain_fit()).sandwich()
    squares = (parts.influence @ parts.optimum.jacobian["smooth"]) ** 2
    t = stats.t.isf(0.025, min(2 * squares.sum() ** 2 / (N * squares.var()), N - 1))
    for end in ends:
        test = fj.ratio_test(held_at(end), plain_fit())
        assert test.method == "adjusted"
        assert_allclose(test.p_value, 2 * stats.norm.sf(t * (N / (N - 1)) ** 0.5), rtol=0.01)


def test_clic_uses_the_trace_of_the_sandwich():
    fitted = plain_fit()
    distances = fitted.sites.distances()
    pairs = np.column_stack(np.triu_indices(6, 1))

    def rows(p):
        lams = np.sqrt(2 * (distances[tuple(pairs.T)] / p[0]) ** p[1])
        return sum(
            np.asarray(fj.HuslerReiss(lam).logpdf(Z[:, pair]))
            for lam, pair in zip(lams, pairs, strict=True)
        )

    def scores(p):
        return np.array([(rows(p + step) - rows(p - step)) / 2e-4 for step in 1e-4 * np.eye(2)])

    at = np.array(list(fitted.params.values()))
    inverse = np.linalg.inv(
        [(scores(at - step) - scores(at + step)).sum(1) / 2e-4 for step in 1e-4 * np.eye(2)]
    )
    variability = scores(at) @ scores(at).T
    assert_allclose(fitted.covariance, inverse @ variability @ inverse, rtol=1e-3)
    table = fj.compare({"wrong": held_at(0.5), "right": fitted})
    assert table["model"] == ["right", "wrong"]
    assert_allclose(
        table["CLIC"][0], 2 * np.trace(inverse @ variability) - 2 * fitted.loglik, atol=0.02
    )


def test_compare_refuses_what_cannot_be_compared():
    for other, difference in [
        (fit(Z[::-1]), "different data"),
        (fit(Z, margins="ranks", stderr=False), "different margins"),
        (fit(Z, weights=np.full(15, 2.0)), "different pairs, weights"),
    ]:
        with pytest.raises(fj.InputError, match=difference):
            fj.compare(plain_fit(), other)


@pytest.mark.slow
def test_the_test_of_asymmetry_is_a_bootstrap_and_has_power():
    z = fj.NestedFactor(0.6, [0.0, 0.6]).sample_maxima(jax.random.key(0), 150)
    null, alternative = fit(z, "husler-reiss", None), fit(z, "nested", None)
    table = fj.compare([null, alternative])
    assert_allclose(table["AIC"], [4 - 2 * alternative.loglik, 2 - 2 * null.loglik])
    assert_allclose(np.subtract(table["BIC"], table["AIC"]), np.array([2, 1]) * (np.log(150) - 2))
    test = fj.ratio_test(null, alternative, replicates=39)
    assert (test.method, test.p_value) == ("bootstrap", 1 / 40)
    assert test.reference.min() > -1e-3
    # Under this null the statistic is often exactly 0, which no χ² law allows.
    assert (test.reference < 1e-3).mean() > 3 * stats.chi2.cdf(1e-3, 1)
    with pytest.raises(fj.InputError, match="no χ²"):
        fj.ratio_test(null, alternative, method="adjusted")


def test_a_direction_that_is_not_quadratic_does_not_set_the_penalty(monkeypatch):
    """A cliff beside a flat ridge gives a huge score where there is no curvature."""
    solution = solution_of(plain_fit())
    sound, parts = fj.compare(plain_fit())["penalty"][0], solution.sandwich()
    wild = parts.scores.copy()
    wild[0] *= 1e5
    monkeypatch.setattr(solution, "_sandwich", parts._replace(scores=wild))
    assert sound / 10 < fj.compare(plain_fit())["penalty"][0] < 3 * sound
