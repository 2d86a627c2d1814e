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
#: For how many strips a call can return each term.
KEPT = 8 * TILE
#: Enough for both ends of the cells of 500 sites in 3,600 rows.
LEAST_TABLE = 2**16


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
    capacity = size_class(len(points.a), LEAST_TABLE)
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
    """`of_tile` gives columns to sum over each pair's strips in `span`, and arrays by term. Those
    are returned too, and are whole if the span has at most `KEPT` strips."""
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
        columns, by_term = of_tile(_Tile(_as_pair(pair_type, own), points, constants, weight))
        return pair, jnp.stack(columns, 1), by_term

    def advance(state: tuple) -> tuple:
        first, sums, kept = state
        pair, columns, by_term = step(first)
        sums = sums.at[pair].add(columns, mode="promise_in_bounds", wrap_negative_indices=False)

        def keep(held: Array, terms: Array) -> Array:
            # Past the end, this overwrites the last tile.
            place = first - span[0]
            return jax.lax.dynamic_update_slice_in_dim(
                held, terms, place, 0, allow_negative_indices=False
            )

        return first + TILE, sums, jax.tree.map(keep, kept, by_term)

    _, columns, by_term = jax.eval_shape(step, span[0])
    kept = jax.tree.map(lambda _: jnp.zeros((KEPT, ROWS)), by_term)
    state = span[0], jnp.zeros((len(fields), columns.shape[1])), kept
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
    """For each term, with no weights. Each list runs over the fields."""

    partials: list[Float[Array, "strips ROWS"]]
    #: The derivatives of those, in the direction that was asked for.
    seconds: list[Float[Array, "strips ROWS"]]


def along(
    strips: Strips,
    pair_type: PyTreeDef,
    fields: Float[Array, "capacity k"],
    span: Int[Array, " 2"],
    direction: Float[Array, " k+order"],
) -> tuple[Float[Array, "capacity 1+2*k"], ByTerm]:
    """`first_derivatives`, and then how the gradient moves as the fields and the values do.

    Along a field, that is a column of each pair's Hessian. Along a value, the single terms
    give what standard errors need.
    """
    k = fields.shape[1]

    def of_tile(tile: _Tile) -> tuple[list[Array], ByTerm]:
        steps = zip(tile.points, direction[k:], strict=True)
        moves = [Point(point.x * step, jnp.full_like(point.a, step)) for point, step in steps]
        (value, partials), (_, seconds) = jax.jvp(
            lambda pair, points: terms_and_partials(
                strips.likelihood, pair, tile.constants, points
            ),
            (tile.pair, tile.points),
            (_as_pair(pair_type, jnp.broadcast_to(direction[:k], (TILE, k))), moves),
        )
        sums = [row_sums(terms) * tile.weight for terms in (value, *partials, *seconds)]
        return sums, ByTerm(partials, seconds)

    return _summed_by_pair(strips, pair_type, fields, span, of_tile)
