import numpy as np
import pytest
from numpy.testing import assert_allclose

import factorjax as fj
from factorjax.batch import plan
from factorjax.batch.chunk_fitter import ChunkFitter
from tests.fits import SITES, fit, maxima, plain_fit

STACK = np.stack([maxima("brown-resnick", seed=k) for k in range(5)])


def batch(data=STACK, sites=SITES, **options):
    return fj.fit_batch(data, "brown-resnick", sites, margins="frechet", **options)


def test_each_member_gets_its_own_fit_and_bad_ones_fail_alone():
    data, sites = list(STACK.copy()), [SITES * (k + 1) for k in range(5)]
    data[1][7, 2], data[3] = -1, data[3][:200]
    with pytest.warns(fj.ConvergenceWarning, match="1 of 5 fits failed.*'V3' has -1"):
        fits = batch(data, sites)
    assert fits.status.tolist() == ["converged", "failed", *["converged"] * 3]
    assert np.isnan(fits.params["range"][1])
    for k in (0, 3, 4):
        single = fit(np.vstack([data[k], np.full((300 - len(data[k]), 6), np.nan)]), sites=sites[k])
        assert_allclose(fits.loglik[k], single.loglik, atol=1e-6)
        assert_allclose(
            [fits.params["range"][k], fits.stderr["range"][k]],
            [single.params["range"], single.stderr["range"]],
            rtol=1e-5,
        )
    assert fits[0].summary() == plain_fit().summary()
    table, (lower, upper) = fits.table(), fits.confint()["range"]
    assert table["dataset"] == [str(k // 2) for k in range(10)]
    assert_allclose([lower[0], upper[0]], plain_fit().confint()["range"], rtol=1e-5)
    assert_allclose(table["upper"][::2], upper)
    assert np.isnan(lower[1])
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(fj.BatchFit, "__getitem__")
        assert fits.table()["upper"][0] == table["upper"][0]
    wald = np.array(fits.confint(0.9, "wald")["smooth"])[:, 0]
    assert_allclose(wald, plain_fit().confint(0.9, "wald")["smooth"], rtol=1e-5)


def test_a_killed_run_resumes_to_the_same_results_and_chunks_compile_once(
    tmp_path, monkeypatch, compilations
):
    monkeypatch.setattr(plan, "_CHUNK_ON_A_CPU", (2, 2))
    whole, path, calls = batch(), tmp_path / "run.jsonl", []
    compiled, original = len(compilations), ChunkFitter.fit
    assert compiled <= 5

    def dying(self, jobs):
        calls.append(len(jobs))
        if len(calls) == 2:
            raise KeyboardInterrupt
        return original(self, jobs)

    monkeypatch.setattr(ChunkFitter, "fit", dying)
    with pytest.raises(KeyboardInterrupt):
        batch(checkpoint=path)
    path.write_bytes(path.read_bytes() + b'[2, {"par')
    resumed = batch(checkpoint=path)
    assert calls == [2, 2, 2, 1]
    assert resumed.table() == whole.table() == batch(checkpoint=path).table()
    assert len(compilations) == compiled
    with pytest.raises(fj.InputError, match="not a checkpoint of this batch"):
        batch(STACK[::-1], checkpoint=path)


@pytest.mark.parametrize("method", ["rows", "parametric"])
def test_bootstraps_agree_with_the_sandwich(method):
    found = fj.bootstrap(plain_fit(), 64, method=method)
    # A standard deviation from 64 draws is good to 9%, and we allow four times that.
    assert_allclose(found.table()["stderr"], plain_fit().table()["stderr"], rtol=0.36)
    assert found.confint()["range"][0] < plain_fit().params["range"] < found.confint()["range"][1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": STACK[0]}, r"\[B, n, d\]"),
        ({"sites": [SITES] * 2}, "2 sets of sites"),
        ({"data": -STACK}, "No data set"),
        ({"memory": 10}, "memory budget"),
        ({"decluster": 2}, "not an option"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(fj.InputError, match=message):
        batch(**options)


def test_data_that_changed_after_the_fit_give_wald_intervals_and_a_warning():
    data = STACK.copy()
    fits = batch(data)
    data[2] *= 2
    with pytest.warns(
        fj.FactorjaxWarning, match="1 data sets could not be read again.*2 has changed"
    ):
        lower = fits.confint()["range"][0]
    assert (lower == fits.confint(method="wald")["range"][0]).tolist() == [0, 0, 1, 0, 0]


def test_a_masked_array_keeps_its_mask():
    hidden = np.random.default_rng(0).random(STACK.shape) < 0.2
    found = batch(np.ma.array(np.where(hidden, 1e3, STACK), mask=hidden))
    assert_allclose(found.loglik, batch(np.where(hidden, np.nan, STACK)).loglik)


def test_data_sets_are_chosen_by_name_slice_or_mask():
    data = {name: maxima("brown-resnick", seed=k) for k, name in enumerate("abc")}
    batch = fj.fit_batch(data, "brown-resnick", SITES, margins="frechet")
    assert batch["b"].params == batch[1].params == batch[np.int64(-2)].params
    for some in (batch[1:], batch[["b", "c"]], batch[np.array([False, True, True])], batch["b":]):
        assert some.names == ("b", "c") and (some[1].data.values == data["c"]).all()
        assert some.table(method="wald")["estimate"] == batch.table(method="wald")["estimate"][2:]
    assert len(list(batch)) == 3 and batch[:0].table()["dataset"] == []
    for wrong, words in [("z", "no data set 'z'"), (1.5, "by position"), ([True], "mask has 1")]:
        with pytest.raises(fj.InputError, match=words):
            batch[wrong]
