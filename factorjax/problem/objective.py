"""The log-likelihood of one data set as a function of its parameters, and its derivatives."""

from collections.abc import Callable
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from factorjax._types import Leaf
from factorjax.likelihoods.base import AbstractLikelihood
from factorjax.models.family import AbstractFamily
from factorjax.models.transforms import Parameterisation, Params
from factorjax.problem.joint_margins import JointMargins

_DIRECTIONS_AT_ONCE = 64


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

    def _evaluate(self, params: Params, by_row: bool) -> Array:
        function = self.likelihood.rows if by_row else self.likelihood.total
        if self.joint is None:
            return function(self.family.law(params), self.data)
        a, extra = self.joint.standardise(params, self.data)
        return function(self.family.law(params), a) + extra.sum(1 if by_row else None)

    def loglik(self, params: Params) -> Float[Array, ""]:
        """At parameters by name. Pair weights have been divided by their mean."""
        return self._evaluate(params, False)

    def rows(self, params: Params) -> Float[Array, " n"]:
        return self._evaluate(params, True)

    def loss(self, x: Float[Array, " p"]) -> Float[Array, ""]:
        """Minus the log-likelihood at an unconstrained point."""
        params = self.parameterisation.constrain(x)
        return self.parameterisation.penalty(params) - self.loglik(params)


class Place(NamedTuple):
    """An unconstrained point, with the loss and its gradient there."""

    x: Any
    loss: Any
    gradient: Any


def _jacobian(function: Callable, x: Float[Array, " p"]) -> tuple[Any, Any]:
    """The value, and derivatives on a leading axis, in forward mode and bounded memory."""

    def along(directions: Array) -> tuple[Any, Any]:
        return jax.vmap(lambda v: jax.jvp(function, (x,), (v,)), out_axes=(None, 0))(directions)

    groups = -(-len(x) // _DIRECTIONS_AT_ONCE)
    if groups <= 1:
        return along(jnp.eye(len(x)))
    size = -(-len(x) // groups)
    values, slopes = jax.lax.map(along, jnp.eye(groups * size, len(x)).reshape(groups, size, -1))
    flat = jax.tree.map(lambda s: s.reshape(-1, *s.shape[2:])[: len(x)], slopes)
    return jax.tree.map(lambda v: v[0], values), flat


def loss(objective: Objective, x: Float[Array, " p"]) -> Float[Array, ""]:
    return objective.loss(x)


def curvature(objective: Objective, x: Float[Array, " p"]) -> tuple[Place, Array, Params, Params]:
    """The place, the loss's Hessian, and the named parameters with their derivatives."""
    (value, gradient), (_, hessian) = _jacobian(jax.value_and_grad(objective.loss), x)
    named = _jacobian(objective.parameterisation.constrain, x)
    return Place(x, value, gradient), (hessian + hessian.T) / 2, *named


def scores(objective: Objective, x: Float[Array, " p"]) -> Float[Array, "p n"]:
    return _jacobian(lambda x: objective.rows(objective.parameterisation.constrain(x)), x)[1]


def cross_derivatives(objective: Objective, x: Float[Array, " p"]) -> Float[Array, "p n d"]:
    """The derivative of the score in each standardised value."""

    def by_data(x: Array) -> Array:
        law = objective.family.law(objective.parameterisation.constrain(x))
        return jax.grad(lambda a: objective.likelihood.total(law, a))(objective.data)

    return _jacobian(by_data, x)[1]


def tail_dependence(
    objective: Objective, x: Float[Array, " p"], pairs: Int[Array, "m 2"]
) -> Float[Array, " m"]:
    """The law's χ for these pairs."""
    law, zero = objective.family.law(objective.parameterisation.constrain(x)), jnp.zeros(len(pairs))
    return 2 - law._pairs(pairs[:, 0], pairs[:, 1]).stdf(zero, zero)
