"""The searches of each fit in a stack, and which of the maxima that they reach is kept."""

import numpy as np

from factorjax.engine.pools import put, take
from factorjax.engine.runner import Which
from factorjax.fitting.candidate_starts import candidates, further_candidates
from factorjax.fitting.cliffs import across_cliffs
from factorjax.fitting.last_steps import finished_in_float64
from factorjax.fitting.stack import AbstractStack
from factorjax.likelihoods.selection import count_pairs
from factorjax.models.entries import one_by_one
from factorjax.models.parameters import check_values, overridden
from factorjax.optimise.candidates import Candidates, lowest, places
from factorjax.optimise.evaluator import SearchResult
from factorjax.optimise.multistart import Approximation, best_starts, ranked
from factorjax.optimise.search import FLAT, Search

#: A smaller difference in log-likelihood does not make another maximum.
_SAME_HEIGHT = 0.01
_FURTHER_SEARCHES = 3
#: A sample of the first many terms has nearly the maxima of the whole. One of the second may lack
#: some of them, so it only guides the search.
_TERMS_TO_SEARCH, _TERMS_TO_GUIDE = 50_000, 20_000
#: A sample of this many terms, and at least these pairs, lacks little but the cliffs.
_TERMS_TO_APPROACH, _PAIRS_TO_APPROACH = 8_000, 32


def _losses(result: SearchResult) -> np.ndarray:
    """Return the losses by which results are ranked. A failure adds only enough to break a tie."""
    return (
        np.where(np.isnan(result.iterate.loss), np.inf, result.iterate.loss) + 1e-3 * result.failed
    )


def _approximation(stack: AbstractStack) -> Approximation | None:
    for terms in (_TERMS_TO_SEARCH, _TERMS_TO_GUIDE):
        if thin := stack.thinned(terms):
            return Approximation(
                stack.evaluator.on(thin, "exploring"), searched=terms == _TERMS_TO_SEARCH
            )
    if stack.first.family.crosses_cliffs and (
        thin := stack.thinned(_TERMS_TO_APPROACH, _PAIRS_TO_APPROACH)
    ):
        return Approximation(stack.evaluator.on(thin, "exploring"), searched=True)
    return None


def _search(stack: AbstractStack) -> Search:
    in_float32 = stack.options.in_float32
    return Search(
        stack.evaluator,
        stack.options.max_steps,
        1e-3 if in_float32 else stack.evaluator.tolerance,
        in_float32,
    )


def _best_of(stack: AbstractStack, starts: Candidates, keep: int) -> SearchResult:
    """Return the best maximum that the starts lead to, for each member that has any start."""
    options, which, search = stack.options, np.unique(starts.which), _search(stack)
    if options.optimizer is None:
        cheap = _approximation(stack) if len(starts.x) > len(which) else None
        return search.minimise(best_starts(search, cheap, starts, keep), which)
    starts, _ = ranked(search, starts)
    starts = take(starts, places(starts.which) < keep)
    terms = float(max(stack.rows) * count_pairs(len(stack.first.names)))
    results = search.minimise_with(starts.x, starts.which, options.optimizer, terms)
    return take(results, lowest(starts.which, _losses(results)))


def _from_the_data(stack: AbstractStack, which: Which) -> SearchResult:
    """Search from the family's own starts, and then from any it proposes given the best maximum."""
    options, frame = stack.options, stack.first
    keep = options.starts or frame.family.searches
    result = _best_of(stack, candidates(stack, which, frame.fixed), keep)
    if options.optimizer is not None or keep == 1:
        return finished_in_float64(stack, which, result)
    if frame.family.crosses_cliffs and frame.parameterisation.size:
        across_cliffs(stack, which, _search(stack), result)
    if further := further_candidates(stack, *take((which, result.params), ~result.failed)):
        other = _best_of(stack, further, _FURTHER_SEARCHES)
        jobs = np.flatnonzero(np.isin(which, further.which))
        better = (_losses(other) < _losses(result)[jobs] - 1e-4) & ~other.failed
        put(result, jobs[better], take(other, better))
    return finished_in_float64(stack, which, result)


def as_reported(stack: AbstractStack, which: Which, result: SearchResult) -> SearchResult:
    """Return the same maxima, with any interchangeable parts put in the family's order."""
    moved, params = {}, one_by_one(stack.first.parameters, result.params)
    for job in np.flatnonzero(~result.failed).tolist():
        frame = stack.frames[which[job]]
        # A part that varies is told apart from the others, as a fixed one is.
        marked = frame.fixed | dict(stack.options.model.varying or ())
        if values := frame.family.relabelled(params[job], marked):
            moved[job] = frame.parameterisation.unconstrain({**params[job], **values})
    if jobs := [*moved]:
        x = np.array([*moved.values()])
        # Exactly on a fold a parameter has no derivative, and would pass for a fixed one.
        found = stack.evaluator.curvature_at(np.where(x == 0, 1e-9, x), which[jobs])
        put(result, jobs, found._replace(on_kink=result.on_kink[jobs]))
    return result


def _note_on_start(gain: float, flat: bool) -> str:
    higher = f"a log-likelihood {gain:.4g} higher"
    if flat:
        return (
            "The given start stalled on a plateau or a flat ridge. This fit is from the default "
            f"starts, which reach {higher}."
        )
    return (
        f"This is only a local maximum: the default starts reach {higher}. Leave out start to "
        "get that fit."
    )


def highest_maxima(stack: AbstractStack, which: Which) -> tuple[SearchResult, dict[int, str]]:
    """Return each member's maximum, and a note for each whose given start lost to the defaults.

    A start on a plateau has no gradient to follow, and would pass for a maximum. There the better
    maximum is returned. A proper local maximum is what the user asked for, and is kept.
    """
    options, frame = stack.options, stack.first
    if not (start := check_values("start", options.start, frame.parameters)):
        return _from_the_data(stack, which), {}
    starts = candidates(stack, which, overridden(start, frame.fixed))
    result = _best_of(stack, starts, options.starts or frame.family.searches)
    result = finished_in_float64(stack, which, result)
    jobs = np.flatnonzero(~result.failed)
    flat = np.linalg.eigvalsh(result.hessian[jobs]).min(1, initial=np.inf) <= FLAT
    jobs, flat = take((jobs, flat), flat | (options.starts != 1))
    if not len(jobs):
        return result, {}
    other = _from_the_data(stack, which[jobs])
    gain = _losses(result)[jobs] - _losses(other)
    higher = gain >= _SAME_HEIGHT
    put(result, jobs[higher & flat], take(other, higher & flat))
    return result, {
        int(job): _note_on_start(own * stack.frames[which[job]].mean_weight, stalled)
        for job, own, stalled in zip(*take((jobs, gain, flat), higher), strict=True)
    }
