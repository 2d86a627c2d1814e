"""A batch on the accelerator's path, against single fits, which take margins, half-samples and
checks from the host."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import factorjax as fj
from factorjax.batch import chunk_fitter
from factorjax.engine import usage
from factorjax.engine.executable import Executable
from tests.fits import SITES, maxima

pytestmark = pytest.mark.filterwarnings("ignore::factorjax.FactorjaxWarning")


def raw(count, model="brown-resnick"):
    return [20 + 30 * (maxima(model, seed=k) ** 0.1 - 1) for k in range(count)]


def awkward():
    """Ordinary data sets, then those that need the host, and last one that cannot be fitted."""
    data, rng = raw(9), np.random.default_rng(0)
    data[1][rng.random(data[1].shape) < 0.2] = np.nan
    data[2] = data[2][:25]
    data[3] = data[3].round(1)
    data[4] = rng.permuted(data[4], axis=0)
    data[5] = -(maxima("brown-resnick") ** -0.7)
    data[6][:, 2] += 40 * (rng.random(300) < 0.3)
    data[7][:, 0] = np.maximum(data[7][:, 0] - 19, 0)
    data[8][:, 3] = 1.5
    return data


def singles(function, data, model, sites, **options):
    found = []
    for k, values in enumerate(data):
        try:
            own = sites[k] if isinstance(sites, list) else sites
            found.append(function(values, model, own, **options))
        except fj.InputError as error:
            found.append(str(error))
    return found


def check(batch, expected, rtol=1e-5):
    for k, one in enumerate(expected):
        if isinstance(one, str):
            assert (batch.status[k], batch.notes[k]) == ("failed", (one,))
            continue
        assert batch.status[k] == one.status
        assert_allclose(batch.loglik[k], one.loglik, rtol=0, atol=1e-5)
        if one.status == "converged":
            assert batch.notes[k] == one.notes
            for name in one.params:
                assert_allclose(batch.params[name][k], one.params[name], rtol)
                assert_allclose(batch.stderr[name][k], one.stderr[name], rtol)


def quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fj.ConvergenceWarning)
        return fj.fit_batch(*arguments, **options)


@pytest.fixture
def by_host(monkeypatch):
    """The numbers of the data sets that were left to the host."""
    numbers, original = [], chunk_fitter.ChunkFitter._by_host
    monkeypatch.setattr(
        chunk_fitter.ChunkFitter,
        "_by_host",
        lambda self, jobs: numbers.extend(jobs) or original(self, jobs),
    )
    return numbers


@pytest.mark.slow
def test_gev_margins_on_awkward_data(as_accelerator, by_host):
    data, options = awkward(), {"censor": None}
    expected = singles(fj.fit_maxima, data, "brown-resnick", SITES, **options)
    as_accelerator()
    check(quietly(data, "brown-resnick", SITES, **options), expected)
    assert by_host == [6, 7, 8]
    assert "look independent" in " ".join(expected[4].notes)
    assert "shape is below" in " ".join(expected[5].notes)


@pytest.mark.slow
def test_default_exceedances_on_awkward_data(as_accelerator, by_host):
    data, options = awkward(), {"quantile": 0.9, "blocks": 2}
    expected = singles(fj.fit_exceedances, data, "brown-resnick", SITES, **options)
    as_accelerator()
    check(quietly(data, "brown-resnick", SITES, **options), expected)
    assert by_host == [2, 8]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("brown-resnick", {}),
        ("brown-resnick", {"margins": "ranks", "blocks": 3}),
        ("brown-resnick", {"margins": fj.GEV("x", "1", "1", joint=True)}),
        ("brown-resnick", {"likelihood": "least-squares", "start": {"range": 0.01}}),
        ("brown-resnick", {"threshold": 26.0, "decluster": 2}),
        ("brown-resnick", {"quantile": 0.8, "tail": "lower", "decluster": 1}),
        ("brown-resnick", {"quantile": 0.8, "margins": "gpd"}),
        ("brown-resnick", {"quantile": 0.9, "likelihood": "pairwise-censored"}),
        ("smith", {"neighbours": 2}),
    ],
)
def test_other_options_on_awkward_data(as_accelerator, model, options):
    data, sites = awkward(), [SITES * (1 + k / 9) for k in range(9)]
    function = fj.fit_exceedances if {"quantile", "threshold"} & options.keys() else fj.fit_maxima
    expected = singles(function, data, model, sites, **options)
    as_accelerator()
    check(quietly(data, model, sites, **options), expected, 1e-4)


@pytest.mark.slow
def test_the_starts_of_nested_fits_refill_the_lanes(as_accelerator):
    data = [maxima("nested", seed=k) for k in range(20)]
    expected = singles(fj.fit_maxima, data, "nested", SITES, margins="frechet")
    as_accelerator()
    check(quietly(data, "nested", SITES, margins="frechet"), expected, 1e-2)


def test_calls_and_uploads_do_not_grow_with_the_data_sets(as_accelerator):
    data, counts = np.array(raw(9)), []
    as_accelerator()
    # All but two of the first batch fail at once, and the programs keep their shape.
    for stack in (data * (np.arange(9) < 2)[:, None, None], data):
        with usage.counted() as found:
            quietly(stack, "brown-resnick", SITES, censor=None)
        counts.append(found)
    few, many = counts
    assert many.useful > 4 * few.useful
    assert many.calls <= few.calls + 2 and many.uploads == few.uploads <= 3


def test_programs_shrink_to_the_budget_and_again_if_the_device_runs_out(
    as_accelerator, monkeypatch
):
    data = np.array([maxima("brown-resnick", seed=k) for k in range(2)])
    expected = singles(fj.fit_maxima, data, "brown-resnick", SITES, margins="frechet", stderr=False)
    as_accelerator()
    original, refused = Executable.on_leaves, []

    def on_a_small_device(self, leaves):
        if self.footprint().temporary > 400_000:
            refused.append(self)
            raise ValueError("RESOURCE_EXHAUSTED: Out of memory")
        return original(self, leaves)

    monkeypatch.setattr(Executable, "on_leaves", on_a_small_device)
    options = {"margins": "frechet", "stderr": False}
    check(fj.fit_batch(data, "brown-resnick", SITES, **options), expected)
    assert refused
    refused.clear()
    found = fj.fit_maxima(data[0], "brown-resnick", SITES, memory=400_000, **options)
    assert_allclose(found.loglik, expected[0].loglik)
    assert not refused


@pytest.mark.slow
def test_sites_of_different_kinds_and_near_pairs_of_different_counts(as_accelerator):
    data = raw(3)
    sites = [SITES, SITES[:, :1], np.random.default_rng(0).uniform(size=SITES.shape)]
    expected = singles(fj.fit_maxima, data, "brown-resnick", sites, neighbours=2)
    as_accelerator()
    check(quietly(data, "brown-resnick", sites, neighbours=2), expected)
