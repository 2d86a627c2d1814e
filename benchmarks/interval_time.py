"""What calibrated intervals add to a whole `factorjax fit`, once its programs are in the cache."""

import functools
import itertools
import statistics
import subprocess
import sys

from benchmarks.first_answer import DATA, TARGETS, paths
from benchmarks.machine import describe, seconds

ROUNDS = 3


def fit(model: str, name: str, method: str) -> None:
    data, sites = paths(name)
    options = "--sites", sites, "--model", model, "--intervals", method
    subprocess.check_output([sys.executable, "-m", "factorjax", "fit", data, *options])


if __name__ == "__main__":
    print(describe(), "| Model | Data | Wald, s | Calibrated, s | Ratio |", sep="\n")
    for model, name in itertools.product(TARGETS, DATA):
        runs = [functools.partial(fit, model, name, method) for method in ("wald", "calibrated")]
        runs[1]()
        times = [[seconds(run) for run in runs] for _ in range(ROUNDS)]
        wald, calibrated = map(statistics.median, zip(*times, strict=True))
        ratio = statistics.median(second / first for first, second in times)
        print(f"| {model} | {name} | {wald:.2f} | {calibrated:.2f} | {ratio:.2f} |", flush=True)
