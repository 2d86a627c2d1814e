"""From many candidate starts to the one or two that are worth a full search."""

import numpy as np

from factorjax.engine.tasks import Task
from factorjax.optimise.loss import Loss
from factorjax.optimise.search import Search

_EXPLORING_STEPS = 120


def best_starts(
    search: Search, cheap: Loss | None, groups: list[list[np.ndarray]], keep: int
) -> Task[list[np.ndarray]]:
    """Take the best candidate of each group, and search roughly from the best `keep` of those.

    `cheap` is an approximation of the loss to do that on, if there is one.
    """
    if sum(map(len, groups)) == 1:
        return groups[0]
    rough = Search(cheap or search.objective, 0, 1e-3, search.in_float32, exploring=True)
    leaders = []
    for group in groups:
        iterates = []
        for x in group:
            iterates.append((yield from rough.evaluate(x)))
        leaders.append(min(iterates, key=lambda iterate: iterate.loss))
    leaders.sort(key=lambda iterate: iterate.loss)
    ends = []
    for leader in leaders[:keep]:
        rough.budget = min(_EXPLORING_STEPS, search.budget)
        x = (yield from rough.minimise(leader.x)).iterate.x
        ends.append((yield from search.evaluate(x)))
    best, *others = sorted(ends, key=lambda iterate: iterate.loss)
    if cheap is None:
        return [best.x]
    # The approximation may rank two minima wrongly, so the next distinct one is finished too.
    distinct = [
        end.x for end in others if np.isfinite(end.loss) and abs(end.x - best.x).max() > 0.3
    ]
    return [best.x, *distinct[:1]]
