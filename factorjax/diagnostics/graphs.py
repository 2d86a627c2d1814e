"""Variograms and graphs of extremes, with no fit: `factorjax.graphs`.

`HuslerReiss` converts between lam, the variogram Γ = lam² and the precision matrix.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from factorjax._precision import in_float64
from factorjax._types import Seed
from factorjax.checks import check_choice, check_fraction, check_integer, check_seed
from factorjax.data import check_observations, read_data
from factorjax.data.raw_table import invented_names
from factorjax.data.readers.read_edges import read_edges
from factorjax.engine.blas import one_blas_thread
from factorjax.errors import InputError
from factorjax.fitting.result import Fit, solution_of
from factorjax.models.graphs import learning
from factorjax.models.graphs.completion import completion
from factorjax.models.graphs.laplacian import variogram_of
from factorjax.posterior.result import Posterior, fit_in
from factorjax.problem.graph import Events, given_edges, ranked_log_rates
from factorjax.progress import clocked
from factorjax.tables import Table

__all__ = [
    "LearnedGraph",
    "complete_variogram",
    "edge_stability",
    "empirical_variogram",
    "learn_graph",
    "minimum_spanning_tree",
]


def _events(data: Any, quantile: float, ties: str = "average") -> tuple[Events, tuple[str, ...]]:
    check_choice("ties", ties, ("average", "first"))
    check_observations(obs := read_data(data), min_columns=2)
    values = obs.values
    if ties == "first":
        values = np.where(np.isnan(values), np.nan, values.argsort(0, "stable").argsort(0))
    a = ranked_log_rates(values, False)
    over = a < np.log1p(-check_fraction("quantile", quantile)) - 1e-12
    if (few := over.sum(0) < 2).any():
        raise InputError(
            f"Fewer than two values of {obs.names[few.argmax()]!r} pass its quantile {quantile}."
        )
    return Events.of_series(a, over, np.arange(len(a))), obs.names


def _square(variogram: Any) -> tuple[Float[np.ndarray, "d d"], tuple[str, ...]]:
    matrix = np.asarray(variogram, float)
    square = matrix.ndim == 2 and 1 < len(matrix) == matrix.shape[1]
    if not (square and np.allclose(matrix, matrix.T, equal_nan=True)):
        raise InputError("A variogram must be a symmetric matrix.")
    return matrix, tuple(map(str, getattr(variogram, "columns", invented_names(len(matrix)))))


def empirical_variogram(
    data: Any, quantile: float, *, ties: str = "average"
) -> Float[np.ndarray, "d d"]:
    """Estimate Γ = lam² by ranks (Engelke and Volgushev, 2022, doi:10.1111/rssb.12556).

    It is the mean over k of the variance of log Yᵢ − log Yⱼ in the rows where Yₖ is extreme.

    Args:
        data: A series, as `read_data` takes it. It may have gaps.
        quantile: A value is extreme if its rank over n + 1 passes this.
        ties: 'average' gives equal values one rank, and 'first' ranks them by their rows.

    Returns:
        The matrix, in the order of the columns, with NaN for a pair that is never seen together.

    >>> import factorjax as fj, jax
    >>> z = fj.HuslerReiss(0.5).sample_maxima(jax.random.key(0), 20000)
    >>> round(float(fj.graphs.empirical_variogram(z, 0.95)[0, 1]), 1)
    0.2
    """
    return _events(data, quantile, ties)[0].variogram()


def minimum_spanning_tree(variogram: ArrayLike) -> list[tuple[int, int]]:
    """Find the tree whose edges have the least sum of Γ.

    Args:
        variogram: A symmetric matrix Γ, with no NaN and no negative entry.

    Returns:
        The tree's edges, as pairs of positions from 0.

    >>> import factorjax as fj
    >>> fj.graphs.minimum_spanning_tree([[0, 1, 3], [1, 0, 2], [3, 2, 0]])
    [(0, 1), (1, 2)]
    """
    matrix = _square(variogram)[0]
    if not (matrix >= 0).all():
        raise InputError("A variogram's entries must be numbers, and none negative.")
    return [(i, j) for i, j in learning.spanning_tree(matrix).tolist()]


def complete_variogram(variogram: ArrayLike, edges: Any) -> Float[np.ndarray, "d d"]:
    """Keep Γ on a graph's edges, and fill in the rest so that the precision matrix is 0 there.

    The graph must be connected, but need not be chordal. See Hentschel, Engelke and Segers (2022),
    arXiv:2210.14292.

    Args:
        variogram: A symmetric matrix, of which only the edges' entries are read.
        edges: As for `Model(graph=)`. Names need a frame for the variogram, or else use positions.

    Returns:
        The whole matrix.

    Raises:
        InputError: If no valid variogram has these values on the edges, or only a singular one.

    >>> import factorjax as fj
    >>> known = [[0, 1, 9], [1, 0, 2], [9, 2, 0]]
    >>> fj.graphs.complete_variogram(known, [(0, 1), (1, 2)])[0].round(2).tolist()
    [0.0, 1.0, 3.0]
    """
    matrix, names = _square(variogram)
    index = given_edges(read_edges(edges, "edges"), names, "edges")
    if not ((on_edges := matrix[tuple(index.T)]) > 0).all() or np.isinf(on_edges).any():
        raise InputError("The variogram must be a positive number on every edge.")
    if (found := completion(matrix, index)) is None:
        raise InputError(
            "No valid variogram has these values on the edges, or only a singular one. Round a "
            "cycle, the square root of one edge's must be less than the sum of the others'."
        )
    return variogram_of(found.covariance)


class LearnedGraph(NamedTuple):
    """The graph that `learn_graph` chose, with the path of penalties that it was chosen from.

    Attributes:
        edges: The chosen graph, as pairs of names.
        penalty: What an edge had to add to twice the mean log-likelihood of a row.
        path: For each `penalty` that was tried, its `edges` in number, and its `held_out` score.
        graphs: The graph at each penalty of `path`.

    >>> import factorjax as fj
    >>> learned = fj.graphs.learn_graph(fj.datasets.simulated(daily=True).data, 0.95)
    >>> list(learned.path)
    ['penalty', 'edges', 'held_out']
    """

    edges: list[tuple[str, str]]
    penalty: float
    path: Table
    graphs: list[list[tuple[str, str]]]


@clocked("Learning the graph")
def learn_graph(data: Any, quantile: float) -> LearnedGraph:
    """Learn the sparse graph that `Model("husler-reiss", graph="learn")` would, with no fit.

    Args:
        data: A series, as `read_data` takes it.
        quantile: As in `empirical_variogram`.

    Returns:
        The graph, with the path of penalties that it was chosen from.

    >>> import factorjax as fj, jax
    >>> chain = fj.HuslerReiss.from_variogram([[0, 0.2, 0.4], [0.2, 0, 0.2], [0.4, 0.2, 0]])
    >>> fj.graphs.learn_graph(chain.sample_maxima(jax.random.key(0), 2000), 0.9).edges
    [('V1', 'V2'), ('V2', 'V3')]
    """
    events, names = _events(data, quantile)
    found = events.learned()
    edges, *graphs = (
        [(names[i], names[j]) for i, j in own.tolist()] for own in (found.edges, *found.graphs)
    )
    path = Table(
        penalty=learning.PENALTIES[: len(graphs)].tolist(),
        edges=[*map(len, graphs)],
        held_out=found.scores.mean(1).tolist(),
    )
    return LearnedGraph(edges, found.penalty, path, graphs)


@in_float64
@clocked("Resampling the graph")
def edge_stability(result: Fit | Posterior, replicates: int = 100, *, seed: Seed = 0) -> Table:
    """Count how often resampled events choose each edge.

    A fit on a tree is set beside spanning trees, and any other beside learned graphs. The rows, or
    the fit's `blocks` of them, are drawn with replacement.

    Args:
        result: A fit on a graph, or its posterior.
        replicates: How many times to resample.
        seed: For the random numbers.

    Returns:
        Columns `first`, `second`, `stability`, and `fitted` for whether the fit has that edge. The
        fit's edges come first, and then any other that was ever chosen.

    >>> import factorjax as fj, jax
    >>> z = fj.HuslerReiss(0.8).sample_maxima(jax.random.key(0), 200)
    >>> fit = fj.fit_maxima(z, fj.Model("husler-reiss", graph="tree"), margins="frechet")
    >>> fj.graphs.edge_stability(fit)["stability"]
    [1.0]
    """
    solution, rng = solution_of(fit_in(result)), np.random.default_rng(check_seed(seed))
    if (edges := solution.frame.edges) is None:
        raise InputError("This needs a fit on a graph, as of Model('husler-reiss', graph='tree').")
    events, names = Events.of(solution.extremes, solution.problem.row_groups), solution.names
    is_tree = solution.options.model.graph != "learn" and len(edges) < len(names)
    least = np.inf if is_tree else events.learned().penalty
    penalties = [own for own in learning.PENALTIES.tolist() if own >= least]
    counts, groups = np.zeros((len(names), len(names))), events.groups.max() + 1
    with one_blas_thread():
        for _ in range(check_integer("replicates", replicates)):
            times = np.bincount(rng.integers(groups, size=groups), minlength=groups)
            rows = np.repeat(np.arange(len(events.groups)), times[events.groups])
            chosen = events.tree(rows) if is_tree else events.at_penalties(rows, penalties)
            counts[tuple(chosen.T)] += 1
    others = counts.copy()
    others[tuple(edges.T)] = 0
    rest = np.argwhere(others)[np.argsort(-others[others > 0], kind="stable")]
    first, second = np.vstack([edges, rest]).T
    return Table(
        first=[names[k] for k in first],
        second=[names[k] for k in second],
        stability=(counts[first, second] / replicates).tolist(),
        fitted=(np.arange(len(first)) < len(edges)).tolist(),
    )
