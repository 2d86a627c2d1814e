"""Searches for minima of a loss: their rounds of steps, and the test of convergence.

Each round measures the exact Hessian and runs L-BFGS in coordinates where that is the identity, so
a well-behaved fit takes a handful of steps. With few parameters, Newton steps come first. A point
has converged when the *gain*, the fall in the loss that a Newton step predicts, is negligible, and
no direction curves downwards.

Every array has a leading axis over the searches, which may be the starts of one fit or those of a
whole batch. No search affects another: each step takes just those that need it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from factorjax.engine.pools import put, take
from factorjax.engine.runner import Which
from factorjax.optimise.evaluator import Evaluator, SearchResult
from factorjax.optimise.lbfgs import LONGEST_STEP
from factorjax.optimise.loss import Iterate
from factorjax.optimise.user_optimiser import UserOptimiser

#: Curvature under this, a standard error above 22 in the unconstrained scale, counts as flat.
FLAT = 2e-3
#: Just off a flat, curved ridge, the Hessian has a false eigenvalue of up to this times the slope.
FALSE_CURVATURE = 5
STEPS_A_ROUND = 40
_MOST_STALLS = 8
# Up to this many parameters, a Hessian costs no more than the gradients that it saves.
_FEW_PARAMETERS = 3

Points = Float[np.ndarray, "jobs p"]
Matrices = Float[np.ndarray, "jobs p p"]
#: Some of the searches, by their numbers.
Jobs = Int[np.ndarray, " jobs"]


@dataclass(frozen=True)
class Search:
    """A search's settings. Each method takes starts `x`, on the objective's members `which`."""

    loss: Evaluator
    #: How many evaluations each search may make.
    budget: int
    #: The gain under which it has converged.
    tolerance: float = 1e-6
    #: Whether the loss has the rounding error of float32 terms.
    in_float32: bool = False
    #: Whether it only ranks starts, and so stops at a kink instead of working along it.
    exploring: bool = False

    def minimise(self, x: Points, which: Which) -> SearchResult:
        """Search for local minima. A result's `failure` says why, if it is not one."""
        return Searches(self, which).minimise(x)

    def minimise_with(self, x: Points, which: Which, optimizer: Any, terms: float) -> SearchResult:
        """Step with the user's optimiser alone. Ours, with no budget, only tests convergence."""
        judge, program = Search(self.loss, 0, 100 * self.tolerance), UserOptimiser(optimizer)
        result, budget = judge.minimise(x, which), np.full(len(x), self.budget)
        for _ in range(5):
            if not len(jobs := np.flatnonzero(result.failed & result.finite & (budget > 0))):
                break
            limits = budget[jobs], np.full(len(jobs), self.tolerance), np.full(len(jobs), terms)
            arguments = result.iterate.x[jobs], whitening(result.hessian[jobs]), *limits
            found = self.loss.run(program, *arguments, which=which[jobs])
            budget[jobs] -= found.steps
            put(result, jobs, judge.minimise(found.iterate.x, which[jobs]))
        return result


class Searches:
    """The searches that are under way, with the budget that each has left."""

    def __init__(self, search: Search, which: Which) -> None:
        self._search, self._which, self._tolerance = search, which, search.tolerance
        self.budget = np.full(len(which), search.budget)
        self._stalls, self._polishes = np.zeros((2, len(which)), int)

    def with_hessian(self, jobs: Jobs, x: Points) -> SearchResult:
        return self._search.loss.curvature_at(x, self._which[jobs])

    def _evaluate(self, jobs: Jobs, x: Points) -> Iterate:
        self.budget[jobs] -= 1
        return self._search.loss.loss_at(x, self._which[jobs])

    def descend(
        self, jobs: Jobs, at: Iterate, axes: Matrices, steps: Any, tolerance: Any
    ) -> Iterate:
        search, size = self._search, np.where(np.isfinite(at.loss), np.abs(at.loss), 0)
        noise = 2e-6 * size**0.5 + 1e-8 * size if search.in_float32 else 4e-15 * size
        arguments = at, axes, np.full(len(jobs), steps), np.full(len(jobs), tolerance), noise
        found = search.loss.descend(*arguments, which=self._which[jobs])
        self.budget[jobs] -= found.steps
        return found.iterate

    def minimise(self, x: Points) -> SearchResult:
        jobs = np.arange(len(x))
        result = self.with_hessian(jobs, x)
        if 0 < x.shape[1] <= _FEW_PARAMETERS:
            self._by_newton(result)
        while len(jobs):
            finite = result.finite[jobs]
            result.failure[jobs[~finite]] = "the likelihood is zero or undefined there"
            if not (x.shape[1] and finite.any()):
                break
            jobs = self._round(result, jobs[finite])
        return result

    def _by_newton(self, result: SearchResult) -> None:
        """Take Newton steps, for as long as each cuts the gain tenfold. `result` is updated."""
        step, gain = _newton_steps(result)
        while len(
            jobs := np.flatnonzero(
                (self.budget > 0) & (gain >= self._tolerance / 20) & (gain < np.inf)
            )
        ):
            self.budget[jobs] -= 1
            trial = self.with_hessian(jobs, result.iterate.x[jobs] + step[jobs])
            newton, left = _newton_steps(trial)
            better = (left < np.inf) & (trial.iterate.loss < result.iterate.loss[jobs])
            gain[jobs] = np.where(better & (left < gain[jobs] / 10), left, np.inf)
            jobs, trial, newton = take((jobs, trial, newton), better)
            # Chebyshev's third-order correction. The change between the two Hessians gives the
            # third derivatives along the last step.
            last, change = step[jobs], trial.hessian - result.hessian[jobs]
            bent = _times(trial.hessian, last)
            share = (np.vecdot(newton, bent) / np.vecdot(last, bent))[:, None]
            third_order = _times(change, newton - share * last / 2) * share
            step[jobs] = newton - np.linalg.solve(trial.hessian, third_order[..., None])[..., 0]
            put(result, jobs, trial)

    def _round(self, result: SearchResult, jobs: Jobs) -> Jobs:
        """Test for convergence, take steps where needed, and return the unfinished jobs."""
        tolerance, at = self._tolerance, take(result.iterate, jobs)
        eigenvalues, directions = np.linalg.eigh(result.hessian[jobs])
        least, largest, axes = eigenvalues[:, 0], eigenvalues[:, -1], _axes(eigenvalues, directions)
        gain = (_times(axes.mT, at.gradient) ** 2).sum(1) / 2
        slope, close = np.linalg.norm(at.gradient, axis=1), gain < tolerance
        # If the least eigenvalue may be a false one, shrink the gradient first.
        false = FALSE_CURVATURE * slope
        unsure = (np.abs(least) < false) & (slope > FLAT / 10) & (tolerance < 1e-5)
        polish = close & unsure & (self._polishes[jobs] < 2) & (self.budget[jobs] > 0)
        self._polishes[jobs] += polish
        going = ~close | polish
        saddle = ~going & (least <= -np.maximum(np.maximum(FLAT, false), 1e-9 * largest))
        if saddle.any():
            lower, going[saddle] = self._leave_saddles(
                *take((jobs, at, directions[..., 0]), saddle)
            )
            put(at, saddle, lower)
        spent = going & (self.budget[jobs] <= 0)
        result.failure[jobs[spent]] = _shortfalls("it ran out of steps", gain[spent])
        jobs, at, axes, gain, polish = take((jobs, at, axes, gain, polish), going & ~spent)
        if not len(jobs):
            return jobs
        steps = np.minimum(np.where(polish, 8, STEPS_A_ROUND), self.budget[jobs])
        at = self.descend(jobs, at, axes, steps, np.where(polish, 1e-18, tolerance / 20))
        return self._after_descent(result, jobs, at, axes, gain)

    def _after_descent(
        self, result: SearchResult, jobs: Jobs, at: Iterate, axes: Matrices, gain: np.ndarray
    ) -> Jobs:
        """Look into any run that fell far short of its `gain`, and measure the next Hessians."""
        tolerance, before = self._tolerance, result.iterate.loss[jobs]
        stalled = (before - at.loss < np.minimum(10 * tolerance, gain / 10)) & (gain >= tolerance)
        going, settled = ~(stalled & self._search.exploring), np.zeros(len(jobs), bool)
        if (kinked := stalled & going).any():
            lower, settled[kinked] = self._along_kinks(*take((jobs, at, axes), kinked))
            put(at, kinked, lower)
        self._stalls[jobs] += going & ~settled & (before - at.loss < tolerance / 100)
        stuck = self._stalls[jobs] > _MOST_STALLS
        result.failure[jobs[stuck]] = _shortfalls("no step improves the likelihood", gain[stuck])
        jobs, x, settled = take((jobs, at.x, settled), going & ~stuck)
        if len(jobs):
            put(result, jobs, self.with_hessian(jobs, x)._replace(on_kink=settled))
        return jobs[~settled]

    def _leave_saddles(
        self, jobs: Jobs, at: Iterate, direction: Points
    ) -> tuple[Iterate, Bool[np.ndarray, " jobs"]]:
        """Look for a lower point along each direction. Return the points, and which are lower.

        Where none is lower, the loss is in fact flat.
        """
        downhill = np.where(np.vecdot(at.gradient, direction)[:, None] > 0, -direction, direction)
        found = np.zeros(len(jobs), bool)
        for length in (0.1, -0.1, 0.003, 1.0):
            if len(left := np.flatnonzero(~found)):
                trial = self._evaluate(jobs[left], at.x[left] + length * downhill[left])
                found[left] = lower = trial.loss < at.loss[left] - self._tolerance / 10
                put(at, left[lower], take(trial, lower))
        return at, found

    def _along_kinks(
        self, jobs: Jobs, at: Iterate, axes: Matrices
    ) -> tuple[Iterate, Bool[np.ndarray, " jobs"]]:
        """Return the points, lowered where possible, and which are minima on a kink.

        At such a minimum the gradient is not 0, but some convex combination of the nearby
        gradients is (Wolfe, 1975). This collects gradients until it can tell.
        """
        bundles, probe = [[gradient] for gradient in _times(axes.mT, at.gradient)], 1e-3
        (settled, opened), left = np.zeros((2, len(jobs)), bool), np.arange(len(jobs))
        lines = np.zeros_like(axes)
        for _ in range(min(2 * axes.shape[1] + 10, 60)):
            shortest = np.array([_shortest_combination(bundles[k]) for k in left])
            size = np.linalg.norm(shortest, axis=1)
            settled[left] = size**2 / 2 < 100 * self._tolerance
            left, shortest, size = take((left, shortest, size), ~settled[left])
            if not len(left):
                break
            lines[left, :, 0] = direction = -_times(axes[left], shortest) / size[:, None]
            trial = self._evaluate(jobs[left], at.x[left] + probe * direction)
            falls = (np.vecdot(trial.gradient, direction) < -size / 2) & (
                trial.loss < at.loss[left]
            )
            opened[left] = falls
            put(at, left[falls], take(trial, falls))
            for k, loss, gradient in zip(left, trial.loss, trial.gradient, strict=True):
                bundles[k] += [gradient @ axes[k]] if np.isfinite(loss) else []
            if not len(left := left[~falls]):
                break
        if opened.any():
            along = take((jobs, at, lines), opened)
            put(at, opened, self.descend(*along, 20, self._tolerance / 20))
        return at, settled


def _times(matrices: Matrices, vectors: Points) -> Points:
    return (matrices @ vectors[..., None])[..., 0]


def _shortest_combination(gradients: list[np.ndarray]) -> np.ndarray:
    from scipy.optimize import nnls

    system = np.vstack([np.array(gradients).T, np.ones(len(gradients))])
    shares = nnls(system, np.eye(len(system))[-1], maxiter=1000)[0]
    return shares @ gradients / shares.sum()


def _axes(eigenvalues: Points, directions: Matrices) -> Matrices:
    least = np.maximum(1e-4, 1e-12 * eigenvalues.max(1, initial=0, keepdims=True))
    return directions / np.sqrt(np.maximum(np.abs(eigenvalues), least))[:, None]


def _known(hessian: Matrices) -> tuple[Bool[np.ndarray, " jobs"], Matrices]:
    """Return which Hessians are finite, and the Hessians with the identity in place of the rest."""
    finite = np.isfinite(hessian).all((1, 2))
    return finite, np.where(finite[:, None, None], hessian, np.eye(hessian.shape[1]))


def whitening(hessian: Matrices) -> Matrices:
    """Return axes along which the loss has unit curvature, or plain axes if that is unknown."""
    return _axes(*np.linalg.eigh(_known(hessian)[1]))


def _newton_steps(result: SearchResult) -> tuple[Points, np.ndarray]:
    """Return the Newton steps, and the gain that each predicts.

    The gain is infinite unless the step is short and the Hessian is positive definite.
    """
    (finite, hessian), gradient = _known(result.hessian), result.iterate.gradient
    eigenvalues, directions = np.linalg.eigh(hessian)
    with np.errstate(all="ignore"):
        step = -_times(directions, _times(directions.mT, gradient) / np.maximum(eigenvalues, FLAT))
        sound = finite & (eigenvalues[:, 0] > FLAT) & (np.abs(step).max(1) < LONGEST_STEP)
        return step, np.where(sound, -np.vecdot(step, gradient) / 2, np.inf)


def _shortfalls(cause: str, gains: np.ndarray) -> list[str]:
    return [f"{cause}, and the gradient promises {gain:.2g} more log-likelihood" for gain in gains]
