"""`sample_posterior`."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from factorjax._precision import in_float64
from factorjax._types import Seed
from factorjax.checks import check_choice, check_fraction, check_integer, check_seed
from factorjax.data import warn
from factorjax.engine.programs import compiled
from factorjax.errors import ConvergenceWarning, InputError
from factorjax.fitting.result import Fit, solution_of
from factorjax.fitting.solution import Solution
from factorjax.models.entries import flatten, unflatten
from factorjax.models.parameters import Params
from factorjax.posterior.calibration import build_target
from factorjax.posterior.chains import Nuts, run_chains, variational
from factorjax.posterior.mixing import mixing
from factorjax.posterior.priors import conflicts
from factorjax.posterior.result import Posterior
from factorjax.posterior.target import Target
from factorjax.progress import progress_bar


@compiled
def _params(target: Target, positions: Float[Array, "chains draws p"]) -> Params:
    return jax.vmap(jax.vmap(target.params))(positions)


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


@in_float64
def sample_posterior(
    fit: Fit,
    draws: int = 1000,
    warmup: int = 500,
    chains: int = 4,
    seed: Seed = 0,
    *,
    priors: Mapping[str, Any] | None = None,
    adjustment: str | None = None,
    method: str = "nuts",
    chain_method: str = "parallel",
    target_accept: float = 0.85,
    progress: bool | None = None,
) -> Posterior:
    """Sample the posterior of a fit's parameters, starting from the fit.

    A composite likelihood counts each value many times, and its raw posterior is far too narrow.
    See Ribatet, Cooley and Davison (2012), Statist. Sinica 22, 813–845.

    Args:
        draws: Draws for each chain.
        warmup: Steps of adaptation for each chain. The variational fit takes twice as many steps.
        priors: NumPyro distributions by parameter name, cut to each parameter's range.
        adjustment: 'curvature', 'magnitude', or 'none' for the raw posterior. By default a full
            likelihood gets none, and a composite one 'curvature', or 'magnitude' on an edge.
        method: 'nuts', or 'variational' for a multivariate normal fitted by SVI.
        chain_method: 'parallel' (threads, over this process's devices), 'vectorized' or
            'sequential'.

    >>> import factorjax as fj, jax
    >>> z = fj.HuslerReiss(0.8).sample_maxima(jax.random.key(0), 200)
    >>> fit = fj.fit_maxima(z, "husler-reiss", margins="frechet")
    >>> fj.sample_posterior(fit).samples["lam"].shape
    (4, 1000, 2, 2)
    """
    if not solution_of(fit).options.likelihood_type.is_likelihood:
        raise InputError("A posterior needs a fit that has a likelihood.")
    solution = solution_of(fit)
    draws, warmup, chains = (
        check_integer("draws", draws, 10),
        check_integer("warmup", warmup, 20),
        check_integer("chains", chains),
    )
    check_choice("method", method, ("nuts", "variational"))
    check_choice("chain_method", chain_method, ("parallel", "vectorized", "sequential"))
    if adjustment is not None:
        check_choice("adjustment", adjustment, ("curvature", "magnitude", "none"))
    key = jax.random.key(check_seed(seed))
    # Vectorised chains would evaluate both the table and its exact fallback.
    table = chain_method != "vectorized"
    target, adjustment, described = build_target(solution, priors or {}, adjustment, table)
    parameters, diverging = solution.parameters, np.zeros((chains, draws), bool)

    if method == "nuts":
        nuts = Nuts(warmup, check_fraction("target_accept", target_accept))
        with progress_bar(progress, total=chains * (warmup + draws), unit="draw") as bar:
            tick = (lambda _: None) if bar is None else bar.update
            positions, diverging, _ = run_chains(
                target, nuts, draws, jax.random.split(key, chains), chain_method, tick
            )
    else:
        positions, losses = map(np.asarray, variational(target, key, 2 * warmup, chains * draws))
    found = _params(target, positions.reshape(chains, draws, -1))
    samples = {name: np.asarray(found[name]) for name in parameters}
    rhat, ess = (
        np.where(solution.estimates.free & (method == "nuts"), v, np.nan)
        for v in mixing(flatten(parameters, samples))
    )
    troubles = (
        _chain_troubles(solution, rhat, ess, diverging)
        if method == "nuts"
        else _variational_troubles(losses)
    )
    if troubles:
        warn("The posterior is NOT reliable. " + " ".join(troubles), ConvergenceWarning)

    notes = [*troubles, *conflicts(solution, priors or {})]
    for note in notes[len(troubles) :]:
        warn(note)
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
    return Posterior(
        fit=fit,
        samples=samples,
        rhat=unflatten(parameters, rhat),
        ess=unflatten(parameters, ess),
        diverging=diverging,
        method=method,
        adjustment=adjustment,
        priors=described,
        status="failed" if troubles else "converged",
        notes=tuple(notes),
    )
