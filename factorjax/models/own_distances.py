"""Distances of the user's own between a fit's sites, and how smooth a field they allow.

A variogram h^smooth, and with it exp(−h^smooth), is valid exactly if that matrix is conditionally
negative definite (Schoenberg, 1938). It then is for any lower power too. Straight lines allow
powers up to 2, and paths along a tree allow at least 1.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from factorjax.data import Sites, limits
from factorjax.data.messages import listing
from factorjax.data.readers.read_distances import Distances
from factorjax.data.readers.read_edges import Edge, positions_of
from factorjax.errors import InputError
from factorjax.models.network import distances_of

_MOST_SITES = 2000


class OwnDistances(NamedTuple):
    matrix: Float[np.ndarray, "d d"]
    #: The highest power of them that is a valid variogram, from 1 to 2.
    most_smooth: float


def _allows(matrix: Float[np.ndarray, "d d"], power: float) -> bool:
    raised = (matrix / matrix.max()) ** power
    covariance = raised[0, 1:, None] + raised[0, 1:] - raised[1:, 1:]
    try:
        np.linalg.cholesky(covariance + 1e-12 * len(matrix) * np.eye(len(covariance)))
    except np.linalg.LinAlgError:
        return False
    return True


def _cause(distances: Distances) -> str:
    """Return three sites that break the triangle inequality, or else the general reason."""
    for k, row in enumerate(matrix := distances.matrix):
        for i, j in np.argwhere(matrix > (row[:, None] + row) * (1 + 1e-9))[:1].tolist():
            first, last, middle = map(distances.label, (i, j, k))
            return (
                f"from {first} to {last} is {matrix[i, j]:g}, but by way of {middle} only "
                f"{row[i] + row[j]:g}"
            )
    return "they are not conditionally negative definite, as paths round loops often are not"


@functools.lru_cache(maxsize=8)
def _most_smooth(distances: Distances) -> float:
    limits.check_size("The matrix of distances", len(distances.matrix), _MOST_SITES, "sites")
    low, high = 0, 201
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if _allows(distances.matrix, middle / 100) else (low, middle)
    if low < 100:
        cure = f" Their power {low / 100:g} would be valid." * bool(low)
        raise InputError(
            f"These distances give no valid model, because {_cause(distances)}. Some contrast of "
            f"the sites would have a negative variance.{cure}"
        )
    return low / 100


def _along(network: tuple[Edge, ...], sites: Sites) -> Distances:
    """Return the shortest paths between the network's nodes. An edge with no length is straight."""
    from scipy.sparse.csgraph import shortest_path

    if len(network[0]) == 2:
        try:
            ends = positions_of(network, names := sites.names, "network")
        except InputError as error:
            raise InputError(f"{error} With a length for each edge, it may name others.") from None
        lengths = distances_of(sites.points, *ends.T)
    else:
        names = tuple(dict.fromkeys(str(node) for edge in network for node in edge[:2]))
        ends, lengths = positions_of(network, names, "network"), [edge[2] for edge in network]
        if set(names).isdisjoint(sites.names):
            ends = positions_of(network, names := sites.names, "network")
    limits.check_size("The network", len(names), _MOST_SITES, "nodes")
    direct = np.full((len(names), len(names)), np.inf)
    np.minimum.at(direct, tuple(ends.T), lengths)
    matrix = shortest_path(direct, "D", directed=False)
    main = np.isfinite(matrix).sum(1).argmax()
    if apart := [names[k] for k in np.flatnonzero(np.isinf(matrix[main]))]:
        raise InputError(
            f"No path in the network leads from {names[main]!r} to {listing(apart)}. Join "
            "separate rivers by an edge between their mouths, or fit each by itself."
        )
    return Distances(names, (matrix + matrix.T) / 2)


def own_distances(source: Distances | tuple[Edge, ...], sites: Sites, new: bool) -> OwnDistances:
    """Return the user's own distances between the sites, and the most `smooth` that they allow.

    `new` says that the sites are not those of the fit.
    """
    whole = source if isinstance(source, Distances) else _along(source, sites)
    if new and not (whole.names and sites.named):
        raise InputError("With distances of your own, new sites must be among those named there.")
    if whole.names is None:
        if len(whole.matrix) != len(sites.names):
            raise InputError(
                f"distances is for {len(whole.matrix)} sites, but there are {len(sites.names)}. "
                "Name its rows and columns to use a part of it."
            )
        return OwnDistances(whole.matrix, _most_smooth(whole))
    place = {name: k for k, name in enumerate(whole.names)}
    if lost := [name for name in sites.names if name not in place]:
        raise InputError(f"With distances of your own, none is known for {listing(lost)}.")
    index = [place[name] for name in sites.names]
    return OwnDistances(whole.matrix[np.ix_(index, index)], _most_smooth(whole))
