"""`Sampler`: the options of `sample_posterior`, and the diagnostics and notes of what it draws."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from factorjax.errors import InputError
from factorjax.fitting.intervals.weak import fits_its_misses
from factorjax.fitting.solution import Solution
from factorjax.posterior.calibration import build_target, prior_target
from factorjax.posterior.chains import Density, Nuts, run_chains, variational
from factorjax.posterior.hierarchy import sample_hierarchy
from factorjax.posterior.mixing import diagnosed
from factorjax.posterior.priors import conflicts
from factorjax.problem.options import Options

#: The `adjustment` of draws that have no likelihood.
PRIOR = "prior"
#: With more sites than this, NUTS on the spreads of pooled margins would take hours.
_MOST_SITES = 150


class Draws(NamedTuple):
    #: By name, each [chain, draw, ...].
    samples: Mapping[str, Any]
    diverging: Bool[np.ndarray, "chain draw"]
    #: The variational fit's loss at each step, or None from NUTS.
    losses: Float[np.ndarray, " steps"] | None = None
    stats: Mapping[str, np.ndarray] = MappingProxyType({})
    notes: Sequence[str] = ()


class Judged(NamedTuple):
    """Draws with their diagnostics and notes."""

    #: The fields of a `Posterior`, other than its fit.
    fields: dict[str, Any]
    #: The notes that make it unreliable, and those on priors that pull it away from the data.
    troubles: list[str]
    conflicts: list[str]


class Calibrated(NamedTuple):
    target: Density
    adjustment: str
    #: Each prior, in words.
    priors: dict[str, str]


def require_likelihood(options: Options) -> None:
    if not options.likelihood_type.is_likelihood:
        raise InputError("A posterior needs a fit that has a likelihood.")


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
    if adjustment == PRIOR:
        return ["These are draws from the prior. The data have had no say in the dependence."]
    notes = []
    if solution.estimates.status == "boundary":
        notes.append(
            "The likelihood has its maximum on an edge, so the prior shapes this posterior."
        )
    elif adjustment != "none" and fits_its_misses(solution):
        notes.append(
            "The gates rest on a few rare misses, which the estimate fits too well, so their "
            "posterior may be too narrow. The fit's own intervals allow for that."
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
    """The checked options of `sample_posterior`. `nuts` holds the warm-up for either method."""

    draws: int
    chains: int
    seed: int
    priors: Mapping[str, Any]
    adjustment: str | None
    method: str
    nuts: Nuts
    prior_only: bool = False

    def by_variational(self, target: Density, key: jax.Array) -> tuple[np.ndarray, np.ndarray]:
        """Return positions [chain, draw, ...] from the best normal, and the loss at each step."""
        positions, losses = variational(target, key, 2 * self.nuts.warmup, self.chains * self.draws)
        return np.reshape(positions, (self.chains, self.draws, -1)), np.asarray(losses)

    def _of_spreads(self, target: Density) -> tuple[np.ndarray, np.ndarray]:
        key = jax.random.fold_in(jax.random.key(self.seed), 1)
        if self.method == "nuts" and len(target.fields[0].values) <= _MOST_SITES:
            keys = jax.random.split(key, self.chains)
            return run_chains(target, self.nuts, self.draws, keys, "parallel", int)[:2]
        return self.by_variational(target, key)[0], np.zeros((self.chains, self.draws), bool)

    def calibrated(self, solution: Solution, vectorised: bool) -> Calibrated:
        if self.prior_only:
            target, described = prior_target(solution, self.priors)
            return Calibrated(target, PRIOR, described)
        # Vectorised chains would evaluate both the table and its exact fallback.
        return Calibrated(*build_target(solution, self.priors, self.adjustment, not vectorised))

    def judged(self, solution: Solution, calibrated: Calibrated, draws: Draws) -> Judged:
        parameters, adjustment = solution.parameters, calibrated.adjustment
        samples = {name: np.array(draws.samples[name]) for name in parameters}
        diverging, caveats = np.array(draws.diverging), _caveats(solution, adjustment)
        if solution.margins.network and not self.prior_only:
            of_margins = sample_hierarchy(solution, self._of_spreads, self.seed)
            samples, diverging = samples | of_margins.samples, diverging | of_margins.diverging
            if len(solution.names) > _MOST_SITES:
                caveats.append("At so many sites, the spreads are drawn from a variational fit.")
        rhat, ess, troubles = diagnosed(solution, samples, diverging, draws.losses is None)
        if draws.losses is not None:
            troubles = _variational_troubles(draws.losses)
        pulls = conflicts(solution, self.priors)
        fields = {
            "samples": samples,
            "rhat": rhat,
            "ess": ess,
            "diverging": diverging,
            "stats": dict(draws.stats),
            "method": self.method,
            "adjustment": adjustment,
            "priors": calibrated.priors,
            "status": "failed" if troubles else "converged",
            "notes": (*troubles, *pulls, *caveats, *draws.notes),
        }
        return Judged(fields, troubles, pulls)
