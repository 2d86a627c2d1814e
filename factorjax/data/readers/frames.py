"""Arrays and data frames to tables."""

import numbers
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import numpy as np
from jaxtyping import Float64

from factorjax.data import limits
from factorjax.data.raw_table import Cell, Column, RawTable, as_text, clean, invented_names
from factorjax.data.readers.dates import format_dates
from factorjax.errors import InputError


def as_cell(value: Any) -> Cell:
    if value is None:
        return ""
    if isinstance(value, bytes):
        return value.decode("utf-8", errors="replace").strip()
    if isinstance(value, numbers.Integral):
        # As text, a long station number keeps all its digits and True is not the number 1.
        return str(value)
    if isinstance(value, numbers.Real | Decimal):
        return float(value)
    return str(value).strip()


def as_floats(array: np.ndarray) -> Float64[np.ndarray, "..."]:
    """A new float64 array, with NaN where the input is masked."""
    values = np.array(array, dtype=np.float64, order="C")
    if hasattr(array, "mask"):
        values[np.ma.getmaskarray(array)] = np.nan
    return values


def as_column(values: Any) -> Column:
    if not isinstance(values, np.ndarray):
        return [as_cell(value) for value in values]
    if values.dtype.kind in "fiu":
        return as_floats(values) if hasattr(values, "mask") else values
    if values.dtype.kind == "M":
        return list(format_dates(values))
    return [as_cell(value) for value in values]


def as_array(source: Any, origin: str) -> np.ndarray:
    limits.check_size(origin, int(getattr(source, "size", 0)), limits.MAX_VALUES, "values")
    try:
        array = np.asanyarray(source)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{origin} must be a concrete array whose rows have one length: {error}"
        ) from error
    if array.ndim == 0:
        raise InputError(
            f"{origin} must be a path, an array or a data frame, not {type(source).__name__}."
        )
    if array.ndim > 2:
        raise InputError(f"{origin} must have rows and columns, but has shape {array.shape}.")
    return array[:, None] if array.ndim == 1 and not array.dtype.names else array


def array_table(array: np.ndarray, origin: str) -> RawTable:
    if array.dtype.names:
        return mapping_table({name: array[name].ravel() for name in array.dtype.names}, origin)
    if isinstance(array, np.matrix):
        array = np.asarray(array)
    limits.check_size(origin, array.shape[1], limits.MAX_COLUMNS, "columns")
    columns = [as_column(column) for column in array.T]
    return RawTable(origin, list(invented_names(len(columns))), columns, named=False)


def mapping_table(source: Mapping[Any, Any], origin: str) -> RawTable:
    columns: list[Column] = []
    for name, values in source.items():
        array = np.asanyarray(values, dtype=None if hasattr(values, "dtype") else object)
        if array.ndim != 1 or (columns and len(array) != len(columns[0])):
            raise InputError(f"{origin}: column {name!r} must be a list as long as the others.")
        columns.append(as_column(array))
    series = [values.index for values in source.values() if hasattr(values, "iloc")]
    if not all(index.equals(series[0]) for index in series):
        raise InputError(f"{origin}: the series have different indexes. Join them in a data frame.")
    return RawTable(origin, [column_name(name) for name in source], columns)


def column_name(name: Any) -> str:
    return clean(as_text(as_cell(name)))


def pandas_table(frame: Any, origin: str) -> RawTable:
    import pandas as pd

    limits.check_size(origin, frame.size, limits.MAX_VALUES, "values")
    frame = frame.to_frame() if frame.ndim == 1 else frame
    heads = frame.columns
    while heads.nlevels > 1 and heads.get_level_values(0).nunique() == 1:
        heads = heads.droplevel(0)
    if heads.nlevels > 1:
        raise InputError(f"{origin} has several levels of column names. Keep one of them.")
    named = heads.name is not None or list(heads) != list(range(len(heads)))
    names = [column_name(name) for name in heads] if named else list(invented_names(len(heads)))
    series = [frame.iloc[:, j] for j in range(len(heads))]
    index = frame.index
    if index.name is not None or not index.equals(pd.RangeIndex(len(index))):
        for level in reversed(range(index.nlevels)):
            name = column_name(index.names[level])
            names.insert(0, "" if name in names else name)
            series.insert(0, index.get_level_values(level).to_series())

    def convert(values: Any) -> Column:
        if isinstance(values.dtype, pd.DatetimeTZDtype):
            values = values.dt.tz_localize(None)
        if isinstance(values.dtype, np.dtype):
            return as_column(values.to_numpy())
        return as_column(values.astype(object).to_numpy(na_value=None))

    columns = [convert(values) for values in series]
    return RawTable(origin, names, columns, named=named, index=len(names) - len(heads))


def polars_table(frame: Any, origin: str) -> RawTable:
    if hasattr(frame, "collect"):
        frame = frame.collect()
    frame = frame if hasattr(frame, "columns") else frame.to_frame()
    limits.check_size(origin, frame.height * frame.width, limits.MAX_VALUES, "values")
    names = [clean(name) for name in frame.columns]
    named = names != [f"column_{j}" for j in range(len(names))]
    columns = [
        as_column(series.to_numpy() if series.dtype.is_numeric() else series.to_list())
        for series in frame.get_columns()
    ]
    return RawTable(origin, names if named else list(invented_names(len(names))), columns, named)
