"""What the optimiser needs from a loss, and the programs that evaluate one."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

DIRECTIONS_AT_ONCE = 64


class Loss(Protocol):
    """A PyTree that holds its data as leaves, so that one compiled program serves any data."""

    @property
    def directions(self) -> int:
        """In how many directions derivatives are taken at once."""

    def loss(self, x: Float[Array, " p"]) -> Float[Array, ""]:
        """What to minimise: a negative log-likelihood, in coordinates with no constraints."""

    def constrain(self, x: Float[Array, " p"]) -> dict[str, Array]:
        """The parameters by name at these coordinates."""


class Iterate(NamedTuple):
    """A point, with the loss and its gradient there."""

    x: Any
    loss: Any
    gradient: Any


def jacobian(
    function: Callable, x: Float[Array, " p"], at_once: int = DIRECTIONS_AT_ONCE
) -> tuple[Any, Any]:
    """The value, and derivatives on a leading axis, in forward mode and bounded memory."""

    def along(directions: Array) -> tuple[Any, Any]:
        return jax.vmap(lambda v: jax.jvp(function, (x,), (v,)), out_axes=(None, 0))(directions)

    groups = -(-len(x) // at_once)
    if groups <= 1:
        return along(jnp.eye(len(x)))
    size = -(-len(x) // groups)
    values, slopes = jax.lax.map(along, jnp.eye(groups * size, len(x)).reshape(groups, size, -1))
    flat = jax.tree.map(lambda s: s.reshape(-1, *s.shape[2:])[: len(x)], slopes)
    return jax.tree.map(lambda v: v[0], values), flat


def value(objective: Loss, x: Float[Array, " p"]) -> Float[Array, ""]:
    return objective.loss(x)


def evaluate(objective: Loss, x: Float[Array, " p"]) -> Iterate:
    """Where anything is not finite, the loss is infinite and the gradient 0."""
    loss, gradient = jax.value_and_grad(objective.loss)(x)
    usable = jnp.isfinite(loss) & jnp.isfinite(gradient).all()
    return Iterate(x, jnp.where(usable, loss, jnp.inf), jnp.where(usable, gradient, 0))


def curvature(objective: Loss, x: Float[Array, " p"]) -> tuple[Iterate, Array, dict, dict]:
    """The iterate, the loss's Hessian, and the named parameters with their derivatives."""
    both = jax.value_and_grad(objective.loss)
    (loss, gradient), (_, hessian) = jacobian(both, x, objective.directions)
    return Iterate(x, loss, gradient), (hessian + hessian.T) / 2, *jacobian(objective.constrain, x)
