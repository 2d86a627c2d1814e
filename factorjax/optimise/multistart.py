"""From many candidate starts to the one that is worth a full search."""

import dataclasses
from typing import NamedTuple

import numpy as np

from factorjax.engine.tasks import Task, Together
from factorjax.optimise.loss import Iterate, Loss
from factorjax.optimise.search import STEPS_A_ROUND, Search, whitening

_EXPLORING_STEPS = 120
_ROUGH_TOLERANCE = 1e-3
#: Searches that end within this of each other, in every coordinate, have found the same minimum.
_SAME_PLACE = 0.05
#: An approximation picks this many candidates for each one that the true loss then keeps.
_SHORTLIST = 3

#: Points in the optimiser's coordinates, in groups of which only the best is followed.
Groups = list[list[np.ndarray]]


class Approximation(NamedTuple):
    """A much cheaper loss. It shortlists the starts, and lends its Hessians to the searches."""

    loss: Loss
    #: Whether it is close enough, and the true loss dear enough, to search it first as well.
    searched: bool


def _lowest(iterates: list[Iterate]) -> Iterate:
    return min(iterates, key=lambda iterate: np.nan_to_num(iterate.loss, nan=np.inf))


def _ranked(search: Search, groups: Groups) -> Task[list[tuple[int, Iterate]]]:
    """Each candidate, with the number of its group, from the lowest loss to the highest."""
    numbers = [k for k, group in enumerate(groups) for _ in group]
    tasks = [dataclasses.replace(search).evaluate(x) for group in groups for x in group]
    return sorted(zip(numbers, (yield Together(tasks)), strict=True), key=lambda one: one[1].loss)


def _leaders(ranked: list[tuple[int, Iterate]]) -> dict[int, Iterate]:
    """The best of each group, still in order."""
    leaders: dict[int, Iterate] = {}
    for number, iterate in ranked:
        leaders.setdefault(number, iterate)
    return leaders


def _guided(search: Search, guide: Search, at: Iterate) -> Task[Iterate]:
    """A rough search, in coordinates that whiten the Hessian of the `guide`."""
    search, fall = dataclasses.replace(search, budget=guide.budget), np.inf
    while search.budget > 0 and fall > 10 * _ROUGH_TOLERANCE and len(at.x) and at.loss < np.inf:
        axes, steps = whitening((yield from guide.with_hessian(at.x)).hessian), search.budget
        before = at
        at = yield from search.descend(at, axes, min(steps, STEPS_A_ROUND), _ROUGH_TOLERANCE)
        fall = before.loss - at.loss
    return at


def best_start(
    search: Search, cheap: Approximation | None, groups: Groups, keep: int
) -> Task[np.ndarray]:
    """Take the best candidate of each group, and search roughly from the best `keep` of those."""
    if sum(map(len, groups)) == 1:
        return groups[0][0]
    objective, steps = (
        cheap.loss if cheap else search.objective,
        min(_EXPLORING_STEPS, search.budget),
    )
    rough = Search(objective, steps, _ROUGH_TOLERANCE, search.in_float32, exploring=True)
    ranked = yield from _ranked(rough, groups)
    if cheap and not cheap.searched:
        shortlist = [*_leaders(ranked)][: _SHORTLIST * keep]
        groups = [[at.x for k, at in ranked if k == number][:2] for number in shortlist]
    else:
        leaders = [*_leaders(ranked).values()][:keep]
        ends = yield Together([dataclasses.replace(rough).minimise(at.x) for at in leaders])
        if cheap is None:
            return _lowest([end.iterate for end in ends]).x
        # The approximation may rank its minima wrongly, so each distinct one is followed further.
        groups = []
        for x in (end.iterate.x for end in ends):
            if all(np.abs(x - other).max(initial=0) > _SAME_PLACE for (other,) in groups):
                groups.append([x])
    leaders = [*_leaders((yield from _ranked(search, groups))).values()][:keep]
    return _lowest((yield Together([_guided(search, rough, at) for at in leaders]))).x
