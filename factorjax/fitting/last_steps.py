"""The last steps of a float32 search, which are taken in float64 where float32 cannot tell.

A float32 search stops when a step would gain under 1e-3. On a flat, curved ridge that may be far
from the maximum, at a point whose Hessian gives small standard errors.
"""

import numpy as np
from jaxtyping import Bool

from factorjax.engine.memory import with_each
from factorjax.engine.pools import put, take
from factorjax.engine.runner import Which
from factorjax.fitting.stack import AbstractStack
from factorjax.optimise.evaluator import SearchResult
from factorjax.optimise.search import FALSE_CURVATURE, Search

#: With less curvature than this, a gain of 1e-3 leaves room for a step of over 0.04.
_CLEAR_CURVATURE = 1.0


def _in_doubt(result: SearchResult) -> Bool[np.ndarray, " jobs"]:
    finite = result.finite
    least = np.linalg.eigvalsh(np.where(finite[:, None, None], result.hessian, 0))[:, 0]
    slope = np.linalg.norm(result.iterate.gradient, axis=1)
    flat = least < np.maximum(FALSE_CURVATURE * slope, _CLEAR_CURVATURE)
    return finite & (flat | result.on_kink)


def finished_in_float64(stack: AbstractStack, which: Which, result: SearchResult) -> SearchResult:
    """Return the maxima, with each that float32 leaves in doubt searched further in float64."""
    options, x = stack.options, result.iterate.x
    if not (options.in_float32 and x.shape[1]) or options.optimizer is not None:
        return result
    if len(jobs := np.flatnonzero(_in_doubt(result) & ~result.failed)):
        exact = stack.evaluator.on(with_each("with_float32", stack.objective, False), "finishing")
        found = Search(exact, options.max_steps, exact.tolerance).minimise(*take((x, which), jobs))
        put(result, jobs, found)
    return result
