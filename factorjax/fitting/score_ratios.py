"""The eigenvalues of H⁻¹J: how many times over a composite likelihood counts its information."""

import numpy as np
from jaxtyping import Float

from factorjax.fitting.solution import Solution

#: Estimated margins and a few wild rows can take a ratio this far past its theoretical bound.
_SLACK = 3


def score_ratios(solution: Solution) -> Float[np.ndarray, " p"]:
    """Return the ratio of the score's variance to the curvature, in each of its main directions.

    If all the terms of a group of rows told the same story, a ratio would be their number, and it
    can be no larger. One that is comes from a direction in which the likelihood is not quadratic,
    such as a cliff beside a flat ridge. It takes the largest ratio of the other directions.
    """
    problem, sandwich = solution.problem, solution.sandwich()
    product = sandwich.influence.T @ sandwich.scores
    if not np.isfinite(product).all():
        return np.full(len(product), np.nan)
    ratios, tiles = np.linalg.eigvals(product).real, problem.frame.tiles
    terms = 1.0 if tiles is None else float(np.sum(tiles.weight))
    most = _SLACK * terms * np.bincount(problem.row_groups).max()
    sound = ratios <= most
    return np.where(sound, ratios, ratios[sound].max(initial=problem.times_counted))
