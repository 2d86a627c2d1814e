"""Pairs or triples cut into tiles that fit in cache, and the loop over tiles and devices."""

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

# A CPU wants a tile's temporaries in its cache; an accelerator wants few, large launches.
_TERMS_A_TILE = {"cpu": 2**13}
_TERMS_ON_ACCELERATORS = 2**22


class Layout(NamedTuple):
    """Where, and in what precision, the terms of a likelihood are computed."""

    mesh: Mesh | None = None
    #: Whether the terms are computed in float32. Their sums never are.
    in_float32: bool = False
    platform: str | None = None

    def terms_a_tile(self) -> int:
        return _TERMS_A_TILE.get(self.platform or jax.default_backend(), _TERMS_ON_ACCELERATORS)


class Tiles(eqx.Module):
    """The columns and weight of each pair or triple. Padding repeats one of them with weight 0."""

    index: Int[Leaf, "tiles size order"]
    weight: Float[Leaf, "tiles size"]
    layout: Layout = eqx.field(static=True)

    @classmethod
    def cut(
        cls, index: Int[np.ndarray, "m order"], weight: np.ndarray, cost: int, layout: Layout
    ) -> "Tiles":
        """`cost` is the number of terms that one pair or triple stands for."""
        devices = layout.mesh.size if layout.mesh else 1
        tiles = -(-len(index) // (max(1, layout.terms_a_tile() // cost) * devices)) * devices
        size = -(-len(index) // tiles)
        padding = tiles * size - len(index)
        index = np.concatenate([index, index[:1].repeat(padding, 0)]).astype(np.int32)
        weight = np.concatenate([weight, np.zeros(padding)])
        return cls(index.reshape(tiles, size, -1), weight.reshape(tiles, size), layout)

    def scan(
        self, step: Callable[..., tuple[Any, Any]], zero: PyTree, shared: PyTree, tiled: PyTree
    ) -> tuple[PyTree, PyTree]:
        """Run `step(sums, shared, index, weight, tile)`, which returns new sums and an output."""

        def local(zero: PyTree, shared: PyTree, tiled: PyTree) -> tuple[PyTree, PyTree]:
            return lax.scan(lambda sums, tile: step(sums, shared, *tile), zero, tiled)

        arguments = zero, shared, (jnp.asarray(self.index), jnp.asarray(self.weight), tiled)
        mesh = self.layout.mesh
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
