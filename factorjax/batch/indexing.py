"""Choosing some of a batch's data sets: by position, name, slice, list or mask."""

import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from factorjax.data.messages import listing
from factorjax.errors import InputError


def _position(names: tuple[str, ...], key: Any) -> int:
    if isinstance(key, str):
        if key not in names:
            raise InputError(f"There is no data set {key!r}. The data sets are {listing(names)}.")
        return names.index(key)
    if not isinstance(key, numbers.Integral) or isinstance(key, bool):
        raise InputError(f"Choose data sets by position, name, slice or mask, not by {key!r}.")
    # An IndexError is what ends a loop over the batch.
    if not -len(names) <= int(key) < len(names):
        raise IndexError(f"The batch has {len(names)} data sets, so none is at {key}.")
    return int(key) % len(names)


def chosen_by(names: tuple[str, ...], key: Any) -> int | Sequence[int]:
    """Return the position of one data set, or the positions of several."""
    key = key.item() if getattr(key, "shape", None) == () else key
    if isinstance(key, slice):
        first, last = (
            _position(names, end) if isinstance(end, str) else end for end in (key.start, key.stop)
        )
        return range(len(names))[first : last : key.step]
    if isinstance(key, str) or not isinstance(key, Iterable):
        return _position(names, key)
    listed = list(key)
    if not (listed and all(isinstance(one, bool | np.bool_) for one in listed)):
        return [_position(names, one) for one in listed]
    if len(listed) != len(names):
        raise InputError(f"The mask has {len(listed)} values, for {len(names)} data sets.")
    return np.flatnonzero(listed).tolist()
