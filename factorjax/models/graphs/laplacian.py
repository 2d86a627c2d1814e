"""The precision matrix as a Laplacian with a weight on each edge, in NumPy or in JAX.

A weight may be negative, so long as the matrix is positive definite on the vectors that sum to 0.

The same serves normal variables with any precision matrix. They get a last node, the *root*, which
is always 0 and has an edge to each. The variogram on those edges is then their variances.
"""

from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Float, Int

from factorjax._types import Leaf

Edges: TypeAlias = Int[np.ndarray, "m 2"]


def incidence(xp: ModuleType, edges: Int[Leaf, "m 2"], dim: int) -> Float[Leaf, "m d"]:
    """Return the matrix that takes the difference across each edge."""
    return xp.eye(dim)[edges[:, 0]] - xp.eye(dim)[edges[:, 1]]


def with_root(xp: ModuleType, edges: Int[Leaf, "m 2"], dim: int) -> Any:
    """Return the edges, followed by one from each of the `dim` variables to the root."""
    spokes = np.column_stack([np.arange(dim), np.full(dim, dim)]).astype(edges.dtype)
    return xp.vstack([edges, spokes])


def grounded(differences: Float[Leaf, "m d"], weights: Float[Leaf, " m"]) -> Float[Leaf, "d-1 d-1"]:
    """Return the Laplacian without its last row and column.

    That is the precision matrix of each variable's difference from the last.
    """
    return (differences[:, :-1].T * weights) @ differences[:, :-1]


def covariance_of(xp: ModuleType, precision: Float[Leaf, "d-1 d-1"]) -> Float[Leaf, "d d"]:
    """Return the covariance of each variable's difference from the last."""
    return xp.pad(xp.linalg.inv(precision), (0, 1))


def variogram_of(covariance: Float[Leaf, "d d"]) -> Any:
    variances = covariance.diagonal()
    return (variances[:, None] + variances) - (covariance + covariance.T)


def between_edges(covariance: Float[Leaf, "d d"], one: Edges, other: Edges) -> Any:
    """Return the covariances of the differences across two lists of edges.

    Their squares are the derivatives of the variogram on the first list in the weights of the
    second, with a minus sign.
    """
    half = covariance[:, other[:, 0]] - covariance[:, other[:, 1]]
    return half[one[:, 0]] - half[one[:, 1]]


def parts_of(edges: Edges, dim: int) -> Int[np.ndarray, " d"]:
    """Return the number of the connected part that each variable lies in."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    return connected_components(coo_array((np.ones(len(edges)), edges.T), (dim, dim)), False)[1]


def in_order(edges: Edges) -> Edges:
    """Return each edge once, with its lower end first."""
    return np.unique(np.sort(edges, 1), axis=0)
