"""Many fits through the engine, a chunk at a time and within a memory budget."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

from jax.sharding import Mesh

from factorjax.batch.chunk_fitter import ChunkFitter, Outcome, each
from factorjax.batch.device_exceedances import DeviceExceedances
from factorjax.batch.device_maxima import DeviceMaxima
from factorjax.batch.device_stack import AbstractDeviceStack
from factorjax.batch.plan import plan_for
from factorjax.engine.blas import one_blas_thread
from factorjax.engine.devices import agreed, leads, mesh_of, platform_of
from factorjax.engine.memory import DEFAULT_MEMORY, check_memory
from factorjax.errors import InputError
from factorjax.fitting.result import Fit, fit_of
from factorjax.fitting.solution import Solution
from factorjax.likelihoods.pairwise.tiles import Layout
from factorjax.likelihoods.selection import near_pairs
from factorjax.problem.build import EXTREMES, Padding, build
from factorjax.problem.estimates import Estimates
from factorjax.problem.frame import Framer
from factorjax.problem.options import Options
from factorjax.problem.problem import Problem
from factorjax.progress import progress_bar
from factorjax.saving.checkpoint import Checkpoint
from factorjax.saving.definition import check_definition
from factorjax.saving.schema import Inputs

#: On a CPU, the host prepares fewer data sets than this sooner than a program for that compiles.
_LEAST_FOR_DEVICE = 48


def fit_of_job(job: Inputs, estimates: Estimates) -> Fit:
    """A batch keeps only the estimates, so this builds the job's problem again."""
    return fit_of(Solution(build(*job), estimates))


class _Survey(NamedTuple):
    """What must be known of all the jobs before any is fitted."""

    padding: Padding
    #: Whether they all have the same sites and names, and whether the same options.
    same_sites: bool
    same_options: bool
    in_float32: bool
    #: The most pairs that any has, if they are chosen by distance among sites that differ.
    pairs: int


def _survey(count: int, job_at: Callable[[int], Inputs]) -> _Survey:
    first, rows, lengths, same_sites, same_options = None, 0, set(), True, True
    pairs = 0
    for k in range(count):
        try:
            obs, sites, options = job = job_at(k)
            rows = max(rows, EXTREMES[options.kind].count_rows(obs, options))
            if options.by_distance and sites and not (first and sites is first.sites):
                near = near_pairs(sites.points, options.max_distance, options.neighbours)
                pairs = max(pairs, len(near))
        except InputError:
            continue
        first = first or job
        lengths.add(len(obs.values))
        same_sites &= sites is first.sites and obs.names == first.obs.names
        same_options &= options is first.options
    even = len(lengths) == 1 and not (first and first.options.decluster)
    padding = Padding(rows, max(lengths, default=0), even)
    in_float32 = bool(first and first.options.in_float32)
    return _Survey(padding, same_sites, same_options, in_float32, 0 if same_sites else pairs)


def device_stack_for(
    count: int, options: Options, mesh: Mesh | None
) -> type[AbstractDeviceStack] | None:
    """Return the kind of stack that prepares so many ordinary data sets, if one is worthwhile."""
    if count < _LEAST_FOR_DEVICE and platform_of(mesh) == "cpu":
        return None
    return next((kind for kind in (DeviceMaxima, DeviceExceedances) if kind.serves(options)), None)


def fitter_for(
    count: int, job_at: Callable[[int], Inputs], memory: float, devices: Any
) -> ChunkFitter:
    mesh, survey, errors = mesh_of(devices, True), _survey(count, job_at), []
    layout = Layout(None, survey.in_float32, platform_of(mesh))
    framer = Framer(layout, survey.pairs)
    for k in range(count):
        try:
            first = build(*(job := job_at(k)), framer, survey.padding)
            break
        except InputError as error:
            errors.append(str(error))
    else:
        raise InputError(f"No data set in the batch can be fitted. The first: {errors[0]}")
    whole = survey.same_options and len(first.frame.sample) == len(first.frame.names)
    stack = device_stack_for(count, job.options, mesh) if whole else None
    plan = plan_for(first, count, survey.padding, memory, mesh)
    return ChunkFitter(first, framer, survey.padding, survey.same_sites, stack, plan, memory, mesh)


def _resumed(
    path: str | os.PathLike[str], count: int, job_at: Callable[[int], Inputs], fitter: ChunkFitter
) -> Checkpoint:
    first = fitter.first
    saved = Checkpoint(path, each(job_at, range(count)), leads(fitter.mesh), first.parameters)
    if not agreed(len(saved.done), fitter.mesh):
        raise InputError(
            f"The processes do not all see the same {path}. Put it in a shared folder."
        )
    fitted = {
        k: r for k, r in saved.done.items() if not isinstance(r, str) and r.status != "failed"
    }
    if fitted:
        check_definition(fitter.problem_of(job_at(min(fitted))), fitted[min(fitted)])
    return saved


def fit_many(
    count: int,
    job_at: Callable[[int], Inputs],
    *,
    memory: float = DEFAULT_MEMORY,
    checkpoint: str | os.PathLike[str] | None = None,
    devices: Any = None,
    progress: bool | None = None,
) -> tuple[list[Outcome], Problem]:
    """Each job's result or error message, and one of the problems. `job_at` must be repeatable."""
    with one_blas_thread():
        fitter = fitter_for(count, job_at, check_memory(memory), devices)
        # This also waits until the first process has finished any earlier write to the checkpoint.
        if not agreed(count, fitter.mesh):
            raise InputError("The processes were given different numbers of data sets.")
        saved = None if checkpoint is None else _resumed(checkpoint, count, job_at, fitter)
        done = saved.done if saved else {}
        left, capacity = [k for k in range(count) if k not in done], fitter.plan.capacity
        with progress_bar(progress, total=count, initial=count - len(left), unit="fit") as bar:
            for start in range(0, len(left), capacity):
                chunk = left[start : start + capacity]
                done |= (results := fitter.fit(dict(zip(chunk, each(job_at, chunk), strict=True))))
                if saved:
                    saved.add(results)
                if bar is not None:
                    bar.update(len(chunk))
    return [done[k] for k in range(count)], fitter.first
