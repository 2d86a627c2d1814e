"""Distances in a network of sites, on the host, in memory that does not grow as its square."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

#: Above this many sites, whatever needs every pair at once takes those of a sample of the sites.
MOST_AT_ONCE = 512


def distances_of(points: Float[np.ndarray, "d m"], i: Any, j: Any) -> Any:
    """Return the distances between sites i and j, which broadcast against each other."""
    return np.sqrt(sum(np.square(axis[i] - axis[j]) for axis in points.T))


def log_distances_among(points: Float[np.ndarray, "d m"]) -> Float[np.ndarray, "d d"]:
    """Return the log-distances between all the points, with 0 on the diagonal."""
    every = np.arange(len(points))
    return np.log(distances_of(points, every[:, None], every) + np.eye(len(points)))


def nearest_to(points: Float[np.ndarray, "d m"], site: int) -> int:
    distances = distances_of(points, site, np.arange(len(points)))
    distances[site] = np.inf
    return int(distances.argmin())


def near_pairs_among(points: Float[np.ndarray, "d m"]) -> Int[np.ndarray, "pairs 2"]:
    """Return each site with its nearest neighbour, closest first. This forms a d × d array."""
    every = np.arange(len(points))
    apart = distances_of(points, every[:, None], every) + np.diag(np.full(len(points), np.inf))
    pairs = np.unique(np.sort(np.column_stack([every, apart.argmin(1)]), 1), axis=0)
    return pairs[np.argsort(apart[tuple(pairs.T)], kind="stable")]


def sample_of_sites(points: Float[np.ndarray, "d m"]) -> Int[np.ndarray, " k"]:
    """Return the positions of all the sites, or of a sample if there are over `MOST_AT_ONCE`.

    The sample has sites at random and the nearest neighbour of each, so that it has close pairs
    too. The order of the sites does not decide which.
    """
    if len(points) <= MOST_AT_ONCE:
        return np.arange(len(points))
    order = np.lexsort(points.T)
    ordered = points[order]
    drawn = np.random.default_rng(0).choice(len(points), MOST_AT_ONCE // 2, False)
    return order[np.union1d(drawn, [nearest_to(ordered, site) for site in drawn.tolist()])]


def typical_distance(points: Float[np.ndarray, "d m"]) -> np.ndarray:
    """Return the geometric mean of the distances among the `sample_of_sites`."""
    count = len(sample := sample_of_sites(points))
    return np.exp(log_distances_among(points[sample]).sum() / max(count * (count - 1), 1))
