"""The terms of one tile, and their first derivatives. Missing values give terms of 0."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from factorjax._types import Leaf
from factorjax.laws.pair import Point
from factorjax.special.elementary import floats_as

#: An `AbstractTiled` likelihood, whose module imports this one.
Tiled: TypeAlias = Any


class PairConstants(NamedTuple):
    """What the terms need to know of each pair, beside its parameters and its data."""

    #: The thresholds of its two variables.
    level: Float[Leaf, "size 2"] | None = None
    #: How many times its first row counts.
    repeats: Float[Leaf, "size 1"] | None = None


def as_points(xp: ModuleType, a: Float[Leaf, "d n"]) -> Point:
    """x = −1 marks a missing value, so that one gather fetches the value and the mark."""
    missing = xp.isnan(a)
    a = xp.where(missing, 0, a)
    return Point(xp.where(missing, -1, xp.exp(a)), a)


def gather(columns: Point, index: Int[Array, "size order"]) -> list[Point]:
    def take(values: Array, k: int) -> Array:
        return values.at[index[:, k]].get(mode="promise_in_bounds", wrap_negative_indices=False)

    return [Point(take(columns.x, k), take(columns.a, k)) for k in range(index.shape[1])]


def _masked(likelihood: Tiled, function: Callable, parameters: PyTree, points: list) -> PyTree:
    """`function(parameters, points, seen)` in the working precision; 0 for missing data."""
    dtype = points[0].a.dtype
    if likelihood.tiles.layout.in_float32:
        parameters, points = floats_as(jnp.float32, (parameters, points))
    seen = functools.reduce(jnp.logical_and, [~(point.x < 0) for point in points])
    terms = function(parameters, [Point(jnp.abs(point.x), point.a) for point in points], seen)
    return jax.tree.map(lambda term: jnp.where(seen, term, 0).astype(dtype), terms)


def plain_terms(
    likelihood: Tiled, parameters: PyTree, constants: PairConstants, points: list[Point]
) -> Float[Array, "size n"]:
    return _masked(
        likelihood, functools.partial(likelihood.tile_terms, constants), parameters, points
    )


def tuned_terms(
    likelihood: Tiled, pair: PyTree, constants: PairConstants, points: list
) -> tuple[Float[Array, "size n"], ...]:
    """The terms, then their partials in each of the pair's fields and in its two values."""
    return _masked(
        likelihood,
        lambda pair, points, _: likelihood.tile_kernel(constants, pair, points),
        pair,
        points,
    )


def row_sums(terms: Float[Array, "size n"]) -> Float[Array, " size"]:
    # A matrix product is vectorised on CPUs; a sum along rows is not.
    return terms @ jnp.ones(terms.shape[1], terms.dtype)


def sums_and_gradient(
    likelihood: Tiled,
    parameters: PyTree,
    points: list,
    constants: PairConstants,
    weight: Array,
    data: bool,
) -> tuple[Float[Array, " size"], PyTree, list[Array]]:
    """Each pair's weighted sum, its gradient in the parameters and, with `data`, in each a."""
    if likelihood.is_tuned(parameters):
        value, *partials, first, second = tuned_terms(likelihood, parameters, constants, points)
        gradient = [(row_sums(partial) * weight)[:, None] for partial in partials]
        by_a = [first * weight[:, None], second * weight[:, None]] if data else []
        return (
            row_sums(value) * weight,
            jax.tree.unflatten(jax.tree.structure(parameters), gradient),
            by_a,
        )

    def sums(parameters: PyTree, moving: list[Point]) -> Array:
        return plain_terms(likelihood, parameters, constants, moving or points).sum(1)

    moving = points if data else []
    value, pull_back = jax.vjp(sums, parameters, moving)
    gradient, by_points = pull_back(weight)
    return (
        value * weight,
        gradient,
        [by.a + by.x * p.x for by, p in zip(by_points, moving, strict=True)],
    )


def terms_and_partials(
    likelihood: Tiled, pair: PyTree, constants: PairConstants, points: list[Point]
) -> tuple[Float[Array, "size n"], list[Array]]:
    """Each term, and its partials in the pair's fields."""
    if likelihood.is_tuned(pair):
        value, *partials, _, _ = tuned_terms(likelihood, pair, constants, points)
        return value, partials
    # With fields of its own for each term, one pull-back gives every term's partials.
    spread = jax.tree.map(lambda field: jnp.broadcast_to(field, points[0].a.shape), pair)
    value, pull_back = jax.vjp(
        lambda pair: plain_terms(likelihood, pair, constants, points), spread
    )
    return value, jax.tree.leaves(pull_back(jnp.ones_like(value)))
