"""`StripObjective`: what the programs on an `Objective` give, from the pair map and the kernels."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from factorjax.models.family import is_local
from factorjax.engine.programs import executable
from factorjax.engine.threads import shared_map
from factorjax.likelihoods.tiled import AbstractTiled
from factorjax.optimise.loss import Iterate
from factorjax.problem.objective import Objective
from factorjax.strips import kernels
from factorjax.strips.kernels import ROWS, TILE
from factorjax.strips.pair_map import PairMap, most_pairs, pair_chunk

#: Fewer terms than this are not worth handing to another thread.
_TERMS_A_THREAD = 80_000
_MOST_THREADS = 16
#: With fewer pairs than this to a thread, threads share the kernels but not the pair map.
_LEAST_PAIRS = 200
#: How many terms' derivatives are held at once, for standard errors.
_TERMS_HELD = 2**17
#: Pairs are ordered by squares of this many sites a side, so that neighbours share their sites.
_SQUARE = 32


def _shares(terms: int) -> int:
    """Into how many parts to cut this work. It does not depend on the machine, so nor do sums."""
    return min(2 ** (max(terms // _TERMS_A_THREAD, 1).bit_length() - 1), _MOST_THREADS)


def _cuts(size: int, parts: int) -> list[tuple[int, int]]:
    return list(itertools.pairwise(size * k // parts for k in range(parts + 1)))


class _Chunk:
    """Some of the pairs, with their data."""

    def __init__(
        self,
        pair_map: PairMap,
        likelihood: AbstractTiled,
        table: kernels.Table,
        index: Int[np.ndarray, "m order"],
        weight: Float[np.ndarray, " m"],
        shares: int,
    ) -> None:
        self.pair_map, self.index, self.weight = pair_map, index, weight
        self._strips = kernels.strips_of(likelihood, table, index, weight, pair_map.capacity)
        self._runs = int(table.runs)
        strips = len(index) * self._runs
        self._spans = np.array(_cuts(strips, min(shares, strips)), np.int32)
        self._units = np.eye(pair_map.n_fields)

    def _kernel(self, program: Callable, *more: Any) -> Callable:
        leading = self._strips, self.pair_map.pair_type
        fields = np.empty((self.pair_map.capacity, self.pair_map.n_fields))
        return executable(program, *leading, fields, self._spans[0], *more).after(*leading)

    @functools.cached_property
    def first_derivatives(self) -> Callable:
        return self._kernel(kernels.first_derivatives)

    @functools.cached_property
    def along_field(self) -> Callable:
        return self._kernel(kernels.along_field, self._units.sum(0))

    def _over_spans(self, sums: Callable[[np.ndarray], Any]) -> np.ndarray:
        parts = shared_map(lambda span: np.asarray(sums(span))[: len(self.index)], self._spans)
        return functools.reduce(np.add, parts)

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        fields, kernel = self.pair_map.fields(x), self.first_derivatives
        sums = self._over_spans(lambda span: kernel(fields, span))
        penalty, gradient = self.pair_map.penalty_and_gradient(x, sums[:, 1:])
        return penalty - sums[:, 0].sum(), gradient

    def _by_field(self, x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The log-likelihood, and each pair's gradient and Hessian in its fields."""
        fields, kernel, (m, k) = self.pair_map.fields(x), self.along_field, self._shape
        if not k:
            value = self._over_spans(lambda span: self.first_derivatives(fields, span))
            return value.sum(), np.zeros((m, 0)), np.zeros((m, 0, 0))
        columns = [self._over_spans(lambda s, u=u: kernel(fields, s, u)[0]) for u in self._units]
        sums = np.stack(columns, 1)
        return sums[:, 0, 0].sum(), sums[..., 1], sums[..., 2:]

    @property
    def _shape(self) -> tuple[int, int]:
        return len(self.index), len(self._units)

    def curvature(self, x: np.ndarray) -> tuple[Any, ...]:
        value, gradient, hessian = self._by_field(x)
        found = self.pair_map.second_derivatives(x, gradient, hessian)
        return found.penalty - value, found.gradient, found.hessian, *found[-2:]

    def _by_term(self, fields: Any, first: int, last: int) -> np.ndarray:
        """For these pairs: `kernels.ByTerm`, stacked as [1 + values, pairs, fields, rows]."""
        starts, held = range(first * self._runs, last * self._runs, TILE), None
        for (k, unit), start in itertools.product(enumerate(self._units), starts):
            stop = min(start + TILE, starts.stop)
            found = self.along_field(fields, np.array([start, stop], np.int32), unit)[1]
            parts = [found.slope, *found.cross]
            if held is None:
                held = np.empty((len(parts), len(self._units), starts.stop - starts.start, ROWS))
            for whole, part in zip(held, parts, strict=True):
                whole[k, start - starts.start : stop - starts.start] = np.asarray(part)[: stop - start]
        assert held is not None
        return held.reshape(*held.shape[:2], last - first, -1).swapaxes(1, 2)

    def scores(self, x: np.ndarray) -> tuple[np.ndarray, dict[int, np.ndarray]]:
        """The score of each row, and by column its derivative in each of that row's values."""
        (m, k), length = self._shape, self._runs * ROWS
        by_row, by_column = np.zeros((len(x), length)), dict[int, np.ndarray]()
        if not k:
            return by_row, by_column
        fields = self.pair_map.fields(x)
        jacobian = self.pair_map.jacobian(x)[:m] * self.weight[:, None, None]
        for first, last in _cuts(m, min(-(-m * length // _TERMS_HELD), m)):
            (slope, *cross), own = self._by_term(fields, first, last), jacobian[first:last]
            by_row += own.reshape(-1, len(x)).T @ slope.reshape(-1, length)
            for columns, terms in zip(self.index[first:last].T, cross, strict=False):
                order = np.argsort(columns, kind="stable")
                distinct, starts = np.unique(columns[order], return_index=True)
                left, right = own[order].reshape(-1, len(x)), terms[order].reshape(-1, length)
                ends = itertools.pairwise([*(k * starts).tolist(), len(left)])
                for column, (a, b) in zip(distinct.tolist(), ends, strict=True):
                    by_column[column] = left[a:b].T @ right[a:b] + by_column.get(column, 0)
        return by_row, by_column


class StripObjective:
    """Its methods match the programs of the same names, and share the work among the cores."""

    def __init__(self, objective: Objective, dim: int, like: "StripObjective | None") -> None:
        """`like` is an earlier one, whose pair maps serve again if only the data differ."""
        likelihood = objective.likelihood
        assert isinstance(likelihood, AbstractTiled)
        self.objective, self._tiles = objective, likelihood.tiles
        data = likelihood.with_own_rows(np, objective.data)
        self._rows = slice(len(data) - len(objective.data), len(data))
        table = kernels.table_of(data)
        if like and like._tiles is self._tiles and like.objective.family is objective.family:
            self._pairs, self._shares = like._pairs, like._shares
        else:
            self._pairs, self._shares = self._cut(dim, int(table.runs) * ROWS)
        self._chunks = [
            _Chunk(pair_map, likelihood, table, index, weight, self._shares)
            for pair_map, index, weight in self._pairs
        ]
        self._scored: tuple[bytes, tuple[np.ndarray, np.ndarray]] | None = None

    def _cut(self, dim: int, length: int) -> tuple[list[tuple[PairMap, Any, Any]], int]:
        """Chunks of pairs, and among how many threads each chunk's strips are then shared."""
        family, used = self.objective.family, self._tiles.weight > 0
        index, weight = self._tiles.index[used], self._tiles.weight[used]
        order = np.argsort(index[:, 0] // _SQUARE * dim + index[:, 1] // _SQUARE, kind="stable")
        index, weight, shares = index[order], weight[order], _shares(len(index) * length)
        count = -(-len(index) // most_pairs(family, dim))
        if is_local(family) and len(index) >= shares * _LEAST_PAIRS:
            count = max(count, shares)
        pairs = []
        for first, last in _cuts(len(index), count):
            own = index[first:last]
            chunk = pair_chunk(family, self.objective.parameterisation, dim, own[:, :2], not first)
            pairs.append((PairMap(chunk), own, weight[first:last]))
        return pairs, -(-shares // count)

    def prepare(self) -> list[Any]:
        """Start to load or compile all its programs, in the order that a search needs them."""
        chunk = self._chunks[0]
        return [chunk.along_field, chunk.pair_map.curved, chunk.first_derivatives]

    @property
    def pair_type(self) -> Any:
        return self._chunks[0].pair_map.pair_type

    def _summed(self, method: Callable[[_Chunk], Any], count: int) -> list[Any]:
        """The sums of the first `count` of its results, and then the rest of the first chunk's."""
        with np.errstate(all="ignore"):
            found = shared_map(method, self._chunks)
            return [*(sum(part[k] for part in found) for k in range(count)), *found[0][count:]]

    def evaluate(self, x: np.ndarray) -> Iterate:
        loss, gradient = self._summed(lambda chunk: chunk.evaluate(x), 2)
        if np.isfinite(loss) and np.isfinite(gradient).all():
            return Iterate(x, loss, gradient)
        return Iterate(x, np.float64(np.inf), np.zeros_like(x))

    def curvature(self, x: np.ndarray) -> tuple[Iterate, np.ndarray, dict, dict]:
        loss, gradient, hessian, *named = self._summed(lambda chunk: chunk.curvature(x), 3)
        with np.errstate(all="ignore"):
            return Iterate(x, loss, gradient), (hessian + hessian.T) / 2, *named

    def _scores_and_cross(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._scored is None or self._scored[0] != x.tobytes():
            (n, d), by_row = self.objective.data.shape, 0.0
            cross = np.zeros((len(x), d, n))
            for start in range(0, len(self._chunks), _MOST_THREADS):
                with np.errstate(all="ignore"):
                    some = self._chunks[start : start + _MOST_THREADS]
                    for scores, by_column in shared_map(lambda chunk: chunk.scores(x), some):
                        by_row = by_row + scores[:, self._rows]
                        for column, values in by_column.items():
                            cross[:, column] += values[:, self._rows]
            self._scored = x.tobytes(), (np.asarray(by_row), cross.swapaxes(1, 2))
        return self._scored[1]

    def scores(self, x: np.ndarray) -> Float[np.ndarray, "p n"]:
        return self._scores_and_cross(x)[0]

    def cross_derivatives(self, x: np.ndarray) -> Float[np.ndarray, "p n d"]:
        return self._scores_and_cross(x)[1]
