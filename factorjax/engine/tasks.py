"""Tasks, and running one of them.

A task is a generator that yields a `Request` whenever it needs the device, and gets NumPy arrays
back. So one piece of code steers both a single fit and, through `lanes.py`, each member of a batch.
"""

import threading
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
from jaxtyping import PyTree

from factorjax._precision import in_float64
from factorjax.engine import memory_maps
from factorjax.engine.devices import placed
from factorjax.engine.programs import compiled, on_host, shape_of

T = TypeVar("T")


class Request(NamedTuple):
    """`program(objective, *arguments)`. Objectives of one `stage` have one shape across a batch."""

    program: Callable
    objective: PyTree
    arguments: tuple
    stage: str = "fitting"


Task = Generator[Request, Any, T]


def _compile_ahead(requests: Sequence[Request]) -> dict[Callable, threading.Thread]:
    """XLA compiles on one core, so the programs that a fit needs later get threads of their own."""
    keys = [hash((request.program, shape_of(request.objective))) for request in requests]
    if not memory_maps.compiled_ahead.issuperset(keys):
        memory_maps.make_room()
    threads = {}
    for request, key in zip(requests, keys, strict=True):
        if key not in memory_maps.compiled_ahead and jax.device_count() == 1:
            # Only the compiling: JAX cannot trace shared functions in two threads at once.
            lowered = compiled(request.program).lower(placed(request.objective), *request.arguments)
            threads[request.program] = threading.Thread(target=in_float64(lowered.compile))
            threads[request.program].start()
    memory_maps.compiled_ahead.update(keys)
    return threads


def run(
    task: Task[T],
    report: Callable[[Request, Any], None] | None = None,
    ahead: Sequence[Request] = (),
) -> T:
    """`report` sees each result. `ahead` holds requests like those that the task will make."""
    result, last, uploaded, compiling = None, None, None, _compile_ahead(ahead)
    while True:
        try:
            request = task.send(result)
        except StopIteration as stop:
            # A program that this fit did not need must be ready for the next.
            for thread in compiling.values():
                thread.join()
            return stop.value
        if request.objective is not last:
            last, uploaded = request.objective, placed(request.objective)
        if request.program in compiling:
            compiling.pop(request.program).join()
        result = on_host(compiled(request.program)(uploaded, *request.arguments))
        if report:
            report(request, result)
