"""Looking for a higher maximum just beyond the cliffs that lie nearest to one.

In a nested model, where two gates change order, a miss can suddenly explain a row that was an
outlier. A search cannot see that from the other side, however near it is.
"""

import numpy as np

from factorjax.engine.pools import put, take
from factorjax.engine.runner import Which
from factorjax.fitting.stack import AbstractStack
from factorjax.models.entries import one_by_one
from factorjax.optimise.candidates import lowest
from factorjax.optimise.evaluator import SearchResult
from factorjax.optimise.search import Search, whitening

_NEAREST, _MOST_CROSSINGS = 6, 3
#: A trial point lies this many of the Hessian's standard errors beyond its cliff.
_BEYOND = 1.0
#: It is searched from if its loss is so much under the Hessian's forecast, and at most so much
#: above the maximum's.
_SURPRISE, _MOST_RISE = 2.0, 8.0


def _trial_points(
    stack: AbstractStack, which: Which, at: SearchResult
) -> tuple[np.ndarray, np.ndarray]:
    """Return a point just beyond each of the nearest cliffs, and the loss's forecast rise there.

    The points have shape [jobs, cliffs, p]. Each lies in the direction where the loss rises least.
    """
    params = one_by_one(stack.first.parameters, at.params)
    found = [
        stack.frames[k].family.normals_by_name(own) for k, own in zip(which, params, strict=True)
    ]
    normals = {name: np.array([own[name] for own in found]) for name in found[0]}
    sides = np.hstack([own @ at.params[name][..., None] for name, own in normals.items()])[..., 0]
    axes = whitening(at.hessian)
    slopes = np.hstack([own @ at.jacobian[name].mT for name, own in normals.items()]) @ axes
    error = np.linalg.norm(slopes, axis=2)
    # What is fixed cannot cross.
    distance = np.where(error > 0, np.abs(sides), np.inf) / np.maximum(error, 1e-100)
    near = np.arange(len(which))[:, None], np.argsort(distance, 1)[:, :_NEAREST]
    length = np.where(np.isfinite(distance), distance + _BEYOND, 0)[near]
    along = -np.copysign(length, sides[near]) / np.maximum(error[near], 1e-100)
    return at.iterate.x[:, None] + along[..., None] * slopes[near] @ axes.mT, length**2 / 2


def across_cliffs(stack: AbstractStack, which: Which, search: Search, result: SearchResult) -> None:
    """Search beyond the nearest cliffs, and overwrite `result` with any higher maxima."""
    jobs = np.flatnonzero(~result.failed)
    for _ in range(_MOST_CROSSINGS):
        if not len(jobs):
            return
        x, forecast = _trial_points(stack, which[jobs], take(result, jobs))
        each, x = jobs.repeat(x.shape[1]), np.concatenate(x)
        rise = search.loss.loss_at(x, which[each]).loss - result.iterate.loss[each]
        promising = rise < np.clip(forecast.ravel() - _SURPRISE, -0.01, _MOST_RISE)
        if not promising.any():
            return
        each, x, rise = take((each, x, rise), promising)
        jobs, x = take((each, x), lowest(each, rise))
        other = search.minimise(x, which[jobs])
        higher = ~other.failed & (other.iterate.loss < result.iterate.loss[jobs] - 0.01)
        put(result, jobs := jobs[higher], take(other, higher))
