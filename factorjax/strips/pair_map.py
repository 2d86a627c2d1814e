"""From the optimiser's coordinates to the fields of some pairs, and the chain rule back."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from factorjax._types import Leaf
from factorjax.engine.programs import Static, executable, on_host
from factorjax.models.family import AbstractFamily, is_local
from factorjax.models.parameters import Params
from factorjax.models.transforms import Parameterisation
from factorjax.optimise.loss import jacobian
from factorjax.strips.buffers import padded_to, size_class

#: How many pairs a chunk holds, and how many of them one pass of a loop takes.
CAPACITY, TILE = 4096, 256
#: Few pairs have more fields than this.
_USUAL_WIDTH = 8


@final
class PairChunk(eqx.Module):
    """Some pairs of a family.

    If the family is local, its sites have been taken out, and each tile describes the two sites
    of each of its pairs. So the shape does not depend on how many sites there are. Any other family
    stays whole, and has one tile of indices.
    """

    family: AbstractFamily
    parameterisation: Parameterisation
    tiles: Float[Leaf, "tiles features size"] | Int[Leaf, "1 2 size"]
    filled: Int[Leaf, ""]
    #: 1 for the one chunk that adds the parameterisation's penalty, and 0 for the others.
    penalised: Float[Leaf, ""]
    capacity: int = eqx.field(static=True)

    def pairs(self, params: Params, tile: Array) -> PyTree:
        family = self.family
        if not is_local(family):
            return family.law(params).pairs(*tile)

        def of_two_sites(features: Array) -> PyTree:
            on_two = dataclasses.replace(family, geometry=family.geometry.of_pair(features))
            return on_two.law(params).pairs(np.array(0), np.array(1))

        return jax.vmap(of_two_sites, 1)(tile)


def most_pairs(family: AbstractFamily, dim: int) -> int:
    """That one chunk can hold."""
    return CAPACITY if is_local(family) else dim * (dim - 1) // 2


def pair_chunk(
    family: AbstractFamily,
    parameterisation: Parameterisation,
    dim: int,
    pairs: Int[np.ndarray, "m 2"],
    penalised: bool = False,
) -> PairChunk:
    """Padding repeats the pairs, so that all that is computed is valid."""
    most = most_pairs(family, dim)
    if is_local(family):
        filled = -(-len(pairs) // TILE)
        features = family.geometry.pair_features(np.resize(pairs, (filled * TILE, 2)))
        tiles = padded_to(features.reshape(filled, TILE, -1).swapaxes(1, 2), CAPACITY // TILE)
        family = dataclasses.replace(family, geometry=family.geometry.without_sites())
    else:
        filled, tiles = 1, padded_to(np.resize(pairs, (1, most, 2)).swapaxes(1, 2).astype(np.int32), 1)
    counts = np.array(filled, np.int32), np.array(float(penalised))
    return PairChunk(family, parameterisation, tiles, *counts, size_class(most, CAPACITY))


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
    size, share = chunk.tiles.shape[-1], jnp.where(t == 0, chunk.penalised, 0)

    def forward(x: Array) -> tuple[tuple[Array, Array], tuple[Static, Params]]:
        params = chunk.parameterisation.constrain(x)
        leaves, structure = jax.tree.flatten(chunk.pairs(params, chunk.tiles[t]))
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
    if len(chunk.tiles) == 1:
        own, summed, common = step(first)
        return own[None], summed, common

    def advance(t: Array, state: tuple) -> tuple:
        own, summed, common = step(t)
        return state[0].at[t].set(own), jax.tree.map(jnp.add, state[1], summed), common

    own, summed, common = jax.tree.map(jnp.zeros_like, jax.eval_shape(step, first))
    stacked = jnp.zeros((len(chunk.tiles), *own.shape))
    return jax.lax.fori_loop(first, chunk.filled, advance, (stacked, summed, common))


def _rows_of_tile(chunk: PairChunk, t: Array, values: Array) -> Array:
    size = chunk.tiles.shape[-1]
    return jax.lax.dynamic_slice_in_dim(values, t * size, size)


def fields_and_gradient(
    chunk: PairChunk, x: Float[Array, " p"], slopes: Float[Array, "capacity width"]
) -> Mapped:
    """The fields, and the loss's gradient if `slopes` are the log-likelihood's in those fields.

    It is called once for each of the two, which saves compiling the map twice. `slopes` may have
    spare columns, because only this function can tell how many fields there are.
    """

    def step(t: Array) -> tuple:
        own = _rows_of_tile(chunk, t, slopes)
        found = _on_tile(chunk, t, x, lambda f: own.take(np.arange(f.shape[1]), 1, mode="clip"))[0]
        return found.fields, (found.penalty, found.gradient), found.pair_type

    stacked, summed, pair_type = _over_tiles(chunk, step)
    fields = jax.lax.collapse(stacked, 0, 2)
    return Mapped(jnp.pad(fields, ((0, chunk.capacity - len(fields)), (0, 0))), pair_type, *summed)


@jax.custom_jvp
def _linear_slopes(gradient: Array, hessian: Array, fields: Array) -> Array:
    """`gradient`, which moves with the fields as `hessian` says."""
    return gradient


_linear_slopes.defjvps(None, None, lambda move, _, __, hessian, ___: (hessian * move[:, None]).sum(2))


def second_derivatives(
    chunk: PairChunk,
    x: Float[Array, " p"],
    gradient: Float[Array, "capacity k"],
    hessian: Float[Array, "capacity k k"],
) -> Curved:
    """From each pair's derivatives of the log-likelihood in its own fields."""

    def step(t: Array) -> tuple:
        own = (_rows_of_tile(chunk, t, values) for values in (gradient, hessian))
        slopes = functools.partial(_linear_slopes, *own)
        (here, params), (moved, by_x) = jacobian(lambda x: _on_tile(chunk, t, x, slopes), x)
        return moved.fields, (here.penalty, here.gradient, moved.gradient), (params, by_x)

    stacked, summed, common = _over_tiles(chunk, step)
    return Curved(*summed, stacked, *common)


class PairMap:
    """The two programs above, on one chunk."""

    def __init__(self, chunk: PairChunk) -> None:
        self._chunk, self.capacity = chunk, chunk.capacity
        self._origin = np.zeros(chunk.parameterisation.size)
        self._prepare(_USUAL_WIDTH)
        if self.n_fields > _USUAL_WIDTH:
            self._prepare(self.n_fields)

    def _prepare(self, width: int) -> None:
        self._slopes = padded_to(np.zeros((0, width)), self.capacity)
        program = executable(fields_and_gradient, self._chunk, self._origin, self._slopes)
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
        return self._mapped(x, self._slopes).fields

    def penalty_and_gradient(
        self, x: np.ndarray, slopes: Float[np.ndarray, "m k"]
    ) -> tuple[float, np.ndarray]:
        self._slopes[: len(slopes), : self.n_fields] = slopes
        found = self._mapped(x, self._slopes)
        return float(np.asarray(found.penalty)), np.asarray(found.gradient)

    def second_derivatives(self, x: np.ndarray, gradient: np.ndarray, hessian: np.ndarray) -> Curved:
        return on_host(self.curved(x, *self._derivatives(gradient, hessian)))

    def jacobian(self, x: np.ndarray) -> Float[np.ndarray, "pairs k p"]:
        """Of the fields, those of the padding included."""
        by_tile = self.second_derivatives(x, *self._no_derivatives()).jacobian
        return by_tile[: self._chunk.filled].transpose(0, 2, 3, 1).reshape(-1, self.n_fields, len(x))
