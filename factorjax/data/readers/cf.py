"""What the CF conventions' attributes say of a variable: missing values, times and places."""

import contextlib
import re
import warnings
from typing import Any

import numpy as np
from jaxtyping import Float64

from factorjax.data.messages import quote, warn
from factorjax.data.readers import vocabulary
from factorjax.data.readers.numbers import as_floats
from factorjax.data.spelling import keyword

# What the NetCDF library leaves in cells that were never written. Bytes have no such value.
_DEFAULT_FILL = {
    "i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295, "i8": -9223372036854775806,
    "u8": 18446744073709551614, "f4": 9.969209968386869e36, "f8": 9.969209968386869e36,
}  # fmt: skip
#: Marks an array that comes straight from a file, so that its attributes are sure to fit it.
AS_STORED = "_as_stored"
_UNDECODED = {"_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"}
#: The attribute in which `regular` says what it has done.
GUESSES = "_guesses"


def decoded(array: Any) -> Any:
    """Return an array with its fill value, scale and offset applied, if they are still attributes.

    They are if it was opened with `mask_and_scale=False`, or was given such attributes.
    """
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
    """Return a part of a decoded array as floats.

    The default fill value, and values outside the valid range, become NaN.
    """
    values, encoding = as_floats(part.to_numpy()), whole.encoding
    stored = np.dtype(encoding.get("dtype", whole.dtype))
    # A classic file has only signed types, so it writes an unsigned limit or fill as one.
    unsigned = stored.kind == "i" and str(encoding.get("_Unsigned")).lower() == "true"
    wrap = 256**stored.itemsize * unsigned
    scale, offset = float(encoding.get("scale_factor", 1)), float(encoding.get("add_offset", 0))
    step = abs(scale) / 2 if stored.kind in "iu" else 0
    if (
        "dtype" in encoding
        and encoding.get("_FillValue") is None
        and stored.str[1:] in _DEFAULT_FILL
    ):
        fill = (-1 % wrap if wrap else _DEFAULT_FILL[stored.str[1:]]) * scale + offset
        values[abs(values - fill) < (step or 1e-6 * abs(fill))] = np.nan
    ends = np.ravel(whole.attrs.get("valid_range", [None, None]))
    for sign, name, end in zip((-1, 1), ("valid_min", "valid_max"), ends, strict=False):
        limit = np.ravel(whole.attrs.get(name, end))[0]
        if not isinstance(limit, np.number):
            continue
        if limit.dtype.kind == "i" and limit < 0 < wrap:
            limit = np.int64(int(limit) + wrap)
        # The range is in the stored units, except where its type shows that it is not.
        if stored.kind in "iu" and limit.dtype.kind == "f":
            bound = float(limit)
        else:
            bound, sign = (
                float(limit.astype(stored) if stored.kind == "f" else limit) * scale + offset,
                sign if scale > 0 else -sign,
            )
        outside = sign * (values - bound) > step
        # Arithmetic keeps attributes, so the range may date from before a change of units.
        if not whole.attrs.get(AS_STORED) and outside.any():
            warn(f"Values beyond the valid range of {quote(whole.name)}, {bound:g}, are missing.")
        values[outside] = np.nan
    return values


def axis_of(variable: Any) -> str | None:
    """Return "lon" or "lat" if a variable's attributes declare it as such, and otherwise None."""
    units, standard = (
        str(variable.attrs.get(key, "")).lower() for key in ("units", "standard_name")
    )
    if standard == "longitude" or re.fullmatch("degrees?[_ ]?e(ast)?", units):
        return "lon"
    return "lat" if standard == "latitude" or re.fullmatch("degrees?[_ ]?n(orth)?", units) else None


def member_of(source: Any) -> str:
    """Return the member of an ensemble that a scalar coordinate or an attribute names."""
    for name, values in source.coords.items():
        declared = values.attrs.get("standard_name") == "realization"
        if not values.ndim and (declared or keyword(str(name)) in vocabulary.MEMBER):
            return str(values.item())
    keys = "variant_label", "ensemble_member", "realization", "realization_index"
    return next((str(source.attrs[key]) for key in keys if key in source.attrs), "")


def regular(dataset: Any) -> Any:
    """Return a dataset whose rows have their own times, and whose sites their true places."""
    for change in (_with_dated_dimension, _from_interval_starts, _unrotated, _as_long_table):
        if (found := change(dataset)) is not None:
            guesses = (*dataset.attrs.get(GUESSES, ()), found[1])
            dataset = found[0].assign_attrs({GUESSES: guesses})
    return dataset


def _holds_dates(values: Any) -> bool:
    if values.dtype.kind == "O" and values.size:
        return hasattr(values[(0,) * values.ndim].item(), "calendar")
    return bool(values.dtype.kind == "M")


def _with_dated_dimension(dataset: Any) -> tuple[Any, str] | None:
    """Return the dataset indexed by its dates, which WRF and GRIB keep under another name."""
    for name, values in dataset.variables.items():
        dim = values.dims[0] if values.ndim == 1 else None
        # GRIB counts the steps of a forecast.
        if (name, dim) == ("valid_time", "step"):
            return dataset.swap_dims(step=name).drop_vars(
                ["step", "time"], errors="ignore"
            ), "The times are the valid ones."
        if dim is None or dim in dataset.coords or keyword(str(dim)) not in vocabulary.TIME_WORDS:
            continue
        if name == "Times" or (_holds_dates(values) and "Times" not in dataset):
            times = values.to_numpy()
            if times.dtype.kind in "SUO" and name == "Times":
                times = np.char.replace(times.astype(str), "_", "T")
                # A model's 30 February stays text.
                with contextlib.suppress(ValueError):
                    times = times.astype("datetime64[s]")
            places = {
                key: own.isel({dim: 0})
                for key, own in dataset.variables.items()
                if axis_of(own) and dim in own.dims and own.ndim > 1
            }
            dataset = dataset.drop_vars([name, *places]).assign_coords({dim: times} | places)
            return dataset, f"The times are those of {name!r}."
    return None


def _from_interval_starts(dataset: Any) -> tuple[Any, str] | None:
    """Return the dataset with each interval dated by its start, so a day stays in its month."""
    for name, times in dataset.coords.items():
        bounds = times.attrs.get("bounds") or times.encoding.get("bounds") or f"{name}_bnds"
        if bounds in dataset.variables and times.ndim == 1 and _holds_dates(dataset[bounds]):
            first, last = dataset[bounds].transpose(..., *times.dims).to_numpy()[[0, -1]]
            if first.ndim == 1 and (times.to_numpy() == last).all() and (first < last).any():
                # CESM begins with an interval of no length.
                dataset = dataset.drop_vars(bounds).assign_coords({name: (times.dims, first)})
                dataset = dataset.isel({times.dims[0]: np.flatnonzero(first < last)})
                return dataset, f"Each row is dated by the start of its interval, in {bounds!r}."
    return None


def _unrotated(dataset: Any) -> tuple[Any, str] | None:
    every = dataset.variables.values()
    pole = next((v.attrs for v in every if "grid_north_pole_latitude" in v.attrs), None)
    axes = {v.attrs.get("standard_name", name): v for name, v in dataset.variables.items()}
    x, y = (
        axes.get(f"grid_{full}", axes.get(f"r{full[:3]}")) for full in ("longitude", "latitude")
    )
    if pole is None or x is None or y is None or any(map(axis_of, every)) or "lat" in axes:
        return None
    x = np.radians(x.to_base_variable() - float(pole.get("north_pole_grid_longitude", 0)))
    y, tilt = np.radians(y.to_base_variable()), np.radians(float(pole["grid_north_pole_latitude"]))
    along = np.cos(y) * np.cos(x)
    lat = np.arcsin(np.sin(y) * np.sin(tilt) + along * np.cos(tilt))
    lon = np.arctan2(np.cos(y) * np.sin(x), along * np.sin(tilt) - np.sin(y) * np.cos(tilt))
    lon = (np.degrees(lon) + float(pole["grid_north_pole_longitude"])) % 360 - 180
    lon.attrs, (lat := np.degrees(lat)).attrs = (
        {"units": "degrees_east"},
        {"units": "degrees_north"},
    )
    return dataset.assign_coords(lon=lon, lat=lat), "The places were turned from a rotated pole."


def _as_long_table(dataset: Any) -> tuple[Any, str] | None:
    """Return a ragged array, whose stations have times of their own, as a long table."""
    import xarray

    for name, values in dataset.variables.items():
        if rows := values.attrs.get("sample_dimension"):
            sites, index = values.dims[0], np.repeat(np.arange(values.size), values.to_numpy())
            chosen = {rows: np.arange(len(index)), sites: index}
        elif sites := values.attrs.get("instance_dimension"):
            rows, used = values.dims[0], np.flatnonzero(values.to_numpy() >= 0)
            chosen = {rows: used, sites: values.to_numpy()[used].astype(int)}
        elif name == "time" and values.ndim == 2 and values.dtype.kind == "M":
            sites = next((d for d in values.dims if vocabulary.may_name_stations(d)), None)
            if sites is None:
                continue
            chosen = dict(zip(values.dims, np.nonzero(~np.isnat(values.to_numpy())), strict=True))
        else:
            continue
        ids = [k for k, v in dataset.variables.items() if v.attrs.get("cf_role") == "timeseries_id"]
        names = dataset[[*ids, sites][0]].to_numpy()[chosen[sites]]
        dataset = dataset.drop_vars([*ids, sites, *[name] * (name != "time")], errors="ignore")
        picks = {dim: xarray.Variable("row", own) for dim, own in chosen.items()}
        long = dataset.compute().isel(picks, missing_dims="ignore").reset_coords()
        long = long.drop_vars(set(chosen) - {"time"}, errors="ignore")
        return long.assign(station=("row", names)), "The stations have times of their own."
    return None
