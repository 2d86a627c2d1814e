"""Margins that are fitted together with the dependence."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from factorjax._types import Leaf
from factorjax.likelihoods.cells import cells
from factorjax.margins import extreme_value as ev
from factorjax.margins.gev import Surfaces
from factorjax.models.parameters import Params


@final
class JointMargins(eqx.Module):
    surfaces: Surfaces
    #: The total weight of the terms that read each value.
    counts: Float[Leaf, "n d"]
    #: For a value that no term reads, the weight of its own margin. None if there is none.
    unpaired: Float[Leaf, "n d"] | None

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
        if self.unpaired is not None:
            alone, usable = self.unpaired > 0, jnp.isfinite(jacobian)
            own = ev.log_density(jnp.where(alone & usable, upper, jnp.nan), *gev, True, lower)
            extra += self.unpaired * jnp.where(alone & ~usable, -jnp.inf, own)
        return a, extra
