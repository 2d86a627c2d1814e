"""Rough Hüsler–Reiss estimates for every pair, from which the models take their starts."""

import functools
import math

import numpy as np
from jaxtyping import Bool, Float


@functools.cache
def _table() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """lam, with its extremal coefficient and E(U − V)² for the copula."""
    cdf = np.vectorize(lambda w: math.erfc(-w / math.sqrt(2)) / 2)
    lam, t = np.geomspace(0.01, 4, 30)[:, None], (np.arange(200) + 0.5) / 200
    first = t * cdf(lam / 2 + np.log(t / (1 - t)) / lam)
    pickands = first + first[:, ::-1]
    square = 2 * ((1 + np.maximum(t, 1 - t)) ** -2.0 - (1 + pickands) ** -2.0).mean(1)
    return lam[:, 0], 2 * cdf(lam[:, 0] / 2), square


def _lam(statistic: np.ndarray, count: np.ndarray, column: int) -> Float[np.ndarray, "d d"]:
    table = _table()
    lam = np.interp(statistic / np.maximum(count, 1), table[column], table[0])
    return np.where((count > 0) & ~np.eye(len(lam), dtype=bool), lam, np.nan)


def lam_of_maxima(a: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "d d"]:
    """By inverting Spearman's rho, which takes only matrix products. `a` is −log z."""
    seen = (~np.isnan(a)).astype(float)
    u = np.where(seen, np.exp(-np.exp(np.minimum(a, 10))), 0)
    square = (u * u).T @ seen
    return _lam(square + square.T - 2 * u.T @ u, seen.T @ seen, 2)


def lam_of_exceedances(
    over: Bool[np.ndarray, "n d"], seen: Bool[np.ndarray, "n d"]
) -> Float[np.ndarray, "d d"]:
    """By inverting the extremal coefficient. Half a row each way keeps it off its limits."""
    hits = over.astype(float)
    alone = hits.T @ seen.astype(float)
    count = alone + alone.T
    return _lam(2 * (count - hits.T @ hits) + 1.5, np.where(count > 0, count + 1, 0), 1)
