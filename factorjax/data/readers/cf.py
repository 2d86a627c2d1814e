"""What the CF conventions' attributes say of a variable: its missing values, and its axis."""

import re
import warnings
from typing import Any

import numpy as np
from jaxtyping import Float64

from factorjax.data.messages import quote, warn
from factorjax.data.readers.numbers import as_floats

# What the NetCDF library leaves in cells that were never written. Bytes have no such value.
_DEFAULT_FILL = {
    "i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295, "i8": -9223372036854775806,
    "u8": 18446744073709551614, "f4": 9.969209968386869e36, "f8": 9.969209968386869e36,
}  # fmt: skip
#: Marks an array that comes straight from a file, so that its attributes are sure to fit it.
AS_STORED = "_as_stored"
_UNDECODED = {"_FillValue", "missing_value", "scale_factor", "add_offset"}


def decoded(array: Any) -> Any:
    """For an array that was opened with `mask_and_scale=False`, or was given such attributes."""
    if _UNDECODED.isdisjoint(array.attrs) or array.dtype.kind not in "fiu":
        return array
    import xarray

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xarray.SerializationWarning)
        dataset = xarray.decode_cf(
            array.to_dataset(name="values"), decode_times=False, decode_timedelta=False
        )
    return dataset["values"].rename(array.name)


def values_of(part: Any, whole: Any) -> Float64[np.ndarray, "..."]:
    """A part of a decoded array, with NaN also for the default fill and outside the valid range."""
    values, encoding = as_floats(part.to_numpy()), whole.encoding
    stored = np.dtype(encoding.get("dtype", whole.dtype))
    scale, offset = float(encoding.get("scale_factor", 1)), float(encoding.get("add_offset", 0))
    step = abs(scale) / 2 if stored.kind in "iu" else 0
    if (
        "dtype" in encoding
        and encoding.get("_FillValue") is None
        and stored.str[1:] in _DEFAULT_FILL
    ):
        fill = _DEFAULT_FILL[stored.str[1:]] * scale + offset
        values[abs(values - fill) < (step or 1e-6 * abs(fill))] = np.nan
    ends = np.ravel(whole.attrs.get("valid_range", [None, None]))
    for sign, name, end in zip((-1, 1), ("valid_min", "valid_max"), ends, strict=False):
        limit = np.ravel(whole.attrs.get(name, end))[0]
        if not isinstance(limit, np.number):
            continue
        # The range is in the stored units, except where its type shows that it is not.
        if stored.kind in "iu" and limit.dtype.kind == "f":
            bound = float(limit)
        else:
            bound, sign = (
                float(limit.astype(stored) if stored.kind == "f" else limit) * scale + offset,
                sign * np.sign(scale),
            )
        outside = sign * (values - bound) > step
        # Arithmetic keeps attributes, so the range may date from before a change of units.
        if not whole.attrs.get(AS_STORED) and outside.any():
            warn(f"Values beyond the valid range of {quote(whole.name)}, {bound:g}, are missing.")
        values[outside] = np.nan
    return values


def axis_of(variable: Any) -> str | None:
    """Whether a coordinate is declared as "lon" or "lat"."""
    units, standard = (
        str(variable.attrs.get(key, "")).lower() for key in ("units", "standard_name")
    )
    if standard == "longitude" or re.fullmatch("degrees?[_ ]?e(ast)?", units):
        return "lon"
    return "lat" if standard == "latitude" or re.fullmatch("degrees?[_ ]?n(orth)?", units) else None
