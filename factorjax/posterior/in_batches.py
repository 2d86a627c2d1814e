"""The posteriors of a batch. The host calibrates each data set's target, and one program runs all
the chains of a chunk, each as a job in a lane."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Int

from factorjax.batch.chunk_fitter import ChunkFitter, each
from factorjax.batch.chunks import BatchRun, Running
from factorjax.batch.prepared_solutions import solutions_of_chunk
from factorjax.batch.result import BatchFit, contents_of
from factorjax.data import warn
from factorjax.engine.blas import one_blas_thread
from factorjax.engine.devices import platform_of
from factorjax.engine.lane_runner import LaneRunner
from factorjax.engine.pools import pooled, take
from factorjax.engine.programs import shape_of
from factorjax.engine.threads import cores
from factorjax.errors import ConvergenceWarning, InputError
from factorjax.fitting.solution import Solution
from factorjax.models.parameters import Params
from factorjax.posterior.batch_result import BatchPosterior, Sampled
from factorjax.posterior.chains import Nuts, variational
from factorjax.posterior.priors import PULLS, build_prior
from factorjax.posterior.sampler import Calibrated, Draws, Sampler, require_likelihood
from factorjax.posterior.target import Target
from factorjax.problem.estimates import Estimates
from factorjax.problem.problem import Problem
from factorjax.saving.checkpoint import PosteriorRecords
from factorjax.saving.schema import Inputs

T = TypeVar("T")
Item = tuple[Inputs, Estimates]
#: On a CPU a larger chunk would only make checkpoints rarer.
_SETS_A_CORE = 8
#: An accelerator's lanes wait for the longest trajectory among them, so it gets no more lanes
#: than fill it. That takes about so many terms.
_TERMS_AT_ONCE = 2**24


def _key_of(seed: Int[Array, ""], number: Int[Array, ""]) -> Array:
    return jax.random.fold_in(jax.random.key(seed), number)


@dataclass(frozen=True)
class Chain:
    """A program that runs one chain of the data set with this number."""

    nuts: Nuts
    draws: int

    def __call__(self, target: Target, seed: Array, number: Array, chain: Array) -> tuple:
        key = jax.random.fold_in(_key_of(seed, number), chain)
        positions, diverging = self.nuts.whole(target, key, self.draws)
        return jax.vmap(target.params)(positions), diverging


@dataclass(frozen=True)
class Variational:
    """A program that draws from the variational fit to the data set with this number."""

    steps: int
    draws: int

    def __call__(self, target: Target, seed: Array, number: Array) -> tuple[Params, Array]:
        positions, losses = variational(target, _key_of(seed, number), self.steps, self.draws)
        return jax.vmap(target.params)(positions), losses


def _or_message(function: Callable[..., T], *arguments: Any) -> T | str:
    try:
        return function(*arguments)
    except InputError as error:
        return str(error)
    except np.linalg.LinAlgError as error:
        return f"The likelihood of this fit cannot be calibrated: {error}."


def _solutions(fitter: ChunkFitter, items: dict[int, Item]) -> dict[int, Solution | str]:
    """Return solutions whose problems are padded to one shape, so that they share programs."""
    regular = {k: job for k, (job, found) in items.items() if found.status == "converged"}
    estimates = {k: found for k, (_, found) in items.items()}
    together = _or_message(lambda: dict(solutions_of_chunk(fitter, regular, estimates)))

    def solution(k: int) -> Solution:
        problem = fitter.problem_of(items[k][0])
        if isinstance(together, str) or k not in together:
            return Solution(problem, estimates[k])
        together[k].problem = problem
        return together[k]

    return dict(zip(items, each(solution, items), strict=True))


@dataclass(frozen=True)
class Sampling:
    """The task of sampling each data set's posterior."""

    sampler: Sampler
    unit: ClassVar[str] = "posterior"

    def _bytes_drawn(self, fitter: ChunkFitter) -> int:
        """Return the bytes of one data set's positions and parameters, with a copy of each."""
        sampler, first = self.sampler, fitter.first
        entries = sum(int(np.prod(spec.shape)) for spec in first.parameters.values())
        positions = (sampler.nuts.warmup + sampler.draws) * (first.frame.parameterisation.size + 1)
        return 16 * sampler.chains * (positions + sampler.draws * entries)

    def capacity(self, fitter: ChunkFitter) -> int:
        most, on_cpu = fitter.plan.capacity, platform_of(fitter.mesh) == "cpu"
        # On a CPU, each thread's call has room for all the results.
        workers = (fitter.mesh.size if fitter.mesh else cores()) if on_cpu else 1
        room = max(int(fitter.memory / 4 / workers / self._bytes_drawn(fitter)), 1)
        return min(most, room, _SETS_A_CORE * workers if on_cpu else most)

    def _runner(self, fitter: ChunkFitter, jobs: int) -> LaneRunner:
        lanes, (frame, data) = 1, (fitter.first.frame, fitter.first.objective.data)
        if platform_of(fitter.mesh) != "cpu":
            terms = frame.cost * (
                frame.tiles.weight.shape[1] if frame.tiles else data.shape[1] ** 2
            )
            own = -(-self.capacity(fitter) * jobs // (fitter.mesh.size if fitter.mesh else 1))
            lanes = -(-own // -(-own * terms // _TERMS_AT_ONCE))
        return LaneRunner(fitter.mesh, lanes, fitter.memory, 0, jobs)

    def _drawn(self, fitter: ChunkFitter, targets: dict[int, Target]) -> Iterator[Draws]:
        """Yield the draws from each of these targets, which have one shape."""
        sampler, count, shape = (
            self.sampler,
            len(targets),
            (self.sampler.chains, self.sampler.draws),
        )
        jobs = sampler.chains if sampler.method == "nuts" else 1
        which, chain = np.divmod(np.arange(count * jobs), jobs)
        given: tuple = np.full(len(which), sampler.seed), np.array([*targets])[which]
        program: Callable = Variational(2 * sampler.nuts.warmup, shape[0] * shape[1])
        if sampler.method == "nuts":
            program, given = Chain(sampler.nuts, sampler.draws), (*given, chain)
        pool = pooled([*targets.values()], self.capacity(fitter), False)
        found = self._runner(fitter, jobs)(program, pool, given, which, "sampling")
        for k in range(count):
            params, more = take(found, slice(k * jobs, (k + 1) * jobs))
            samples = {name: v.reshape(*shape, *v.shape[2:]) for name, v in params.items()}
            if sampler.method == "nuts":
                yield Draws(samples, more)
            else:
                yield Draws(samples, np.zeros(shape, bool), more[0])

    def __call__(self, fitter: ChunkFitter, items: dict[int, Item | str]) -> dict[int, Sampled]:
        results: dict[int, Any] = dict(items)
        results |= _solutions(fitter, {k: v for k, v in items.items() if not isinstance(v, str)})
        vectorised = platform_of(fitter.mesh) != "cpu"
        groups: dict[tuple, dict[int, Calibrated]] = {}
        for k, solution in results.items():
            if isinstance(solution, Solution):
                found = _or_message(self.sampler.calibrated, solution, vectorised)
                if isinstance(found, str):
                    results[k] = found
                else:
                    groups.setdefault(shape_of(found.target), {})[k] = found
        for group in groups.values():
            drawn = self._drawn(fitter, {k: one.target for k, one in group.items()})
            for (k, calibrated), draws in zip(group.items(), drawn, strict=True):
                results[k] = self.sampler.judged(results[k], calibrated, draws).fields
        return results


def _in_values(tree: Any) -> list:
    """Return a prior as its classes' names and its arrays, which any process writes alike."""
    leaves, structure = jax.tree.flatten(tree)

    def names(node: Any) -> list:
        kind = node.node_data()
        return [kind and kind[0].__name__, *map(names, node.children())]

    return [names(structure), *(np.asarray(leaf, float) for leaf in leaves)]


def _settings_of(sampler: Sampler, batch: BatchFit) -> dict[str, Any]:
    """Return what a checkpoint must share with this call, beyond the data and the fits' options."""
    return {
        # A model of the user's may have changed. Rounding lets another device go on.
        "fits": [batch.status.tolist(), f"{np.nansum(batch.loglik):.7g}"],
        "draws": sampler.draws,
        "warmup": sampler.nuts.warmup,
        "chains": sampler.chains,
        "seed": sampler.seed,
        "priors": {name: _in_values(prior) for name, prior in sorted(sampler.priors.items())},
        "adjustment": sampler.adjustment,
        "method": sampler.method,
        "target_accept": sampler.nuts.target_accept,
    }


def _first_problem(
    fitter: ChunkFitter, job_at: Callable[[int], Inputs], usable: list[int]
) -> tuple[int, Problem]:
    """Return the number and the problem of the first usable data set that can still be read."""
    for k in usable[:-1]:
        with contextlib.suppress(InputError):
            return k, fitter.problem_of(job_at(k))
    return usable[-1], fitter.problem_of(job_at(usable[-1]))


def sample_batch(batch: BatchFit, sampler: Sampler, running: Running) -> BatchPosterior:
    """Return every data set's posterior, after a warning of any that failed."""
    job_at, fits, parameters, memory = contents_of(batch)

    def item_at(k: int) -> Item:
        found = fits[k]
        if isinstance(found, str) or found.status == "failed":
            raise InputError(f"Its fit failed. {batch.notes[k][0]}")
        return job_at(k), found

    if not (usable := np.flatnonzero(batch.status != "failed").tolist()):
        raise InputError("This batch has no fit that converged, so there is nothing to sample.")
    if running.memory is None:
        running = dataclasses.replace(running, memory=memory)
    with one_blas_thread():
        run = BatchRun(len(batch), job_at, running)
        # A fault in the arguments is an error, and not a failure of every data set.
        k, first = _first_problem(run.fitter, job_at, usable)
        require_likelihood(first.options)
        transforms, estimates = first.frame.parameterisation.transforms, item_at(k)[1]
        build_prior(first.parameters, transforms, first.fixed, estimates.params, sampler.priors)
        run.resume(PosteriorRecords(parameters, _settings_of(sampler, batch)))
        results = run.finish(Sampling(sampler), item_at)
    found = BatchPosterior(batch, results, (sampler.chains, sampler.draws))
    if len(failed := np.flatnonzero(found.status == "failed")):
        warn(
            f"{len(failed)} of {len(batch)} posteriors are missing or NOT reliable. The first, "
            f"{batch.names[failed[0]]}: {' '.join(found.notes[failed[0]])}",
            ConvergenceWarning,
        )
    if pulled := [k for k, notes in enumerate(found.notes) if PULLS in " ".join(notes)]:
        warn(
            f"In {len(pulled)} of {len(batch)} posteriors a default prior {PULLS}. See their "
            f"notes, such as those of {batch.names[pulled[0]]}."
        )
    return found
