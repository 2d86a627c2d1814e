"""What the benchmarks share: the data folder, timing, and a line on the machine."""

import os
import platform
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path

import jax


def data_folder() -> Path:
    folder = os.environ.get("FACTORJAX_DATA")
    if not folder or not Path(folder).is_dir():
        sys.exit("This benchmark reads third-party data: set FACTORJAX_DATA to their folder.")
    return Path(folder)


def describe() -> str:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return (
        f"Python {platform.python_version()}, JAX {jax.__version__}, {platform.machine()}, "
        f"{cores} cores, {jax.devices()[0].device_kind}"
    )


def seconds(function: Callable[[], object]) -> float:
    began = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - began


def race(functions: Mapping[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """The best time of each. They take turns, so that a busy moment slows them all."""
    times = [[seconds(function) for function in functions.values()] for _ in range(rounds)]
    return dict(zip(functions, map(min, zip(*times, strict=True)), strict=True))
