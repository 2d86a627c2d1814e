"""Runs declustering: a storm that lasts several rows counts once."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Int

from factorjax.data import Observations


def _first_rows(over: Bool[np.ndarray, "n d"], run: int) -> Int[np.ndarray, " m"]:
    """Where each cluster begins, and each quiet row outside the clusters."""
    extreme, begins = np.flatnonzero(over.any(1)), np.ones(len(over), bool)
    for k in np.flatnonzero(np.diff(extreme) <= run):
        begins[extreme[k] + 1 : extreme[k + 1] + 1] = False
    return np.flatnonzero(begins)


def _window(over: Bool[np.ndarray, "n d"], first: Int[np.ndarray, " m"], run: int) -> float:
    """Over how many rows two unrelated variables' clusters would be merged by chance."""
    row = np.arange(len(over))[:, None]
    ends = np.maximum.reduceat(np.where(over, row, -1), first)
    spans = (ends - np.minimum.reduceat(np.where(over, row, len(over)), first) + 1)[ends >= 0]
    lengths = np.diff(first, append=len(over))[(ends >= 0).any(1)]
    return max(2 * spans.mean() - 1, lengths.mean()) + 2 * run if len(spans) else 1.0


def declustered(
    obs: Observations, threshold: np.ndarray, run: int, by_copula: bool
) -> tuple[Observations, str]:
    """Merge extreme rows that fewer than `run` quiet rows separate, with the rows between them.

    A cluster gathers what happens in a window of several rows, so it holds more coincidences than
    one row would. The copula would read them as dependence. For it, the quiet rows are thinned
    until the series has one row for each such window.
    """
    over = obs.values > threshold
    first = _first_rows(over, run)
    values, kept = np.fmax.reduceat(obs.values, first), np.ones(len(first), bool)
    note = (
        f"Declustering merged {len(over)} rows into {len(first)}: each cluster counts once, by its "
        "maxima."
    )
    extreme, empty = (values > threshold).any(1), np.isnan(values).all(1)
    if by_copula and len(quiet := np.flatnonzero(~extreme & ~empty)):
        window = _window(over, first, run)
        windows = round((len(over) - empty.sum()) / window)
        wanted = np.clip(windows - extreme.sum(), 1, len(quiet))
        kept[~extreme] = False
        kept[quiet[np.linspace(0, len(quiet) - 1, wanted).astype(int)]] = True
        note += f" Extremes within about {window:.2g} rows of each other count as joint."
    merged = dataclasses.replace(
        obs,
        values=values[kept],
        labels=obs.labels and tuple(obs.labels[k] for k in first[kept]),
        covariates={name: column[first[kept]] for name, column in obs.covariates.items()},
    )
    return merged, note
