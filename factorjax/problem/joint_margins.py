"""GEV margins that are fitted together with the dependence."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from factorjax._types import Leaf
from factorjax.likelihoods.cells import cells
from factorjax.likelihoods.tiling import Tiles
from factorjax.margins import extreme_value as ev
from factorjax.margins.formulas import NAMES
from factorjax.margins.gev import Gev, Surfaces
from factorjax.models.transforms import AbstractBlock, Params, linear


@final
class JointMargins(eqx.Module):
    surfaces: Surfaces
    #: The total weight of the terms that read each value.
    counts: Float[Leaf, "n d"]
    #: For a value that no term reads, the weight of its own margin. None if there is none.
    lone: Float[Leaf, "n d"] | None

    def slack(self, params: Params, data: Float[Array, "n k"]) -> Float[Array, "3 n d"]:
        """Each must be positive: the distance to the end of the support, the scale, and 1 + shape,
        under which the density is unbounded."""
        (location, scale, shape), d = self.surfaces(params), self.counts.shape[1]
        ends = jnp.stack(jnp.split(data, data.shape[1] // d, 1))
        room = scale + shape * (jnp.where(jnp.isfinite(ends), ends, location) - location)
        return jnp.stack(jnp.broadcast_arrays(room.max(0), scale, 1 + shape))

    def standardise(self, params: Params, data: Float[Array, "n k"]) -> tuple[Array, Array]:
        """The likelihood's data, and what each value adds to the log-likelihood beside its terms.

        `data` holds the values, or with twice the columns the upper and lower ends of their cells.
        """
        gev, d = self.surfaces(params), self.counts.shape[1]
        upper, lower = data[:, :d], data[:, d:] if data.shape[1] > d else None
        a, jacobian = ev.standardise(upper, *gev)
        if lower is not None:
            top, bottom, inside = ev.standardise_cells(upper, lower, *gev)
            coarse = lower < upper
            a = cells(jnp, jnp.where(coarse, top, a), jnp.where(coarse, bottom, a))
            jacobian = jnp.where(coarse, jnp.where(inside, 0, -jnp.inf), jacobian)
        extra = jnp.where(self.counts > 0, jacobian, 0) * self.counts
        if self.lone is not None:
            alone, usable = self.lone > 0, jnp.isfinite(jacobian)
            own = ev.log_density(jnp.where(alone & usable, upper, jnp.nan), *gev, True, lower)
            extra += self.lone * jnp.where(alone & ~usable, -jnp.inf, own)
        return a, extra


def joint_margins(
    margins: Gev, tiles: Tiles, order: int, fixed: dict, lone_values: bool
) -> tuple[JointMargins, list[AbstractBlock]]:
    """For terms that each read `order` variables. With the blocks of the margins' coefficients."""
    seen = ~np.isnan(margins._values)
    indices, weights = np.asarray(tiles.index)[..., :order], np.asarray(tiles.weight)
    counts, full = np.zeros(seen.shape[::-1]), np.zeros(seen.shape[1])
    for index, weight in zip(indices, weights, strict=True):
        np.add.at(counts, index, (seen.T[index].all(1) * weight[:, None])[:, None])
        np.add.at(full, index, weight[:, None])
    # Each term gives the density of what it has observed, which here is this value alone.
    lone = (seen & (counts.T == 0)) * np.where(full > 0, full, 1.0) * lone_values
    spread = float(np.mean(margins._cells()[1]))
    units = (spread, 1 if margins._spec.log_scale else spread, 0.5)
    blocks = [
        linear(
            name,
            fixed,
            design.matrix.reshape(-1, len(design.terms)) / unit,
            margins.params[name],
            design.terms,
        )
        for name, design, unit in zip(NAMES, margins._designs, units, strict=True)
    ]
    return JointMargins(margins._surfaces, counts.T, lone if lone.any() else None), blocks
