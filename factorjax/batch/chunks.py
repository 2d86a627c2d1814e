"""Many fits through the engine, a chunk at a time and within a memory budget."""

import os
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from factorjax.engine.devices import mesh_of, platform_of
from factorjax.engine.lanes import run_many
from factorjax.engine.programs import shape_of
from factorjax.engine.tasks import SerialTask, in_turn
from factorjax.errors import InputError
from factorjax.fitting.result import Fit, fit_of
from factorjax.fitting.solution import Solution
from factorjax.fitting.stages import solve
from factorjax.likelihoods.tiling import Layout
from factorjax.models.registry import is_users
from factorjax.problem.build import EXTREMES, build
from factorjax.problem.estimates import Estimates
from factorjax.problem.problem import Problem
from factorjax.progress import progress_bar
from factorjax.saving.checkpoint import Checkpoint
from factorjax.saving.definition import check_definition
from factorjax.saving.schema import Inputs

DEFAULT_MEMORY = 2**30
# A CPU takes its lanes in turn, so more of them would only make checkpoints rarer.
_LANES_ON_A_CPU = 32
_ARRAYS_A_TERM = 40


def fit_of_job(job: Inputs, estimates: Estimates) -> Fit:
    """A batch keeps only the estimates, so this builds the job's problem again."""
    return fit_of(Solution(build(*job, Layout()), estimates))


def _rows(job: Inputs) -> int:
    return EXTREMES[job.options.kind].count_rows(job.obs, job.options)


def _alike(one: Problem, other: Problem) -> bool:
    """Whether their results can share a table. Limits and priors may follow their own sites."""
    first, second = (
        {name: (spec.shape, spec.symmetric) for name, spec in problem.parameters.items()}
        for problem in (one, other)
    )
    return first == second and (one.is_spatial or one.obs.names == other.obs.names)


def _each(
    which: Iterable[int], job_at: Callable[[int], Inputs], function: Callable[[Inputs], Any]
) -> Iterator:
    """The function of each job, or the message of the error that spoils it."""
    for k in which:
        try:
            yield function(job_at(k))
        except InputError as error:
            yield str(error)


def _lanes(problem: Problem, memory: float, count: int, devices: int, on_cpu: bool) -> int:
    """How many data sets to run side by side, from a rough count of the bytes that each takes."""
    objective = problem.objective
    size = objective.parameterisation.size + 1
    held = (
        sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(objective))
        + problem.obs.values.nbytes
    )
    each = 5 * held + 16 * size * (
        size + objective.data.size * problem.margins.estimated + len(objective.data)
    )
    if not on_cpu:
        tiles = problem.tiles
        width = objective.data.shape[1] ** 2 if tiles is None else tiles.weight.shape[1]
        each += 8 * _ARRAYS_A_TERM * width * len(objective.data)
    if each > memory:
        raise InputError(
            f"One data set needs about {each / 2**20:.1f} MiB, more than the memory budget."
        )
    lanes = min(int(memory // each), _LANES_ON_A_CPU if on_cpu else -(-count // devices))
    return lanes * devices


def _guarded(problem: Problem) -> SerialTask[Estimates | str]:
    try:
        return (yield from in_turn(solve(problem))).estimates
    except (InputError, np.linalg.LinAlgError) as error:
        return str(error)


def fit_many(
    count: int,
    job_at: Callable[[int], Inputs],
    *,
    memory: float = DEFAULT_MEMORY,
    checkpoint: str | os.PathLike[str] | None = None,
    devices: Any = None,
    progress: bool | None = None,
) -> tuple[list[Estimates | str], Problem]:
    """Each job's result or error message, and one of the problems. `job_at` must be repeatable."""
    mesh = mesh_of(devices, True)
    platform = platform_of(mesh)
    size = max((n for n in _each(range(count), job_at, _rows) if isinstance(n, int)), default=0)
    first: Problem | None = None

    def problem_of(job: Inputs) -> Problem:
        layout = Layout(None, job.options.in_float32, platform)
        # Joint margins may vary over the rows, so they cannot be padded.
        problem = build(*job, layout, 0 if job.options.joint else size, first)
        if first and not _alike(problem, first):
            raise InputError("Its columns differ from those of the batch's first data set.")
        return problem

    errors = []
    for found in _each(range(count), job_at, problem_of):
        if isinstance(found, Problem):
            first = found
            break
        errors.append(found)
    if first is None:
        raise InputError(f"No data set in the batch can be fitted. The first: {errors[0]}")
    lanes = _lanes(first, memory, count, mesh.size if mesh else 1, platform == "cpu")

    saved, done = None, {}
    if checkpoint is not None:
        jobs = _each(range(count), job_at, lambda job: job)
        saved = Checkpoint(checkpoint, jobs, jax.process_index() == 0, first.parameters)
        done = saved.done
        fitted = {k: r for k, r in done.items() if not isinstance(r, str) and r.status != "failed"}
        if fitted and is_users(first.options.model.name):
            check_definition(problem_of(job_at(min(fitted))), fitted[min(fitted)])
    left = [k for k in range(count) if k not in done]
    with progress_bar(progress, total=count, initial=count - len(left), unit="fit") as bar:
        for start in range(0, len(left), lanes):
            chunk = left[start : start + lanes]
            results = dict(zip(chunk, _each(chunk, job_at, problem_of), strict=True))
            groups: dict[tuple, list[int]] = {}
            for k, problem in results.items():
                if isinstance(problem, Problem):
                    groups.setdefault(shape_of(problem.objective), []).append(k)
            for group in groups.values():
                outcomes = run_many([_guarded(results[k]) for k in group], lanes, mesh)
                results.update(zip(group, outcomes, strict=True))
            done |= results
            if saved:
                saved.add(results)
            if bar is not None:
                bar.update(len(chunk))
    return [done[k] for k in range(count)], first
