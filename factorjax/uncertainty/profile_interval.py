"""Profile-likelihood intervals, adjusted for a composite likelihood."""

import warnings
from statistics import NormalDist
from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from factorjax._precision import in_float64
from factorjax._types import Leaf
from factorjax.checks import check_fraction
from factorjax.engine import tasks
from factorjax.errors import ConvergenceWarning, InputError
from factorjax.fitting.result import Fit, solution_of
from factorjax.models.entries import Entry, entries, flatten
from factorjax.optimise.search import Search
from factorjax.problem.objective import Objective

_STIFFNESS = 30
_MOST_STEPS = 40


@final
class _Penalised(eqx.Module):
    """The loss plus a quadratic penalty on one entry's distance from a target.

    At its minimum, the other parameters are at their best for that value of the entry: a point of
    the profile. Unlike fixing, this works for entries of a constrained matrix too.
    """

    objective: Objective
    entry: Entry = eqx.field(static=True)
    logarithmic: bool = eqx.field(static=True)
    target: Float[Leaf, ""]
    stiffness: Float[Leaf, ""]

    def constrain(self, x: Float[Array, " p"]) -> dict[str, Array]:
        return self.objective.constrain(x)

    def loss(self, x: Float[Array, " p"]) -> Float[Array, ""]:
        value = self.constrain(x)[self.entry.name][self.entry.place]
        stretch = (jnp.log(value) if self.logarithmic else value) - self.target
        return self.objective.loss(x) + self.stiffness * stretch**2 / 2


@in_float64
def profile_interval(fit: Fit, parameter: str, level: float = 0.95) -> tuple[float, float]:
    """The interval of one of `fit.labels` in which the profile likelihood stays high.

    The deviance is rescaled by the ratio of the naive variance to the sandwich one (Geys,
    Molenberghs and Ryan, 1999). An end that the data never reach is the parameter's own limit.
    """
    solution = solution_of(fit)
    label, parameters = parameter.replace(" ", ""), solution.parameters
    if label not in solution.labels:
        raise InputError(f"{parameter!r} is not one of {', '.join(solution.labels[:20])}.")
    k, sandwich = solution.labels.index(label), solution.sandwich()
    entry = entries(parameters)[k]
    slope = flatten(parameters, sandwich.optimum.jacobian)[:, k]
    low, high = parameters[entry.name].low, parameters[entry.name].high
    if not solution.estimates.free[k] or (
        solution.options.stderr and np.isnan(fit.covariance[k, k])
    ):
        raise InputError(
            f"{label} is fixed, on an edge or unidentified, so it has no profile interval."
        )
    logarithmic, estimate = low == 0, flatten(parameters, solution.estimates.params)[k]
    forward, back = (np.log, np.exp) if logarithmic else (float, float)
    slope = slope / estimate if logarithmic else slope
    naive, error = (
        slope @ sandwich.inverse_hessian @ slope,
        np.linalg.norm(sandwich.influence @ slope),
    )
    cut, centre = NormalDist().inv_cdf((1 + check_fraction("level", level)) / 2), forward(estimate)

    def point(target: float, x: np.ndarray) -> tuple[float, float, np.ndarray]:
        """The entry's value near `target`, the root of the adjusted deviance there, and the x."""
        penalty = np.array(target), np.array(_STIFFNESS / naive)
        penalised = _Penalised(solution.problem.objective, entry, logarithmic, *penalty)
        found = tasks.run(
            Search(penalised, solution.options.max_steps, 1e-5 * error**2 / naive).minimise(x)
        )
        if found.failure:
            warnings.warn(
                f"A point of the profile did not converge: {found.failure}.",
                ConvergenceWarning,
                stacklevel=5,
            )
        value = forward(found.params[entry.name][entry.place])
        drop = (
            found.iterate.loss
            - penalty[1] * (value - target) ** 2 / 2
            - sandwich.optimum.iterate.loss
        )
        return value, np.sqrt(2 * max(drop, 0) * naive) / error, found.iterate.x

    def end(side: int, limit: float) -> float:
        inner, outer, x, step = (centre, 0.0), None, sandwich.optimum.iterate.x, side * error
        for _ in range(_MOST_STEPS):
            if outer is None:
                target, step = inner[0] + step, 1.5 * step
            else:
                target = inner[0] + (outer[0] - inner[0]) * (cut - inner[1]) / (outer[1] - inner[1])
            # The likelihood pulls the entry back from the penalty's target, so aim that far past.
            pull = (
                0
                if outer is None
                else (outer[2] - outer[0]) * (target - centre) / (outer[0] - centre)
            )
            value, root, moved = point(target + pull, x)
            if abs(root - cut) < 2e-3:
                return float(back(value))
            if root > cut:
                outer = value, root, target + pull
            elif outer is None and (
                abs(value - target) > 0.5 * abs(target - inner[0])
                or abs(value - centre) > 200 * error
                or (logarithmic and abs(value - centre) > 9)
            ):
                return limit
            else:
                inner, x = (value, root), moved
        warnings.warn(
            f"The profile of {label} is irregular, so its interval is rough.",
            ConvergenceWarning,
            stacklevel=4,
        )
        return float(back(value))

    return end(-1, float(low)), end(1, float(high))
