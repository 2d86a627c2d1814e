"""Serving a batch's requests: its pools stay on the device, and its jobs run in lanes."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PyTree

from factorjax.engine import usage
from factorjax.engine.devices import platform_of, replicated
from factorjax.engine.executable import Executable
from factorjax.engine.lanes import InLanes, Loop
from factorjax.engine.memory import Budget, Size
from factorjax.engine.pools import capacity_of, filled, stacked, take
from factorjax.engine.programs import executable, shape_of
from factorjax.engine.tasks import Request, Server
from factorjax.engine.threads import cores, cuts, shared_map

#: Loops differ in length, so each thread takes several shares of them.
_SHARES_OF_LOOPS = 4


class LaneServer(Server):
    """`lanes` is the most that each device runs, and the rest is as for a `Budget`."""

    in_lanes = True

    def __init__(self, mesh: Mesh | None, lanes: int, memory: float, resident: float) -> None:
        self._mesh, self._largest = mesh, Size(lanes)
        self._threads = cores() if mesh is None and platform_of(None) == "cpu" else 1
        self._budget, self._usage = Budget(memory, resident, self._threads), usage.current()
        #: By stage and program: each leaf of its latest pool, with its copy on the device.
        self._held: dict[tuple, list[tuple[Any, Any]]] = {}

    def _uploaded_pool(self, request: Request) -> PyTree:
        leaves, structure = jax.tree.flatten(request.objective)
        known = {id(leaf): copy for held in self._held.values() for leaf, copy in held}
        if new := [v for v in leaves if id(v) not in known and not isinstance(v, jax.Array)]:
            known |= zip(map(id, new), replicated(new, self._mesh), strict=True)
            self._usage.uploads += 1
        held = [(leaf, known.get(id(leaf), leaf)) for leaf in leaves]
        self._held[request.stage, request.program] = held
        return jax.tree.unflatten(structure, [copy for _, copy in held])

    def _capacity(self, request: Request) -> int:
        """How many jobs one call takes: as many as the pool has room for members."""
        devices = self._mesh.size if self._mesh else 1
        return -(-(capacity_of(request.objective) or 1) // devices) * devices

    def _builder(self, request: Request, jobs: tuple) -> tuple[Callable, PyTree, tuple]:
        """What makes the program at any size; and the pool and the jobs as it takes them."""
        pool, capacity = self._uploaded_pool(request), self._capacity(request)
        padded = jax.tree.map(lambda values: filled(values, capacity), jobs)

        def build(size: Size) -> Executable:
            program = InLanes(request.program, size, self._mesh)
            return executable(program, pool, np.zeros(2, int), *padded)

        return build, pool, padded

    def prepare(self, requests: Sequence[Request]) -> None:
        for request in requests:
            self._builder(request, stacked([(0, *request.arguments)]))[0](self._largest)

    def _launch(self, request: Request, jobs: tuple) -> PyTree:
        """For as many jobs as one call takes. The results have room for that many."""
        build, pool, padded = self._builder(request, jobs)
        shares = _SHARES_OF_LOOPS if isinstance(request.program, Loop) else 1
        spans = cuts(len(jobs[0]), self._threads * shares if self._threads > 1 else 1)

        def call(code: Executable) -> list:
            began, leaves = time.perf_counter(), jax.tree.leaves(padded)
            run = code.after(pool)
            found = shared_map(lambda s: jax.block_until_ready(run(np.array(s), *leaves)), spans)
            self._usage.seconds += time.perf_counter() - began
            return found

        key = request.program, shape_of((pool, padded))
        results, counts = zip(*self._budget.run(key, self._largest, build, call), strict=True)
        useful, evaluations = sum(map(np.asarray, counts)).tolist()  # type: ignore[union-attr]
        self._usage.calls += len(spans)
        self._usage.useful += useful
        self._usage.evaluations += evaluations

        def merged(*parts: jax.Array) -> np.ndarray:
            whole = np.array(parts[0])
            for part, span in zip(parts[1:], spans[1:], strict=True):
                whole[slice(*span)] = np.asarray(part)[slice(*span)]
            return whole

        return jax.tree.map(merged, *results) if len(results) > 1 else results[0]

    def __call__(self, request: Request) -> Any:
        assert request.which is not None
        capacity, found = self._capacity(request), []
        for first in range(0, len(request.which), capacity):
            jobs = take((request.which, *request.arguments), slice(first, first + capacity))
            results = jax.tree.map(np.asarray, self._launch(request, jobs))
            found.append(take(results, slice(len(jobs[0]))))
        return jax.tree.map(lambda *parts: np.concatenate(parts), *found)

    def of_members(self, program: Callable, pool: PyTree, count: int) -> PyTree:
        """`program` of each of a pool's first members. The results stay on the device, and have
        room for as many members as the pool has."""
        results = self._launch(Request(program, pool, (), "preparing"), (np.arange(count),))
        del self._held["preparing", program]
        return results
