"""A run of optimiser steps inside one compiled loop."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int

from factorjax._precision import standard_promotion
from factorjax.problem.objective import Objective, Place

_MEMORY = 15
_MOST_TRIALS = 22
LONGEST_STEP = 1.0


class Descent(NamedTuple):
    place: Place
    steps: Int[Array, ""]


class _State(NamedTuple):
    base: Place
    best: Place
    position: Array
    direction: Array
    memory: Any
    length: Array
    bracket: tuple[Array, Array]
    trials: Array
    steps: Array
    done: Array


def _pick(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def _visit(objective: Objective, x: Array) -> Place:
    value, gradient = jax.value_and_grad(objective.loss)(x)
    usable = jnp.isfinite(value) & jnp.isfinite(gradient).all()
    return Place(x, jnp.where(usable, value, jnp.inf), jnp.where(usable, gradient, 0))


def lbfgs(
    objective: Objective,
    start: Place,
    axes: Float[Array, "p p"],
    steps: Array,
    tolerance: Array,
    noise: Array,
) -> Descent:
    """optax's L-BFGS in the coordinates `axes`, until the predicted gain is under `tolerance`.

    The line search brackets the weak Wolfe conditions (Lewis and Overton, 2013), which copes with
    kinks. Each pass of the loop evaluates the loss exactly once, so the graph holds one copy of the
    kernel, and batched fits do not wait for one another's line searches. If the start's loss is
    infinite, the first pass evaluates it.
    """
    method = optax.scale_by_lbfgs(_MEMORY, scale_init_precond=False)
    origin = jnp.zeros_like(start.x)
    blank = method.init(origin)

    def advance(s: _State) -> _State:
        fresh = jnp.isinf(s.base.loss)
        move = axes @ s.direction
        known = (s.steps == 0) & (s.trials < 0)
        here = jax.lax.cond(
            known, lambda: s.base, lambda: _visit(objective, s.base.x + s.length * move)
        )
        slope, longest = s.base.gradient @ move, LONGEST_STEP / jnp.abs(move).max()
        lower = here.loss <= s.base.loss + 1e-4 * s.length * slope + noise
        flatter = (here.gradient @ move >= 0.9 * slope) | (s.length >= longest)
        accept = known | fresh | (lower & flatter)
        best = _pick(
            (here.loss < s.best.loss) | (accept & (here.loss <= s.best.loss + noise)), here, s.best
        )
        count = s.steps + jnp.where(known, 0, 1)

        position, gradient = s.position + s.length * s.direction, here.gradient @ axes
        direction, memory = standard_promotion(method.update)(gradient, s.memory, position)
        # A step that met no positive curvature spoils the memory: start it again.
        direction, memory = _pick(
            direction @ gradient > 0, (-direction, memory), (-gradient, blank)
        )
        length = jnp.minimum(1, LONGEST_STEP / jnp.abs(axes @ direction).max())
        done = -0.5 * direction @ gradient <= tolerance
        bracket = (jnp.zeros(()), jnp.array(jnp.inf))
        moved = _State(
            here, best, position, direction, memory, length, bracket, 0 * count, count, done
        )

        low, high = _pick(lower, (s.length, s.bracket[1]), (s.bracket[0], s.length))
        length = jnp.where(
            jnp.isinf(high),
            jnp.minimum(3 * low, longest),
            low + (high - low) * jnp.where(low > 0, 0.5, 0.3),
        )
        trials = s.trials + 1
        stayed = s._replace(
            best=best,
            length=length,
            bracket=(low, high),
            trials=trials,
            steps=count,
            done=trials >= _MOST_TRIALS,
        )
        return _pick(accept, moved, stayed)

    zero, count = jnp.zeros(()), jnp.zeros((), int)
    trials = jnp.where(jnp.isinf(start.loss), count, -1)
    state = _State(
        start, start, origin, origin, blank, zero, (zero, zero), trials, count, jnp.array(False)
    )
    state = jax.lax.while_loop(lambda s: ~s.done & (s.steps < steps), advance, state)
    return Descent(state.best, state.steps)


@dataclass(frozen=True)
class Follow:
    """Any optax optimiser, in the unconstrained coordinates, on the loss divided by `terms`."""

    optimizer: optax.GradientTransformation

    def __call__(
        self,
        objective: Objective,
        x: Array,
        axes: Array,
        steps: Array,
        tolerance: Array,
        terms: Array,
    ) -> Descent:
        optimizer = optax.with_extra_args_support(self.optimizer)

        def advance(state: tuple) -> tuple:
            x, memory, best, count = state
            here = _visit(objective, x)
            mean = here.gradient / terms
            extras = {
                "value": here.loss / terms,
                "grad": mean,
                "value_fn": lambda x: objective.loss(x) / terms,
            }
            update, memory = standard_promotion(optimizer.update)(mean, memory, x, **extras)
            return x + update, memory, _pick(here.loss <= best.loss, here, best), count + 1

        def unfinished(state: tuple) -> Array:
            _, _, best, count = state
            return (count < steps) & (0.5 * jnp.sum((best.gradient @ axes) ** 2) > tolerance)

        best = Place(x, jnp.array(jnp.inf), jnp.full_like(x, 1e100))
        state = (x, optimizer.init(x), best, jnp.zeros((), int))
        return Descent(*jax.lax.while_loop(unfinished, advance, state)[2:])
