"""`sample_posterior`."""

import os
from collections.abc import Mapping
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
from factorjax.engine.programs import compiled
from factorjax.errors import ConvergenceWarning, InputError
from factorjax.fitting.result import Fit, solution_of
from factorjax.models.parameters import Params
from factorjax.posterior.batch_result import BatchPosterior
from factorjax.posterior.chains import Nuts, run_chains, variational
from factorjax.posterior.in_batches import sample_batch
from factorjax.posterior.result import Posterior
from factorjax.posterior.sampler import Draws, Sampler, require_likelihood
from factorjax.posterior.target import Target
from factorjax.progress import progress_bar


@compiled
def _params(target: Target, positions: Float[Array, "chains draws p"]) -> Params:
    return jax.vmap(jax.vmap(target.params))(positions)


def _sample_one(fit: Fit, sampler: Sampler, chain_method: str, progress: bool | None) -> Posterior:
    require_likelihood((solution := solution_of(fit)).options)
    calibrated = sampler.calibrated(solution, chain_method == "vectorized")
    target, key, nuts = calibrated.target, jax.random.key(sampler.seed), sampler.nuts
    chains, draws, losses = sampler.chains, sampler.draws, None
    if sampler.method == "nuts":
        with progress_bar(progress, total=chains * (nuts.warmup + draws), unit="draw") as bar:
            tick = (lambda _: None) if bar is None else bar.update
            positions, diverging, _ = run_chains(
                target, nuts, draws, jax.random.split(key, chains), chain_method, tick
            )
    else:
        found = variational(target, key, 2 * nuts.warmup, chains * draws)
        (positions, losses), diverging = map(np.asarray, found), np.zeros((chains, draws), bool)
    samples = _params(target, positions.reshape(chains, draws, -1))
    judged = sampler.judged(solution, calibrated, Draws(samples, diverging, losses))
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
    target_accept: float
    progress: bool | None
    memory: float | None
    checkpoint: str | os.PathLike[str] | None
    devices: Any
    executor: Any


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
    target_accept: float = 0.85,
    progress: bool | None = None,
    memory: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    devices: Any = None,
    executor: Any = None,
) -> Posterior | BatchPosterior:
    """Sample the posterior of a fit's parameters, or that of each fit in a batch.

    A composite likelihood counts each value many times, and its raw posterior is far too narrow.
    See Ribatet, Cooley and Davison (2012), Statist. Sinica 22, 813–845.

    Args:
        fit: A fit, or a batch of them. The chains start from its estimates.
        draws: Draws for each chain.
        warmup: Steps of adaptation for each chain. The variational fit takes twice as many steps.
        priors: NumPyro distributions by parameter name, cut to each parameter's range.
        adjustment: 'curvature', 'magnitude', or 'none' for the raw posterior. By default a full
            likelihood gets none, and a composite one 'curvature', or 'magnitude' on an edge.
        method: 'nuts', or 'variational' for a multivariate normal fitted by SVI.
        chain_method: For one fit: 'parallel' (threads, over this process's devices), 'vectorized'
            or 'sequential'. A batch's chains all run in one program.
        memory: For a batch, as in `fit_batch`. By default, what the batch was given.
        checkpoint: For a batch, a file that keeps finished draws. The same call resumes from it.
        devices: For a batch, as in `fit_batch`.
        executor: For a batch, as in `fit_batch`.

    Returns:
        A `Posterior`, or for a batch a `BatchPosterior`, which is indexed as the batch is.

    >>> import factorjax as fj, jax
    >>> z = fj.HuslerReiss(0.8).sample_maxima(jax.random.key(0), 200)
    >>> fit = fj.fit_maxima(z, "husler-reiss", margins="frechet")
    >>> fj.sample_posterior(fit).samples["lam"].shape
    (4, 1000, 2, 2)
    """
    check_choice("method", method, ("nuts", "variational"))
    check_choice("chain_method", chain_method, ("parallel", "vectorized", "sequential"))
    if adjustment is not None:
        check_choice("adjustment", adjustment, ("curvature", "magnitude", "none"))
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
    )
    running = {"memory": memory, "checkpoint": checkpoint, "devices": devices, "executor": executor}
    if isinstance(fit, BatchFit):
        return sample_batch(fit, sampler, Running(**running, progress=progress))  # type: ignore[arg-type]
    if given := [name for name, value in running.items() if value is not None]:
        raise InputError(f"{given[0]} applies to the posteriors of a batch, and this is one fit.")
    return _sample_one(fit, sampler, chain_method, progress)
