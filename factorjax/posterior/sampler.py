"""`Sampler`: the options of `sample_posterior`, and the diagnostics and notes of what it draws."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from factorjax.errors import InputError
from factorjax.fitting.solution import Solution
from factorjax.models.entries import flatten, unflatten
from factorjax.posterior.calibration import build_target
from factorjax.posterior.chains import Nuts
from factorjax.posterior.mixing import mixing
from factorjax.posterior.priors import conflicts
from factorjax.posterior.target import Target
from factorjax.problem.options import Options


class Draws(NamedTuple):
    #: By name, each [chain, draw, ...].
    samples: Mapping[str, Any]
    diverging: Bool[np.ndarray, "chain draw"]
    #: The variational fit's loss at each step, or None from NUTS.
    losses: Float[np.ndarray, " steps"] | None = None


class Judged(NamedTuple):
    #: Those of a `Posterior`, other than its fit.
    fields: dict[str, Any]
    #: The notes that make it unreliable, and those on priors that pull it away from the data.
    troubles: list[str]
    conflicts: list[str]


class Calibrated(NamedTuple):
    target: Target
    adjustment: str
    #: Each prior, in words.
    priors: dict[str, str]


def require_likelihood(options: Options) -> None:
    if not options.likelihood_type.is_likelihood:
        raise InputError("A posterior needs a fit that has a likelihood.")


def _chain_troubles(
    solution: Solution, rhat: np.ndarray, ess: np.ndarray, diverging: np.ndarray
) -> list[str]:
    troubles, labels = [], np.array(solution.labels)
    if (bad := solution.estimates.free & ~(rhat < 1.01)).any():
        worst = np.argmax(np.where(bad, np.nan_to_num(rhat, nan=np.inf), 0))
        troubles.append(
            f"R-hat is {rhat[worst]:.3f} for {labels[worst]}, above 1.01: the chains "
            "disagree. Run them longer."
        )
    if (bad := solution.estimates.free & ~(ess >= 100 * len(diverging))).any():
        worst = np.argmin(np.where(bad, np.nan_to_num(ess), np.inf))
        troubles.append(
            f"The effective sample size of {labels[worst]} is {ess[worst]:.0f}, under 100 "
            "a chain. Take more draws."
        )
    if diverging.any():
        troubles.append(
            f"{diverging.sum()} of {diverging.size} transitions diverged, so part of the posterior "
            "may be missed. Raise target_accept, or give firmer priors."
        )
    return troubles


def _variational_troubles(losses: np.ndarray) -> list[str]:
    _, before, after = np.array_split(losses, [len(losses) // 2, 3 * len(losses) // 4])
    drift = before.mean() - after.mean()
    if drift < 0.5 + 4 * after.std() / len(after) ** 0.5:
        return []
    return [
        "The variational fit was still improving, or met invalid parameters. Raise "
        "warmup, or use NUTS."
    ]


def _caveats(solution: Solution, adjustment: str) -> list[str]:
    notes = []
    if solution.estimates.status == "boundary":
        notes.append(
            "The likelihood has its maximum on an edge, so the prior shapes this posterior."
        )
    if adjustment == "none" and solution.problem.composite:
        notes.append("This is the raw posterior of a composite likelihood: it is far too narrow.")
    elif adjustment == "none" and solution.problem.two_step:
        notes.append(
            "The margins are treated as known. adjustment='curvature' carries their uncertainty."
        )
    return notes


@dataclass(frozen=True, eq=False, kw_only=True)
class Sampler:
    """The fields have been checked. `nuts` has the warm-up for either method."""

    draws: int
    chains: int
    seed: int
    priors: Mapping[str, Any]
    adjustment: str | None
    method: str
    nuts: Nuts

    def calibrated(self, solution: Solution, vectorised: bool) -> Calibrated:
        # Vectorised chains would evaluate both the table and its exact fallback.
        return Calibrated(*build_target(solution, self.priors, self.adjustment, not vectorised))

    def judged(self, solution: Solution, calibrated: Calibrated, draws: Draws) -> Judged:
        parameters, adjustment = solution.parameters, calibrated.adjustment
        samples = {name: np.array(draws.samples[name]) for name in parameters}
        rhat, ess = (
            np.where(solution.estimates.free & (draws.losses is None), v, np.nan)
            for v in mixing(flatten(parameters, samples))
        )
        if draws.losses is None:
            troubles = _chain_troubles(solution, rhat, ess, draws.diverging)
        else:
            troubles = _variational_troubles(draws.losses)
        pulls = conflicts(solution, self.priors)
        fields = {
            "samples": samples,
            "rhat": unflatten(parameters, rhat),
            "ess": unflatten(parameters, ess),
            "diverging": np.array(draws.diverging),
            "method": self.method,
            "adjustment": adjustment,
            "priors": calibrated.priors,
            "status": "failed" if troubles else "converged",
            "notes": (*troubles, *pulls, *_caveats(solution, adjustment)),
        }
        return Judged(fields, troubles, pulls)
