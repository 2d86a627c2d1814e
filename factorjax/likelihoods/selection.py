"""Which pairs and triples enter a composite likelihood, and with what weights."""

import functools
import math
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from factorjax.errors import InputError

_MOST_TRIPLES = 5_000_000


@functools.lru_cache(maxsize=8)
def all_pairs(d: int) -> Int[np.ndarray, "m 2"]:
    pairs = np.column_stack(np.triu_indices(d, 1))
    pairs.flags.writeable = False
    return pairs


def pair_weights(
    d: int,
    weights: Any = None,
    distances: Float[np.ndarray, "d d"] | None = None,
    max_distance: float | None = None,
) -> Float[np.ndarray, " m"]:
    """One weight for each of `all_pairs(d)`: 0 for those left out."""
    i, j = all_pairs(d).T
    weight = np.ones(len(i)) if weights is None else np.array(weights, float)
    if weight.shape == (d, d):
        if not np.allclose(weight[i, j], weight[j, i], rtol=1e-9, atol=0, equal_nan=True):
            raise InputError("A matrix of pair weights must be symmetric.")
        weight = weight[i, j]
    if weight.shape != i.shape:
        raise InputError(
            f"weights must be a {d} × {d} matrix, or {len(i)} numbers for the pairs (0, 1), "
            f"(0, 2), …; its shape is {weight.shape}."
        )
    if (invalid := ~(np.isfinite(weight) & (weight >= 0))).any():
        k = invalid.argmax()
        raise InputError(f"The weight of pair ({i[k]}, {j[k]}) is {weight[k]}, not a number ≥ 0.")
    if max_distance is not None:
        if distances is None:
            raise InputError("max_distance needs sites.")
        # Rounding must not decide the fate of pairs that lie exactly at the cut-off.
        weight = weight * (distances[i, j] <= max_distance * (1 + 1e-12))
        if not weight.any():
            raise InputError(
                f"No pair lies within max_distance={max_distance:g}: the closest two sites are "
                f"{distances[i, j].min():.4g} apart."
            )
    if not weight.any():
        raise InputError("Every pair has weight 0.")
    return weight


def select_triples(
    d: int, weight: Float[np.ndarray, " pairs"], count: int | None = None, seed: int = 0
) -> tuple[Int[np.ndarray, "m 3"], Float[np.ndarray, " m"]]:
    """Triples whose three pairs all count, or `count` of them at random, with their weights.

    A triple's weight is the geometric mean of its pairs' weights.
    """
    if d < 3:
        raise InputError("A triplewise likelihood needs at least three variables.")
    if count is not None and (not isinstance(count, int | np.integer) or count < 1):
        raise InputError(f"triples must be a positive number of triples, not {count!r}.")
    matrix = np.zeros((d, d))
    matrix[tuple(all_pairs(d).T)] = weight
    linked = matrix > 0
    sizes = np.rint(((linked @ linked.T.astype(float)) * linked).sum(1)).astype(int)
    total = int(sizes.sum())
    if not total:
        raise InputError("No three variables are all within max_distance, with positive weights.")
    if min(total, count or math.inf) > _MOST_TRIPLES:
        raise InputError(
            f"{total:,} triples are too many (the limit is {_MOST_TRIPLES:,}). Choose some with "
            "triples= or max_distance=."
        )
    wanted = np.sort(np.random.default_rng(seed).choice(total, min(count or total, total), False))
    starts, found = np.cumsum(sizes) - sizes, []
    for i, mine in enumerate(np.split(wanted, np.searchsorted(wanted, starts[1:]))):
        if len(mine):
            rest = np.argwhere(linked & linked[i] & linked[i][:, None])[mine - starts[i]]
            found.append(np.column_stack([np.full(len(rest), i), rest]))
    index = np.concatenate(found)
    i, j, k = index.T
    return index, np.cbrt(matrix[i, j]) * np.cbrt(matrix[i, k]) * np.cbrt(matrix[j, k])
