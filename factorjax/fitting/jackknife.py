"""The one-step jackknife of a fit to maxima, which sees what a linear sandwich cannot.

On a short record, margins that were fitted first bias the dependence, and a few rows move it more
than their scores say. So each group of rows is left out in turn, the margins are fitted again, and
the score is taken at the estimate. One Newton step from there is close to a whole refit, unless
the step is long: such a group gets a whole refit.
"""

import dataclasses

import numpy as np
from jaxtyping import Float, Int

from factorjax.evaluation.whole import WholeEvaluator
from factorjax.fitting.host_stack import row_scores
from factorjax.fitting.sandwich import Sandwich
from factorjax.optimise.search import Search
from factorjax.problem.maxima import Maxima
from factorjax.problem.problem import Problem
from factorjax.problem.row_groups import group_sums

#: With more groups than this, or more values in all the replicates, only the bias is taken, from
#: a few large groups. With more values in the data themselves, nothing is refitted.
_MOST_GROUPS, _MOST_VALUES, _FEW_GROUPS = 300, 3_000_000, 10
#: A large spatial fit takes the correction from a sample of its pairs, of at least so many
#: pairs and so many terms.
_PAIRS, _TERMS = 500, 25_000
#: A step of more standard errors than this has left the region where the likelihood is quadratic.
_LONGEST_STEP = 3
_MOST_REFITS = 3


def _replicates(
    problem: Problem, evaluator: WholeEvaluator, x: np.ndarray, groups: Int[np.ndarray, " n"]
) -> tuple[Float[np.ndarray, "b p"], Float[np.ndarray, " p"]]:
    """What leaving out each group takes from the score, and the bias of the score."""
    assert isinstance(problem.extremes, Maxima)
    count = groups.max() + 1
    # The whole record goes through the same refit, so that any error of that cancels.
    data = problem.extremes.data_among(groups != np.arange(-1, count)[:, None])
    found = evaluator.replicate_scores(x, data)
    whole, mean = found[0], found[1:].mean(0)
    return mean - found[1:], count * mean - (count - 1) * whole


def _long_steps_refitted(
    problem: Problem,
    evaluator: WholeEvaluator,
    sandwich: Sandwich,
    scores: Float[np.ndarray, "b p"],
) -> Float[np.ndarray, "b p"]:
    """Return the scores, with those of the longest steps changed to lead to the true maximum."""
    assert isinstance(problem.extremes, Maxima)
    optimum, errors = sandwich.optimum, np.linalg.norm(sandwich.influence, axis=0)
    lengths = (np.abs(scores @ sandwich.inverse_hessian) / np.maximum(errors, 1e-300)).max(1)
    scores, longest = scores.copy(), np.argsort(-lengths)[:_MOST_REFITS]
    for group in longest[lengths[longest] > _LONGEST_STEP]:
        (data,) = problem.extremes.data_among(problem.row_groups[None] != group, quick=False)
        loss = evaluator.on(dataclasses.replace(problem.objective, data=data))
        search = Search(loss, problem.options.max_steps, 1e-3, problem.options.in_float32)
        found = search.minimise(optimum.iterate.x[None], np.zeros(1, int))
        if not found.failed[0]:
            scores[group] = (optimum.iterate.x - found.iterate.x[0]) @ optimum.hessian
    return scores


def jackknife(
    problem: Problem, evaluator: WholeEvaluator, sandwich: Sandwich, regular: bool
) -> Sandwich:
    """Return the sandwich, with the jackknife's scores and bias in place of its own.

    `regular` says that the maximum is identified, and lies away from any edge.
    """
    sandwich = sandwich.by_groups()
    groups, scores, x = problem.row_groups, sandwich.scores, sandwich.optimum.iterate.x
    if sandwich.signs is not None or not (len(x) and np.isfinite(scores).all()):
        return sandwich
    count, bias = len(scores), sandwich.score_bias
    size, is_likelihood = problem.objective.data.size, problem.options.likelihood_type.is_likelihood
    refits = problem.two_step and isinstance(problem.extremes, Maxima)
    if refits and is_likelihood and size <= _MOST_VALUES:
        each = count <= _MOST_GROUPS and count * size <= _MOST_VALUES
        sample = problem.thinned(max(_TERMS, _PAIRS * len(groups)))
        thin = evaluator.on(sample) if sample else evaluator
        own, bias = _replicates(problem, thin, x, groups if each else groups % _FEW_GROUPS)
        if not np.isfinite(own).all():
            bias = sandwich.score_bias
        elif each and thin is evaluator:
            scores = own
        elif each:
            linear = group_sums(groups, row_scores(problem, thin, x))
            scores = scores + own - (linear - linear.mean(0))
        # On an edge or a flat ridge the standard errors give no length to judge a step by.
        if each and regular:
            refitted = _long_steps_refitted(problem, evaluator, sandwich, scores)
            scores, bias = refitted, bias - (refitted - scores).sum(0)
    return sandwich._replace(scores=scores * (count / (count - 1)) ** 0.5, score_bias=bias)
