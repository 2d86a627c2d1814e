"""Types shared across the layers."""

from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from factorjax._precision import own_settings

# A PyTree's leaf that is built as a NumPy array, and arrives in compiled code as a JAX one.
if TYPE_CHECKING:
    Leaf: TypeAlias = Any
else:
    Leaf = jax.Array | np.ndarray

#: A whole number, or a JAX key.
Seed: TypeAlias = int | jax.Array

Function = TypeVar("Function", bound=Callable)


def typed_jit(function: Function) -> Function:
    """`jax.jit` for a public function, whose signature a type checker should still see."""
    return cast(Function, jax.jit(own_settings(function)))


def namespace_of(*trees: Any) -> ModuleType:
    """Return NumPy, unless any of these holds an array of JAX's."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np
