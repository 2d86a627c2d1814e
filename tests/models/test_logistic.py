"""The logistic model, through everything that takes a model."""

import functools
import itertools
import json

import jax
import mpmath as mp
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import factorjax as fj
from factorjax.cli import main
from tests.fits import SITES, assert_recovers
from tests.precise import derivatives

KEY = jax.random.key(0)
LAW = fj.Logistic(0.6, 4)


def maxima(n=300, d=4, dep=0.6):
    """By Stephenson's (2003) positive stable mixture, which shares nothing with the library."""
    rng = np.random.default_rng(0)
    u, e = rng.uniform(0, np.pi, (n, 1)), rng.exponential(size=(n, d + 1))
    log_stable = np.log(np.sin(dep * u)) - np.log(np.sin(u)) / dep
    log_stable += (1 - dep) / dep * np.log(np.sin((1 - dep) * u) / e[:, :1])
    return np.exp(dep * (log_stable - np.log(e[:, 1:])))


@functools.cache
def plain_fit():
    return fj.fit_maxima(maxima(), "logistic", margins="frechet")


def test_against_evd():
    """evd 2.3's dbvevd, dmvevd and pmvevd, with model "log" and unit Fréchet margins."""
    z = [0.7, 2.5, 1.3, 9, 4]
    found = [fj.Logistic(0.4, d).logpdf(z[:d]) for d in (2, 3)] + [fj.Logistic(0.4, 5).cdf(z)]
    assert_allclose(found, [-3.819901354551916, -4.608522115339633, 0.2077807570266643], rtol=1e-13)


def test_swiss_rainfall_matches_evd(real_data, capsys):
    path = str(real_data / "swiss_rainfall.csv")
    options = "--columns V1,V2 --model logistic --margins ranks --json"
    assert main(["fit", path, *options.split()]) == 0
    result = json.loads(capsys.readouterr().out)
    assert_allclose(result["params"]["dep"], 0.539588, rtol=0, atol=5e-6)
    assert_allclose(result["loglik"], -180.76955, rtol=0, atol=5e-6)


@pytest.mark.precision
def test_pair_density_and_two_derivatives_against_mpmath():
    def exact(z1, z2, dep):
        s = z1 ** (-1 / dep) + z2 ** (-1 / dep)
        rest = (dep - 2) * mp.log(s) + mp.log(s**dep + 1 / dep - 1) - s**dep
        return rest - (1 + 1 / dep) * mp.log(z1 * z2)

    def logpdf(p):
        return fj.Logistic(p[2]).logpdf(p[:2])

    ours = jax.jit(lambda p: (logpdf(p), jax.grad(logpdf)(p), jax.hessian(logpdf)(p)))
    points = [(0.4, 7.0), (3e4, 0.05), (1.5, 1.5)]
    for z, dep in itertools.product(points, [0.01, 0.3, 0.9, 0.9999]):
        pairs = zip(ours(np.array([*z, dep])), derivatives(exact, (*z, dep)), strict=True)
        for tolerance, (found, expected) in zip((1e-11, 1e-9, 1e-7), pairs, strict=True):
            assert_allclose(
                found, expected, rtol=0, atol=tolerance * max(1, np.abs(expected).max())
            )


def test_every_intensity_is_a_derivative_of_stdf():
    x, intensity = [0.3, 1.2, 0.7, 2.0], jax.jit(lambda *arguments: LAW.log_intensity(*arguments))
    for subset in map(np.array, list(itertools.product([False, True], repeat=4))[1:]):
        with mp.workdps(30):
            slope = mp.diff(lambda *x: sum(v ** (1 / 0.6) for v in x) ** 0.6, x, subset * 1)
        expected = abs(float(slope)) * np.prod(x, where=subset)
        assert_allclose(np.exp(intensity(np.log(x), subset)), expected, rtol=1e-12)


@pytest.mark.parametrize("dep", [0.05, 0.95, 1.0])
def test_its_hooks_agree_from_strong_dependence_to_none(dep):
    law = fj.Logistic(dep, 3)
    assert fj.extend.check_law(law)["result"].count("passed") == (8 if dep == 1 else 9)
    assert_allclose(law.boundary_mass(), 2 / 3 if dep == 1 else 0)


@pytest.mark.parametrize("likelihood", ["pairwise", "triplewise", "least-squares"])
def test_likelihoods_of_maxima(likelihood):
    fit = fj.fit_maxima(maxima(), "logistic", margins="frechet", likelihood=likelihood)
    assert_recovers(fit, {"dep": 0.6})


@pytest.mark.parametrize(
    "likelihood", ["pairwise-censored", "censored", "full", "spectral", "boundary"]
)
def test_likelihoods_of_exceedances(likelihood):
    y = np.asarray(LAW.sample_pareto(KEY, 600))
    y = y[(y[:, :2] > 1).any(1), :2] if likelihood == "boundary" else y
    assert_recovers(
        fj.fit_exceedances(y, "logistic", margins="pareto", likelihood=likelihood), {"dep": 0.6}
    )


def test_the_copula_likelihood_with_sites_that_it_does_not_use():
    fit = fj.fit_exceedances(maxima(1500), "logistic", SITES[:4], quantile=0.9, max_distance=9)
    assert fit.likelihood == "pairwise-copula" and "no spatial form" in fit.notes[0]
    assert "logistic (free)" in fit.summary()
    assert abs(fit.params["dep"] - 0.6) < 4 * fit.stderr["dep"] < 0.15
    with pytest.raises(fj.InputError, match="need a spatial fit"):
        fj.simulate(fit, 5, sites=SITES, scale="standard")


def test_risk_against_inclusion_and_exclusion():
    dep = plain_fit().params["dep"]
    for d, tolerance in [(2, 1e-9), (3, 1e-9), (4, 0.01)]:
        terms = [(-1) ** k * mp.binomial(d, k) * mp.exp(-(k**dep) / 200) for k in range(d + 1)]
        found = fj.exceedance_probability(plain_fit(), dict.fromkeys(range(d), 200))
        assert_allclose(found.value, float(sum(terms)), rtol=tolerance)
        assert found.lower < found.value < found.upper < 1.5 * found.lower


@pytest.mark.slow
def test_bootstrap_posterior_saving_and_plots(tmp_path):
    fit = plain_fit()
    # A standard deviation from 64 draws is good to 9%, and we allow four times that.
    spread = fj.bootstrap(fit, 64, method="parametric").stderr["dep"]
    assert_allclose(spread, fit.stderr["dep"], rtol=0.36)
    posterior = fj.sample_posterior(fit, 600, 200)
    assert (posterior.status, posterior.priors) == ("converged", {"dep": "Uniform(0.005, 1)"})
    assert_allclose(posterior.table()["sd"], fit.stderr["dep"], rtol=0.12)
    posterior.save(tmp_path / "posterior.fjx")
    loaded = fj.load(tmp_path / "posterior.fjx")
    assert loaded.summary() == posterior.summary()
    fj.write_report(loaded, tmp_path / "report.html")
    assert "dependence is symmetric" in (tmp_path / "report.html").read_text("utf-8")
    axes = fj.plot.law_summary(loaded.fit.law, axes=Figure().subplots(2, 3))
    assert_allclose(axes[1, 2].lines[-1].get_ydata()[100], 2 ** fit.params["dep"] / 2)


def test_a_batch_with_gaps_independence_and_identical_columns():
    z, gaps = maxima(), maxima()
    gaps[::3, 1] = np.nan
    shuffled = np.column_stack([np.sort(z[:, j])[:: (-1) ** j] for j in range(2)] * 2)
    shuffled[:, 2:] = np.random.default_rng(0).permutation(shuffled[:, 2:])
    batch = fj.fit_batch([z, gaps, shuffled, z[:, [0] * 4]], "logistic", margins="frechet")
    assert batch.status.tolist() == ["converged"] * 2 + ["boundary"] * 2
    assert_allclose(batch.loglik[0], plain_fit().loglik)
    assert_allclose(batch.params["dep"][1:], [0.6, 1, 0.005], atol=0.05)
    assert "independent variables" in batch.notes[2][0] and "limit of 0.005" in batch.notes[3][0]
    assert np.isnan(batch.stderr["dep"][2:]).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0,), "positive"),
        ((1.2,), r"in \[0, 1\]"),
        (([0.5, 0.5],), "one number"),
        ((0.5, 0), "dim"),
    ],
)
def test_bad_parameters(arguments, message):
    with pytest.raises(fj.InputError, match=message):
        fj.Logistic(*arguments)
