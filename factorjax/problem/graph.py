"""The graph of a model that has one: its edges as given, or as learned from the data."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Bool, Float, Int

from factorjax.data.messages import listing
from factorjax.data.readers.read_edges import positions_of
from factorjax.engine.blas import one_blas_thread
from factorjax.errors import InputError
from factorjax.margins.ranks import RankMargins
from factorjax.models.graphs import learning
from factorjax.models.graphs.empirical import extremal_variogram, made_valid, shares_of_sums
from factorjax.models.graphs.laplacian import Edges, in_order, parts_of
from factorjax.models.graphs.transform import AbstractOnGraph
from factorjax.models.model import graph_transform
from factorjax.models.rough import lam_of_maxima
from factorjax.problem.exceedances import Exceedances
from factorjax.problem.extremes import AbstractExtremes
from factorjax.problem.regression_exceedances import RegressionExceedances

_FOLDS = 5


def ranked_log_rates(values: Float[np.ndarray, "n d"], maxima: bool) -> Float[np.ndarray, "n d"]:
    return RankMargins(values, ("",) * values.shape[1], maxima).standardised()


@dataclass(frozen=True)
class Events:
    """The rows from which a graph is learned. Each method takes some of them, by position."""

    #: Log-rates.
    a: Float[np.ndarray, "n d"]
    #: The group of each row, counted from 0.
    groups: Int[np.ndarray, " n"]
    #: For exceedances: which values pass their thresholds, and each one's share of its event.
    over: Bool[np.ndarray, "n d"] | None = None
    shares: Float[np.ndarray, "n d"] | None = None
    #: Whether the graph is a Gaussian copula's. It is learned from the normal scores of every row.
    rooted: bool = False

    @classmethod
    def of_series(cls, a: np.ndarray, over: np.ndarray, groups: np.ndarray) -> Self:
        shares = shares_of_sums(-a, int(over.any(1).sum()))
        rows = over.any(1) | shares.any(1)
        return cls(
            a[rows], np.unique(groups[rows], return_inverse=True)[1], over[rows], shares[rows]
        )

    @classmethod
    def of(cls, extremes: AbstractExtremes, groups: Int[np.ndarray, " n"]) -> Self:
        rooted = graph_transform(extremes.options.model).rooted
        if not isinstance(extremes, Exceedances):
            a = ranked_log_rates(extremes.margins.standardised() * -1, not rooted)
            return cls(a, groups, rooted=rooted)
        own = extremes.steady if isinstance(extremes, RegressionExceedances) else extremes
        values, quantile, over = own.series.values, own.thresholds.quantile, own.over
        if rooted:
            return cls(ranked_log_rates(values, False), groups, rooted=True)
        if not own.margins.estimated:
            with np.errstate(divide="ignore"):
                return cls.of_series(-np.log(values), over, groups)
        a = ranked_log_rates(values, False)
        return cls.of_series(
            a, over if quantile is None else over & (a < np.log1p(-quantile)), groups
        )

    def variogram(
        self, rows: np.ndarray | slice = slice(None), by_sums: bool = False
    ) -> np.ndarray:
        """Return the empirical variogram. With `by_sums` it has less noise, but a bit more bias."""
        if self.rooted:
            from scipy.special import ndtri_exp

            scores = np.pad(-ndtri_exp(self.a[rows]), ((0, 0), (0, 1)))
            return extremal_variogram(scores, np.ones((len(scores), 1)))
        if self.over is None or self.shares is None:
            return lam_of_maxima(np, self.a[rows]) ** 2
        return extremal_variogram(-self.a[rows], (self.shares if by_sums else self.over)[rows])

    def _folds(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for k in range(_FOLDS):
            kept = made_valid(self.variogram(self.groups % _FOLDS != k, True))
            held = self.variogram(self.groups % _FOLDS == k)
            yield kept, np.where(np.isnan(held), kept, held)

    def tree(self, rows: np.ndarray | slice = slice(None)) -> Edges:
        # A pair that is never seen together counts as independent.
        variogram = np.nan_to_num(self.variogram(rows), nan=2 if self.rooted else 1e9)
        return learning.spanning_tree(variogram, self.rooted)

    def at_penalties(self, rows: np.ndarray, penalties: list[float]) -> Edges:
        """Return the graph of these rows at the last of the penalties."""
        *_, last = learning.path(made_valid(self.variogram(rows, True)), penalties, self.rooted)
        return learning.among(last.edges, self.a.shape[1])

    def learned(self) -> learning.Learned:
        if (count := self.groups.max() + 1) < 2 * _FOLDS:
            raise InputError(
                f"Learning a graph takes {2 * _FOLDS} independent rows or blocks of extremes, and "
                f"there are {count}. Give its edges, or ask for a 'tree'."
            )
        with one_blas_thread():
            whole = made_valid(self.variogram(by_sums=True))
            return learning.learned(whole, [*self._folds()], self.rooted)


def given_edges(graph: tuple, names: tuple[str, ...], what: str = "graph") -> Edges:
    """Return a user's edges as positions, checked to connect all the variables."""
    edges = in_order(positions_of(graph, names, what))
    parts = parts_of(edges, len(names))
    if apart := [names[k] for k in np.flatnonzero(parts != np.bincount(parts).argmax())]:
        raise InputError(
            f"The graph must be connected, but no path leads from the other variables to "
            f"{listing(apart)}. Add edges, or fit the parts one by one."
        )
    return edges


def graph_of(
    extremes: AbstractExtremes, groups: np.ndarray, edges: Edges | None
) -> tuple[AbstractOnGraph, list[str]]:
    """Return the transform of the model's graph, and any notes.

    A saved fit passes its `edges`, which are then not learned anew.
    """
    choice, events, notes = extremes.options.model.graph, Events.of(extremes, groups), []
    if isinstance(choice, str):
        notes = [
            "The graph was chosen from these data, and intervals take it as known. See "
            "graphs.edge_stability. A bootstrap chooses it anew each time."
        ]
    if edges is None and isinstance(choice, str):
        edges = events.tree() if choice == "tree" else events.learned().edges
    elif edges is None:
        edges = given_edges(choice, extremes.series.names)
    unit = made_valid(events.variogram(), 1e-3)[tuple(edges.T)]
    return graph_transform(extremes.options.model)(len(extremes.series.names), edges, unit), notes
