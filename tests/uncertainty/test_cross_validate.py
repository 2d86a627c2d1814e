import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import factorjax as fj
from tests.fits import SITES, fit, maxima

Z = maxima("brown-resnick")[:60]
PAIRS = np.column_stack(np.triu_indices(6, 1))


def row_scores(fitted, z):
    lam = np.asarray(fitted.law.lam)
    return sum(np.asarray(fj.HuslerReiss(lam[i, j]).logpdf(z[:, [i, j]])) for i, j in PAIRS)


def on_frechet_scale(trained, seen, y):
    """Under margins that know only the rows `seen`."""
    if trained.margins.kind == "frechet":
        return y
    if trained.margins.kind == "ranks":
        return -1 / np.log(((seen < y[:, None]).sum(1) + 0.5) / (len(seen) + 1))
    location, scale, shape = trained.margins.params.values()
    cdf = stats.genextreme.cdf(y, -shape, location, scale)
    return -1 / np.log(np.clip(cdf, 0.1 / len(Z), 1 - 0.1 / len(Z)))


@pytest.mark.parametrize(
    ("margins", "tolerance"), [("frechet", 1e-7), ("ranks", 1e-7), ("gev", 1e-3)]
)
def test_scores_and_errors_match_refits_by_hand(margins, tolerance):
    y = Z if margins == "frechet" else np.log(Z)
    options = {"free": {"margins": margins}, "held": {"margins": margins, "fixed": {"smooth": 0.3}}}
    block, scores = np.arange(60) // 2, np.zeros((2, 60))
    for k, own in enumerate(options.values()):
        for fold in range(3):
            out = block % 3 == fold
            trained = fit(y[~out], **own)
            scores[k, out] = row_scores(trained, on_frechet_scale(trained, y[~out], y[out]))
    fits = {name: fit(y, blocks=2, **own) for name, own in options.items()}
    table, gaps = fj.cross_validate(fits, folds=3), (scores[1] - scores[0]).reshape(30, 2).sum(1)
    assert table["model"] == ["free", "held"]
    assert_allclose(table["held_out"], scores.sum(1), rtol=tolerance)
    assert_allclose(table["difference"], [0, gaps.sum()], rtol=0.01)
    assert_allclose(table["stderr"], [np.nan, gaps.std(ddof=1) * 30**0.5], rtol=0.01)
    both = fj.compare(fits, folds=block % 3)
    assert_allclose(both["held_out"], table["held_out"])
    assert "CLIC" in both


@pytest.mark.parametrize("likelihood", ["pairwise-copula", "pairwise-censored", "spectral"])
def test_exceedances_are_scored_as_a_fit_to_the_held_out_rows_would_be(likelihood):
    z = np.asarray(fj.HuslerReiss(0.9).sample_maxima(jax.random.key(0), 600))
    y, options = (
        -1 / np.expm1(-1 / z),
        {"likelihood": likelihood, "margins": "pareto", "threshold": 6},
    )
    expected = 0
    for seen, unseen in [(y[::2], y[1::2]), (y[1::2], y[::2])]:
        trained = fj.fit_exceedances(seen, "husler-reiss", **options)
        expected += fj.fit_exceedances(
            unseen, "husler-reiss", fixed=trained.params, **options
        ).loglik
    table = fj.cross_validate(fj.fit_exceedances(y, "husler-reiss", **options), folds=2)
    assert_allclose(table["held_out"], [expected], rtol=1e-7)


def on_pareto_scale(trained, y, rows):
    """With the thresholds on that scale. Values under them count only as being under."""
    seen, threshold = trained.data.values, trained.threshold
    count = (~np.isnan(seen)).sum(0)
    share = ((seen > threshold).sum(0) + 0.5) / (count + 1)
    if trained.margins.kind == "gpd":
        scale, shape = trained.margins.params.values()
        chance = np.maximum(share * stats.genpareto.sf(y, shape, threshold, scale), 0.1 / rows)
    else:
        ranks = [
            np.interp(v, np.sort(s)[:n], np.arange(1, n + 1))
            for v, s, n in zip(y.T, seen.T, count, strict=True)
        ]
        chance = 1 - np.transpose(ranks) / (count + 1)
    return np.where(y <= threshold, 1.01, 1 / chance), 1 / share


@pytest.mark.parametrize("margins", ["ranks", "gpd"])
def test_the_right_model_of_exceedances_wins_with_estimated_margins_and_gaps(margins):
    y = np.log(maxima("brown-resnick", 1500))
    y[np.random.default_rng(0).random(y.shape) < 0.05] = np.nan
    options = {"sites": SITES, "quantile": 0.9, "margins": margins, "stderr": False}
    fits = {
        name: fj.fit_exceedances(y, "brown-resnick", fixed=fixed, **options)
        for name, fixed in [("wrong", {"smooth": 0.3}), ("right", None)]
    }
    table = fj.cross_validate(fits)
    assert table["model"] == ["right", "wrong"]
    assert table["difference"][1] < -2 * table["stderr"][1]
    expected = 0
    for out in np.arange(len(y)) % 5 == np.arange(5)[:, None]:
        trained = fj.fit_exceedances(y[~out], "brown-resnick", **options)
        pareto, u = on_pareto_scale(trained, y[out], len(y[~out]))
        known = {"margins": "pareto", "threshold": u, "likelihood": "pairwise-copula"}
        expected += fj.fit_exceedances(
            pareto, "brown-resnick", SITES, fixed=trained.params, **known
        ).loglik
    assert_allclose(table["held_out"][0], expected, rtol=1e-6)


def test_rounded_and_censored_maxima_are_scored_as_cells():
    y = np.maximum(np.round(2 * np.log(Z)), -1)
    options = {"margins": "gev", "rounding": 1, "censor": -1}
    right, wrong = fit(y, **options), fit(y, fixed={"range": 100}, **options)
    table = fj.cross_validate({"wrong": wrong, "right": right})
    assert table["model"] == ["right", "wrong"]
    assert -np.inf < table["held_out"][1] < table["held_out"][0] < right.loglik


@pytest.mark.parametrize(
    ("folds", "message"),
    [
        (1, "at least 2"),
        (31, "too few for 31 folds"),
        ([0, 1], "a label for each of 60 rows"),
        (["a"] * 60, "same label"),
        (np.arange(60) % 2, "splits a block"),
        (np.arange(60) < 58, "Without fold 2 of 2: Too few values"),
    ],
)
def test_bad_folds_are_named(folds, message):
    with pytest.raises(fj.InputError, match=message):
        fj.cross_validate(fit(Z, blocks=2), folds=folds)
