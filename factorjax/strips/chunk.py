"""One chunk of pairs with its data: the calls of the pair map and the kernels that go together."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from factorjax.engine.programs import executable
from factorjax.engine.threads import cuts, shared_map
from factorjax.likelihoods.tiled import AbstractTiled
from factorjax.strips import kernels
from factorjax.strips.kernels import ROWS, TILE
from factorjax.strips.pair_map import PairMap

#: How many terms' derivatives are held at once, for standard errors.
_TERMS_HELD = 2**17


class Pairs(NamedTuple):
    """All of a chunk that does not depend on the data."""

    pair_map: PairMap
    columns: Int[np.ndarray, "m order"]
    weight: Float[np.ndarray, " m"]
    #: Among how many threads its strips are shared.
    threads: int


class Chunk:
    def __init__(self, pairs: Pairs, likelihood: AbstractTiled, table: kernels.Table) -> None:
        self.pair_map, self._index, self._weight, threads = pairs
        capacity, self._runs = self.pair_map.capacity, int(table.runs)
        self._strips = kernels.strips_of(likelihood, table, self._index, self._weight, capacity)
        self._spans = [np.array(s, np.int32) for s in cuts(len(self._index) * self._runs, threads)]
        self._units = np.eye(self.pair_map.n_fields)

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
        parts = shared_map(lambda span: np.asarray(sums(span))[: len(self._index)], self._spans)
        return functools.reduce(np.add, parts)

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Its part of the loss, and of the gradient."""
        kernel = functools.partial(self.first_derivatives, self.pair_map.fields(x))
        sums = self._over_spans(kernel)
        penalty, gradient = self.pair_map.penalty_and_gradient(x, sums[:, 1:])
        return penalty - sums[:, 0].sum(), gradient

    def curvature(self, x: np.ndarray) -> tuple[float, Any, Any, dict, dict]:
        """Likewise, with the Hessian; then the named parameters, and their derivatives."""
        fields, kernel = self.pair_map.fields(x), self.along_field

        def along(unit: np.ndarray) -> np.ndarray:
            return self._over_spans(lambda span: kernel(fields, span, unit)[0])

        # A pair with no fields still takes one pass, for its value.
        sums = np.stack([*map(along, self._units if len(self._units) else [np.zeros(0)])], 1)
        by_field = sums[:, : len(self._units)]
        found = self.pair_map.second_derivatives(x, by_field[..., 1], by_field[..., 2:])
        loss = float(found.penalty) - sums[:, 0, 0].sum()
        return loss, found.gradient, found.hessian, found.params, found.params_jacobian

    def _by_term(self, fields: Any, first: int, last: int) -> list[np.ndarray]:
        """The arrays of `kernels.ByTerm` for these pairs, each as [pairs, fields, rows]."""
        begin, end = first * self._runs, last * self._runs
        spans = np.minimum(np.arange(begin, end, TILE)[:, None] + [0, TILE], end).astype(np.int32)
        found = [self.along_field(fields, span, unit)[1] for unit in self._units for span in spans]
        joined = map(np.concatenate, zip(*([t.slope, *t.cross] for t in found), strict=True))
        k, pairs = len(self._units), last - first
        return [
            terms.reshape(k, -1, ROWS)[:, : end - begin].reshape(k, pairs, -1).swapaxes(0, 1)
            for terms in joined
        ]

    def scores(self, x: np.ndarray) -> tuple[np.ndarray, dict[int, np.ndarray]]:
        """The score of each row, and by column its derivative in each of that row's values."""
        m, k, length = len(self._index), len(self._units), self._runs * ROWS
        by_row, by_column = np.zeros((len(x), length)), dict[int, np.ndarray]()
        if not k:
            return by_row, by_column
        fields = self.pair_map.fields(x)
        jacobian = self.pair_map.jacobian(x)[:m] * self._weight[:, None, None]
        for first, last in cuts(m, -(-m * length // _TERMS_HELD)):
            (slope, *cross), own = self._by_term(fields, first, last), jacobian[first:last]
            by_row += (own.transpose(1, 2, 0) @ slope.swapaxes(0, 1)).sum(0)
            for columns, terms in zip(self._index[first:last].T, cross, strict=False):
                order = np.argsort(columns, kind="stable")
                distinct, starts = np.unique(columns[order], return_index=True)
                left, right = own[order].reshape(-1, len(x)), terms[order].reshape(-1, length)
                ends = itertools.pairwise([*(k * starts).tolist(), len(left)])
                for column, (a, b) in zip(distinct.tolist(), ends, strict=True):
                    by_column[column] = left[a:b].T @ right[a:b] + by_column.get(column, 0)
        return by_row, by_column
