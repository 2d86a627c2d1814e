"""One program for one shape of its arguments: loaded from the cache, or else compiled and saved."""

import contextlib
import copyreg
import functools
import importlib
import io
import pickle
import threading
import uuid
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from factorjax.engine import cache, keys
from factorjax.engine.forks import refuse_if_forked
from factorjax.engine.threads import T, in_background

#: JAX cannot trace shared functions in two threads at once.
tracing = threading.RLock()


@functools.cache
def _compiler_options() -> dict[str, Any]:
    """Return the option that lets XLA use 512-bit vectors, if this XLA accepts it.

    XLA leaves them unused unless asked, and refuses options that it does not know.
    """
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def on_one_thread(program: T) -> T:
    """Mark a program whose calls we share among the cores ourselves. XLA would also split each of
    its small loops among them, which makes two calls at once no faster than two in turn."""
    program.on_one_thread = True  # type: ignore[attr-defined]
    return program


def _wide_vectors_fail(lowered: jax.stages.Lowered) -> bool:
    """Return whether 512-bit vectors would make this program wrong.

    In them, the XLA of JAX 0.10 gives wrong arctangents. That of 0.12 does not.
    """
    return jax.__version_info__ < (0, 12) and "hlo.atan" in lowered.as_text()


@functools.cache
def _load_lapack() -> None:
    """Make JAX load LAPACK by lowering a call to it, lest saved code call a null pointer."""
    with tracing:
        traced = jax.jit(jax.lax.linalg.cholesky).trace(np.eye(2, dtype=np.float32))
        traced.lower(lowering_platforms=("cpu",))


def _default_layout() -> Any:
    return getattr(jax.typeof(np.float32(0)), "layout", None)


def _serialiser() -> Any:
    """Return JAX's experimental serialiser. If it goes or changes, only caching is lost."""
    # JAX 0.12.2 compares its default layout by identity, but would pickle a copy. A loaded
    # program's results would then have types that no gradient matches.
    if (layout := _default_layout()) is not None and pickle.loads(pickle.dumps(layout)) != layout:
        copyreg.pickle(type(layout), lambda _: (_default_layout, ()))
    return importlib.import_module("jax.experimental.serialize_executable")


class Footprint(NamedTuple):
    """The bytes that a program takes on each device, by XLA's analysis."""

    #: Its arguments and its results.
    held: int
    temporary: int


def _footprint(code: Any) -> Footprint:
    if (found := code.memory_analysis()) is None:
        return Footprint(0, 0)
    held = found.argument_size_in_bytes + found.output_size_in_bytes - found.alias_size_in_bytes
    return Footprint(held, found.temp_size_in_bytes)


class Executable:
    """A function compiled for one shape of its arguments.

    Making one traces the function, or reads its entry in the cache. Compiling or loading goes on in
    another thread, and the first call waits for that.

    Attributes:
        outputs: The structure of the results, which is known at once.
        pending: The work in the other thread.
    """

    outputs: Any
    _footprint: Footprint

    def __init__(self, function: Callable, arguments: tuple, key: str | None) -> None:
        """Start to load or compile. With no `key`, the cache is neither read nor written."""
        leaves, structure = jax.tree.flatten(arguments)
        self._inputs: Any = structure
        self._function, self._code, self._shapes = function, None, [*map(_abstract, leaves)]
        where = cache.folder() if key else None
        self._place = (where, key) if where and key else None
        self.pending = self._load() or self._compile()

    def _load(self) -> Future | None:
        if not (self._place and (entry := cache.read(*self._place))):
            return None
        try:
            self.outputs, self._footprint, saved, (platform, numbers) = pickle.loads(entry)
        except Exception:
            return None
        if b"lapack_" in saved[0]:
            _load_lapack()

        def load() -> Any:
            with contextlib.suppress(Exception):
                known = {device.id: device for device in jax.local_devices(backend=platform)}
                devices = [known[number] for number in numbers]
                return _serialiser().deserialize_and_load(*saved, devices[0].client, devices)

        return in_background(load)

    def _compile(self) -> Future:
        inputs, function, structures = self._inputs, self._function, []

        def on_leaves(*leaves: Any) -> list:
            results, structure = jax.tree.flatten(function(*inputs.unflatten(leaves)))
            structures.append(structure)
            return results

        on_leaves.__name__ = getattr(function, "__name__", "program")
        if self._place and getattr(jax.config, "jax_compilation_cache_dir", None):
            # Code that JAX's own cache has loaded is serialised without its kernels, and fails when
            # it is next called. Under a new name, that cache has none to offer.
            on_leaves.__name__ += uuid.uuid4().hex
        with tracing:
            lowered = jax.jit(on_leaves).lower(*self._shapes)
            options = {} if _wide_vectors_fail(lowered) else _compiler_options()
        if getattr(function, "on_one_thread", False):
            options = options | {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
        self.outputs = structures[0]

        def build() -> Any:
            code = lowered.compile(options)
            self._footprint = _footprint(code)
            if self._place:
                _save(*self._place, structures[0], self._footprint, code)
            return code

        return in_background(build)

    def _wait(self) -> None:
        if self._code is None:
            # An entry that is whole may still be refused by XLA. It is then made again.
            self._code = self.pending.result() or self._compile().result()

    def footprint(self) -> Footprint:
        self._wait()
        return self._footprint

    def __call__(self, *arguments: PyTree) -> Any:
        return self.on_leaves(jax.tree.leaves(arguments))

    def after(self, *leading: PyTree) -> Callable:
        """Bind the leading arguments. The result takes arrays only, and is quicker to call."""
        leaves = jax.tree.leaves(leading)
        return lambda *arrays: self.on_leaves([*leaves, *arrays])

    def on_leaves(self, leaves: list) -> Any:
        refuse_if_forked()
        self._wait()
        assert self._code is not None
        return self.outputs.unflatten(self._code(*leaves))


def placement(leaf: Any) -> Any:
    """Return the sharding of an array that is committed to its devices, or else None."""
    return leaf.sharding if getattr(leaf, "committed", False) else None


def _abstract(leaf: Any) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(
        kind.shape, kind.dtype, weak_type=kind.weak_type, sharding=placement(leaf)
    )


class _Pickler(pickle.Pickler):
    def reducer_override(self, thing: Any) -> Any:
        return keys.constant_name(thing) or NotImplemented


def _save(where: Path, key: str, outputs: Any, footprint: Footprint, code: Any) -> None:
    # Not every backend can serialise its code, nor every structure be pickled.
    with contextlib.suppress(Exception):
        if keys.sources_unchanged():
            devices = code.runtime_executable().local_devices()
            place = devices[0].platform, [device.id for device in devices]
            saved = outputs, footprint, _serialiser().serialize(code), place
            _Pickler(entry := io.BytesIO()).dump(saved)
            cache.write(where, key, entry.getvalue())
