"""The posteriors of a batch, against those that are sampled one at a time."""

import functools
import pickle

import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import factorjax as fj
from factorjax.engine import usage
from factorjax.posterior import in_batches
from factorjax.saving.checkpoint import fingerprint
from tests.batch.test_executors import Remote
from tests.fits import SITES, maxima, plain_fit

SAMPLING = {"draws": 600, "warmup": 200, "chains": 2}
PRIORS = {"smooth": dist.Uniform(0.2, 1.9)}
quiet = pytest.mark.filterwarnings("ignore::factorjax.FactorjaxWarning")


@functools.cache
def fits():
    """The second data set cannot be fitted, and the third is shorter."""
    data = [maxima("brown-resnick", seed=k) for k in range(4)]
    data[1], data[2] = -data[1], data[2][:120]
    with pytest.warns(fj.ConvergenceWarning, match="1 of 4 fits"):
        return fj.fit_batch(
            dict(zip("abcd", data, strict=True)), "brown-resnick", SITES, margins="frechet"
        )


def sampled(**options):
    with pytest.warns(fj.ConvergenceWarning, match="of 4 posteriors.*b: Its fit failed"):
        return fj.sample_posterior(fits(), **SAMPLING | {"priors": PRIORS} | options)


posteriors = functools.cache(sampled)


def assert_agree(found, expected):
    ours, theirs = found.table(), expected.table()
    assert (found.adjustment, found.priors) == (expected.adjustment, expected.priors)
    moving = np.array(theirs["sd"]) > 1e-12
    error = (theirs["sd"] * np.sqrt(1 / np.array(ours["ess"]) + 1 / np.array(theirs["ess"])))[
        moving
    ]
    assert (np.abs(np.subtract(ours["mean"], theirs["mean"]))[moving] < 4.5 * error).all()
    assert (np.abs(np.subtract(ours["sd"], theirs["sd"]))[moving] < 6 * error).all()


def test_each_agrees_with_its_own_posterior_and_a_bad_one_spoils_no_other():
    found = posteriors()
    assert repr(found) == "<BatchPosterior: 3 converged, 1 failed>"
    assert found.samples["range"].shape == (4, 2, 600)
    assert np.isnan([found.samples["range"][1].max(), found.rhat["range"][1]]).all()
    assert (found.ess["smooth"][[0, 2, 3]] > 200).all() and not found.divergences.any()
    assert_agree(found["a"], fj.sample_posterior(plain_fit(), priors=PRIORS, **SAMPLING))
    assert_allclose(found["c"].table()["sd"], fits()["c"].table()["stderr"], rtol=0.3)
    # No two chains share their random numbers.
    chains = found.samples["smooth"][[0, 2, 3]].reshape(6, -1)
    assert np.abs(np.corrcoef(chains) - np.eye(6)).max() < 0.25
    with pytest.raises(fj.InputError, match="b has no posterior"):
        found[1]


def test_it_is_indexed_as_the_batch_is_and_each_is_a_whole_posterior(tmp_path):
    found = pickle.loads(pickle.dumps(posteriors()))
    good = found[found.status == "converged"]
    assert (good.names, found["c":].names, len(found[[]])) == (("a", "c", "d"), ("c", "d"), 0)
    assert_array_equal(good[-1].samples["range"], posteriors().samples["range"][3])
    table = found.table(0.9)
    assert table["dataset"] == list("aabbccdd")
    for head, column in found["d"].table(0.9).items():
        assert head == "meaning" or table[head][6:] == column
    found["d"].save(tmp_path / "d.fjx")
    assert fj.load(tmp_path / "d.fjx").summary() == found["d"].summary()


def test_a_checkpoint_resumes_to_the_same_draws_and_refuses_other_settings(tmp_path):
    path = tmp_path / "draws.jsonl"
    with pytest.raises(RuntimeError):
        fj.sample_posterior(
            fits(), priors=PRIORS, checkpoint=path, executor=Remote({2}), **SAMPLING
        )
    path.write_bytes(path.read_bytes() + b'[2, {"sam')
    found = sampled(checkpoint=path, executor=(again := Remote()))
    assert again.given == [2]
    assert_array_equal(found.samples["range"], posteriors().samples["range"])
    assert repr(sampled(checkpoint=path).table()) == repr(posteriors().table())
    for other in ({"seed": 1}, {"draws": 601}, {"priors": {"smooth": dist.Uniform(0.2, 1.8)}}):
        with pytest.raises(fj.InputError, match="not a checkpoint of this batch"):
            fj.sample_posterior(fits(), **SAMPLING | {"priors": PRIORS} | other, checkpoint=path)
    whole = path.read_text()
    path.write_text(whole.replace('"float64", "', '"float64", "!', 1))
    with pytest.raises(fj.InputError, match="is damaged"):
        fj.sample_posterior(fits(), priors=PRIORS, checkpoint=path, **SAMPLING)


def test_a_checkpoint_tells_priors_apart_by_name_and_not_by_order():
    def job(**priors):
        sampler = in_batches.Sampler(
            draws=10, chains=1, seed=0, priors=priors, adjustment=None, method="nuts",
            nuts=in_batches.Nuts(20, 0.8),
        )  # fmt: skip
        return fingerprint([], 8, in_batches._settings_of(sampler, fits()))

    a, b = dist.Uniform(0.1, 1.0), dist.Uniform(0.5, 2.0)
    assert job(range=a, smooth=b) == job(smooth=b, range=a) != job(smooth=a, range=b)


def test_a_target_that_cannot_be_calibrated_or_is_not_finite_fails_alone(monkeypatch):
    expected, original = posteriors(), in_batches.Sampler.calibrated

    def calibrated(self, solution, vectorised):
        if len(solution.problem.obs.values) == 120:
            raise np.linalg.LinAlgError("Singular matrix")
        found = original(self, solution, vectorised)
        if solution.estimates.loglik == fits().loglik[3]:
            found.target.power[...] = np.nan
        return found

    monkeypatch.setattr(in_batches.Sampler, "calibrated", calibrated)
    found = sampled()
    assert found.status.tolist() == ["converged", *["failed"] * 3]
    assert "cannot be calibrated" in found.notes[2][0] and found.divergences[3] == 1200
    assert_array_equal(found.samples["range"][0], expected.samples["range"][0])


def test_bad_arguments_are_errors():
    with pytest.raises(fj.InputError, match="range, smooth"):
        fj.sample_posterior(fits(), priors={"rho": dist.Normal()})
    with pytest.raises(fj.InputError, match="nothing to sample"):
        fj.sample_posterior(fits()[["b"]])
    with pytest.raises(fj.InputError, match="checkpoint applies to the posteriors of a batch"):
        fj.sample_posterior(plain_fit(), checkpoint="draws.jsonl")


@quiet
@pytest.mark.slow
@pytest.mark.parametrize("on_accelerator", [False, True])
@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("brown-resnick", {}),
        ("brown-resnick", {"quantile": 0.8, "margins": "gpd"}),
        ("brown-resnick", {"quantile": 0.8}),
        ("logistic", {"margins": fj.GEV("1", "1", "1", joint=True)}),
    ],
    ids=str,
)
def test_estimated_margins_and_uneven_data(model, options, on_accelerator, as_accelerator):
    data = [20 + 30 * maxima("brown-resnick", seed=k)[:100] ** 0.1 for k in range(3)]
    data[1][::5, 2] = np.nan
    sites = [SITES * (1 + k) for k in range(3)]
    single = fj.fit_exceedances if "quantile" in options else fj.fit_maxima
    expected = [
        fj.sample_posterior(single(values, model, own, **options), **SAMPLING)
        for values, own in zip(data, sites, strict=True)
    ]
    if on_accelerator:
        as_accelerator()
    found = fj.sample_posterior(fj.fit_batch(data, model, sites, **options), **SAMPLING)
    for k, one in enumerate(expected):
        assert_agree(found[k], one)


@quiet
@pytest.mark.slow
def test_a_small_budget_gives_smaller_chunks_and_the_same_posteriors(as_accelerator):
    expected = posteriors()
    as_accelerator()
    with usage.counted() as used:
        found = fj.sample_posterior(fits(), priors=PRIORS, memory=2**21, **SAMPLING)
    assert 0 < used.most_bytes <= 2**21
    assert_agree(found["d"], expected["d"])
