"""How often 95% intervals cover the truth, and the size and power of the test of asymmetry."""

import argparse
import warnings

import jax
import numpy as np

import factorjax as fj
from benchmarks.simulated import data_sets, law_of, truth_of


def covered(batch: fj.BatchFit, truth: dict) -> str:
    """A fit that failed, or has no interval, counts as a miss."""
    fits = [batch[k] for k in np.flatnonzero(batch.status != "failed")]
    tables, expected = [fit.table() for fit in fits], np.hstack([truth[k] for k in batch.params])
    hits = np.sum([(t["lower"] <= expected) & (expected <= t["upper"]) for t in tables], 0)
    shares = ", ".join(
        f"{k} {n / len(batch):.1%}" for k, n in zip(fits[0].labels, hits, strict=True)
    )
    return f"{shares}  {batch!r}"


def intervals(sets: int) -> None:
    for model, n, kinds in [
        ("brown-resnick", 400, ("frechet", "gev", "ranks")),
        ("brown-resnick", 100, ("frechet", "gev", "ranks")),
        ("brown-resnick", 20, ("frechet", "ranks")),
        ("nested", 250, ("frechet", "gev", "ranks")),
    ]:
        (z, sites), truth = data_sets(model, sets, 10, n), truth_of(model)
        for margins in kinds:
            data = z if margins == "frechet" else 10 * (z**0.1 - 1)
            batch = fj.fit_batch(data, model, sites, margins=margins)
            print(f"{model}, n = {n}, {margins}: {covered(batch, truth)}", flush=True)


def exceedances(sets: int) -> None:
    sites = np.random.default_rng(0).uniform(size=(6, 2))
    law, key = law_of("brown-resnick", sites), jax.random.key(0)
    y, z = (np.asarray(f(key, sets * 600)) for f in (law.sample_pareto, law.sample_maxima))
    for likelihood, data, u in [
        ("pairwise-censored", y, 4),
        ("pairwise-copula", -1 / np.expm1(-1 / z), 1 / 0.15),
    ]:
        for margins, rule in [("pareto", {"threshold": u}), ("ranks", {"quantile": 0.85})]:
            batch = fj.fit_batch(
                data.reshape(sets, 600, 6),
                "brown-resnick",
                sites,
                margins=margins,
                likelihood=likelihood,
                **rule,
            )
            print(
                f"{likelihood}, {margins}: {covered(batch, truth_of('brown-resnick'))}", flush=True
            )


def asymmetry(sets: int, d: int = 8, n: int = 50) -> None:
    """One bootstrap replicate for each data set, pooled (Giacomini, Politis and White, 2013)."""
    sites = np.random.default_rng(0).uniform(size=(d, 2))
    options = {"sites": sites, "margins": "ranks", "stderr": False}

    def statistics(z: np.ndarray) -> tuple[np.ndarray, fj.BatchFit]:
        null, alternative = (fj.fit_batch(z, m, **options) for m in ("husler-reiss", "nested"))
        print(f"  null {null!r}, alternative {alternative!r}")
        return 2 * (alternative.loglik - null.loglik), null

    lam = law_of("husler-reiss", sites).lam
    for share in (0.0, 0.03, 0.25):
        law = fj.NestedFactor(lam, 0.5 + share * sites @ np.array([1.5, -0.5]))
        keys = jax.random.split(jax.random.key(1), sets + 1)
        observed, nulls = statistics(
            np.asarray(law.sample_maxima(keys[-1], sets * n)).reshape(sets, n, d)
        )
        simulated, _ = statistics(
            np.array([nulls[k].law.sample_maxima(keys[k], n) for k in range(sets)])
        )
        rejected = np.mean(observed > np.quantile(simulated, 0.95))
        print(
            f"asymmetry, slopes {share:g} × (1.5, −0.5): rejects {rejected:.1%} at 5%", flush=True
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=300, help="data sets a case")
    count = parser.parse_args().sets
    warnings.simplefilter("ignore", fj.FactorjaxWarning)
    intervals(count)
    exceedances(count)
    asymmetry(count)
