"""Tasks, and running one of them.

A task is a generator that yields a `Request` whenever it needs the device, and gets NumPy arrays
back. So one piece of code steers both a single fit and, through `lanes.py`, each member of a batch.
"""

from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, TypeVar

from jaxtyping import PyTree

from factorjax.engine.devices import placed
from factorjax.engine.programs import compiled, executable, finish_compiling, on_host

T = TypeVar("T")


class Request(NamedTuple):
    """`program(objective, *arguments)`. Objectives of one `stage` have one shape across a batch."""

    program: Callable
    objective: PyTree
    arguments: tuple
    stage: str = "fitting"


Task = Generator[Request, Any, T]


class Server:
    """Answers each request by compiling its program for the shape of its objective."""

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
    server, result = server or Server(), None
    server.prepare(ahead)
    while True:
        try:
            request = task.send(result)
        except StopIteration as stop:
            # A program that this fit did not need must be ready for the next.
            finish_compiling()
            return stop.value
        result = server(request)
        if report:
            report(request, result)
