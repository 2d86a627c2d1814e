"""From the optimiser's coordinates to the fields of some pairs, and the chain rule back."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from factorjax._types import Leaf
from factorjax.engine.programs import Static, executable, on_host
from factorjax.laws.pair import AbstractPair
from factorjax.models.family import AbstractFamily, AbstractLocalFamily
from factorjax.models.geometry import Geometry
from factorjax.models.parameters import Params
from factorjax.models.transforms import Parameterisation
from factorjax.optimise.loss import jacobian
from factorjax.problem.objective import Objective
from factorjax.strips.buffers import padded_to, size_class

#: How many pairs a chunk holds, and how many of them one pass of a loop takes.
_CAPACITY, _TILE = 4096, 256
#: Few pairs have more fields than this.
_USUAL_WIDTH = 8


@final
class PairChunk(eqx.Module):
    """Some pairs of a family.

    A local family holds the geometry of these pairs alone, in tiles, so that its shape does not
    depend on how many sites there are. Any other family stays whole, and has one tile of `index`.
    """

    family: AbstractFamily
    parameterisation: Parameterisation
    index: Int[Leaf, "2 size"] | None
    #: How many of the tiles are in use.
    filled: Int[Leaf, ""]
    #: 1 for the one chunk that adds the parameterisation's penalty, and 0 for the others.
    penalised: Float[Leaf, ""]

    @property
    def size(self) -> int:
        """How many pairs a tile has."""
        return _TILE if self.index is None else self.index.shape[1]

    @property
    def capacity(self) -> int:
        return size_class(self.size, _CAPACITY)

    def pairs(self, params: Params, t: Array) -> AbstractPair:
        if not isinstance(self.family, AbstractLocalFamily):
            return self.family.law(params).pairs(*cast(Array, self.index))
        tile = _with_pair_arrays(self.family.geometry, lambda tiles: _slice(tiles, t, 1)[0])
        return dataclasses.replace(self.family, geometry=tile).pairs(params)


def _slice(values: Array, t: Array, size: int) -> Array:
    return jax.lax.dynamic_slice_in_dim(values, t * size, size, allow_negative_indices=False)


def _with_pair_arrays(geometry: Geometry, change: Callable) -> Geometry:
    names = "points", "design"
    return dataclasses.replace(geometry, **{k: change(getattr(geometry, k)) for k in names})


def most_pairs(family: AbstractFamily, dim: int) -> int:
    """That one chunk can hold."""
    return _CAPACITY if isinstance(family, AbstractLocalFamily) else dim * (dim - 1) // 2


def pair_chunk(
    objective: Objective, dim: int, pairs: Int[np.ndarray, "m 2"], penalised: bool = False
) -> PairChunk:
    """Padding repeats the pairs, so that all that is computed is valid."""
    family, filled, index = objective.family, 1, None
    if isinstance(family, AbstractLocalFamily):
        filled = -(-len(pairs) // _TILE)
        tiles = family.geometry.of_pairs(np.resize(pairs, (filled, _TILE, 2)).swapaxes(1, 2))
        geometry = _with_pair_arrays(tiles, lambda values: padded_to(values, _CAPACITY // _TILE))
        family = dataclasses.replace(family, geometry=geometry)
    else:
        index = np.resize(pairs, (most_pairs(family, dim), 2)).T.astype(np.int32, order="C")
    counts = np.array(filled, np.int32), np.array(float(penalised))
    return PairChunk(family, objective.parameterisation, index, *counts)


class Mapped(NamedTuple):
    fields: Float[Array, "capacity k"]
    #: The structure of the pair that has those fields.
    pair_type: Static
    penalty: Float[Array, ""]
    gradient: Float[Array, " p"]


class Curved(NamedTuple):
    """Derivatives in the coordinates come first, except in `jacobian`."""

    penalty: Float[Array, ""]
    gradient: Float[Array, " p"]
    hessian: Float[Array, "p p"]
    #: Of the fields.
    jacobian: Float[Array, "tiles p size k"]
    params: Params
    params_jacobian: Params


def _on_tile(
    chunk: PairChunk, t: Array, x: Array, slopes: Callable[[Array], Array]
) -> tuple[Mapped, Params]:
    """`slopes` gives, from the fields, the log-likelihood's derivatives in them."""
    size, share = chunk.size, jnp.where(t == 0, chunk.penalised, 0)

    def forward(x: Array) -> tuple[tuple[Array, Array], tuple[Static, Params]]:
        params = chunk.parameterisation.constrain(x)
        leaves, structure = jax.tree.flatten(chunk.pairs(params, t))
        columns = [jnp.broadcast_to(leaf, (size,)).astype(x.dtype) for leaf in leaves]
        fields = jnp.stack(columns, 1) if columns else jnp.zeros((size, 0))
        return (fields, share * chunk.parameterisation.penalty(params)), (Static(structure), params)

    (fields, penalty), pull_back, (pair_type, params) = jax.vjp(forward, x, has_aux=True)
    (gradient,) = pull_back((-slopes(fields), jnp.ones_like(penalty)))
    return Mapped(fields, pair_type, penalty, gradient), params


def _over_tiles(chunk: PairChunk, step: Callable[[Array], tuple]) -> tuple[Any, Any, Any]:
    """`step(t)` gives what is stacked over the tiles, what is summed, and what they all share."""
    step = jax.jit(step)
    first = jnp.zeros((), jnp.int32)
    if chunk.index is not None:
        own, summed, common = step(first)
        return own[None], summed, common

    def advance(t: Array, state: tuple) -> tuple:
        own, summed, common = step(t)
        return (
            jax.lax.dynamic_update_index_in_dim(state[0], own, t, 0, allow_negative_indices=False),
            jax.tree.map(jnp.add, state[1], summed),
            common,
        )

    own, summed, common = jax.tree.map(jnp.zeros_like, jax.eval_shape(step, first))
    stacked = jnp.zeros((_CAPACITY // _TILE, *own.shape))
    return jax.lax.fori_loop(first, chunk.filled, advance, (stacked, summed, common))


def _as_wide_as(values: Array, other: Array) -> Array:
    return jax.lax.pad(values, 0.0, [(0, 0, 0), (0, other.shape[1] - values.shape[1], 0)])


def fields_and_gradient(
    chunk: PairChunk, x: Float[Array, " p"], slopes: Float[Array, "capacity width"]
) -> Mapped:
    """The fields, and the loss's gradient if `slopes` are the log-likelihood's in those fields.

    It is called once for each of the two, which saves compiling the map twice. `slopes` may have
    spare columns, because only this function can tell how many fields there are.
    """

    def step(t: Array) -> tuple:
        own = _slice(slopes, t, chunk.size)
        found = _on_tile(chunk, t, x, lambda fields: _as_wide_as(own, fields))[0]
        return found.fields, (found.penalty, found.gradient), found.pair_type

    stacked, summed, pair_type = _over_tiles(chunk, step)
    fields = jax.lax.collapse(stacked, 0, 2)
    return Mapped(jnp.pad(fields, ((0, chunk.capacity - len(fields)), (0, 0))), pair_type, *summed)


@jax.custom_jvp
def _linear_slopes(gradient: Array, hessian: Array, fields: Array) -> Array:
    """`gradient`, which moves with the fields as `hessian` says."""
    return gradient


_linear_slopes.defjvps(
    None, None, lambda move, _, __, hessian, ___: (hessian * move[:, None]).sum(2)
)


def second_derivatives(
    chunk: PairChunk,
    x: Float[Array, " p"],
    gradient: Float[Array, "capacity k"],
    hessian: Float[Array, "capacity k k"],
) -> Curved:
    """From each pair's derivatives of the log-likelihood in its own fields."""

    def step(t: Array) -> tuple:
        own = (_slice(values, t, chunk.size) for values in (gradient, hessian))
        slopes = functools.partial(_linear_slopes, *own)
        (here, params), (moved, by_x) = jacobian(lambda x: _on_tile(chunk, t, x, slopes), x)
        return moved.fields, (here.penalty, here.gradient, moved.gradient), (params, by_x)

    stacked, (penalty, total, curvature), named = _over_tiles(chunk, step)
    return Curved(penalty, total, curvature, stacked, *named)


class PairMap:
    """The two programs above, on one chunk."""

    def __init__(self, chunk: PairChunk) -> None:
        self._chunk, self.capacity = chunk, chunk.capacity
        self._origin = np.zeros(chunk.parameterisation.size)
        self._prepare(_USUAL_WIDTH)
        if self.n_fields > _USUAL_WIDTH:
            self._prepare(self.n_fields)

    def _prepare(self, width: int) -> None:
        self._no_slopes = padded_to(np.zeros((0, width)), self.capacity)
        program = executable(fields_and_gradient, self._chunk, self._origin, self._no_slopes)
        self._mapped, outputs = program.after(self._chunk), program.outputs
        self.pair_type = outputs.unflatten([None] * outputs.num_leaves).pair_type
        self.n_fields = self.pair_type.value.num_leaves

    def _derivatives(self, gradient: np.ndarray, hessian: np.ndarray) -> list[np.ndarray]:
        return [padded_to(values, self.capacity) for values in (gradient, hessian)]

    def _no_derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros((0, self.n_fields)), np.zeros((0, self.n_fields, self.n_fields))

    @functools.cached_property
    def curved(self) -> Callable[..., Curved]:
        arguments = self._origin, *self._derivatives(*self._no_derivatives())
        return executable(second_derivatives, self._chunk, *arguments).after(self._chunk)

    def fields(self, x: np.ndarray) -> Float[Array, "capacity k"]:
        return self._mapped(x, self._no_slopes).fields

    def penalty_and_gradient(
        self, x: np.ndarray, slopes: Float[np.ndarray, "m k"]
    ) -> tuple[float, np.ndarray]:
        padded = np.zeros_like(self._no_slopes)
        padded[: len(slopes), : self.n_fields] = slopes
        found = self._mapped(x, padded)
        return float(np.asarray(found.penalty)), np.asarray(found.gradient)

    def second_derivatives(
        self, x: np.ndarray, gradient: np.ndarray, hessian: np.ndarray
    ) -> Curved:
        return on_host(self.curved(x, *self._derivatives(gradient, hessian)))

    def jacobian(self, x: np.ndarray) -> Float[np.ndarray, "pairs k p"]:
        """Of the fields, those of the padding included."""
        by_tile = np.asarray(self.curved(x, *self._derivatives(*self._no_derivatives())).jacobian)
        return (
            by_tile[: self._chunk.filled].transpose(0, 2, 3, 1).reshape(-1, self.n_fields, len(x))
        )
