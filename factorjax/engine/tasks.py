"""Tasks, and running one of them.

A task is a generator that yields a `Request` whenever it needs the device, and gets NumPy arrays
back. A request may hold many *jobs*. So one piece of code steers both a single fit, whose jobs are
its starts, and a batch, whose jobs `lane_server.py` runs side by side.
"""

import math
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Int, PyTree

from factorjax.engine.devices import placed
from factorjax.engine.executable import Executable
from factorjax.engine.memory import Budget, Halved, Size
from factorjax.engine.pools import capacity_of, member, stacked, take
from factorjax.engine.programs import executable, finish_compiling, on_host, shape_of
from factorjax.engine.threads import shared_map

T = TypeVar("T")


class Request(NamedTuple):
    """`program(objective, *arguments)`, once or for many jobs."""

    program: Callable
    objective: PyTree
    arguments: tuple
    #: What the objective is for. Each stage's latest one stays on the device.
    stage: str = "fitting"
    #: For many jobs: the member of the objective, a pool, that each reads. The arguments and the
    #: results then have a leading axis over the jobs.
    which: Int[np.ndarray, " jobs"] | None = None

    def jobs(self) -> "list[Request]":
        assert self.which is not None
        shared = capacity_of(self.objective) is None
        return [
            Request(
                self.program,
                self.objective if shared else member(self.objective, k),
                take(self.arguments, job),
                self.stage,
            )
            for job, k in enumerate(self.which)
        ]


class Together(NamedTuple):
    """Tasks that do not depend on one another. The answer is the list of their outcomes."""

    tasks: "Sequence[Task[Any]]"


Task = Generator[Request | Together, Any, T]


class Server:
    """Answers each request by compiling its program for the shape of its objective."""

    #: Whether it takes a request's jobs all at once. If not, each comes as a request of its own.
    in_lanes = False
    #: Whether those, and tasks that are asked for together, should each take a core.
    threaded = False

    def __init__(self, memory: float = math.inf) -> None:
        self._last = self._uploaded = None
        self._budget = Budget(memory)

    def _placed(self, objective: PyTree) -> PyTree:
        if objective is not self._last:
            self._last, self._uploaded = objective, placed(objective)
        return self._uploaded

    def prepare(self, requests: Sequence[Request]) -> None:
        """Start on the programs that a task will need, so that they compile side by side."""
        for request in requests:
            executable(request.program, self._placed(request.objective), *request.arguments)

    def __call__(self, request: Request) -> Any:
        program, given = request.program, (self._placed(request.objective), *request.arguments)
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return on_host(program(*jax.device_put(given)))

        def build(size: Size) -> Executable:
            return executable(Halved(program, size.halvings) if size.halvings else program, *given)

        key = program, shape_of(given)
        return on_host(self._budget.run(key, Size(), build, lambda code: code(*given)))


def run(
    task: Task[T],
    report: Callable[[Request, Any], None] | None = None,
    ahead: Sequence[Request] = (),
    server: Server | None = None,
) -> T:
    """`report` sees each result. `ahead` holds single jobs like those that the task will have."""
    serve = server or Server()

    def each(function: Callable, items: Sequence) -> list:
        return shared_map(function, items) if serve.threaded else [*map(function, items)]

    def answer(request: Request | Together) -> Any:
        if isinstance(request, Together):
            return each(finish, request.tasks)
        if request.which is not None and not serve.in_lanes:
            return stacked(each(answer, request.jobs()))
        result = serve(request)
        if report:
            report(request, result)
        return result

    def finish(task: Task[Any]) -> Any:
        result = None
        while True:
            try:
                request = task.send(result)
            except StopIteration as stop:
                return stop.value
            result = answer(request)

    serve.prepare(ahead)
    outcome = finish(task)
    # A program that this fit did not need must be ready for the next.
    finish_compiling()
    return outcome
