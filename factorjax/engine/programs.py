"""Compiling a program once for each shape of its arguments."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree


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


def on_host(result: PyTree) -> PyTree:
    return jax.tree.map(np.asarray, result)


def shape_of(tree: PyTree) -> tuple:
    """Equal for arguments that one compiled program can take."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(np.shape(leaf) for leaf in leaves)
