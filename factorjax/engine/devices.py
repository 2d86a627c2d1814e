"""Which devices the work runs on."""

import contextlib
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from factorjax.engine.memory import DEFAULT_MEMORY, check_memory, with_each
from factorjax.errors import InputError


def _chosen_device() -> Any:
    """Return the device that `jax.default_device` names, if it names one."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str) else chosen


def default_device() -> Any:
    """Return the device on which JAX puts an array that has been given no place."""
    return _chosen_device() or jax.local_devices()[0]


def own_devices() -> list:
    """Return this process's devices, or only the one that `jax.default_device` names."""
    return [chosen] if (chosen := _chosen_device()) else jax.local_devices()


def _host() -> Any:
    """Return the CPU, if JAX has one and defaults to an accelerator."""
    with contextlib.suppress(RuntimeError):
        if jax.default_backend() != "cpu":
            return jax.local_devices(backend="cpu")[0]


@contextlib.contextmanager
def on_the_host(wanted: bool = True) -> Iterator[None]:
    """Work on the CPU in place of an accelerator, unless `jax.default_device` names a device.

    It is for work in many small steps, each of which would cost an accelerator a launch and a wait.
    """
    with jax.default_device(_chosen_device() or (_host() if wanted else None)):
        yield


def mesh_of(devices: Any, worthwhile: bool) -> Mesh | None:
    """Return the devices to share work among, or None for the default one alone.

    None stands for `own_devices` if sharing is `worthwhile`, and 'all' for those of every process.
    """
    if devices is None:
        devices = own_devices() if worthwhile else []
    elif isinstance(devices, str) and devices == "all":
        devices = jax.devices()
    elif not isinstance(devices, list | tuple) or not all(
        isinstance(d, jax.Device) for d in devices
    ):
        raise InputError(f"devices must be 'all' or a list of JAX devices, not {devices!r}.")
    if len(devices) == 0 or list(devices) == [default_device()]:
        return None
    return Mesh(np.array(devices), ("devices",))


def platform_of(mesh: Mesh | None) -> str:
    """Return the platform of the mesh, or of the default device.

    FACTORJAX_AS_ACCELERATOR=1 makes a CPU take every decision as an accelerator would.
    """
    found = (mesh.devices.flat[0] if mesh else default_device()).platform
    pretends = found == "cpu" and os.environ.get("FACTORJAX_AS_ACCELERATOR", "0") not in ("", "0")
    return "accelerator" if pretends else found


def _bytes_on(device: Any) -> float:
    return (device.memory_stats() or {}).get("bytes_limit", 2 * DEFAULT_MEMORY)


def budget_of(memory: Any, mesh: Mesh | None, on_cpu: float = DEFAULT_MEMORY) -> float:
    """Return the bytes allowed on each device: `memory`, or half of the smallest accelerator's."""
    if memory is not None:
        return check_memory(memory)
    if platform_of(mesh) == "cpu":
        return on_cpu
    own = min(map(_bytes_on, mesh.local_devices if mesh else [default_device()]))
    # Processes that share a batch must cut it alike. Mebibytes fit in any type of integer.
    return _range_of(int(own) >> 20, mesh)[0] * 2.0**19


def leads(mesh: Mesh | None) -> bool:
    """Return whether this process is the first of those that share the work, or the only one."""
    return mesh is None or jax.process_index() == min(d.process_index for d in mesh.devices.flat)


def _range_of(number: int, mesh: Mesh | None) -> tuple[int, int]:
    """Return the least and the greatest `number` among the processes that share the work."""
    if mesh is None or not mesh.is_multi_process:
        return number, number
    own = jax.make_array_from_callback(
        (mesh.size,),
        NamedSharding(mesh, PartitionSpec(*mesh.axis_names)),
        lambda _: np.array([number]),
    )
    every = np.asarray(
        jax.jit(lambda v: v, out_shardings=NamedSharding(mesh, PartitionSpec()))(own)
    )
    return int(every.min()), int(every.max())


def agreed(number: int, mesh: Mesh | None) -> bool:
    """Return whether every process that shares the work has the same number."""
    return _range_of(number, mesh) == (number, number)


def placed(tree: PyTree, mesh: Mesh | None) -> PyTree:
    """Put a PyTree on the accelerator, so that repeated calls upload nothing."""
    # A CPU reads arrays where they are. With a mesh, the program says where each goes.
    return jax.device_put(tree) if mesh is None and platform_of(None) != "cpu" else tree


@dataclass(frozen=True)
class OverDevices:
    """A program that first shares its objective among devices, by each part's `over(mesh)`."""

    program: Callable
    mesh: Mesh

    def __call__(self, objective: PyTree, *arguments: PyTree) -> PyTree:
        return self.program(with_each("over", objective, self.mesh), *arguments)


def replicated(arrays: list, mesh: Mesh | None) -> list:
    """Copy each array to every device of the mesh, or to the default device."""
    if mesh is None:
        return jax.device_put(arrays)
    everywhere = NamedSharding(mesh, PartitionSpec())
    return [
        jax.make_array_from_callback(values.shape, everywhere, values.__getitem__)
        for values in map(np.asarray, arrays)
    ]
