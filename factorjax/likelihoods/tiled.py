"""Sums of terms over pairs or triples and rows, with derivatives that keep memory flat.

Reverse mode through the whole sum would store an array for every term. Instead each tile is
differentiated on the spot and reduced over its rows, and the rules below hand autodiff only the
derivatives in each pair's few parameters.
"""

import abc
import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Int, PyTree

from factorjax._precision import own_settings
from factorjax._types import Leaf
from factorjax.laws.base import AbstractLaw
from factorjax.laws.pair import Point
from factorjax.likelihoods.base import AbstractLikelihood
from factorjax.likelihoods.tile_terms import (
    PairConstants,
    as_points,
    gather,
    plain_terms,
    sums_and_gradient,
    terms_and_partials,
)
from factorjax.likelihoods.tiling import Tiles

# With more parameters than this to a pair, plain forward mode gives a cheaper Hessian.
_FEW = 4


class AbstractTiled(AbstractLikelihood):
    """A weighted sum of terms that each read two or three columns of one row."""

    tiles: eqx.AbstractVar[Tiles]
    order: ClassVar[int | None] = 2
    #: Roughly how many Hüsler–Reiss terms' worth of temporaries one term takes.
    cost: ClassVar[int] = 1
    #: Whether a term reads one row alone, so that a pair's rows can be taken a few at a time.
    separable: ClassVar[bool] = True

    def pair_constants(self, xp: ModuleType, index: Int[Leaf, "size order"]) -> PairConstants:
        return PairConstants()

    def with_own_rows(self, xp: ModuleType, a: Float[Leaf, "n d"]) -> Any:
        """The data, after any rows that the likelihood puts before them."""
        return a

    @property
    def pair_tiles(self) -> Tiles | None:
        return self.tiles

    def with_pair_tiles(self, tiles: Tiles) -> Self:
        return self.updated(tiles=tiles)

    def tile_parameters(self, law: AbstractLaw) -> PyTree:
        """What the terms need from the law, with leading axes [tiles, size]."""
        i, j = self.tiles.sides()
        return jax.tree.map(lambda field: jnp.broadcast_to(field, i.shape), law.pairs(i, j))

    @abc.abstractmethod
    def tile_terms(
        self, constants: PairConstants, parameters: PyTree, points: list[Point], seen: Array
    ) -> Float[Array, "size n"]:
        """One tile's terms. `points` has each variable's values; `seen` is where none is NaN."""

    def is_tuned(self, parameters: PyTree) -> bool:
        """Whether the terms and their partials are those of `tile_kernel`."""
        return False

    def tile_kernel(
        self, constants: PairConstants, pair: PyTree, points: list[Point]
    ) -> tuple[Array, ...]:
        """The terms, then their partials in each of the pair's fields and in its two values."""
        return pair.kernel(*points)

    def total(self, law: AbstractLaw, a: Float[Array, "n d"]) -> Float[Array, ""]:
        return _total(self, self.tile_parameters(law), _padded(self.with_own_rows(jnp, a)).T)

    def rows(self, law: AbstractLaw, a: Float[Array, "n d"]) -> Float[Array, " n"]:
        """The likelihood's own rows are not among these."""
        every = self.with_own_rows(jnp, a)
        found = _rows(self, self.tile_parameters(law), _padded(every).T)
        return found[len(every) - len(a) : len(every)]

    @property
    def composite(self) -> bool:
        return int(np.count_nonzero(self.tiles.weight)) > 1

    def terms(self) -> list[np.ndarray]:
        return [*self.tiles.used(), *jax.tree.leaves(self.updated(tiles=None))]


def _padded(a: Float[Array, "n d"]) -> Float[Array, "m d"]:
    """Missing rows up to a whole number of vectors, which spares each loop a scalar remainder."""
    return jnp.pad(a, ((0, -len(a) % 8), (0, 0)), constant_values=jnp.nan)


def _moves(tangents: PyTree) -> bool:
    """Whether a derivative is being taken in these arguments."""
    return any(type(leaf) is not SymbolicZero for leaf in jax.tree.leaves(tangents))


def _filled(tangents: PyTree) -> PyTree:
    return jax.tree.map(
        lambda t: jnp.zeros(t.shape, t.dtype) if type(t) is SymbolicZero else t, tangents
    )


def _few(parameters: PyTree) -> bool:
    """Whether each pair has only a few parameters, all of them scalars."""
    leaves = jax.tree.leaves(parameters)
    return len(leaves) <= _FEW and all(leaf.shape[2:] == (1,) for leaf in leaves)


def _along_each(function: Callable, parameters: PyTree) -> tuple[PyTree, list[PyTree]]:
    """The function's value, and its derivative in each leaf. Pairs do not affect one another."""
    leaves, tree = jax.tree.flatten(parameters)

    def along(unit: Array) -> tuple[PyTree, PyTree]:
        move = jax.tree.unflatten(
            tree, [jnp.full_like(v, u) for v, u in zip(leaves, unit, strict=True)]
        )
        return jax.jvp(function, (parameters,), (move,))

    value, slopes = jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(leaves), dtype=leaves[0].dtype))
    return value, [jax.tree.map(lambda s, k=k: s[k], slopes) for k in range(len(leaves))]


def _dot(first: PyTree, second: PyTree) -> Float[Array, ""]:
    return jax.tree.reduce(jnp.add, jax.tree.map(lambda u, v: (u * v).sum(), first, second))


@jax.custom_jvp
def _total(
    likelihood: AbstractTiled, parameters: PyTree, a: Float[Array, "d n"]
) -> Float[Array, ""]:
    return _sum_rows(likelihood, parameters, a).sum()


@functools.partial(_total.defjvp, symbolic_zeros=True)
@own_settings
def _total_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    if _moves(tangents[2]):
        value, *gradients = _gradient_with_data(*primals)
        return value, _dot(gradients, list(_filled(tangents[1:])))
    value, gradient = _gradient(*primals)
    return value, _dot(gradient, _filled(tangents[1]))


def _gradient_with_data(likelihood: AbstractTiled, parameters: PyTree, a: Array) -> tuple:
    def step(by_a: Array, shared: tuple, index: Array, weight: Array, tile: PyTree) -> tuple:
        points, constants = gather(shared[1], index), shared[0].pair_constants(jnp, index)
        value, gradient, by_points = sums_and_gradient(
            shared[0], tile, points, constants, weight, True
        )
        for k, by_point in enumerate(by_points):
            by_a = by_a.at[index[:, k]].add(by_point, mode="promise_in_bounds")
        return by_a, (value, gradient)

    shared = (likelihood, as_points(jnp, a))
    by_a, (values, gradient) = likelihood.tiles.scan(step, jnp.zeros_like(a), shared, parameters)
    return values.sum(), gradient, by_a


def _each_tile(likelihood: AbstractTiled, parameters: PyTree, a: Array, hessian: bool) -> PyTree:
    """Each pair's sum and its gradient; with `hessian`, also the columns of its Hessian."""

    def step(_: None, shared: tuple, index: Array, weight: Array, tile: PyTree) -> tuple:
        def both(tile: PyTree) -> tuple[Array, PyTree]:
            points, constants = gather(shared[1], index), shared[0].pair_constants(jnp, index)
            return sums_and_gradient(shared[0], tile, points, constants, weight, False)[:2]

        if not hessian:
            return None, both(tile)
        first, seconds = _along_each(both, tile)
        return None, (first, [second[1] for second in seconds])

    return likelihood.tiles.scan(step, None, (likelihood, as_points(jnp, a)), parameters)[1]


def _plain_gradient(
    likelihood: AbstractTiled, parameters: PyTree, a: Array
) -> tuple[Array, PyTree]:
    values, gradient = _each_tile(likelihood, parameters, a, False)
    return values.sum(), gradient


_gradient = jax.custom_jvp(_plain_gradient)


@functools.partial(_gradient.defjvp, symbolic_zeros=True)
@own_settings
def _gradient_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """Each pair's small Hessian is computed once, however many parameters the model has."""
    (likelihood, parameters, a), move = primals, _filled(tangents[1])
    if _moves(tangents[2]) or not _few(parameters):
        plain = functools.partial(_plain_gradient, likelihood)
        return jax.jvp(plain, (parameters, a), (move, _filled(tangents[2])))
    (values, gradient), columns = _each_tile(likelihood, parameters, a, True)
    steps = jax.tree.leaves(move)
    change = jax.tree.map(lambda *h: sum(v * s for v, s in zip(h, steps, strict=True)), *columns)
    return (values.sum(), gradient), (_dot(gradient, move), change)


def _sum_rows(likelihood: AbstractTiled, parameters: PyTree, a: Array) -> Float[Array, " n"]:
    def step(rows: Array, shared: tuple, index: Array, weight: Array, tile: PyTree) -> tuple:
        points, constants = gather(shared[1], index), shared[0].pair_constants(jnp, index)
        return rows + weight @ plain_terms(shared[0], tile, constants, points), None

    zero = jnp.zeros(a.shape[1], a.dtype)
    return likelihood.tiles.scan(
        jax.checkpoint(step), zero, (likelihood, as_points(jnp, a)), parameters
    )[0]


_rows = jax.custom_jvp(_sum_rows)


@functools.partial(_rows.defjvp, symbolic_zeros=True)
@own_settings
def _rows_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Scores by row are matrix products of the terms' partials with the pairs' tangents."""
    (likelihood, parameters, a), move = primals, _filled(tangents[1])
    if _moves(tangents[2]) or not _few(parameters):
        plain = functools.partial(_sum_rows, likelihood)
        return jax.jvp(plain, (parameters, a), (move, _filled(tangents[2])))

    def step(sums: tuple, shared: tuple, index: Array, weight: Array, tile: PyTree) -> tuple:
        points, constants = gather(shared[1], index), shared[0].pair_constants(jnp, index)
        terms, partials = terms_and_partials(shared[0], tile[0], constants, points)
        pieces = zip(jax.tree.leaves(tile[1]), partials, strict=True)
        change = sum((weight * step[:, 0]) @ partial for step, partial in pieces)
        return (sums[0] + weight @ terms, sums[1] + change), None

    zero = jnp.zeros(a.shape[1], a.dtype)
    return likelihood.tiles.scan(
        step, (zero, zero), (likelihood, as_points(jnp, a)), (parameters, move)
    )[0]


def pair_sums(
    likelihood: AbstractTiled, parameters: PyTree, a: Float[Array, "n d"]
) -> Float[Array, "tiles size"]:
    """Each pair's weighted sum over the rows."""
    return _each_tile(likelihood, parameters, a.T, False)[0]
