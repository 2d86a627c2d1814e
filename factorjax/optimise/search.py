"""One search for a minimum of the loss: its rounds of steps, and the test of convergence.

Each round measures the exact Hessian and runs L-BFGS in coordinates where that is the identity, so
a well-behaved fit takes a handful of steps. With few parameters, Newton steps come first. A point
has converged when the *gain*, the fall in the loss that a Newton step predicts, is negligible, and
no direction curves downwards.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from factorjax.engine.tasks import Request, Task
from factorjax.optimise.lbfgs import LONGEST_STEP, lbfgs
from factorjax.optimise.loss import Iterate, Loss, curvature
from factorjax.optimise.user_optimiser import UserOptimiser

#: Curvature under this, a standard error above 22 in the unconstrained scale, counts as flat.
FLAT = 2e-3
STEPS_A_ROUND = 40
_MOST_STALLS = 8
# Up to this many parameters, a Hessian costs no more than the gradients that it saves.
_FEW_PARAMETERS = 3


class SearchResult(NamedTuple):
    """Where a search ended. `jacobian` holds the derivatives of `params` on a leading axis."""

    iterate: Iterate
    hessian: Float[np.ndarray, "p p"]
    params: dict[str, np.ndarray]
    jacobian: dict[str, np.ndarray]
    #: Why it has not converged, or None if it has.
    failure: str | None = None
    on_kink: bool = False


@dataclass
class Search:
    """Each method is a task for the engine."""

    objective: Loss
    #: How many more evaluations it may make.
    budget: int
    #: The gain under which it has converged.
    tolerance: float = 1e-6
    #: Whether the loss has the rounding error of float32 terms.
    in_float32: bool = False
    #: Whether it only ranks starts, and so stops at a kink instead of working along it.
    exploring: bool = False

    def _ask(self, program: Any, *arguments: Any) -> Task[Any]:
        stage = "exploring" if self.exploring else "fitting"
        return (yield Request(program, self.objective, arguments, stage))

    def _rounding_error(self, at: Iterate) -> float:
        size = abs(float(at.loss)) if np.isfinite(at.loss) else 0.0
        return 2e-6 * size**0.5 + 1e-8 * size if self.in_float32 else 4e-15 * size

    def descend(self, at: Iterate, axes: np.ndarray, steps: int, tolerance: float) -> Task[Iterate]:
        limits = np.array(steps), np.array(tolerance), np.array(self._rounding_error(at))
        found = yield from self._ask(lbfgs, at, axes, *limits)
        self.budget -= int(found.steps)
        return found.iterate

    def evaluate(self, x: np.ndarray) -> Task[Iterate]:
        """The loss and its gradient. One step of L-BFGS gives them with nothing more to compile."""
        unknown = Iterate(x, np.array(np.inf), np.zeros_like(x))
        return (yield from self.descend(unknown, np.eye(len(x)), 1, 0.0))

    def with_hessian(self, x: np.ndarray) -> Task[SearchResult]:
        return SearchResult(*(yield from self._ask(curvature, x)))

    def _by_newton(self, result: SearchResult) -> Task[SearchResult]:
        """Newton steps, for as long as each cuts the gain tenfold."""
        step, gain = _newton_step(result)
        while self.budget > 0 and self.tolerance / 20 <= gain < np.inf:
            self.budget -= 1
            trial = yield from self.with_hessian(result.iterate.x + step)
            newton, left = _newton_step(trial)
            if not (left < np.inf and trial.iterate.loss < result.iterate.loss):
                break
            # Chebyshev's third-order correction. The change between the two Hessians gives the
            # third derivatives along the last step.
            share = (newton @ trial.hessian @ step) / (step @ trial.hessian @ step)
            third_order = (trial.hessian - result.hessian) @ (newton - share * step / 2) * share
            step = newton - np.linalg.solve(trial.hessian, third_order)
            result, gain = trial, left if left < gain / 10 else np.inf
        return result

    def minimise(self, x: np.ndarray) -> Task[SearchResult]:
        """From x to a local minimum, or to a result whose `failure` says why not."""
        result, stalls, polishes = (yield from self.with_hessian(x)), 0, 0
        if 0 < len(x) <= _FEW_PARAMETERS:
            result = yield from self._by_newton(result)
        while True:
            at = result.iterate
            if not (np.isfinite(at.loss) and np.isfinite(result.hessian).all()):
                return result._replace(failure="the likelihood is zero or undefined there")
            if not len(x):
                return result
            eigenvalues, directions = np.linalg.eigh(result.hessian)
            (least, largest), axes = eigenvalues[[0, -1]], _axes(eigenvalues, directions)
            gain, slope = np.sum((at.gradient @ axes) ** 2) / 2, np.linalg.norm(at.gradient)
            target = self.tolerance / 20
            if gain < self.tolerance:
                # Just off a flat, curved ridge, the Hessian has a false eigenvalue of about the
                # gradient's size. So if the least one is that small, shrink the gradient first.
                unsure = abs(least) < 5 * slope and slope > FLAT / 10 and self.tolerance < 1e-5
                if unsure and polishes < 2 and self.budget > 0:
                    polishes, target = polishes + 1, 1e-18
                elif least > -max(FLAT, 5 * slope, 1e-9 * largest):
                    return result
                else:
                    at = yield from self._leave_saddle(at, directions[:, 0])
                    if at is result.iterate:
                        return result
            if self.budget <= 0:
                return result._replace(failure=_shortfall("it ran out of steps", gain))
            steps = min(STEPS_A_ROUND if target > 1e-18 else 8, self.budget)
            at = yield from self.descend(at, axes, steps, target)
            stalled = result.iterate.loss - at.loss < min(10 * self.tolerance, gain / 10)
            if stalled and gain >= self.tolerance:
                if self.exploring:
                    return result
                at, settled = yield from self._along_kinks(at, axes)
                if settled:
                    return (yield from self.with_hessian(at.x))._replace(on_kink=True)
            stalls += bool(result.iterate.loss - at.loss < self.tolerance / 100)
            if stalls > _MOST_STALLS:
                return result._replace(failure=_shortfall("no step improves the likelihood", gain))
            result = yield from self.with_hessian(at.x)

    def _leave_saddle(self, at: Iterate, direction: np.ndarray) -> Task[Iterate]:
        """A lower point along this direction, or the same one if the loss there is in fact flat."""
        downhill = -direction if at.gradient @ direction > 0 else direction
        for length in (0.1, -0.1, 0.003, 1.0):
            trial = yield from self.evaluate(at.x + length * downhill)
            if trial.loss < at.loss - self.tolerance / 10:
                return trial
        return at

    def _along_kinks(self, at: Iterate, axes: np.ndarray) -> Task[tuple[Iterate, bool]]:
        """At a minimum on a kink the gradient is not 0, but some convex combination of the nearby
        gradients is (Wolfe, 1975). This collects gradients until it can tell.

        Returns the same point and True if it is such a minimum. Otherwise it returns False, with a
        lower point if it found one.
        """
        from scipy.optimize import nnls

        bundle, probe = [at.gradient @ axes], 1e-3
        for _ in range(min(2 * len(axes) + 10, 60)):
            system = np.vstack([np.array(bundle).T, np.ones(len(bundle))])
            shares = nnls(system, np.eye(len(system))[-1], maxiter=1000)[0]
            shortest = shares @ bundle / shares.sum()
            size = np.linalg.norm(shortest)
            if size**2 / 2 < 100 * self.tolerance:
                return at, True
            direction = -axes @ shortest / size
            trial = yield from self.evaluate(at.x + probe * direction)
            if trial.gradient @ direction < -size / 2 and trial.loss < at.loss:
                line = np.zeros_like(axes)
                line[:, 0] = direction
                return (yield from self.descend(trial, line, 20, self.tolerance / 20)), False
            if np.isfinite(trial.loss):
                bundle.append(trial.gradient @ axes)
        return at, False

    def minimise_with(self, x: np.ndarray, optimizer: Any, terms: float) -> Task[SearchResult]:
        """Step with the user's optimiser alone. Ours, with no budget, only tests convergence."""
        program, result = UserOptimiser(optimizer), (yield from self.with_hessian(x))
        for _ in range(5):
            verdict = yield from Search(self.objective, 0, 100 * self.tolerance).minimise(
                result.iterate.x
            )
            if verdict.failure is None or self.budget <= 0 or not np.isfinite(result.hessian).all():
                return verdict
            axes = whitening(result.hessian)
            limits = np.array(self.budget), np.array(self.tolerance), np.array(terms)
            found = yield from self._ask(program, result.iterate.x, axes, *limits)
            self.budget -= int(found.steps)
            result = yield from self.with_hessian(found.iterate.x)
        return (
            yield from Search(self.objective, 0, 100 * self.tolerance).minimise(result.iterate.x)
        )


def _axes(eigenvalues: np.ndarray, directions: np.ndarray) -> Float[np.ndarray, "p p"]:
    least = max(1e-4, 1e-12 * eigenvalues.max(initial=0))
    return directions / np.sqrt(np.maximum(np.abs(eigenvalues), least))


def whitening(hessian: Float[np.ndarray, "p p"]) -> Float[np.ndarray, "p p"]:
    """Axes along which the loss has unit curvature, or the plain ones if that is not known."""
    return _axes(*np.linalg.eigh(hessian)) if np.isfinite(hessian).all() else np.eye(len(hessian))


def _newton_step(result: SearchResult) -> tuple[np.ndarray, float]:
    """The step and its predicted gain, which is infinite unless the step is short and the Hessian
    is positive definite."""
    gradient = result.iterate.gradient
    if np.isfinite(result.hessian).all():
        eigenvalues, directions = np.linalg.eigh(result.hessian)
        step = -directions @ (gradient @ directions / np.maximum(eigenvalues, FLAT))
        if eigenvalues[0] > FLAT and np.abs(step).max() < LONGEST_STEP:
            return step, -float(step @ gradient) / 2
    return gradient, np.inf


def _shortfall(cause: str, gain: float) -> str:
    return f"{cause}, and the gradient promises {gain:.2g} more log-likelihood"
