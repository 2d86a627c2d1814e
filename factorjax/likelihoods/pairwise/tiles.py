"""Pairs or triples cut into tiles that fit in cache, and the loop over tiles and devices."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Float, Int, PyTree

from factorjax._types import Leaf
from factorjax.engine.devices import platform_of
from factorjax.likelihoods.selection import MANY_PAIRS

# A CPU wants a tile's temporaries in its cache; an accelerator wants few, large launches.
_TERMS_ON_A_CPU = 2**13
_TERMS_ON_ACCELERATORS = 2**22
#: With so many tiles to a device, a few empty ones cost less than cutting them all would.
_TILES_A_DEVICE = 8


class Layout(NamedTuple):
    """The kind of device on which terms are computed, and their precision."""

    #: Whether the terms are computed in float32. Their sums never are.
    in_float32: bool = False
    platform: str | None = None

    @property
    def on_cpu(self) -> bool:
        return (self.platform or platform_of(None)) == "cpu"

    def terms_a_tile(self) -> int:
        return _TERMS_ON_A_CPU if self.on_cpu else _TERMS_ON_ACCELERATORS


class Tiles(eqx.Module):
    """The columns and weight of each pair or triple. Padding repeats one of them with weight 0."""

    index: Int[Leaf, "tiles size order"]
    weight: Float[Leaf, "tiles size"]
    layout: Layout = eqx.field(static=True)
    #: The devices that share them. Only `over` sets it, inside a program that is being traced.
    mesh: Mesh | None = eqx.field(static=True, default=None)

    @classmethod
    def cut(
        cls, index: Int[np.ndarray, "m order"], weight: np.ndarray, cost: int, layout: Layout
    ) -> "Tiles":
        """Cut pairs or triples into tiles. `cost` is the number of terms that each stands for."""
        tiles = -(-len(index) // max(1, layout.terms_a_tile() // cost))
        size = -(-len(index) // tiles)
        padding = tiles * size - len(index)
        kind = np.int16 if index.dtype == np.int16 else np.int32
        index = np.concatenate([index, index[:1].repeat(padding, 0)], dtype=kind)
        weight = np.concatenate([weight, np.zeros(padding, weight.dtype)])
        return cls(index.reshape(tiles, size, -1), weight.reshape(tiles, size), layout)

    def sides(self) -> tuple[Int[Leaf, "tiles size 1"], Int[Leaf, "tiles size 1"]]:
        """Return the first and the second variable of each pair."""
        return self.index[..., :1].astype(np.int32), self.index[..., 1:2].astype(np.int32)

    def used(self) -> tuple[Int[np.ndarray, "m order"], Float[np.ndarray, " m"]]:
        """Return the columns and weights where the weight is positive, copying only if need be."""
        index, weight = self.index.reshape(self.weight.size, -1), self.weight.ravel()
        first = slice(np.count_nonzero(weight))
        chosen = first if weight[first].all() else weight > 0
        return index[chosen], weight[chosen]

    def thinned(self, keep: int, cost: int) -> "Tiles | None":
        """Sample `keep` pairs with the same total weight, or return None if that saves little."""
        rng = np.random.default_rng(0)
        if self.weight.size < 5 * keep:
            return None
        index, weight = self.index.reshape(self.weight.size, -1), self.weight.ravel()
        if len(weight) > MANY_PAIRS:
            chosen = rng.choice(len(weight), keep, False)
        else:
            chosen = np.argsort(rng.random(len(weight)) + (weight == 0))[:keep]
        scaled = weight[chosen] * (weight.sum() / weight[chosen].sum())
        return Tiles.cut(index[chosen].astype(np.int32), scaled, cost, self.layout)

    def take(self, chosen: Int[Leaf, " m"], count: int) -> "Tiles":
        """Return the `chosen` pairs, in JAX. One beyond the first `count` has a weight of NaN."""
        tiles = -(-len(chosen) // self.weight.shape[1])
        places = jnp.resize(chosen, (tiles, -(-len(chosen) // tiles)))
        weight = jnp.ravel(self.weight)[:count].astype(float).at[places].get(mode="fill")
        used = jnp.arange(places.size).reshape(places.shape) < len(chosen)
        index = jnp.reshape(self.index, (self.weight.size, -1))[:count][places]
        return Tiles(index, jnp.where(used, weight, 0), self.layout)

    def with_float32(self, in_float32: bool) -> "Tiles":
        """Return the same pairs, with their terms computed in float32 or else in float64."""
        return Tiles(self.index, self.weight, self.layout._replace(in_float32=in_float32))

    def split(self, parts: int) -> "Tiles":
        """Return the same pairs, with each tile cut into `parts` smaller ones."""
        count, size = self.weight.shape
        padding = (0, 0), (0, -size % parts)
        index = jnp.pad(self.index, (*padding, (0, 0)), "edge")
        weight = jnp.pad(self.weight, padding).reshape(count * parts, -1)
        return Tiles(index.reshape(*weight.shape, -1), weight, self.layout)

    def over(self, mesh: Mesh) -> "Tiles":
        """Return the same pairs, in an equal number of tiles for each device of the mesh."""
        count = len(self.weight)
        few = count < _TILES_A_DEVICE * mesh.size
        cut = self.split(mesh.size // math.gcd(count, mesh.size)) if few else self
        padding = (0, -len(cut.weight) % mesh.size), (0, 0)
        index = jnp.pad(cut.index, (*padding, (0, 0)), "edge")
        return Tiles(index, jnp.pad(cut.weight, padding), self.layout, mesh)

    def in_rounds(self) -> "Tiles":
        """Add a leading axis to the tiles, each entry of which holds one tile for each device."""
        devices = self.mesh.size if self.mesh else 1
        return jax.tree.map(lambda v: jnp.reshape(v, (-1, devices, *v.shape[1:])), self)

    def scan(
        self, step: Callable[..., tuple[Any, Any]], zero: PyTree, shared: PyTree, tiled: PyTree
    ) -> tuple[PyTree, PyTree]:
        """Run `step(sums, shared, index, weight, tile)`, which returns new sums and an output."""

        def local(zero: PyTree, shared: PyTree, tiled: PyTree) -> tuple[PyTree, PyTree]:
            return lax.scan(lambda sums, tile: step(sums, shared, *tile), zero, tiled)

        weight = jnp.asarray(self.weight).astype(float)
        arguments = zero, shared, (jnp.asarray(self.index).astype(jnp.int32), weight, tiled)
        mesh = self.mesh
        if mesh is None:
            return local(*arguments)

        def sharded(*arguments: PyTree) -> tuple[PyTree, PyTree]:
            sums, outputs = local(*arguments)
            return lax.psum(sums, axis), lax.all_gather(outputs, axis, tiled=True)

        (axis,), replicated = mesh.axis_names, PartitionSpec()
        specs = (replicated, replicated, PartitionSpec(axis))
        run = jax.shard_map(
            sharded, mesh=mesh, in_specs=specs, out_specs=replicated, check_vma=False
        )
        return run(*arguments)
