"""`StripObjective`: what the programs on an `Objective` give, summed over chunks of pairs."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from factorjax.engine.threads import T, cores, cuts, shared_map
from factorjax.likelihoods.selection import MANY_PAIRS
from factorjax.likelihoods.tiled import AbstractTiled
from factorjax.models.family import AbstractLocalFamily
from factorjax.optimise.loss import Iterate
from factorjax.problem.objective import Objective
from factorjax.strips import kernels, replicates
from factorjax.strips.chunk import Chunk, Pairs
from factorjax.strips.pair_map import PairMap, most_pairs, pair_chunk

#: Fewer terms than this are not worth handing to another thread.
_TERMS_A_THREAD = 80_000
#: With fewer pairs than this to a thread, threads share the kernels but not the pair map.
_PAIRS_A_THREAD = 128
#: Pairs are ordered by squares of this many sites a side, so that a chunk reads few columns.
_SQUARE = 32
#: A chunk takes about a megabyte.
_MOST_KEPT = 128


def _likelihood(objective: Objective) -> AbstractTiled:
    assert isinstance(objective.likelihood, AbstractTiled)
    return objective.likelihood


class _Chunks(Sequence[T]):
    """The first are kept. The rest would take too much memory, and are made again when needed."""

    def __init__(self, count: int, make: Callable[[int], T], threads: int = 1) -> None:
        first = range(min(count, _MOST_KEPT))
        self._count, self._make = count, make
        self._kept = [*(shared_map if count > threads > 1 else map)(make, first)]

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, k: Any) -> Any:
        k = range(self._count)[k]
        return self._kept[k] if k < len(self._kept) else self._make(k)


def pairs_of(objective: Objective, dim: int) -> Sequence[Pairs]:
    """The pairs of positive weight, in enough chunks to keep every core busy."""
    index, weight = _likelihood(objective).tiles.used()
    if len(index) <= MANY_PAIRS:
        order = np.argsort(index[:, 0] // _SQUARE * dim + index[:, 1] // _SQUARE, kind="stable")
        index, weight = index[order], weight[order]
    terms = len(index) * max(len(objective.data), kernels.ROWS)
    threads = min(max(terms // _TERMS_A_THREAD, 1), cores())
    count = -(-len(index) // most_pairs(objective.family, dim))
    if (
        isinstance(objective.family, AbstractLocalFamily)
        and len(index) >= threads * _PAIRS_A_THREAD
    ):
        count += -count % threads
    ends = cuts(len(index), count)

    def chunk(k: int) -> Pairs:
        own = slice(*ends[k])
        columns = index[own].astype(np.int32)
        pair_map = PairMap(pair_chunk(objective, dim, columns[:, :2], penalised=not k))
        return Pairs(pair_map, columns, weight[own].astype(float), -(-threads // count))

    return _Chunks(len(ends), chunk, threads)


class StripObjective:
    """Its methods match the programs of the same names, and share the work among the cores."""

    def __init__(self, objective: Objective, pairs: Sequence[Pairs]) -> None:
        self.objective, self.pairs, likelihood = objective, pairs, _likelihood(objective)
        data = likelihood.with_own_rows(np, objective.data)
        self._rows = slice(len(data) - len(objective.data), len(data))
        table = kernels.table_of(data)
        self._chunks = _Chunks(len(pairs), lambda k: Chunk(pairs[k], likelihood, table))

    def has_pairs_of(self, other: Objective) -> bool:
        return _likelihood(other).tiles.index is _likelihood(self.objective).tiles.index

    def prepare(self) -> list[Callable]:
        """Start to load or compile its programs, those that take longest first."""
        chunk = self._chunks[0]
        return [chunk.along, chunk.pair_map.curved, chunk.first_derivatives]

    def _of_chunks(self, method: Callable, x: np.ndarray, chunks: range) -> list[Any]:
        def quietly(k: int) -> Any:
            with np.errstate(all="ignore"):
                return method(self._chunks[k], x)

        return shared_map(quietly, chunks)

    def _summed(self, method: Callable, x: np.ndarray, count: int) -> list[Any]:
        """The sums of the first `count` of its results, and then the rest of the first chunk's."""
        found = self._of_chunks(method, x, range(len(self._chunks)))
        return [*(sum(part[k] for part in found) for k in range(count)), *found[0][count:]]

    def evaluate(self, x: np.ndarray) -> Iterate:
        loss, gradient = self._summed(Chunk.evaluate, x, 2)
        if np.isfinite(loss) and np.isfinite(gradient).all():
            return Iterate(x, loss, gradient)
        return Iterate(x, np.float64(np.inf), np.zeros_like(x))

    def curvature(self, x: np.ndarray) -> tuple[Iterate, np.ndarray, dict, dict]:
        loss, gradient, hessian, params, jacobian = self._summed(Chunk.curvature, x, 3)
        return Iterate(x, loss, gradient), (hessian + hessian.T) / 2, params, jacobian

    def information(self, x: np.ndarray) -> Float[np.ndarray, "p p"]:
        (matrix,) = self._summed(Chunk.information, x, 1)
        return matrix

    def replicate_scores(
        self, x: np.ndarray, data: Float[np.ndarray, "b n d"]
    ) -> Float[np.ndarray, "b p"]:
        return replicates.replicate_scores(self.pairs, _likelihood(self.objective), x, data)

    def scores(
        self, x: np.ndarray, cross: bool
    ) -> tuple[Float[np.ndarray, "p n"], Float[np.ndarray, "p n d"] | None]:
        n, d = self.objective.data.shape
        scores, by_value = np.zeros((len(x), n)), np.zeros((len(x), d * cross, n))
        method = functools.partial(Chunk.scores, cross=cross)
        # A few chunks at a time, because each returns whole columns.
        for first, last in cuts(len(self._chunks), len(self._chunks) // (8 * cores())):
            for by_row, by_column in self._of_chunks(method, x, range(first, last)):
                scores += by_row[:, self._rows]
                for column, values in by_column.items():
                    by_value[:, column] += values[:, self._rows]
        return scores, by_value.swapaxes(1, 2) if cross else None
