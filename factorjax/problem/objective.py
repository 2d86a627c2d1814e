"""The log-likelihood of one data set as a function of its parameters, and programs on it."""

import dataclasses
from collections.abc import Callable
from typing import cast, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from factorjax._types import Leaf
from factorjax.laws.base import AbstractLaw
from factorjax.laws.pair import AbstractPair
from factorjax.likelihoods.base import AbstractLikelihood
from factorjax.likelihoods.tiling import Tiles
from factorjax.models.family import AbstractFamily, AbstractLocalFamily
from factorjax.models.parameters import Params
from factorjax.models.transforms import Parameterisation
from factorjax.optimise.loss import DIRECTIONS_AT_ONCE, jacobian
from factorjax.problem.joint_margins import JointMargins

#: With more pairs than this, each tile computes its own pairs' fields, and keeps none.
_MOST_PAIRS_AT_ONCE = 2**17
#: Fewer directions at once than this cost more in repeated work than smaller tiles do.
_FEW_DIRECTIONS = 8


@final
class _OwnPairs(eqx.Module):
    """Stands for a law, before a likelihood that asks it for just these pairs."""

    found: AbstractPair

    def pairs(self, i: Array, j: Array) -> AbstractPair:
        return self.found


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

    def law(self, params: Params) -> AbstractLaw:
        """So much of it as the likelihood reads."""
        tiles = self.likelihood.pair_tiles
        if tiles is None:
            return self.family.law(params)
        return cast(AbstractLaw, _OwnPairs(self.family.pairs_at(params, *tiles.sides())))

    def _standardised(self, params: Params) -> tuple[Array, Array]:
        """With what joint margins add to each row's log-likelihood."""
        if self.joint is None:
            return self.data, jnp.zeros(len(self.data))
        a, extra = self.joint.standardise(params, self.data)
        return a, extra.sum(1)

    def _over_pairs(self, params: Params, function: Callable[..., Array]) -> Array:
        """`function(likelihood, law)`, which is a sum over the likelihood's terms."""
        likelihood, tiles = self.likelihood, self.likelihood.pair_tiles
        many = tiles is not None and tiles.weight.size > _MOST_PAIRS_AT_ONCE
        local = isinstance(self.family, AbstractLocalFamily)
        if not (tiles and many and local and likelihood.with_pair_tiles(tiles)):
            return function(likelihood, self.law(params))

        @jax.checkpoint
        def of_round(some: Tiles) -> Array:
            part = cast(AbstractLikelihood, likelihood.with_pair_tiles(some))
            return function(part, dataclasses.replace(self, likelihood=part).law(params))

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

    def constrain(self, x: Float[Array, " p"]) -> Params:
        return self.parameterisation.constrain(x)

    def loss(self, x: Float[Array, " p"]) -> Float[Array, ""]:
        """Minus the log-likelihood at an unconstrained point."""
        params = self.constrain(x)
        return self.parameterisation.penalty(params) - self.loglik(params)


def total_and_rows(objective: Objective, params: Params) -> tuple[Array, Float[Array, " n"]]:
    """The total also holds the rows that a likelihood counts but the data do not list."""
    return objective.loglik(params), objective.rows(params)


def scores(objective: Objective, x: Float[Array, " p"]) -> Float[Array, "p n"]:
    """The gradient of each row's log-likelihood."""
    return jacobian(lambda x: objective.rows(objective.constrain(x)), x, objective.directions)[1]


def cross_derivatives(objective: Objective, x: Float[Array, " p"]) -> Float[Array, "p n d"]:
    """The derivative of the score in each standardised value."""

    def by_data(x: Array) -> Array:
        params = objective.constrain(x)
        return jax.grad(lambda a: dataclasses.replace(objective, data=a).loglik(params))(
            objective.data
        )

    return jacobian(by_data, x, objective.directions)[1]


def scores_and_cross_derivatives(
    objective: Objective, x: Float[Array, " p"]
) -> tuple[Array, Array]:
    return scores(objective, x), cross_derivatives(objective, x)


def replicate_scores(
    objective: Objective, x: Float[Array, " p"], data: Float[Array, "b n d"]
) -> Float[Array, "b p"]:
    """The gradient of the log-likelihood of each of several data sets."""

    def score(a: Array) -> Array:
        other = dataclasses.replace(objective, data=a)
        return jax.grad(lambda x: other.loglik(other.constrain(x)))(x)

    return jax.lax.map(score, data)


def information(objective: Objective, x: Float[Array, " p"]) -> Float[Array, "p p"]:
    """The loss's Hessian, if the law were linear in x: the Gauss–Newton matrix.

    Away from the maximum this, and not the Hessian, says how well the data determine x.
    """

    def inputs(x: Array) -> tuple[AbstractLaw, Params]:
        params = objective.constrain(x)
        return objective.law(params), params

    def loss(move: Array) -> Array:
        here, change = jax.jvp(inputs, (x,), (move,))
        law, params = jax.tree.map(
            lambda v, c: v + c if eqx.is_inexact_array(v) else v, here, change
        )
        return objective.parameterisation.penalty(params) - objective.under(law, params)

    return jacobian(jax.grad(loss), jnp.zeros_like(x), objective.directions)[1]


def joint_survival(
    objective: Objective, params: Params, pairs: Int[Array, "m 2"], a: Float[Array, " k"]
) -> Float[Array, "k m"]:
    """The chance that both variables of each pair pass each level z = exp(−a)."""
    pair = objective.family.pairs_at(params, pairs[:, 0], pairs[:, 1])
    levels = jnp.broadcast_to(a[:, None], (len(a), len(pairs)))
    return pair.joint_survival(levels, levels)
