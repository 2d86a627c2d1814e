"""GEV margins that are fitted together with the dependence."""

from collections.abc import Collection

import numpy as np

from factorjax.errors import InputError
from factorjax.likelihoods.joint import JointMargins
from factorjax.likelihoods.pairwise.tiles import Tiles
from factorjax.margins.base import AbstractMargins
from factorjax.margins.formulas import NAMES
from factorjax.margins.gev import GevMargins
from factorjax.models.parameters import Parameter, Values
from factorjax.models.priors import StandardisedPrior
from factorjax.models.transforms import AbstractTransform, linear
from factorjax.problem.options import Options

#: The default priors' standard deviations: in units of the GEV scale, and of 0.5 for the shape.
_PRIOR_SPREAD = {"location": 10.0, "scale": 10.0, "shape": 1.0}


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
