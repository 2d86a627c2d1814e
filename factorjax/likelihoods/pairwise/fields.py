"""Parameters, a pair and a row's covariates give the *fields*: the few numbers that decide that
pair's law in that row."""

from typing import cast, final

import equinox as eqx
from jaxtyping import Array

from factorjax.laws.base import AbstractLaw
from factorjax.laws.pair import AbstractPair
from factorjax.likelihoods.pairwise.tiles import Tiles
from factorjax.models.family import AbstractFamily
from factorjax.models.parameters import Params


@final
class _OwnPairs(eqx.Module):
    found: AbstractPair

    def pairs(self, i: Array, j: Array) -> AbstractPair:
        return self.found


def as_law(pairs: AbstractPair) -> AbstractLaw:
    """Return a stand-in for a law, for a likelihood that will ask it for just these pairs."""
    return cast(AbstractLaw, _OwnPairs(pairs))


def fields_of(family: AbstractFamily, params: Params, tiles: Tiles) -> AbstractPair:
    """Return the fields of these pairs, each of the shape [tiles, size, 1]."""
    return family.pairs_at(params, *tiles.sides())
