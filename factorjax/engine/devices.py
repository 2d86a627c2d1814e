"""Which devices a fit or a batch runs on."""

from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PyTree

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
    return mesh.devices.flat[0].platform if mesh else jax.default_backend()


def placed(tree: PyTree) -> PyTree:
    """On the accelerator, if there is exactly one, so that repeated calls upload nothing."""
    # A CPU reads arrays where they are. With several devices, the program says where each goes.
    worthwhile = jax.device_count() == 1 and jax.default_backend() != "cpu"
    return jax.device_put(tree) if worthwhile else tree
