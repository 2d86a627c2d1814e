"""Arrays of a fixed capacity, of which only the start is filled."""

import math

import numpy as np

#: XLA reads an array in place, without a copy, if it starts on a multiple of this many bytes.
_ALIGNMENT = 64


def size_class(needed: int, least: int) -> int:
    """`least`, times the smallest power of 4 that makes it enough."""
    while least < needed:
        least *= 4
    return least


def padded_to(values: np.ndarray, capacity: int) -> np.ndarray:
    """`values`, followed by zeros. The system gives no memory to pages that are never touched."""
    size = capacity * values.itemsize * math.prod(values.shape[1:])
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    whole = memory[start : start + size].view(values.dtype).reshape(capacity, *values.shape[1:])
    whole[: len(values)] = values
    return whole
