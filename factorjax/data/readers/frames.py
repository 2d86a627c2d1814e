"""Arrays and data frames to tables."""

import numbers
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import numpy as np

from factorjax.data import limits
from factorjax.data.columns import Cell, Coded, Column, encode
from factorjax.data.raw_table import RawTable, invented_names
from factorjax.data.readers.numbers import as_floats
from factorjax.data.readers.vocabulary import may_name_stations
from factorjax.data.spelling import as_text, clean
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
        return float(value) if value == value else ""
    return str(value).strip()


def as_column(values: Any) -> Column:
    if isinstance(values, np.ndarray) and values.dtype.kind in "fiu":
        return as_floats(values) if hasattr(values, "mask") else values
    if isinstance(values, np.ndarray) and values.dtype.kind == "M":
        times, codes = np.unique(values.astype("datetime64[s]"), return_inverse=True)
        days = times.astype("datetime64[D]")
        timed = ((days != times) & ~np.isnat(times)).any()
        return Coded(np.datetime_as_string(times if timed else days).tolist(), codes)
    return encode(map(as_cell, values))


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
    return RawTable(origin, list(invented_names(len(columns))), columns, False, format="array")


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
    groups = None
    while heads.nlevels > 1 and heads.get_level_values(0).nunique() == 1:
        heads = heads.droplevel(0)
    if heads.nlevels > 2:
        raise InputError(f"{origin} has several levels of column names. Keep one or two of them.")
    if heads.nlevels == 2 or (frame.columns.nlevels == 2 and heads.name == "Ticker"):
        level = 0 if may_name_stations(str(frame.columns.names[-2])) else 1
        groups = [column_name(name) for name in frame.columns.get_level_values(level - 2)]
        heads = frame.columns.get_level_values(-1 - level)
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
        if isinstance(values.dtype, np.dtype) and values.dtype.kind in "fiuM":
            return as_column(values.to_numpy())
        if pd.api.types.is_object_dtype(values.dtype):
            return as_column(values.to_numpy(na_value=None))
        codes, distinct = pd.factorize(values, use_na_sentinel=False)
        cells = ["" if gap else cell for cell, gap in zip(distinct, pd.isna(distinct), strict=True)]
        return Coded(cells, codes).map(as_cell)

    count = len(names) - len(heads)
    return RawTable(
        origin,
        names,
        [convert(values) for values in series],
        named,
        index=count,
        groups=groups and [""] * count + groups,
    )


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
