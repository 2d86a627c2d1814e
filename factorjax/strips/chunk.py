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
from factorjax.strips.buffers import padded_to
from factorjax.strips.kernels import KEPT, ROWS
from factorjax.strips.pair_map import PairMap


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
        self._n_fields = self.pair_map.n_fields
        #: Along each field, and then along each value that a term reads.
        self._directions = np.eye(self._n_fields + self._index.shape[1])

    def _kernel(self, program: Callable, *more: Any) -> Callable:
        leading = self._strips, self.pair_map.pair_type
        fields = np.empty((self.pair_map.capacity, self.pair_map.n_fields))
        return executable(program, *leading, fields, self._spans[0], *more).after(*leading)

    @functools.cached_property
    def first_derivatives(self) -> Callable:
        return self._kernel(kernels.first_derivatives)

    @functools.cached_property
    def along(self) -> Callable:
        return self._kernel(kernels.along, self._directions[0])

    def _over_spans(self, sums: Callable[[np.ndarray], Any]) -> np.ndarray:
        parts = shared_map(lambda span: np.asarray(sums(span))[: len(self._index)], self._spans)
        return functools.reduce(np.add, parts)

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Its part of the loss, and of the gradient."""
        kernel = functools.partial(self.first_derivatives, self.pair_map.fields(x))
        sums = self._over_spans(kernel)
        penalty, gradient = self.pair_map.penalty_and_gradient(x, sums[:, 1:])
        return penalty - sums[:, 0].sum(), gradient

    def _seconds(self, x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The log-likelihood, and each pair's gradient and Hessian in its own fields."""
        fields, kernel, k = self.pair_map.fields(x), self.along, self._n_fields

        def sums_along(direction: np.ndarray) -> np.ndarray:
            return self._over_spans(lambda span: kernel(fields, span, direction)[0])

        # A pair with no fields still takes one pass, for its value.
        sums = np.stack([*map(sums_along, self._directions[: max(k, 1)])], 1)
        return sums[:, 0, 0].sum(), sums[:, 0, 1 : 1 + k], sums[:, :k, 1 + k :]

    def curvature(self, x: np.ndarray) -> tuple[float, Any, Any, dict, dict]:
        """Like `evaluate`, with the Hessian; then the named parameters, and their derivatives."""
        loglik, *derivatives = self._seconds(x)
        found = self.pair_map.second_derivatives(x, *derivatives)
        loss = float(found.penalty) - loglik
        return loss, found.gradient, found.hessian, found.params, found.params_jacobian

    def information(self, x: np.ndarray) -> tuple[Any]:
        """The Hessian, if the fields were linear in x."""
        _, gradient, hessian = self._seconds(x)
        return (self.pair_map.second_derivatives(x, 0 * gradient, hessian).hessian,)

    def pair_gradients(self, fields: np.ndarray) -> Float[np.ndarray, "m k"]:
        """Of each pair's log-likelihood, in these fields."""
        padded = padded_to(fields, self.pair_map.capacity)
        return self._over_spans(functools.partial(self.first_derivatives, padded))[:, 1:]

    def _by_term(self, fields: Any, first: int, last: int, side: int) -> list[kernels.ByTerm]:
        """The terms of these pairs, a call at a time, along one of the values that a term reads."""
        begin, end = first * self._runs, last * self._runs
        spans = np.minimum(np.arange(begin, end, KEPT)[:, None] + [0, KEPT], end).astype(np.int32)
        direction = self._directions[self._n_fields + side]
        return [self.along(fields, span, direction)[1] for span in spans]

    def _joined(self, calls: list[list[Any]], pairs: int) -> Float[np.ndarray, "pairs k rows"]:
        by_field = [np.concatenate([*map(np.asarray, one)]) for one in zip(*calls, strict=True)]
        return np.stack([terms[: pairs * self._runs].reshape(pairs, -1) for terms in by_field], 1)

    def scores(self, x: np.ndarray, cross: bool) -> tuple[np.ndarray, dict[int, np.ndarray]]:
        """The score of each row. With `cross`, by column, its derivative in each value too."""
        m, length = len(self._index), self._runs * ROWS
        by_row, by_column = np.zeros((len(x), length)), dict[int, np.ndarray]()
        if not self._n_fields:
            return by_row, by_column
        fields = self.pair_map.fields(x)
        jacobian = self.pair_map.jacobian(x)[:m] * self._weight[:, None, None]
        for first, last in cuts(m, -(-m // max(KEPT // self._runs, 1))):
            own = jacobian[first:last]
            for side in range(self._index.shape[1] if cross else 1):
                calls = self._by_term(fields, first, last, side)
                if not side:
                    partials = self._joined([call.partials for call in calls], len(own))
                    by_row += own.reshape(-1, len(x)).T @ partials.reshape(-1, length)
                if cross:
                    seconds = self._joined([call.seconds for call in calls], len(own))
                    _add_by_column(by_column, self._index[first:last, side], own, seconds)
        return by_row, by_column


def _add_by_column(
    sums: dict[int, np.ndarray],
    columns: Int[np.ndarray, " m"],
    jacobian: Float[np.ndarray, "m k p"],
    terms: Float[np.ndarray, "m k rows"],
) -> None:
    """The chain rule, as one matrix product for the pairs that read each column."""
    order, (_, k, p) = np.argsort(columns, kind="stable"), jacobian.shape
    distinct, starts = np.unique(columns[order], return_index=True)
    left = jacobian[order].reshape(-1, p)
    right = terms[order].reshape(len(left), -1)
    ends = itertools.pairwise([*(k * starts).tolist(), len(left)])
    for column, (a, b) in zip(distinct.tolist(), ends, strict=True):
        sums[column] = left[a:b].T @ right[a:b] + sums.get(column, 0)
