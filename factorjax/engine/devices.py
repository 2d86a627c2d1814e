"""Which devices a fit or a batch runs on."""

import math
import os
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from factorjax.engine.memory import DEFAULT_MEMORY
from factorjax.errors import InputError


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


def platform_of(mesh: Mesh | None) -> str:
    """FACTORJAX_AS_ACCELERATOR=1 makes a CPU take every decision as an accelerator would."""
    found = mesh.devices.flat[0].platform if mesh else jax.default_backend()
    pretends = found == "cpu" and os.environ.get("FACTORJAX_AS_ACCELERATOR", "0") not in ("", "0")
    return "accelerator" if pretends else found


def default_memory() -> float:
    """For a single fit: half of an accelerator's memory. A CPU's tiles are small already."""
    if platform_of(None) == "cpu":
        return math.inf
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 2 * DEFAULT_MEMORY) / 2


def leads(mesh: Mesh | None) -> bool:
    """Whether this is the first of the processes that share the work, or the only one."""
    return mesh is None or jax.process_index() == min(d.process_index for d in mesh.devices.flat)


def agreed(number: int, mesh: Mesh | None) -> bool:
    """Whether every process that shares the work has the same number."""
    if mesh is None or len({device.process_index for device in mesh.devices.flat}) == 1:
        return True
    own = jax.make_array_from_callback(
        (mesh.size,),
        NamedSharding(mesh, PartitionSpec(*mesh.axis_names)),
        lambda _: np.array([number]),
    )
    spread = jax.jit(jax.numpy.ptp, out_shardings=NamedSharding(mesh, PartitionSpec()))(own)
    return not np.asarray(spread)


def placed(tree: PyTree) -> PyTree:
    """On the accelerator, if there is exactly one, so that repeated calls upload nothing."""
    # A CPU reads arrays where they are. With several devices, the program says where each goes.
    worthwhile = jax.device_count() == 1 and platform_of(None) != "cpu"
    return jax.device_put(tree) if worthwhile else tree


def replicated(arrays: list, mesh: Mesh | None) -> list:
    """A copy of each on every device."""
    if mesh is None:
        return jax.device_put(arrays)
    everywhere = NamedSharding(mesh, PartitionSpec())
    return [
        jax.make_array_from_callback(values.shape, everywhere, values.__getitem__)
        for values in map(np.asarray, arrays)
    ]
