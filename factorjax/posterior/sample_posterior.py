"""`sample_posterior`: the posterior of one fit, or of each fit in a batch."""

import os
from collections.abc import Callable, Mapping
from typing import Any, TypedDict, Unpack, overload

import jax
import numpy as np
from jaxtyping import Array, Float

from factorjax._precision import in_float64
from factorjax._types import Seed
from factorjax.batch.chunks import Running
from factorjax.batch.result import BatchFit
from factorjax.checks import check_choice, check_fraction, check_integer, check_seed
from factorjax.data import warn
from factorjax.engine.devices import on_the_host
from factorjax.engine.programs import compiled
from factorjax.errors import ConvergenceWarning, InputError
from factorjax.fitting.result import Fit, solution_of
from factorjax.fitting.solution import Solution
from factorjax.likelihoods.objective import Objective
from factorjax.models.parameters import Params
from factorjax.posterior import thinning
from factorjax.posterior.batch_result import BatchPosterior
from factorjax.posterior.chains import Chains, Nuts, run_chains
from factorjax.posterior.in_batches import sample_batch
from factorjax.posterior.result import Posterior
from factorjax.posterior.sampler import Draws, Sampler, require_likelihood
from factorjax.posterior.target import Target
from factorjax.progress import progress_bar

#: With fewer terms than this, a chain's steps are too short for an accelerator.
_TERMS_ON_THE_HOST = 1_000_000


def _suits_the_host(solution: Solution, objective: Objective, chain_method: str) -> bool:
    frame = solution.frame
    tiles = objective.likelihood.pair_tiles or frame.tiles
    groups = tiles.weight.size if tiles else len(frame.names) ** 2
    return chain_method != "vectorized" and groups * frame.cost < _TERMS_ON_THE_HOST


@compiled
def _params(target: Target, positions: Float[Array, "chains draws p"]) -> Params:
    return jax.vmap(jax.vmap(target.params))(positions)


def _chains(
    solution: Solution,
    target: Target,
    sampler: Sampler,
    how: tuple[str, bool | None],
    all_pairs: bool,
) -> tuple[Chains, list[str]]:
    """Run the chains, on a sample of the pairs if one approximates them all closely enough.

    Return the chains, and a note if they used such a sample.
    """
    method, progress = how

    def run(own: Target, refine: Callable | None) -> Chains:
        keys = jax.random.split(jax.random.key(sampler.seed), sampler.chains)
        total = sampler.chains * (sampler.nuts.warmup + sampler.draws)
        place = on_the_host(sampler.prior_only or _suits_the_host(solution, own.objective, method))
        with place, progress_bar(progress, total=total, unit="draw") as bar:
            tick = (lambda _: None) if bar is None else bar.update
            return run_chains(own, sampler.nuts, sampler.draws, keys, method, tick, refine)

    for size in () if all_pairs or method == "vectorized" or sampler.prior_only else thinning.SIZES:
        if (thin := thinning.thinned(solution, target, size)) is None:
            break
        found, efficiency = thinning.resampled(target, run(thin, thinning.reweighting(target)))
        if efficiency > thinning.LEAST_EFFICIENCY:
            return found, [
                f"The chains ran on {size} of the pairs, and their draws were resampled by their "
                f"importance under all the pairs, which left {efficiency:.0%} of them effective."
            ]
    return run(target, None), []


def _sample_one(
    fit: Fit, sampler: Sampler, how: tuple[str, bool | None], all_pairs: bool
) -> Posterior:
    require_likelihood((solution := solution_of(fit)).options)
    calibrated = sampler.calibrated(solution, how[0] == "vectorized")
    target, shape = calibrated.target, (sampler.chains, sampler.draws)
    if sampler.method == "nuts":
        found, notes = _chains(solution, target, sampler, how, all_pairs)
        drawn = Draws(_params(target, found.positions), found.diverging, None, found.stats, notes)
    else:
        positions, losses = sampler.by_variational(target, jax.random.key(sampler.seed))
        drawn = Draws(_params(target, positions), np.zeros(shape, bool), losses)
    judged = sampler.judged(solution, calibrated, drawn)
    if judged.troubles:
        warn("The posterior is NOT reliable. " + " ".join(judged.troubles), ConvergenceWarning)
    for note in judged.conflicts:
        warn(note)
    return Posterior(fit=fit, **judged.fields)


class _Keywords(TypedDict, total=False):
    priors: Mapping[str, Any] | None
    adjustment: str | None
    method: str
    chain_method: str
    target_accept: float | None
    progress: bool | None
    memory: float | None
    checkpoint: str | os.PathLike[str] | None
    devices: Any
    executor: Any
    all_pairs: bool
    prior_only: bool


@overload
def sample_posterior(
    fit: Fit,
    draws: int = ...,
    warmup: int = ...,
    chains: int = ...,
    seed: Seed = ...,
    **more: Unpack[_Keywords],
) -> Posterior: ...


@overload
def sample_posterior(
    fit: BatchFit,
    draws: int = ...,
    warmup: int = ...,
    chains: int = ...,
    seed: Seed = ...,
    **more: Unpack[_Keywords],
) -> BatchPosterior: ...


@in_float64  # type: ignore[misc]
def sample_posterior(
    fit: Fit | BatchFit,
    draws: int = 1000,
    warmup: int = 500,
    chains: int = 4,
    seed: Seed = 0,
    *,
    priors: Mapping[str, Any] | None = None,
    adjustment: str | None = None,
    method: str = "nuts",
    chain_method: str = "parallel",
    target_accept: float | None = None,
    progress: bool | None = None,
    memory: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    devices: Any = None,
    executor: Any = None,
    all_pairs: bool = False,
    prior_only: bool = False,
) -> Posterior | BatchPosterior:
    """Sample the posterior of a fit's parameters, or that of each fit in a batch.

    A composite likelihood counts each value many times, and its raw posterior is far too narrow.
    See Ribatet, Cooley and Davison (2012), Statist. Sinica 22, 813–845. Pooled margins are sampled
    too, with their spreads.

    Args:
        fit: A fit, or a batch of them. The chains start from its estimates.
        draws: Draws for each chain.
        warmup: Steps of adaptation for each chain. The variational fit takes twice as many steps.
        chains: How many chains. The variational fit gives `chains` × `draws` draws too.
        seed: For the random numbers: a whole number or a JAX key.
        priors: NumPyro distributions by parameter name, cut to each parameter's range.
        adjustment: 'curvature', 'magnitude', or 'none' for the raw posterior. By default a full
            likelihood gets none, and a composite one 'curvature', or 'magnitude' on an edge.
        method: 'nuts', or 'variational' for a multivariate normal fitted by SVI.
        chain_method: For one fit: 'parallel' (threads, over this process's devices), 'vectorized'
            or 'sequential'. A batch's chains all run in one program.
        target_accept: The acceptance rate that sets the step size: 0.85, or 0.95 for one fit that
            lies on an edge.
        progress: Whether to show progress on standard error; by default, on a terminal.
        memory: For a batch, as in `fit_batch`. By default, what the batch was given.
        checkpoint: For a batch, a file that keeps finished draws. The same call resumes from it.
        devices: For a batch, as in `fit_batch`.
        executor: For a batch, as in `fit_batch`.
        all_pairs: Whether the chains of a large spatial fit run on all its pairs. By default a few
            stand for them, and importance resampling corrects the draws.
        prior_only: Whether to leave out the likelihood, for prior predictive checks of one fit.
            Margins that were fitted first keep their estimates and errors.

    Returns:
        A `Posterior`, or for a batch a `BatchPosterior`, which is indexed as the batch is. Bad
        diagnostics give the status 'failed' and a `ConvergenceWarning`.

    >>> import factorjax as fj
    >>> gusts = fj.datasets.simulated()
    >>> fit = fj.fit_maxima(gusts.data, "brown-resnick", gusts.sites)
    >>> fj.sample_posterior(fit).samples["range"].shape
    (4, 1000)
    """
    check_choice("method", method, ("nuts", "variational"))
    check_choice("chain_method", chain_method, ("parallel", "vectorized", "sequential"))
    if adjustment is not None:
        check_choice("adjustment", adjustment, ("curvature", "magnitude", "none"))
    if target_accept is None:
        target_accept = 0.95 if isinstance(fit, Fit) and fit.status == "boundary" else 0.85
    if method == "nuts":
        target_accept = check_fraction("target_accept", target_accept)
    sampler = Sampler(
        draws=check_integer("draws", draws, 10),
        nuts=Nuts(check_integer("warmup", warmup, 20), target_accept),
        chains=check_integer("chains", chains),
        seed=check_seed(seed),
        priors=priors or {},
        adjustment=adjustment,
        method=method,
        prior_only=bool(prior_only),
    )
    running = {"memory": memory, "checkpoint": checkpoint, "devices": devices, "executor": executor}
    if isinstance(fit, BatchFit):
        if prior_only:
            raise InputError("A batch's fits have one prior. Sample it from any one of them.")
        return sample_batch(fit, sampler, Running(**running, progress=progress))  # type: ignore[arg-type]
    if given := [name for name, value in running.items() if value is not None]:
        raise InputError(f"{given[0]} applies to the posteriors of a batch, and this is one fit.")
    solution = solution_of(fit)
    with on_the_host(_suits_the_host(solution, solution.problem.objective, chain_method)):
        return _sample_one(fit, sampler, (chain_method, progress), all_pairs)
