"""Types shared across the layers."""

from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np

# A PyTree's leaf that is built as a NumPy array, and arrives in compiled code as a JAX one.
if TYPE_CHECKING:
    Leaf: TypeAlias = Any
else:
    Leaf = jax.Array | np.ndarray
