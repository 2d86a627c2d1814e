"""The search for the maximum: starts, rounds of L-BFGS, and the verdict on convergence.

Each round measures the exact Hessian and runs L-BFGS in coordinates where that is the identity, so
a well-behaved fit takes a handful of steps. With few parameters, Newton steps come first. A point
has converged when the gain that a Newton step predicts from its gradient is negligible, and no
direction curves the wrong way.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from factorjax.engine.tasks import Request, Task
from factorjax.optimise import lbfgs
from factorjax.problem.objective import Objective, Place, curvature

#: Curvature under this, a standard error above 22 in the unconstrained scale, counts as flat.
FLAT = 2e-3
_STEPS_A_ROUND = 40
_EXPLORING_STEPS = 120
_MOST_STALLS = 8
# Up to this many parameters, a Hessian costs no more than the gradients that it saves.
_FEW_PARAMETERS = 3


class Peak(NamedTuple):
    """Where a search ended. `jacobian` holds the derivatives of `params` on a leading axis."""

    place: Place
    hessian: Float[np.ndarray, "p p"]
    params: dict[str, np.ndarray]
    jacobian: dict[str, np.ndarray]
    #: Why it has not converged, or None if it has.
    failure: str | None = None
    on_kink: bool = False


@dataclass
class Search:
    """A search on one objective, which counts the evaluations it may still make."""

    objective: Objective
    budget: int
    tolerance: float = 1e-6
    single: bool = False
    stage: str = "fitting"

    def _ask(self, program: Any, *arguments: Any) -> Task[Any]:
        return (yield Request(program, self.objective, arguments, self.stage))

    def _noise(self, place: Place) -> float:
        size = abs(float(place.loss)) if np.isfinite(place.loss) else 0.0
        return 2e-6 * size**0.5 + 1e-8 * size if self.single else 4e-15 * size

    def _descend(self, place: Place, axes: np.ndarray, steps: int, tolerance: float) -> Task[Place]:
        limits = np.array(steps), np.array(tolerance), np.array(self._noise(place))
        found = yield from self._ask(lbfgs.lbfgs, place, axes, *limits)
        self.budget -= int(found.steps)
        return found.place

    def visit(self, x: np.ndarray) -> Task[Place]:
        """The loss and its gradient, from the program that is compiled anyway."""
        place = Place(x, np.array(np.inf), np.zeros_like(x))
        return (yield from self._descend(place, np.eye(len(x)), 1, 0.0))

    def measure(self, x: np.ndarray) -> Task[Peak]:
        return Peak(*(yield from self._ask(curvature, x)))

    def _by_newton(self, peak: Peak) -> Task[Peak]:
        """Newton steps, for as long as they converge as they do near a well-rounded maximum."""
        step, gain = _newton_step(peak)
        while self.budget > 0 and self.tolerance / 20 <= gain < np.inf:
            self.budget -= 1
            trial = yield from self.measure(peak.place.x + step)
            newton, left = _newton_step(trial)
            if not (left < np.inf and trial.place.loss < peak.place.loss):
                break
            # Chebyshev's correction, with the third derivatives that the two Hessians reveal.
            share = (newton @ trial.hessian @ step) / (step @ trial.hessian @ step)
            twist = (trial.hessian - peak.hessian) @ (newton - share * step / 2) * share
            step = newton - np.linalg.solve(trial.hessian, twist)
            peak, gain = trial, left if left < gain / 10 else np.inf
        return peak

    def climb(self, x: np.ndarray) -> Task[Peak]:
        peak, stalls, polishes = (yield from self.measure(x)), 0, 0
        if 0 < len(x) <= _FEW_PARAMETERS:
            peak = yield from self._by_newton(peak)
        while True:
            place = peak.place
            if not (np.isfinite(place.loss) and np.isfinite(peak.hessian).all()):
                return peak._replace(failure="the likelihood is zero or undefined there")
            if not len(x):
                return peak
            bends, directions = np.linalg.eigh(peak.hessian)
            axes = directions / np.sqrt(np.maximum(np.abs(bends), max(1e-4, 1e-12 * bends[-1])))
            gain, slope = np.sum((place.gradient @ axes) ** 2) / 2, np.linalg.norm(place.gradient)
            target = self.tolerance / 20
            if gain < self.tolerance:
                # Beside a curved ridge, what is left of the gradient passes for curvature along it.
                unsure = abs(bends[0]) < 5 * slope and slope > FLAT / 10 and self.tolerance < 1e-5
                if unsure and polishes < 2 and self.budget > 0:
                    polishes, target = polishes + 1, 1e-18
                elif bends[0] > -max(FLAT, 5 * slope, 1e-9 * bends[-1]):
                    return peak
                else:
                    place = yield from self._leave_saddle(place, directions[:, 0])
                    if place is peak.place:
                        return peak
            if self.budget <= 0:
                return peak._replace(failure=_shortfall("it ran out of steps", gain))
            steps = min(_STEPS_A_ROUND if target > 1e-18 else 8, self.budget)
            place = yield from self._descend(place, axes, steps, target)
            stalled = peak.place.loss - place.loss < min(10 * self.tolerance, gain / 10)
            if stalled and gain >= self.tolerance:
                if self.stage != "fitting":
                    return peak
                place, settled = yield from self._along_kinks(place, axes)
                if settled:
                    return (yield from self.measure(place.x))._replace(on_kink=True)
            stalls += bool(peak.place.loss - place.loss < self.tolerance / 100)
            if stalls > _MOST_STALLS:
                return peak._replace(failure=_shortfall("no step improves the likelihood", gain))
            peak = yield from self.measure(place.x)

    def _leave_saddle(self, place: Place, direction: np.ndarray) -> Task[Place]:
        """A better place along this direction, or the same one if it is in truth flat."""
        downhill = -direction if place.gradient @ direction > 0 else direction
        for length in (0.1, -0.1, 0.003, 1.0):
            trial = yield from self.visit(place.x + length * downhill)
            if trial.loss < place.loss - self.tolerance / 10:
                return trial
        return place

    def _along_kinks(self, place: Place, axes: np.ndarray) -> Task[tuple[Place, bool]]:
        """On a kink no gradient vanishes, but a mixture of those around it does (Wolfe, 1975).

        Returns whether such a mixture was found, or else a better place if there is one.
        """
        from scipy.optimize import nnls

        bundle, probe = [place.gradient @ axes], 1e-3
        for _ in range(min(2 * len(axes) + 10, 60)):
            system = np.vstack([np.array(bundle).T, np.ones(len(bundle))])
            shares = nnls(system, np.eye(len(system))[-1], maxiter=1000)[0]
            shortest = shares @ bundle / shares.sum()
            size = np.linalg.norm(shortest)
            if size**2 / 2 < 100 * self.tolerance:
                return place, True
            direction = -axes @ shortest / size
            trial = yield from self.visit(place.x + probe * direction)
            if trial.gradient @ direction < -size / 2 and trial.loss < place.loss:
                line = np.zeros_like(axes)
                line[:, 0] = direction
                return (yield from self._descend(trial, line, 20, self.tolerance / 20)), False
            if np.isfinite(trial.loss):
                bundle.append(trial.gradient @ axes)
        return place, False

    def follow(self, x: np.ndarray, optimizer: Any, terms: float) -> Task[Peak]:
        """Run the user's optimiser. It gets no help from ours, only the same verdict."""
        program, peak = lbfgs.Follow(optimizer), (yield from self.measure(x))
        for _ in range(5):
            verdict = yield from Search(self.objective, 0, 100 * self.tolerance).climb(peak.place.x)
            if verdict.failure is None or self.budget <= 0 or not np.isfinite(peak.hessian).all():
                return verdict
            bends, directions = np.linalg.eigh(peak.hessian)
            axes = directions / np.sqrt(np.maximum(np.abs(bends), 1e-4))
            limits = np.array(self.budget), np.array(self.tolerance), np.array(terms)
            found = yield from self._ask(program, peak.place.x, axes, *limits)
            self.budget -= int(found.steps)
            peak = yield from self.measure(found.place.x)
        return (yield from Search(self.objective, 0, 100 * self.tolerance).climb(peak.place.x))


def _newton_step(peak: Peak) -> tuple[np.ndarray, float]:
    """The step and its predicted gain, which is infinite unless the step is short and uphill."""
    gradient = peak.place.gradient
    if np.isfinite(peak.hessian).all():
        bends, directions = np.linalg.eigh(peak.hessian)
        step = -directions @ (gradient @ directions / np.maximum(bends, FLAT))
        if bends[0] > FLAT and np.abs(step).max() < lbfgs.LONGEST_STEP:
            return step, -float(step @ gradient) / 2
    return gradient, np.inf


def _shortfall(cause: str, gain: float) -> str:
    return f"{cause}, and the gradient promises {gain:.2g} more log-likelihood"


def best_starts(
    search: Search, thinned: Objective | None, groups: list[list[np.ndarray]], keep: int
) -> Task[list[np.ndarray]]:
    """Screen the candidates, follow the best `keep` groups, and return the peaks to finish."""
    if sum(map(len, groups)) == 1:
        return groups[0]
    scout = Search(thinned or search.objective, 0, 1e-3, search.single, "exploring")
    leaders = []
    for group in groups:
        places = []
        for x in group:
            places.append((yield from scout.visit(x)))
        leaders.append(min(places, key=lambda place: place.loss))
    leaders.sort(key=lambda place: place.loss)
    ends = []
    for leader in leaders[:keep]:
        scout.budget = min(_EXPLORING_STEPS, search.budget)
        x = (yield from scout.climb(leader.x)).place.x
        ends.append((yield from search.visit(x)))
    ends.sort(key=lambda place: place.loss)
    if thinned is None:
        return [ends[0].x]
    # A subset of the pairs may rank two peaks wrongly, so the runner-up is finished too.
    rivals = [p.x for p in ends[1:] if np.isfinite(p.loss) and np.abs(p.x - ends[0].x).max() > 0.3]
    return [ends[0].x, *rivals[:1]]
