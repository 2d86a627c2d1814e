"""Tasks, and running one of them.

A task is a generator that yields a `Request` whenever it needs the device, and gets NumPy arrays
back. So one piece of code steers both a single fit and, through `lanes.py`, each member of a batch.
"""

from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, TypeVar

from jaxtyping import PyTree

from factorjax.engine.devices import placed
from factorjax.engine.programs import compiled, executable, finish_compiling, on_host
from factorjax.engine.threads import shared_map

T = TypeVar("T")


class Request(NamedTuple):
    """`program(objective, *arguments)`. Objectives of one `stage` have one shape across a batch."""

    program: Callable
    objective: PyTree
    arguments: tuple
    stage: str = "fitting"


class Together(NamedTuple):
    """Tasks that do not depend on one another. The answer is the list of their outcomes."""

    tasks: "Sequence[Task[Any]]"


Task = Generator[Request | Together, Any, T]
SerialTask = Generator[Request, Any, T]


def in_turn(task: Task[T]) -> SerialTask[T]:
    """The same task, with any that it asks for together run one after another."""
    result: Any = None
    while True:
        try:
            request = task.send(result)
        except StopIteration as stop:
            return stop.value
        if isinstance(request, Together):
            result = []
            for part in request.tasks:
                result.append((yield from in_turn(part)))
        else:
            result = yield request


class Server:
    """Answers each request by compiling its program for the shape of its objective."""

    #: Whether tasks that are asked for together should each take a core.
    threaded = False

    def __init__(self) -> None:
        self._last = self._uploaded = None

    def _placed(self, objective: PyTree) -> PyTree:
        if objective is not self._last:
            self._last, self._uploaded = objective, placed(objective)
        return self._uploaded

    def prepare(self, requests: Sequence[Request]) -> None:
        """Start on the programs that a task will need, so that they compile side by side."""
        for program, objective, arguments, _ in requests:
            executable(program, self._placed(objective), *arguments)

    def __call__(self, request: Request) -> Any:
        program, objective, arguments, _ = request
        return on_host(compiled(program)(self._placed(objective), *arguments))


def run(
    task: Task[T],
    report: Callable[[Request, Any], None] | None = None,
    ahead: Sequence[Request] = (),
    server: Server | None = None,
) -> T:
    """`report` sees each result. `ahead` holds requests like those that the task will make."""
    answer = server or Server()

    def finish(task: Task[Any]) -> Any:
        result = None
        while True:
            try:
                request = task.send(result)
            except StopIteration as stop:
                return stop.value
            if isinstance(request, Together):
                result = shared_map(finish, request.tasks)
            else:
                result = answer(request)
                if report:
                    report(request, result)

    answer.prepare(ahead)
    outcome = finish(task if answer.threaded else in_turn(task))
    # A program that this fit did not need must be ready for the next.
    finish_compiling()
    return outcome
