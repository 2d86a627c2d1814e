"""A run of L-BFGS steps inside one compiled loop."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int

from factorjax._precision import standard_promotion
from factorjax.optimise.loss import Iterate, Loss, evaluate, select

_MEMORY = 15
_MOST_TRIALS = 22
LONGEST_STEP = 1.0


class Descent(NamedTuple):
    """The best point of a run, and how many evaluations the run took."""

    iterate: Iterate
    steps: Int[Array, ""]


class _State(NamedTuple):
    #: Where the current line search began, and the lowest point so far.
    base: Iterate
    best: Iterate
    #: The base and the search direction, in the coordinates `axes`.
    position: Array
    direction: Array
    memory: Any
    #: The step length to try next, and the lengths known to be too short and too long.
    length: Array
    bracket: tuple[Array, Array]
    #: Failed trials in this line search; −1 at a start whose loss is already known.
    trials: Array
    steps: Array
    done: Array


def lbfgs(
    objective: Loss,
    start: Iterate,
    axes: Float[Array, "p p"],
    steps: Array,
    tolerance: Array,
    noise: Array,
) -> Descent:
    """optax's L-BFGS in the coordinates `axes`, until the predicted gain is under `tolerance`.

    The line search brackets the weak Wolfe conditions (Lewis and Overton, 2013), which copes with
    kinks. It lets the loss rise by its rounding error, `noise`.

    Each pass of the loop evaluates the loss exactly once, so the graph holds one copy of the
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
            known, lambda: s.base, lambda: evaluate(objective, s.base.x + s.length * move)
        )
        slope, longest = s.base.gradient @ move, LONGEST_STEP / jnp.abs(move).max()
        lower = here.loss <= s.base.loss + 1e-4 * s.length * slope + noise
        flatter = (here.gradient @ move >= 0.9 * slope) | (s.length >= longest)
        accept = known | fresh | (lower & flatter)
        best = select(
            (here.loss < s.best.loss) | (accept & (here.loss <= s.best.loss + noise)), here, s.best
        )
        count = s.steps + jnp.where(known, 0, 1)

        position, gradient = s.position + s.length * s.direction, here.gradient @ axes
        direction, memory = standard_promotion(method.update)(gradient, s.memory, position)
        # If the proposed direction is not downhill, forget the history and follow the gradient.
        direction, memory = select(
            direction @ gradient > 0, (-direction, memory), (-gradient, blank)
        )
        length = jnp.minimum(1, LONGEST_STEP / jnp.abs(axes @ direction).max())
        done = -0.5 * direction @ gradient <= tolerance
        bracket = (jnp.zeros(()), jnp.array(jnp.inf))
        moved = _State(
            here, best, position, direction, memory, length, bracket, 0 * count, count, done
        )

        low, high = select(lower, (s.length, s.bracket[1]), (s.bracket[0], s.length))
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
        return select(accept, moved, stayed)

    zero, count = jnp.zeros(()), jnp.zeros((), int)
    trials = jnp.where(jnp.isinf(start.loss), count, -1)
    state = _State(
        start, start, origin, origin, blank, zero, (zero, zero), trials, count, jnp.array(False)
    )
    state = jax.lax.while_loop(lambda s: ~s.done & (s.steps < steps), advance, state)
    return Descent(state.best, state.steps)
