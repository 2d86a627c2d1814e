"""Sums of terms and their derivatives in each pair's fields, a tile of strips at a time.

A *strip* is one pair in `ROWS` consecutive rows. Strips are numbered pair by pair. Any number of
pairs and of rows is then only a number of strips.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Array, Float, Int, PyTree

from factorjax._types import Leaf
from factorjax.laws.pair import Point
from factorjax.likelihoods.tile_terms import (
    PairConstants,
    as_points,
    gather,
    row_sums,
    sums_and_gradient,
    terms_and_partials,
)
from factorjax.likelihoods.tiled import AbstractTiled
from factorjax.strips.buffers import padded_to, size_class

#: Seven vectors of eight numbers, which hold the usual record of annual maxima.
ROWS = 56
#: How many strips one pass of a loop takes.
TILE = 128
#: Enough for both ends of the cells of 500 sites in 3,600 rows.
_LEAST_TABLE = 2**16


class Table(NamedTuple):
    """The data, with each column cut into `runs` of `ROWS` values, the last padded as missing."""

    points: Point
    runs: Int[Leaf, ""]


def table_of(a: Float[np.ndarray, "n d"]) -> Table:
    runs = -(-len(a) // ROWS)
    padded = np.full((a.shape[1], runs * ROWS), np.nan)
    padded[:, : len(a)] = a.T
    with np.errstate(over="ignore"):
        points = as_points(np, padded.reshape(-1, ROWS))
    capacity = size_class(len(points.a), _LEAST_TABLE)
    return Table(
        jax.tree.map(lambda part: padded_to(part, capacity), points), np.array(runs, np.int32)
    )


@final
class Strips(eqx.Module):
    """The pairs of one chunk, and the data that they read."""

    #: With None in place of its arrays.
    likelihood: AbstractTiled
    table: Table
    index: Int[Array, "capacity order"]
    weight: Float[Array, " capacity"]
    constants: PairConstants


def strips_of(
    likelihood: AbstractTiled,
    table: Table,
    index: Int[np.ndarray, "m order"],
    weight: Float[np.ndarray, " m"],
    capacity: int,
) -> Strips:
    by_pair = index, weight, likelihood.pair_constants(np, index)
    bare = jax.tree.map(lambda _: None, likelihood)
    return Strips(bare, table, *jax.tree.map(lambda v: padded_to(v, capacity), by_pair))


class _Tile(NamedTuple):
    pair: PyTree
    points: list[Point]
    constants: PairConstants
    weight: Float[Array, " size"]


def _as_pair(pair_type: PyTreeDef, fields: Float[Array, "size k"]) -> PyTree:
    return pair_type.unflatten([fields[:, k : k + 1] for k in range(fields.shape[1])])


def _summed_by_pair(
    strips: Strips,
    pair_type: PyTreeDef,
    fields: Float[Array, "capacity k"],
    span: Int[Array, " 2"],
    of_tile: Callable[[_Tile], tuple[list[Array], Any]],
) -> tuple[Float[Array, "capacity columns"], Any]:
    """`of_tile` gives columns to sum over each pair's strips in `span`, and anything else. Of that,
    the last tile's is returned."""
    runs = strips.table.runs

    @jax.jit
    def step(first: Array) -> tuple[Array, Array, Any]:
        number = first + jnp.arange(TILE, dtype=first.dtype)
        strip = jnp.minimum(number, span[1] - 1)
        pair, run = jax.lax.div(strip, runs), jax.lax.rem(strip, runs)[:, None]
        own, index, weight, constants = jax.tree.map(
            lambda v: v.at[pair].get(mode="promise_in_bounds", wrap_negative_indices=False),
            (fields, strips.index, strips.weight, strips.constants),
        )
        if constants.repeats is not None:
            constants = constants._replace(repeats=jnp.where(run == 0, constants.repeats, 1))
        points = gather(strips.table.points, index * runs + run)
        weight = jnp.where(number == strip, weight, 0)
        columns, other = of_tile(_Tile(_as_pair(pair_type, own), points, constants, weight))
        return pair, jnp.stack(columns, 1), other

    def advance(state: tuple) -> tuple:
        pair, columns, other = step(state[0])
        sums = state[1].at[pair].add(columns, mode="promise_in_bounds", wrap_negative_indices=False)
        return state[0] + TILE, sums, other

    _, columns, other = jax.tree.map(jnp.zeros_like, jax.eval_shape(step, span[0]))
    state = span[0], jnp.zeros((len(fields), columns.shape[1])), other
    return jax.lax.while_loop(lambda state: state[0] < span[1], advance, state)[1:]


def first_derivatives(
    strips: Strips, pair_type: PyTreeDef, fields: Float[Array, "capacity k"], span: Int[Array, " 2"]
) -> Float[Array, "capacity 1+k"]:
    """Each pair's weighted sum of terms, and its gradient."""

    def of_tile(tile: _Tile) -> tuple[list[Array], None]:
        value, gradient, _ = sums_and_gradient(strips.likelihood, *tile, False)
        return [value, *(column[:, 0] for column in jax.tree.leaves(gradient))], None

    return _summed_by_pair(strips, pair_type, fields, span, of_tile)[0]


class ByTerm(NamedTuple):
    """For the terms of one tile, with no weights: the derivative in one field, and that
    derivative's own in each of the values that the term reads."""

    slope: Float[Array, "size ROWS"]
    cross: list[Float[Array, "size ROWS"]]


def along_field(
    strips: Strips,
    pair_type: PyTreeDef,
    fields: Float[Array, "capacity k"],
    span: Int[Array, " 2"],
    unit: Float[Array, " k"],
) -> tuple[Float[Array, "capacity 2+k"], ByTerm]:
    """Each pair's weighted sum of terms, its derivative in the field that `unit` marks, and that
    column of its Hessian. Also the last tile's terms, from which standard errors come."""

    def of_tile(tile: _Tile) -> tuple[list[Array], ByTerm]:
        (value, partials, _), (_, seconds, cross) = jax.jvp(
            lambda pair: terms_and_partials(strips.likelihood, pair, tile.constants, tile.points),
            (tile.pair,),
            (_as_pair(pair_type, jnp.broadcast_to(unit, (TILE, len(unit)))),),
        )
        slope = sum((u * v for u, v in zip(unit, partials, strict=True)), jnp.zeros_like(value))
        return [row_sums(v) * tile.weight for v in (value, slope, *seconds)], ByTerm(slope, cross)

    return _summed_by_pair(strips, pair_type, fields, span, of_tile)
