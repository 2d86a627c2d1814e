"""The log-likelihood of one data set as a function of its parameters, and programs on it."""

import dataclasses
from collections.abc import Callable
from typing import cast, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from factorjax._types import Leaf
from factorjax.engine.derivatives import DIRECTIONS_AT_ONCE
from factorjax.laws.base import AbstractLaw
from factorjax.likelihoods.base import AbstractLikelihood
from factorjax.likelihoods.joint import JointMargins
from factorjax.likelihoods.pairwise.fields import as_law, fields_of
from factorjax.likelihoods.pairwise.tiles import Tiles
from factorjax.models.family import AbstractFamily, AbstractLocalFamily
from factorjax.models.parameters import Params
from factorjax.models.transforms import Parameterisation

#: With more pairs than this, each tile computes its own pairs' fields, and keeps none.
_MOST_PAIRS_AT_ONCE = 2**17
#: Fewer directions at once than this cost more in repeated work than smaller tiles do.
_FEW_DIRECTIONS = 8


@final
class Objective(eqx.Module):
    """Data are leaves, so a program compiled for one data set serves all of its shape."""

    family: AbstractFamily
    parameterisation: Parameterisation
    likelihood: AbstractLikelihood
    #: Standardised data, or with `joint` margins the data on their own scale. Rounded or censored
    #: maxima take twice the columns, for the two ends of each value's cell.
    data: Float[Leaf, "n d"]
    joint: JointMargins | None
    #: In how many directions derivatives are taken at once.
    directions: int = eqx.field(static=True, default=DIRECTIONS_AT_ONCE)

    def inputs(self, params: Params) -> AbstractLaw:
        """Build the law, for only the pairs that the likelihood uses."""
        tiles = self.likelihood.pair_tiles
        if tiles is None:
            return self.family.law(params)
        return as_law(fields_of(self.family, params, tiles))

    def _standardised(self, params: Params) -> tuple[Array, Array]:
        """With what joint margins add to each row's log-likelihood."""
        if self.joint is None:
            return self.data, jnp.zeros(())
        a, extra = self.joint.standardise(params, self.data)
        return a, extra.sum(1)

    def _over_pairs(self, params: Params, function: Callable[..., Array]) -> Array:
        """`function(likelihood, law)`, which is a sum over the likelihood's terms."""
        likelihood, tiles = self.likelihood, self.likelihood.pair_tiles
        many = tiles is not None and tiles.weight.size > _MOST_PAIRS_AT_ONCE
        local = isinstance(self.family, AbstractLocalFamily)
        if not (tiles and many and local and likelihood.with_pair_tiles(tiles)):
            return function(likelihood, self.inputs(params))

        @jax.checkpoint
        def of_round(some: Tiles) -> Array:
            part = cast(AbstractLikelihood, likelihood.with_pair_tiles(some))
            return function(part, dataclasses.replace(self, likelihood=part).inputs(params))

        return jax.lax.map(of_round, tiles.in_rounds()).sum(0)

    def loglik(self, params: Params) -> Float[Array, ""]:
        """At parameters by name. Pair weights have been divided by their mean."""
        a, extra = self._standardised(params)
        return self._over_pairs(params, lambda terms, law: terms.total(law, a)) + extra.sum()

    def rows(self, params: Params) -> Float[Array, " n"]:
        a, extra = self._standardised(params)
        return self._over_pairs(params, lambda terms, law: terms.rows(law, a)) + extra

    def under(self, law: AbstractLaw, params: Params) -> Float[Array, ""]:
        """The log-likelihood of what `law` gives. Only joint margins read `params`."""
        a, extra = self._standardised(params)
        return self.likelihood.total(law, a) + extra.sum()

    def on_tiles(self, tiles: Tiles | None) -> "Objective":
        """The same objective, summed over these pairs or triples."""
        return dataclasses.replace(self, likelihood=self.likelihood.updated(tiles=tiles))

    def halved(self, times: int) -> "Objective":
        """The same function, whose temporaries are halved about so many times, if they can be."""
        tiles: Tiles | None = getattr(self.likelihood, "tiles", None)
        size, parts = 1 if tiles is None else tiles.weight.shape[1], 1
        directions = max(min(self.directions, self.parameterisation.size), 1)
        for turn in range(times):
            if parts >= size or (turn % 2 and directions > _FEW_DIRECTIONS):
                directions = -(-directions // 2)
            else:
                parts = min(2 * parts, size)
        smaller = self.on_tiles(tiles and tiles.split(parts))
        return dataclasses.replace(smaller, directions=directions)

    def loss(self, params: Params) -> Float[Array, ""]:
        """Return what a fit minimises."""
        return self.parameterisation.penalty(params) - self.loglik(params)
