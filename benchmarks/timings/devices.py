"""The same work on an accelerator and on its host's processor, with and without compiling."""

import argparse
import functools
import os
import tempfile
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import factorjax as fj
from benchmarks.machine import describe, seconds
from benchmarks.simulated import as_gev, at_shared_sites, truth_of
from benchmarks.timings import gradient_score
from factorjax.engine import usage

MODEL = "brown-resnick"
Work = Callable[[], Any]


def _maxima(model: str, count: int, d: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    z, sites = at_shared_sites(model, count, d, n)
    return as_gev(z), sites


def gradient(model: str, d: int, n: int, **options: Any) -> Work:
    """Return 10 calls of the objective's value and gradient."""
    z, sites = at_shared_sites(model, 1, d, n)
    both = jax.jit(jax.value_and_grad(lambda params, objective: objective.loglik(params)))

    @functools.cache
    def on(device: jax.Device) -> Any:
        return jax.device_put(fj.objective(z[0], model, sites, margins="frechet", **options))

    def work() -> Any:
        objective = on(jax.config.jax_default_device)
        return [both(truth_of(model), objective) for _ in range(10)]

    return work


def fit(model: str, d: int, n: int, **options: Any) -> Work:
    (data,), sites = _maxima(model, 1, d, n)
    return functools.partial(fj.fit_maxima, data, model, sites, **options)


def score(side: int) -> Work:
    sites = gradient_score.grid(side)
    y = gradient_score.events(gradient_score.variogram(sites), 100, np.random.default_rng(0))
    return functools.partial(gradient_score.fitted, y, sites)


def batch(model: str, count: int, d: int, n: int, **options: Any) -> Work:
    data, sites = _maxima(model, count, d, n)
    return functools.partial(fj.fit_batch, data, model, sites, **options)


def of(fitted: Work, verb: Callable, *arguments: Any, **options: Any) -> Work:
    return functools.partial(verb, fitted(), *arguments, **options)


def _levels(count: int) -> dict[int, float]:
    return dict.fromkeys(range(count), 32.0)


WORKS: dict[str, Callable[[], Work]] = {
    "gradient": lambda: gradient(MODEL, 200, 1000),
    "gradient-32": lambda: gradient(MODEL, 200, 1000, precision="float32"),
    "fit": lambda: fit("nested", 80, 50),
    "large-fit": lambda: fit("nested", 200, 1000),
    "score": lambda: score(50),
    "batch": lambda: batch(MODEL, 10_000, 10, 50),
    "nested-batch": lambda: batch("nested", 1000, 20, 250),
    "exceedances": lambda: batch(MODEL, 1000, 10, 1000, quantile=0.95),
    "posterior": lambda: of(fit(MODEL, 10, 50), fj.sample_posterior),
    "wide-posterior": lambda: of(fit(MODEL, 90, 50), fj.sample_posterior, all_pairs=True),
    "posteriors": lambda: of(batch(MODEL, 500, 10, 50), fj.sample_posterior),
    "risk": lambda: of(fit(MODEL, 80, 50), fj.exceedance_probability, _levels(40), at_least=20),
    "simulation": lambda: of(fit(MODEL, 80, 50), fj.simulate, 20_000),
}


def _timed(work: Work, device: jax.Device) -> tuple[float, float, float, Any]:
    """Return the seconds once compiled, those at first, those that a batch spends waiting for its
    programs, and any log-likelihoods."""
    with jax.default_device(device):
        first, found = seconds(work), []
        with usage.counted() as used:
            again = seconds(lambda: found.append(result := work()) or result)
    return again, first, used.seconds, getattr(found[0], "loglik", np.nan)


def main(names: list[str]) -> None:
    device, cpu = jax.devices()[0], jax.devices("cpu")[0]
    print(describe())
    print(
        "Work | Device, s | At first | Waiting | CPU, s | At first | Ratio | Log-likelihoods' gap"
    )
    for name in names:
        with jax.default_device(cpu):
            work = WORKS[name]()
        (*ours, loglik), (*theirs, _, other) = _timed(work, device), _timed(work, cpu)
        cells = *ours, *theirs, theirs[0] / ours[0], np.abs(loglik - other).max()
        print(name, *(f"{value:.3g}" for value in cells), sep=" | ", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("works", nargs="*", default=[*WORKS], help=", ".join(WORKS))
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        os.environ["FACTORJAX_CACHE"] = folder
        main(parser.parse_args().works)
