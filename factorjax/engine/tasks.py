"""Runs fits: one at a time, or many side by side in one compiled program.

A fit is a generator that yields a `Request` whenever it needs the device, and gets NumPy arrays
back. So one piece of code steers a single fit and every member of a batch.
"""

import functools
import threading
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Bool, PyTree

from factorjax._precision import in_float64
from factorjax.engine import memory_maps
from factorjax.errors import InputError
from factorjax.problem.objective import Objective

T = TypeVar("T")


class Request(NamedTuple):
    """`program(objective, *arguments)`. Objectives of one `stage` have one shape across a batch."""

    program: Callable
    objective: Objective
    arguments: tuple
    stage: str = "fitting"


Task = Generator[Request, Any, T]


def mesh_of(devices: Any, worthwhile: bool) -> Mesh | None:
    """None means this process's devices if `worthwhile`, and 'all' those of every process."""
    if devices is None:
        devices = jax.local_devices() if worthwhile else []
    elif isinstance(devices, str) and devices == "all":
        devices = jax.devices()
    elif not isinstance(devices, list | tuple) or not all(
        isinstance(d, jax.Device) for d in devices
    ):
        raise InputError(f"devices must be 'all' or a list of JAX devices, not {devices!r}.")
    if len(devices) == 0 or list(devices) == jax.local_devices()[:1]:
        return None
    return Mesh(np.array(devices), ("devices",))


@functools.cache
def _compiler_options() -> dict[str, Any]:
    """XLA leaves 512-bit vectors unused unless asked. It refuses options that it does not know."""
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options


@functools.lru_cache(maxsize=64)
def compiled(program: Callable) -> Any:
    return jax.jit(program, compiler_options=_compiler_options())


def _on_host(result: PyTree) -> PyTree:
    return jax.tree.map(np.asarray, result)


def _placed(objective: Objective) -> Objective:
    # A CPU reads arrays where they are. With several devices, the program says where each goes.
    worthwhile = jax.device_count() == 1 and jax.default_backend() != "cpu"
    return jax.device_put(objective) if worthwhile else objective


def shape_of(tree: PyTree) -> tuple:
    """Equal for arguments that one compiled program can take."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(np.shape(leaf) for leaf in leaves)


def _compile_ahead(requests: Sequence[Request]) -> dict[Callable, threading.Thread]:
    """XLA compiles on one core, so the programs that a fit needs later get threads of their own."""
    keys = [hash((request.program, shape_of(request.objective))) for request in requests]
    if not memory_maps.foreseen.issuperset(keys):
        memory_maps.make_room()
    threads = {}
    for request, key in zip(requests, keys, strict=True):
        if key not in memory_maps.foreseen and jax.device_count() == 1:
            # Only the compiling: JAX cannot trace shared functions in two threads at once.
            lowered = compiled(request.program).lower(
                _placed(request.objective), *request.arguments
            )
            threads[request.program] = threading.Thread(target=in_float64(lowered.compile))
            threads[request.program].start()
    memory_maps.foreseen.update(keys)
    return threads


def run(
    task: Task[T],
    report: Callable[[Request, Any], None] | None = None,
    ahead: Sequence[Request] = (),
) -> T:
    """`ahead` holds requests like those that the task is expected to make."""
    result, last, placed, compiling = None, None, None, _compile_ahead(ahead)
    while True:
        try:
            request = task.send(result)
        except StopIteration as stop:
            # A program that this fit did not need must be ready for the next.
            for thread in compiling.values():
                thread.join()
            return stop.value
        if request.objective is not last:
            last, placed = request.objective, _placed(request.objective)
        if request.program in compiling:
            compiling.pop(request.program).join()
        result = _on_host(compiled(request.program)(placed, *request.arguments))
        if report:
            report(request, result)


def side_by_side(program: Callable, mesh: Mesh | None, vectorised: bool) -> Callable:
    """`program` over a leading axis, shared out among the mesh's devices.

    An accelerator takes all its lanes at once. A CPU takes them in turn, which keeps each fit in
    its cache and lets it skip the lanes that are not `active`.
    """

    def local(active: Bool[Array, " lanes"], *arguments: PyTree) -> PyTree:
        if vectorised:
            return jax.vmap(program)(*arguments)

        inner = jax.jit(program)

        def lane(both: tuple) -> PyTree:
            blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(inner, *both[1]))
            return jax.lax.cond(both[0], lambda: inner(*both[1]), lambda: blank)

        return jax.lax.map(lane, (active, arguments))

    if mesh is None:
        return local
    (axis,) = mesh.axis_names

    def gathered(*arguments: PyTree) -> PyTree:
        return jax.lax.all_gather(local(*arguments), axis, tiled=True)

    specs: dict[str, Any] = {"in_specs": PartitionSpec(axis), "out_specs": PartitionSpec()}
    return jax.shard_map(gathered, mesh=mesh, check_vma=False, **specs)


_side_by_side = functools.lru_cache(maxsize=64)(side_by_side)


def _stacked(trees: Sequence[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def run_many(tasks: Sequence[Task[T]], lanes: int, mesh: Mesh | None) -> list[T]:
    """Run up to `lanes` tasks whose objectives have one shape. Each goes at its own pace."""
    outcomes: list[Any] = [None] * len(tasks)
    waiting: dict[int, Request] = {}
    stacks: dict[str, tuple[list[Objective], PyTree]] = {}
    vectorised = (mesh.devices.flat[0].platform if mesh else jax.default_backend()) != "cpu"

    def resume(lane: int, result: Any) -> None:
        try:
            waiting[lane] = tasks[lane].send(result)
        except StopIteration as stop:
            outcomes[lane] = stop.value

    for lane in range(len(tasks)):
        resume(lane, None)
    while waiting:
        groups: dict[tuple, dict[int, Request]] = {}
        for lane, request in waiting.items():
            groups.setdefault((request.program, request.stage), {})[lane] = request
        (program, stage), group = max(groups.items(), key=lambda item: len(item[1]))
        any_request = next(iter(group.values()))
        members, stack = stacks.get(stage, ([any_request.objective] * lanes, None))
        if stack is None or any(members[lane] is not r.objective for lane, r in group.items()):
            members = [group[k].objective if k in group else members[k] for k in range(lanes)]
            stack = _stacked(members) if mesh else jax.device_put(_stacked(members))
            stacks[stage] = members, stack
        arguments = _stacked([group.get(lane, any_request).arguments for lane in range(lanes)])
        active = np.array([lane in group for lane in range(lanes)])
        results = compiled(_side_by_side(program, mesh, vectorised))(active, stack, *arguments)
        leaves, tree = jax.tree.flatten(_on_host(results))
        for lane in group:
            del waiting[lane]
            resume(lane, jax.tree.unflatten(tree, [leaf[lane].copy() for leaf in leaves]))
    return outcomes
