"""The log-likelihood of one data set as a function of its parameters, and programs on it."""

import dataclasses
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from factorjax._types import Leaf
from factorjax.laws.base import AbstractLaw
from factorjax.likelihoods.base import AbstractLikelihood
from factorjax.models.family import AbstractFamily
from factorjax.models.parameters import Params
from factorjax.models.transforms import Parameterisation
from factorjax.optimise.loss import jacobian
from factorjax.problem.joint_margins import JointMargins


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

    def under(self, law: AbstractLaw, params: Params, by_row: bool = False) -> Array:
        """The log-likelihood of this law. Only joint margins read `params`."""
        function = self.likelihood.rows if by_row else self.likelihood.total
        if self.joint is None:
            return function(law, self.data)
        a, extra = self.joint.standardise(params, self.data)
        return function(law, a) + extra.sum(1 if by_row else None)

    def loglik(self, params: Params) -> Float[Array, ""]:
        """At parameters by name. Pair weights have been divided by their mean."""
        return self.under(self.family.law(params), params)

    def rows(self, params: Params) -> Float[Array, " n"]:
        return self.under(self.family.law(params), params, by_row=True)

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
    return jacobian(lambda x: objective.rows(objective.constrain(x)), x)[1]


def cross_derivatives(objective: Objective, x: Float[Array, " p"]) -> Float[Array, "p n d"]:
    """The derivative of the score in each standardised value."""

    def by_data(x: Array) -> Array:
        law = objective.family.law(objective.constrain(x))
        return jax.grad(lambda a: objective.likelihood.total(law, a))(objective.data)

    return jacobian(by_data, x)[1]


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
        return objective.family.law(params), params

    def loss(move: Array) -> Array:
        here, change = jax.jvp(inputs, (x,), (move,))
        law, params = jax.tree.map(
            lambda v, c: v + c if eqx.is_inexact_array(v) else v, here, change
        )
        return objective.parameterisation.penalty(params) - objective.under(law, params)

    return jacobian(jax.grad(loss), jnp.zeros_like(x))[1]


def joint_survival(
    objective: Objective, params: Params, pairs: Int[Array, "m 2"], a: Float[Array, " k"]
) -> Float[Array, "k m"]:
    """The chance that both variables of each pair pass each level z = exp(−a)."""
    pair = objective.family.law(params).pairs(pairs[:, 0], pairs[:, 1])
    levels = jnp.broadcast_to(a[:, None], (len(a), len(pairs)))
    return pair.joint_survival(levels, levels)
