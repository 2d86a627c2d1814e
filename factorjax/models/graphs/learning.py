"""A graph from a variogram: the minimum spanning tree, and sparse graphs that grow out of it.

Each edge costs a penalty, against twice the mean normal log-likelihood of a row. Unlike a lasso,
that shrinks no weight, so rows that are held out can choose the penalty without favouring edges.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.linalg import lapack, solve_triangular

from factorjax.models.graphs.completion import Completion, completion
from factorjax.models.graphs.laplacian import (
    Edges,
    between_edges,
    in_order,
    parts_of,
    variogram_of,
    with_root,
)

#: The first leaves the tree, and the last lets in what 100,000 rows could show.
PENALTIES = 0.8 / 1.4 ** np.arange(28)
_ROUNDS, _TOLERANCE = 3, 3e-2
#: For each variable: how many missing edges are scored exactly, and the most edges of a graph.
_CANDIDATES, _MOST_EDGES = 4, 8
#: The path ends once so many penalties in turn have done worse than the best.
_PATIENCE = 3


def spanning_tree(variogram: Float[np.ndarray, "d d"], rooted: bool = False) -> Edges:
    """Return the tree of least Γ. With a root, which it leaves out, that of greatest |corr|."""
    from scipy.sparse.csgraph import minimum_spanning_tree

    if rooted:
        variances = np.maximum(variogram[-1, :-1], 1e-300)
        covariance = (variances[:, None] + variances - variogram[:-1, :-1]) / 2
        variogram = np.fmax(1 - np.abs(covariance) / np.outer(*[variances**0.5] * 2), 0)
    # To SciPy a length of 0 is no edge, and a shift changes no tree.
    return in_order(np.transpose(minimum_spanning_tree(np.triu(variogram + 1, 1)).nonzero()))


def _apart(edges: Edges, merit: Float[np.ndarray, " m"]) -> Int[np.ndarray, " k"]:
    """Return the edges of positive merit, best first, without any that meets a better one."""
    taken, chosen = set[int](), []
    for k in np.argsort(-merit, kind="stable")[: np.count_nonzero(merit > 0)].tolist():
        if taken.isdisjoint(ends := edges[k].tolist()):
            chosen.append(k)
        taken.update(ends)
    return np.array(chosen, int)


def _grown(variogram: np.ndarray, now: Completion, penalty: float) -> Completion:
    """Return the graph with the missing edges whose score statistics pass the penalty."""
    fitted, missing = variogram_of(now.covariance), ~np.tri(len(variogram), dtype=bool)
    missing[tuple(np.sort(now.edges, 1).T)] = False
    pairs = np.argwhere(missing)
    misfit = np.abs(variogram[missing] / fitted[missing] - 1)
    pairs = pairs[np.argsort(-misfit, kind="stable")[: _CANDIDATES * len(variogram)]]
    slopes = between_edges(now.covariance, now.edges, pairs) ** 2
    explained = solve_triangular(now.curvature[0], slopes, "T", check_finite=False)
    own, seen = fitted[tuple(pairs.T)], variogram[tuple(pairs.T)]
    gain = (seen - own) ** 2 / (2 * np.maximum(own**2 - (explained**2).sum(0), 1e-9 * own**2))
    if not len(new := pairs[_apart(pairs, gain - penalty)]):
        return now
    start = np.pad(now.weights, (0, len(new)))
    return completion(variogram, np.vstack([now.edges, new]), start, _TOLERANCE) or now


def among(edges: Edges, dim: int) -> Edges:
    """Return the edges among `dim` variables, in order, without those of any root."""
    return in_order(edges[edges.max(1) < dim])


def _pruned(variogram: np.ndarray, now: Completion, penalty: float, dim: int) -> Completion:
    """Return the graph without the edges whose Wald statistics fall short of the penalty."""
    inverse = np.triu(lapack.dtrtri(now.curvature[0])[0])
    shortfall = penalty - now.weights**2 / (2 * (inverse**2).sum(1))
    weak = _apart(now.edges, np.where(now.edges.max(1) < dim, shortfall, 0))
    for dropped in (weak, weak[:1]) if len(weak) else ():
        edges, start = (np.delete(part, dropped, 0) for part in (now.edges, now.weights))
        if not parts_of(among(edges, dim), dim).any():
            return completion(variogram, edges, start, _TOLERANCE) or now
    return now


def path(
    variogram: Float[np.ndarray, "d d"], penalties: Sequence[float], rooted: bool
) -> Iterator[Completion]:
    """Yield a graph for each penalty, in falling order. The variogram must be valid."""
    tree, dim = spanning_tree(variogram, rooted), len(variogram) - rooted
    now = completion(variogram, with_root(np, tree, dim) if rooted else tree)
    assert now is not None
    for penalty in penalties:
        for _ in range(_ROUNDS):
            full = len(now.edges) >= (_MOST_EDGES + rooted) * dim
            if full or (grown := _grown(variogram, now, penalty)) is now:
                break
            now = _pruned(variogram, grown, penalty, dim)
        yield now


class Learned(NamedTuple):
    edges: Edges
    penalty: float
    #: For each penalty that was tried: the whole record's graph, and each fold's held-out score.
    graphs: list[Edges]
    scores: Float[np.ndarray, "penalties folds"]


def learned(
    whole: np.ndarray, folds: Sequence[tuple[np.ndarray, np.ndarray]], rooted: bool
) -> Learned:
    """Choose the penalty, given each fold's variograms of the rows kept and of those held out."""
    paths, scores = [path(kept, PENALTIES.tolist(), rooted) for kept, _ in folds], []
    for graphs in zip(*paths, strict=True):
        scores.append([one.score(held) for one, (_, held) in zip(graphs, folds, strict=True)])
        means = np.mean(scores, 1)
        if np.count_nonzero(np.diff(means[means.argmax() :])) >= _PATIENCE:
            break
    gaps = np.array(scores) - scores[means.argmax()]
    chosen = np.argmax(gaps.mean(1) >= -gaps.std(1, ddof=1) / len(folds) ** 0.5)
    tried = path(whole, PENALTIES[: len(scores)].tolist(), rooted)
    found = [among(one.edges, len(whole) - rooted) for one in tried]
    return Learned(found[chosen], float(PENALTIES[chosen]), found, np.array(scores))
