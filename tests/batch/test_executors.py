"""Batches that are shared among the workers of an executor."""

import concurrent.futures
import functools
import multiprocessing
import os
import pickle
import subprocess
import sys
import threading
import time

import jax
import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import factorjax as fj
from factorjax.batch import executors
from factorjax.batch.tasks import chunks_of
from tests.fits import SITES, maxima, true_law

DATA = [maxima("brown-resnick", seed=k) for k in range(5)]


def batch(data=DATA, **options):
    return fj.fit_batch(data, "brown-resnick", SITES, margins="frechet", **options)


class Remote(concurrent.futures.Executor):
    """Work and results pass through pickles, as between processes. Some can be made to fail."""

    def __init__(self, failing=()):
        self.failing, self.given = failing, []

    def submit(self, share):
        self.given += share.items
        future = concurrent.futures.Future()
        if share.items.keys() & self.failing:
            future.set_exception(concurrent.futures.BrokenExecutor())
        else:
            future.set_result(pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(share))())))
        return future


def test_workers_give_the_serial_fits_and_compile_nothing_more(compilations):
    data = [DATA[0], DATA[1][:200], -DATA[2], *DATA[3:]]
    with pytest.warns(fj.ConvergenceWarning, match="1 of 5"):
        expected = batch(data).table(method="wald")
    before = len(compilations)
    with concurrent.futures.ThreadPoolExecutor(2) as threads:
        for executor in (Remote(), threads):
            with pytest.warns(fj.ConvergenceWarning, match="1 of 5"):
                assert repr(batch(data, executor=executor).table(method="wald")) == repr(expected)
    assert len(compilations) == before


def test_a_pool_that_breaks_loses_no_finished_fit(tmp_path):
    with pytest.raises(concurrent.futures.BrokenExecutor):
        batch(executor=Remote(failing={1, 3}), checkpoint=tmp_path / "run.jsonl")
    resumed = batch(executor=(again := Remote()), checkpoint=tmp_path / "run.jsonl")
    assert again.given == [1, 3]
    assert_array_equal(resumed.loglik, batch().loglik)


def test_only_so_many_shares_are_read_ahead(monkeypatch):
    monkeypatch.setattr(executors, "_pool_of", lambda pool: (pool, 2))
    monkeypatch.setattr("factorjax.batch.plan._CHUNK_ON_A_CPU", (1, 1))
    with pytest.raises(concurrent.futures.BrokenExecutor):
        batch(executor=(broken := Remote(failing=range(5))))
    assert broken.given == [0, 1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"executor": 4}, "Dask client"),
        ({"executor": concurrent.futures.ThreadPoolExecutor}, "Dask client"),
        ({"executor": Remote(), "devices": "all"}, "Leave out devices"),
    ],
)
def test_bad_executors(options, message):
    with pytest.raises(fj.InputError, match=message):
        batch(**options)


FORKING = """
import concurrent.futures, multiprocessing, jax, numpy as np, factorjax as fj

data = 1 / np.random.default_rng(0).exponential(size=(2, 30, 2))
jax.devices()
def fit(z):
    return fj.fit_maxima(z, "logistic", margins="frechet")
with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
    for call in (
        lambda: pool.submit(fit, data[0]).result(),
        lambda: fj.fit_batch(data, "logistic", margins="frechet", executor=pool),
    ):
        try:
            call()
        except RuntimeError as error:
            print(error)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_a_forked_worker_says_what_to_do_and_does_not_hang():
    run = subprocess.run(
        [sys.executable, "-c", FORKING], capture_output=True, text=True, timeout=90
    )
    assert run.stdout.count("get_context('spawn')") == 2, run.stderr


@pytest.mark.slow
def test_fits_come_back_from_joblib_and_from_spawned_processes():
    expected = batch()
    fit = joblib.delayed(functools.partial(fj.fit_maxima, margins="frechet"))
    found = joblib.Parallel(2)(fit(z, "brown-resnick", SITES) for z in DATA)
    assert_allclose([one.loglik for one in found], expected.loglik, rtol=1e-10)
    assert found[0].summary() == expected[0].summary()
    with concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert_allclose(batch(executor=pool).loglik, expected.loglik, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::factorjax.FactorjaxWarning")
def test_200_fits_on_dask_survive_a_killed_worker_and_resume(tmp_path, monkeypatch):
    from distributed import Client, LocalCluster

    z = np.array(true_law("brown-resnick").sample_maxima(jax.random.key(1), 200 * 50))
    fit = functools.partial(fj.fit_batch, 20 + 30 * z.reshape(200, 50, -1) ** 0.1, "brown-resnick")
    expected, path, shared = fit(SITES), tmp_path / "run.jsonl", []

    def finished():
        return path.read_bytes().count(b"\n") - 1 if path.exists() else 0

    def kill_part_way(process):
        while finished() < 20:
            time.sleep(0.002)
        killed_at.append(finished())
        os.kill(process, 9)

    def recorded(numbers, *more):
        shared.extend(numbers)
        return chunks_of(numbers, *more)

    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    with LocalCluster(dashboard_address=None, **settings) as cluster, Client(cluster) as client:
        killed_at, (victim, _) = [], client.run(os.getpid).values()
        threading.Thread(target=kill_part_way, args=[victim], daemon=True).start()
        found = fit(SITES, executor=client, checkpoint=path)
        assert killed_at[0] < 200 == finished()
        header, *lines = path.read_text().splitlines(True)
        path.write_text(header + "".join(lines[:150]))
        monkeypatch.setattr(executors, "chunks_of", recorded)
        resumed = fit(SITES, executor=client, checkpoint=path)
    assert sorted(shared) == sorted(int(line[1:].partition(",")[0]) for line in lines[150:])
    for fits in (found, resumed):
        assert (fits.status.tolist(), fits.notes) == (expected.status.tolist(), expected.notes)
        assert_allclose(fits.loglik, expected.loglik, rtol=1e-12)
        for name in expected.params:
            assert_allclose(fits.params[name], expected.params[name], rtol=1e-9)
            assert_allclose(fits.stderr[name], expected.stderr[name], rtol=1e-9)
