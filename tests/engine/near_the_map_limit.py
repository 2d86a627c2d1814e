"""Fits of many shapes in a process that has used up most of its memory maps. Prints statuses."""

import mmap
from pathlib import Path

import numpy as np

import factorjax as fj


def fit(rows):
    z = np.exp(np.random.default_rng(0).gumbel(size=(rows, 3)))
    z = np.maximum(z[:, 1:], z[:, :1]) / 2
    print(fj.fit_maxima(z, "husler-reiss", margins="frechet").status, flush=True)


def used():
    return Path("/proc/self/maps").read_bytes().count(b"\n")


fit(100)
before = used()
fit(110)
# Room for one and a half more fits. Anonymous shared maps are never merged.
room = 3 * (used() - before) // 2
limit = int(Path("/proc/sys/vm/max_map_count").read_text())
held = [mmap.mmap(-1, mmap.PAGESIZE) for _ in range(limit - used() - room)]
fit(120)
fit(130)
