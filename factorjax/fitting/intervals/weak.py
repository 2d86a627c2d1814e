"""Profile intervals of a composite likelihood, for entries on ridges and on edges.

The deviance is rescaled by the *inflation*: the sandwich's standard error over the naive one
(Geys, Molenberghs and Ryan, 1999). On an edge the estimate has no scores to measure that by, so it
is measured at a point of the profile.
"""

import itertools
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from factorjax.evaluation.whole import WholeEvaluator
from factorjax.fitting.intervals.profile import End, Losses, Profile
from factorjax.fitting.intervals.reach import SIDES, student
from factorjax.fitting.sandwich import Sandwich, sandwich
from factorjax.fitting.solution import Solution
from factorjax.fitting.verdict import verdict
from factorjax.models.entries import entries

#: A nested model's gates are seen through rare misses. An estimate can fit those few rows so well
#: that their scores vanish, though each is counted in every pair of its site. So the gates' squared
#: inflation is at least this share of the times that a value is counted.
_LEAST_SHARE = 0.25


def _ratios(solution: Solution, parts: Sandwich) -> tuple[np.ndarray, np.ndarray]:
    """Return each entry's sandwich variance over its naive one, and the rows' influence on it."""
    slopes = solution.flatten(parts.optimum.jacobian)
    influence = (parts.influence - parts.influence.mean(0)) @ slopes
    with np.errstate(all="ignore"):
        naive = (parts.inverse_hessian @ slopes * slopes).sum(0)
        return (influence**2).sum(0) / naive, influence


def fits_its_misses(solution: Solution) -> bool:
    """Return whether the sandwich of some gate has shrunk below the floor that profiles keep."""
    if not (gates := _behind_cliffs(solution)).any():
        return False
    ratio = _ratios(solution, solution.sandwich().by_groups())[0]
    return bool((ratio[gates] < _LEAST_SHARE * solution.problem.times_counted).any())


def _cuts(solution: Solution, parts: Sandwich, tail: float) -> Float[np.ndarray, " m"]:
    """Return the critical value of each entry's root deviance; NaN on an edge or a flat ridge."""
    parts = parts.by_groups()
    (ratio, influence), count = _ratios(solution, parts), len(parts.scores)
    # A likelihood's ratio is at least about 1, unless the scores have vanished on a fold.
    least = 1e-3 if solution.options.likelihood_type.is_likelihood else 0
    unknown = verdict(solution.problem, parts, False).no_error | (ratio <= least)
    inflation = np.sqrt(np.where(unknown, np.nan, ratio) * count / (count - 1))
    return inflation * student(influence, tail)


def _cuts_at(
    solution: Solution, evaluator: WholeEvaluator, x: np.ndarray, tail: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the critical values of `_cuts` as measured at x, and the entries' values there."""
    here = evaluator.curvature_at(x)._replace(hessian=evaluator.information(x))
    parts = sandwich(solution.problem, evaluator, here)
    return _cuts(solution, parts, tail), solution.flatten(here.params)


def without_errors(solution: Solution) -> Bool[np.ndarray, " m"]:
    """Return a mask of the entries with no standard error: on an edge, or not identified."""
    if solution.options.stderr:
        return np.isnan(solution.flatten(solution.estimates.stderr))
    independent = solution.tail_check().fitted_independent
    return verdict(solution.problem, solution.sandwich(), independent).no_error


def _behind_cliffs(solution: Solution) -> Bool[np.ndarray, " m"]:
    """Return a mask of the entries of each parameter in which the likelihood may jump."""
    named = solution.family.normals_by_name(solution.estimates.params)
    return np.array([entry.name in named for entry in entries(solution.parameters)])


class Depths(NamedTuple):
    """The targets and the starting points for the lower and the upper profile of each entry."""

    #: How far the loss may rise.
    depth: Float[np.ndarray, "2 m"]
    #: By entry and side, points on the way that are already known.
    starts: dict[tuple[int, int], np.ndarray]


def depths(
    solution: Solution, losses: Losses, stuck: Bool[np.ndarray, " m"], tail: float
) -> Depths:
    """Return how far the loss may rise at each end of each entry's interval.

    `stuck` marks the entries that are `without_errors` and whose profiles are wanted.
    """
    own = _cuts(solution, parts := solution.sandwich(), tail)
    cuts = np.tile(np.where(stuck, np.nan, own), (2, 1))
    estimate, starts = solution.flatten(solution.estimates.params), {}
    error = np.linalg.norm(parts.influence @ solution.flatten(parts.optimum.jacobian), axis=0)
    # Until it is measured, it is as if each value counted once.
    guess = -NormalDist().inv_cdf(tail) * solution.problem.times_counted**0.5
    for k, side in itertools.product(np.flatnonzero(stuck).tolist(), (-1, 1)):
        if np.isnan(cuts[0, k]):
            profile = Profile(solution, losses, k, side, 0.1)
            end = profile.end(guess**2 / 4)
            if end.value != profile.limit:
                starts[k, side] = end.x
                found, values = _cuts_at(solution, losses.whole, end.x, tail)
                # An entry that moves clearly with this one leaves the edge on that side too.
                follows = (SIDES * (values - estimate) > error / 2) & ~stuck & np.isfinite(found)
                cuts = np.where(np.isnan(cuts) | follows, found, cuts)
    depth = np.where(np.isnan(cuts), np.nanmax([guess, *cuts.flat]), cuts) ** 2 / 2
    if solution.options.likelihood_type.is_likelihood:
        depth = np.maximum(depth, _LEAST_SHARE * guess**2 / 2 * _behind_cliffs(solution))
    return Depths(depth, starts)


def profile_ends(
    solution: Solution, losses: Losses, chosen: list[int], allowed: Depths, tolerance: float
) -> dict[int, list[End]]:
    """Return the lower and the upper end of each chosen entry."""

    def end(place: tuple[int, int]) -> End:
        k, side = place
        profile = Profile(solution, losses, k, side, tolerance)
        return profile.end(allowed.depth[int(side > 0), k], allowed.starts.get(place))

    ends = losses.whole.each(end, [*itertools.product(chosen, (-1, 1))])
    return {k: ends[2 * j : 2 * j + 2] for j, k in enumerate(chosen)}
