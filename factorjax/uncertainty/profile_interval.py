"""`profile_interval`: one entry's profile-likelihood interval, found closely."""

import numpy as np

from factorjax._precision import in_float64
from factorjax.checks import tail_of
from factorjax.data import warn
from factorjax.errors import ConvergenceWarning, InputError
from factorjax.fitting.intervals.parameters import profiles, rough_note
from factorjax.fitting.result import Fit, solution_of
from factorjax.progress import clocked

_TOLERANCE = 0.003


@in_float64
@clocked("Following the profile")
def profile_interval(fit: Fit, parameter: str, level: float = 0.95) -> tuple[float, float]:
    """The interval of one of `fit.labels` in which the profile likelihood stays high.

    The deviance is rescaled by the ratio of the naive variance to the sandwich one (Geys,
    Molenberghs and Ryan, 1999). An end that the data never reach is the parameter's own limit.
    """
    solution, label = solution_of(fit), parameter.replace(" ", "")
    if label not in solution.labels:
        raise InputError(f"{parameter!r} is not one of {', '.join(solution.labels[:20])}.")
    solution.require_converged()
    chosen = np.array(solution.labels) == label
    if not solution.estimates.free[chosen].all():
        raise InputError(f"{label} is fixed, so it has no profile interval.")
    ((lower, upper),) = profiles(solution, chosen, tail_of(level), _TOLERANCE).values()
    if not (lower.settled and upper.settled):
        warn(rough_note([label]), ConvergenceWarning)
    return lower.value, upper.value
