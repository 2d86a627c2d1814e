"""Running the tasks of one fit: by strips where they apply, and else by tracing the objective."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from factorjax.engine import tasks
from factorjax.engine.devices import default_memory, platform_of
from factorjax.engine.tasks import Request, T, Task
from factorjax.likelihoods.tiled import AbstractTiled
from factorjax.optimise import lbfgs, loss
from factorjax.problem import objective as programs
from factorjax.problem.objective import Objective
from factorjax.problem.problem import Problem
from factorjax.strips import pair_functions
from factorjax.strips.objective import StripObjective, pairs_of


def by_strips(problem: Problem) -> bool:
    """An accelerator wants few, large launches, and joint margins change the data at each step."""
    likelihood = problem.objective.likelihood
    return (
        isinstance(likelihood, AbstractTiled)
        and likelihood.order == 2
        and likelihood.separable
        and likelihood.tiles.layout.mesh is None
        and problem.objective.joint is None
        and platform_of(None) == "cpu"
    )


class _StripServer(tasks.Server):
    threaded = True

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        self._dim = len(problem.obs.names)
        pairs = pairs_of(problem.objective, self._dim)
        self._whole = self._other = StripObjective(problem.objective, pairs)

    def _strips(self, objective: Objective) -> StripObjective:
        if objective is self._whole.objective:
            return self._whole
        if objective is not (other := self._other).objective:
            same = self._whole.has_pairs_of(objective)
            pairs = self._whole.pairs if same else pairs_of(objective, self._dim)
            self._other = other = StripObjective(objective, pairs)
        return other

    def prepare(self, requests: Sequence[Request]) -> None:
        if requests:
            if size := self._whole.objective.parameterisation.size:
                self._whole.prepare()
                lbfgs.update_program(size)
            pair_functions.prepare(self._whole.pairs[0].pair_map.pair_type)

    def __call__(self, request: Request) -> Any:
        # Compiled code does not warn of a trial point where the likelihood is undefined.
        with np.errstate(all="ignore"):
            return self._answer(request)

    def _answer(self, request: Request) -> Any:
        program, objective, arguments, *_ = request
        if program is lbfgs.lbfgs:
            return lbfgs.lbfgs_on_host(self._strips(objective).evaluate, *arguments)
        if program is loss.curvature:
            return self._strips(objective).curvature(*arguments)
        if program is programs.information:
            return self._strips(objective).information(*arguments)
        if program is programs.replicate_scores:
            return self._strips(objective).replicate_scores(*arguments)
        if program is programs.scores:
            return self._strips(objective).scores(arguments[0], cross=False)[0]
        if program is programs.scores_and_cross_derivatives:
            return self._strips(objective).scores(arguments[0], cross=True)
        if program is programs.joint_survival:
            params, pairs, a = arguments
            found = pair_functions.pair_chances(objective, self._dim, params, pairs, a, a)
            return found.joint_survival
        return super().__call__(request)


def run(
    problem: Problem,
    task: Task[T],
    report: Callable[[Request, Any], None] | None = None,
    ahead: Sequence[Request] = (),
    memory: float | None = None,
) -> T:
    """`tasks.run`, for a task on this problem's objective, or on some of its pairs or rows."""
    server = (
        _StripServer(problem) if by_strips(problem) else tasks.Server(memory or default_memory())
    )
    return tasks.run(task, report, ahead, server)
