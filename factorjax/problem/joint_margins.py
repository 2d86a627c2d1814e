"""GEV margins that are fitted together with the dependence."""

from collections.abc import Collection
from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from factorjax._types import Leaf
from factorjax.errors import InputError
from factorjax.likelihoods.cells import cells
from factorjax.likelihoods.tiling import Tiles
from factorjax.margins import extreme_value as ev
from factorjax.margins.base import AbstractMargins
from factorjax.margins.formulas import NAMES
from factorjax.margins.gev import GevMargins, Surfaces
from factorjax.models.parameters import Parameter, Params, Values
from factorjax.models.priors import StandardisedPrior
from factorjax.models.transforms import AbstractTransform, linear
from factorjax.problem.options import Options

#: The default priors' standard deviations: in units of the GEV scale, and of 0.5 for the shape.
_PRIOR_SPREAD = {"location": 10.0, "scale": 10.0, "shape": 1.0}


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


def parameters(margins: AbstractMargins, taken: Collection[str]) -> dict[str, Parameter]:
    """The margins' coefficients. `taken` holds the names of the model's own parameters."""
    if both := set(taken) & set(NAMES):
        raise InputError(
            f"Joint margins have a parameter {min(both)!r}, and so does this model. Fit the "
            "margins first, or rename it."
        )
    return {
        name: Parameter(value.shape, prior=StandardisedPrior(_PRIOR_SPREAD[name]))
        for name, value in margins.params.items()
    }


def build(
    margins: AbstractMargins, tiles: Tiles, options: Options, fixed: Values
) -> tuple[JointMargins, list[AbstractTransform]]:
    """From the margins as fitted first. With the transforms of their coefficients."""
    assert isinstance(margins, GevMargins)
    order = options.likelihood_type.order
    seen = ~np.isnan(margins.values)
    indices, weights = np.asarray(tiles.index)[..., :order], np.asarray(tiles.weight)
    counts, full = np.zeros(seen.shape[::-1]), np.zeros(seen.shape[1])
    for index, weight in zip(indices, weights, strict=True):
        np.add.at(counts, index, (seen.T[index].all(1) * weight[:, None])[:, None])
        np.add.at(full, index, weight[:, None])
    # A value with no partner gives its own margin's density, once for each term it would be in.
    unpaired = (seen & (counts.T == 0)) * np.where(full > 0, full, 1.0) * options.unpaired_values
    spread = float(np.mean(margins.gev_parameters()[1]))
    units = (spread, 1 if margins.formulas.log_scale else spread, 0.5)
    transforms = [
        linear(
            name,
            fixed,
            design.matrix.reshape(-1, len(design.terms)) / unit,
            margins.params[name],
            design.terms,
        )
        for name, design, unit in zip(NAMES, margins.designs, units, strict=True)
    ]
    return JointMargins(
        margins.surfaces, counts.T, unpaired if unpaired.any() else None
    ), transforms
