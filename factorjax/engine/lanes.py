"""Runs many tasks side by side, one in each *lane* of a single compiled program."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Bool, PyTree

from factorjax.engine.devices import platform_of
from factorjax.engine.programs import compiled, on_host
from factorjax.engine.tasks import Request, SerialTask, T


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


def run_many(tasks: Sequence[SerialTask[T]], lanes: int, mesh: Mesh | None) -> list[T]:
    """Run up to `lanes` tasks whose objectives have one shape. Each goes at its own pace."""
    outcomes: list[Any] = [None] * len(tasks)
    waiting: dict[int, Request] = {}
    stacks: dict[str, tuple[list[PyTree], PyTree]] = {}
    vectorised = platform_of(mesh) != "cpu"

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
        # Serve the request that most lanes are waiting on. The other lanes idle.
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
        leaves, tree = jax.tree.flatten(on_host(results))
        for lane in group:
            del waiting[lane]
            resume(lane, jax.tree.unflatten(tree, [leaf[lane].copy() for leaf in leaves]))
    return outcomes
