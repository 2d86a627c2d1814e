"""Fits recover the parameters that the data were simulated with."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtr

import factorjax as fj
from tests.fits import SITES, TRUTH, assert_recovers, fit, maxima, true_law
from tests.oracle import case

KEY = jax.random.key(0)
MORE_SITES = np.random.default_rng(0).uniform(0, 10, (12, 2))


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    "model",
    [
        "husler-reiss",
        "conditioned",
        *map(slow, ["nested", "equicorrelated", "independent", "skew", "marshall-olkin"]),
    ],
)
def test_spatial_models(model):
    n = 300 if model in ("husler-reiss", "conditioned") else 2000
    assert_recovers(fit(maxima(model, n, sites=MORE_SITES), model, MORE_SITES), TRUTH[model])


@pytest.mark.slow
def test_spatial_general():
    assert_recovers(
        fit(maxima("general", 600), "general", starts=1, fixed={"smooth": 1.2, "range": 5.0}),
        TRUTH["general"],
    )


@pytest.mark.parametrize("model", ["husler-reiss", "nested", slow("equicorrelated"), slow("skew")])
def test_free_models(model):
    law = (
        fj.SkewHuslerReiss(2 - 2 * np.eye(3), [0.5, -1.0, -0.3])
        if model == "skew"
        else case(model, 4).law
    )
    truth = {name: np.asarray(getattr(law, name, 0)) for name in ("lam", "c", "rho", "tau")}
    truth["zeta_ratio"] = ndtr(-truth["c"]).ravel()[0] / ndtr(-truth["c"]).ravel()[1:]
    z = law.sample_maxima(KEY, 500 if model in ("husler-reiss", "nested") else 20_000)
    assert_recovers(fit(z, model, None), truth)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "d"), [("independent", 3), ("marshall-olkin", 3), ("general", 2)]
)
def test_free_models_recover_what_pairs_identify(model, d):
    law, x = case(model, d).law, np.random.default_rng(0).dirichlet([1, 1], 20)
    fitted = fit(law.sample_maxima(KEY, 4000), model, None, starts=1)
    assert fitted.status != "failed"
    for pair in ([0, 1], [d - 1, 0]):
        assert_allclose(
            fitted.law.marginal(pair).pickands(x), law.marginal(pair).pickands(x), atol=0.02
        )


@pytest.mark.parametrize("likelihood", ["triplewise", "least-squares"])
@pytest.mark.slow
def test_the_other_criteria_for_maxima(likelihood):
    assert_recovers(fit(maxima("brown-resnick"), likelihood=likelihood), TRUTH["brown-resnick"])


@pytest.mark.slow
def test_triplewise_equicorrelated():
    model = "equicorrelated"
    assert_recovers(fit(maxima(model, 500), model, likelihood="triplewise", starts=1), TRUTH[model])


@pytest.mark.slow
def test_triplewise_skew():
    """A strongly skewed law: the spatial form's skewness is too slight for a small sample."""
    law = fj.SkewHuslerReiss(2 - 2 * np.eye(3), [0.5, -1.0, -0.3])
    fitted = fit(law.sample_maxima(KEY, 8000), "skew", None, likelihood="triplewise", starts=1)
    assert_recovers(fitted, {"lam": law.lam, "tau": law.tau})


@pytest.mark.slow
def test_triplewise_general():
    """One triple and two free parameters, because each term needs Φ₅."""
    truth, sites = TRUTH["general"], SITES[:3]
    fixed = {name: truth[name] for name in ("smooth", "range", "beta", "rho")}
    z = maxima("general", 100, sites=sites)
    fitted = fit(z, "general", sites, likelihood="triplewise", starts=1, fixed=fixed)
    assert_recovers(fitted, truth)


@pytest.mark.parametrize("likelihood", ["pairwise-censored", slow("censored"), "full", "spectral"])
def test_exceedances_of_husler_reiss(likelihood):
    law = case("husler-reiss", 3).law
    fitted = fj.fit_exceedances(
        law.sample_pareto(KEY, 600), "husler-reiss", margins="pareto", likelihood=likelihood
    )
    assert_recovers(fitted, {"lam": law.lam})


@pytest.mark.slow
def test_the_boundary_likelihood():
    y = fj.NestedFactor(0.8**0.5, [0.8, 1.2]).sample_pareto(KEY, 1000)
    fitted = fj.fit_exceedances(y, "nested", margins="pareto", likelihood="boundary")
    assert_recovers(
        fitted, {"lam": 0.8**0.5 * (1 - np.eye(2)), "zeta_ratio": [ndtr(-0.8) / ndtr(-1.2)]}
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "d", "n", "likelihood"),
    [
        ("equicorrelated", 20, 2000, "pairwise-censored"),
        ("brown-resnick", 10, 150, "censored"),
        ("skew", 10, 150, "censored"),
        ("skew", 20, 1500, "spectral"),
    ],
)
def test_spatial_exceedances(model, d, n, likelihood):
    sites = np.random.default_rng(0).uniform(0, 10, (d, 2))
    y = true_law(model, sites).sample_pareto(KEY, n)
    fixed = {k: TRUTH[model][k] for k in ("source", "c0")} if (model, d) == ("skew", 10) else {}
    fitted = fj.fit_exceedances(
        y, model, sites, margins="pareto", likelihood=likelihood, fixed=fixed
    )
    assert_recovers(fitted, TRUTH[model])
