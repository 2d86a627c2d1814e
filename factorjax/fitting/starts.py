"""Where the searches of one fit start, and which of the maxima that they reach is kept."""

import dataclasses
import itertools

import numpy as np

from factorjax.engine.tasks import Task
from factorjax.models import rough
from factorjax.models.family import Starts
from factorjax.models.transforms import Values, check_values, overridden
from factorjax.optimise.search import FLAT, Peak, Search, best_starts
from factorjax.problem.problem import Problem

Groups = list[list[np.ndarray]]
#: A smaller difference in log-likelihood does not make another maximum.
_SAME_HEIGHT = 0.01
_RIVALS = 3


def _unconstrained(problem: Problem, starts: Starts, given: Values) -> Groups:
    """Groups of distinct candidates."""
    margins = problem.margins.params if problem.options.joint else {}
    seen: set[bytes] = set()
    groups: Groups = []
    for group in starts:
        groups.append([])
        for candidate in group:
            x = problem.objective.parameterisation.unconstrain(
                overridden(margins | candidate, given)
            )
            if x.round(9).tobytes() not in seen:
                seen.add(x.round(9).tobytes())
                groups[-1].append(x)
    return [group for group in groups if group]


def candidates(problem: Problem, given: Values) -> Groups:
    """The family's starts, made up to as many groups as the user asked for."""
    if problem.rule is None:
        lam = rough.lam_of_maxima(problem.margins._standard())
    else:
        values = problem.series.values
        lam = rough.lam_of_exceedances(values > problem.rule.value, ~np.isnan(values))
    groups = _unconstrained(problem, problem.family.starts(lam, given), given)
    if (wanted := problem.options.starts or 0) <= len(groups):
        return groups
    each, rng = list(itertools.chain(*groups)), np.random.default_rng(problem.options.seed)
    again = itertools.islice(itertools.cycle(each), max(wanted - len(each), 0))
    return [[x] for x in each] + [[x + 0.5 * rng.standard_normal(len(x))] for x in again]


def _loss(peak: Peak) -> float:
    """A converged peak wins over an unconverged one only where they are equally high."""
    return float(np.nan_to_num(peak.place.loss, nan=np.inf)) + 1e-3 * bool(peak.failure)


def _best_of(problem: Problem, groups: Groups, keep: int) -> Task[Peak]:
    options, objective = problem.options, problem.objective
    single = options.precision == "float32"

    def search() -> Search:
        return Search(objective, options.max_steps, 1e-3 if single else 1e-6, single)

    peaks = []
    if options.optimizer is None:
        spatial = problem.sites and not options.joint
        thin = objective.likelihood.thinned(len(objective.data)) if spatial else None
        thinned = dataclasses.replace(objective, likelihood=thin) if thin else None
        for x in (yield from best_starts(search(), thinned, groups, keep)):
            peaks.append((yield from search().climb(x)))
    else:
        places, d = [], len(problem.obs.names)
        for x in itertools.chain(*groups):
            places.append((yield from search().visit(x)))
        terms = len(objective.data) * d * (d - 1) / 2
        for place in sorted(places, key=lambda place: place.loss)[:keep]:
            peaks.append((yield from search().follow(place.x, options.optimizer, terms)))
    return min(peaks, key=_loss)


def _from_the_data(problem: Problem) -> Task[Peak]:
    """From the family's own starts, and then from those that it proposes beside the best peak."""
    options, family = problem.options, problem.family
    keep = options.starts or family.searches
    peak = yield from _best_of(problem, candidates(problem, problem.fixed), keep)
    if peak.failure or options.optimizer is not None or keep == 1:
        return peak
    if rivals := _unconstrained(problem, family.rivals(peak.params), problem.fixed):
        other = yield from _best_of(problem, rivals, _RIVALS)
        return other if _loss(other) < _loss(peak) - 1e-4 and not other.failure else peak
    return peak


def highest_peak(problem: Problem) -> Task[tuple[Peak, list[str]]]:
    """With a note if the user's start did worse than the starts that the data suggest.

    A start on a plateau has no gradient to follow, and would pass for a maximum. There the better
    peak is returned. A proper local maximum is what the user asked for, and is kept.
    """
    options = problem.options
    if not (start := check_values("start", options.start, problem.parameters)):
        return (yield from _from_the_data(problem)), []
    groups = candidates(problem, overridden(start, problem.fixed))
    peak = yield from _best_of(problem, groups, options.starts or problem.family.searches)
    if peak.failure:
        return peak, []
    flat = np.linalg.eigvalsh(peak.hessian).min(initial=np.inf) <= FLAT
    if options.starts == 1 and not flat:
        return peak, []
    other = yield from _from_the_data(problem)
    gain = _loss(peak) - _loss(other)
    if gain < _SAME_HEIGHT:
        return peak, []
    higher = f"a log-likelihood {gain * problem.scale:.4g} higher"
    if flat:
        return other, [
            f"The given start stalled on a plateau or a flat ridge. This fit is from the default "
            f"starts, which reach {higher}."
        ]
    return peak, [
        f"This is only a local maximum: the default starts reach {higher}. Leave out start to "
        "get that fit."
    ]
