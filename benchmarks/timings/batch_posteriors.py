"""A batch's posteriors: beside a loop over its fits, and their calibration."""

import argparse
import time
import warnings
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from scipy import stats

import factorjax as fj
from benchmarks.machine import describe
from benchmarks.simulated import as_gev, at_shared_sites

MODEL, SITES, ROWS = "brown-resnick", 10, 50
#: A truth is ranked among so many draws, which lie far enough apart to be independent.
RANKED_AMONG = 99


def _fits(count: int) -> fj.BatchFit:
    z, sites = at_shared_sites(MODEL, count, SITES, ROWS)
    return fj.fit_batch(as_gev(z), MODEL, sites)


def loop(count: int, draws: int) -> None:
    """Both times include compiling. Differences are in units of their Monte Carlo error."""
    fits, lengths = _fits(count), (draws, draws // 2)
    began = time.perf_counter()
    together = fj.sample_posterior(fits, *lengths)
    middle = time.perf_counter()
    alone = [fj.sample_posterior(fits[k], *lengths, seed=k + 1) for k in range(count)]
    ours, theirs = middle - began, time.perf_counter() - middle
    print(f"{count} posteriors: {ours:.0f} s as a batch, {theirs:.0f} s in a loop.")
    failed = np.sum(together.status == "failed"), sum(one.status == "failed" for one in alone)
    print(f"Failed their diagnostics: {failed[0]} and {failed[1]}.")
    for name, batched in together.samples.items():
        sides = np.log([batched, [one.samples[name] for one in alone]])
        means, spreads = sides.mean((2, 3)), sides.std((2, 3))
        sizes = np.array([together.ess[name], [one.ess[name] for one in alone]])
        gaps = (means[0] - means[1]) / np.sqrt((spreads**2 / sizes).sum(0))
        print(
            f"log {name}: means differ by {gaps.mean():.2f} errors on average, with a spread of "
            f"{gaps.std():.2f} and at most {np.abs(gaps).max():.1f}; the median ratio of standard "
            f"deviations is {np.median(spreads[0] / spreads[1]):.3f}.",
            flush=True,
        )


def _ranked(case: str, fits: fj.BatchFit, truths: dict, draws: int, **options: Any) -> None:
    found = fj.sample_posterior(fits, draws, draws // 2, 1, **options)
    kept = np.linspace(0, draws - 1, RANKED_AMONG).round().astype(int)
    for name, truth in truths.items():
        own = found.samples[name].reshape(len(fits), draws, -1)
        # A matrix of two variables has its one free entry second.
        own = own[..., min(1, own.shape[-1] - 1)]
        sampled = ~np.isnan(own).any(1)
        ranks = (own[sampled][:, kept] < truth[sampled, None]).sum(1)
        tenths = np.bincount(ranks * 10 // (RANKED_AMONG + 1), minlength=10)
        lower, upper = np.quantile(own[sampled], [0.025, 0.975], axis=1)
        covered = np.mean((lower <= truth[sampled]) & (truth[sampled] <= upper))
        print(
            f"{case}, {name}: {sampled.sum()} sampled; ranks by tenth {tenths.tolist()}, "
            f"p = {stats.chisquare(tenths).pvalue:.2g}; 95% intervals cover {covered:.1%}",
            flush=True,
        )


def _from_priors(priors: dict, count: int, seed: int) -> dict[str, np.ndarray]:
    keys = jax.random.split(jax.random.key(seed), len(priors))
    return {
        name: np.asarray(prior.sample(key, (count,)))
        for (name, prior), key in zip(priors.items(), keys, strict=True)
    }


def _maxima(lam: np.ndarray, seed: int) -> np.ndarray:
    keys = jax.random.split(jax.random.key(seed), len(lam))
    sample = jax.jit(lambda lam, key: fj.HuslerReiss(lam).sample_maxima(key, ROWS))
    return np.array([sample(*given) for given in zip(lam, keys, strict=True)])


def calibration(count: int, draws: int) -> None:
    """Simulation-based calibration: a truth from the prior ranks uniformly among exact draws.

    Only the first case has a full likelihood. The last is a control, which must fail.
    """
    priors = {"lam": dist.LogNormal(np.log(0.8), 0.3)}
    truths = _from_priors(priors, count, 1)
    z = _maxima(truths["lam"][:, None, None] * (1 - np.eye(2)), 2)
    fits = fj.fit_batch(z, "husler-reiss", margins="frechet")
    _ranked("two variables", fits, truths, draws, priors=priors)

    priors = {"range": dist.LogNormal(np.log(0.8), 0.5), "smooth": dist.Uniform(0.4, 1.6)}
    truths, sites = _from_priors(priors, count, 3), at_shared_sites(MODEL, 1, SITES, 1)[1]
    scale, power = (truths[name][:, None, None] for name in priors)
    distances = np.linalg.norm(sites[:, None] - sites, axis=-1)
    z = _maxima(np.sqrt(2 * (distances / scale) ** power), 4)
    known, estimated = (
        fj.fit_batch(z, MODEL, sites, margins="frechet"),
        fj.fit_batch(as_gev(z), MODEL, sites),
    )
    _ranked("known margins", known, truths, draws, priors=priors)
    _ranked("GEV margins", estimated, truths, draws, priors=priors)
    _ranked("no adjustment", known, truths, draws, priors=priors, adjustment="none")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (loop, calibration)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--draws", type=int, default=1000, help="a chain; warm-up is half as long")
    args = parser.parse_args()
    warnings.simplefilter("ignore", fj.FactorjaxWarning)
    warnings.simplefilter("ignore", fj.ConvergenceWarning)
    print(describe())
    parts[args.part](args.sets, args.draws)
