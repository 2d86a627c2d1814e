"""Batches: memory by XLA's analysis, and speed beside the release.

`memory` takes the accelerator's path: on a GPU if there is one, and else on the CPU.
"""

import argparse
import os
import warnings

import numpy as np

import factorjax as fj
from benchmarks.machine import describe
from benchmarks.simulated import as_gev, at_shared_sites, data_sets
from benchmarks.timings.processes import in_new_process
from factorjax.engine import usage

MODEL = "brown-resnick"


def memory(scale: float) -> None:
    """Each search takes one step, because only its programs matter. The budget is small enough to
    bind with data that a CPU can fit."""
    os.environ["FACTORJAX_AS_ACCELERATOR"] = "1"
    budget, over = 2**26 * scale, {"quantile": 0.9}
    cases = {
        "pairwise": (30, 200, {}),
        "triplewise": (12, 200, {"likelihood": "triplewise"}),
        "least-squares": (20, 200, {"likelihood": "least-squares"}),
        "pairwise, joint": (15, 200, {"margins": fj.GEV(joint=True)}),
        "triplewise, joint": (6, 200, {"margins": fj.GEV(joint=True), "likelihood": "triplewise"}),
        "pairwise-copula": (20, 500, over),
        "boundary": (2, 500, over | {"likelihood": "boundary", "fixed": {"smooth": 1}}),
    } | {
        name: (6, 300, over | {"likelihood": name})
        for name in ("pairwise-censored", "censored", "full", "spectral")
    }
    for name, (d, n, options) in cases.items():
        z, sites = at_shared_sites(MODEL, 16, d, n)
        # All but one data set fail at once, and the programs keep their size.
        z = as_gev(z) * (np.arange(16) == 0)[:, None, None]
        with usage.counted() as used:
            status = fj.fit_batch(z, MODEL, sites, memory=budget, **options).status[0]
        print(f"{name}: {used.most_bytes / budget:.2f} of the budget; {status}", flush=True)
    z, sites = at_shared_sites(MODEL, 1, 90, 1000)
    with usage.counted() as used:
        fj.fit_maxima(as_gev(z[0]), MODEL, sites, margins=fj.GEV(joint=True), max_steps=1)
    print(f"one joint fit, d = 90, n = 1000: {used.most_bytes / 2**30:.2f} GiB")


def release(scale: float) -> None:
    z, sites = at_shared_sites(MODEL, round(100 * scale), 10, 1000)
    cases = {
        "nested": (
            fj.fit_maxima,
            *data_sets("nested", round(1000 * scale), 20, 250),
            {"margins": "frechet"},
        ),
        MODEL: (fj.fit_exceedances, as_gev(z), sites, {"quantile": 0.95}),
    }
    for model, (single, data, sites, options) in cases.items():
        ours, theirs = (
            in_new_process("fit_batch", data, model, sites, old, **options) for old in (False, True)
        )
        alone = [
            single(values, model, sites[k] if sites.ndim == 3 else sites, **options)
            for k, values in enumerate(data[:100])
        ]
        gap = np.abs([one.loglik for one in alone] - np.array(ours["loglik"][:100])).max()
        errors = np.divide([one.stderr["smooth"] for one in alone], ours["stderr"]["smooth"][:100])
        same = [one.status for one in alone] == ours["status"][:100]
        print(
            f"{len(data)} {model} fits by {single.__name__}, with compilation: "
            f"{ours['seconds']:.1f} s; the release {theirs['seconds']:.1f} s, or "
            f"{theirs['seconds'] / ours['seconds']:.1f}×. Beside {len(alone)} single fits: "
            f"log-likelihoods within {gap:.1e}, standard errors of smooth within "
            f"{np.nanmax(np.abs(errors - 1)):.1e}, statuses the same: {same}",
            flush=True,
        )
        if model == "nested":
            gain = np.subtract(ours["loglik"], theirs["loglik"])
            for side, own in (("higher", gain), ("lower", -gain)):
                print(f"  {np.sum(own > 0.1)} maxima {side} than its, by up to {own.max():.1f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (memory, release)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--scale", type=float, default=1, help="of the batches, or of the budget")
    args = parser.parse_args()
    warnings.simplefilter("ignore", fj.FactorjaxWarning)
    warnings.simplefilter("ignore", fj.ConvergenceWarning)
    print(describe())
    parts[args.part](args.scale)
