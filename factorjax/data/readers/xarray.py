"""xarray objects to tables: the values, or the sites that their coordinates describe."""

import itertools
from typing import Any

from factorjax.data import limits
from factorjax.data.messages import listing, option
from factorjax.data.raw_table import SITE_WORDS, Column, RawTable, invented_names, keyword
from factorjax.data.readers.frames import array_table, as_column, column_name
from factorjax.data.readers.labels import TIME_WORDS
from factorjax.errors import InputError

_COORDINATE_DIMENSIONS = {"coord", "coords", "coordinate", "coordinates", "axis", "xy"}


def xarray_table(source: Any, origin: str, role: str, variable: str | None) -> RawTable:
    array = _choose(source, origin, variable) if hasattr(source, "data_vars") else source
    if array is None:
        return _vectors_table(source, origin)
    if array.ndim < 2:
        raise InputError(f"{origin} needs two dimensions, and has {listing(array.dims)}.")
    rows = _row_dimension(array, origin)
    array = array.transpose(rows, ...)
    if array.ndim > 2:
        array = array.squeeze([dim for dim in array.dims[1:] if array.sizes[dim] == 1])
    if not array.size:
        raise InputError(f"{origin}: there are no values.")
    limits.check_size(origin, array.size // len(array), limits.MAX_COLUMNS, "columns")
    names = _column_names(array, source)
    if role == "sites" and not _is_matrix(array):
        return _sites_table(array, source, names, origin)

    limits.check_size(origin, array.size, limits.MAX_VALUES, "values")
    columns = array_table(array.to_numpy().reshape(len(array), -1), origin).columns
    count = len(columns)
    heads = list(names or invented_names(count))
    along = [name for name, values in array.coords.items() if values.dims == (rows,)]
    for name in along:
        labels = array[name].to_numpy()
        if keyword(str(name)) in TIME_WORDS | SITE_WORDS or name == rows:
            heads.insert(0, "" if str(name).startswith("dim_") else str(name))
            columns.insert(0, as_column(labels))
    return RawTable(origin, heads, columns, named=names is not None, index=len(heads) - count)


def _choose(dataset: Any, origin: str, variable: str | None) -> Any:
    """The variable to read, or None if the dataset is itself a table of one-dimensional columns."""
    arrays = {str(name): array for name, array in dataset.data_vars.items()}
    if variable in arrays:
        return arrays[variable]
    found = [
        name
        for name, array in arrays.items()
        if array.ndim > 1 and array.dtype.kind in "fiu" and not name.endswith(("bnds", "bounds"))
    ]
    if variable is None and len(found) == 1:
        return arrays[found[0]]
    if variable is None and not found and len(dataset.sizes) == 1:
        return None
    raise InputError(
        f"{origin} has the variables {listing(found or arrays)}. Choose one with "
        f"{option('variable')}."
    )


def _vectors_table(dataset: Any, origin: str) -> RawTable:
    vectors = {name: dataset[name] for name in (*dataset.coords, *dataset.data_vars)}
    vectors = {name: values for name, values in vectors.items() if values.ndim == 1}
    size = sum(values.size for values in vectors.values())
    limits.check_size(origin, size, limits.MAX_VALUES, "values")
    columns = [as_column(values.to_numpy()) for values in vectors.values()]
    return RawTable(origin, [column_name(name) for name in vectors], columns)


def _is_time(array: Any, dim: str) -> bool:
    return keyword(str(dim)) in TIME_WORDS | {"t"} or array[dim].dtype.kind == "M"


def _row_dimension(array: Any, origin: str) -> str:
    times = [dim for dim in array.dims if _is_time(array, dim)]
    times = [dim for dim in times if array.sizes[dim] > 1] or times[:1]
    if len(times) == 1:
        return str(times[0])
    if times or array.ndim > 2:
        raise InputError(
            f"{origin} needs one dimension called time, date or year, and has "
            f"{listing(array.dims)}."
        )
    first, second = array.dims
    sites_first = keyword(str(first)) in SITE_WORDS and not _is_matrix(array)
    return str(second if sites_first else first)


def _is_matrix(array: Any) -> bool:
    """Whether the values themselves may be coordinates, as in a matrix from R."""
    last = str(array.dims[-1])
    return (
        array.ndim == 2
        and not _is_time(array, array.dims[0])
        and (last.startswith("dim_") or keyword(last) in _COORDINATE_DIMENSIONS)
    )


def _site_variables(array: Any, source: Any) -> dict[str, Any]:
    """Each variable that describes the sites, with one value for each of them."""
    space = {dim: array.sizes[dim] for dim in array.dims[1:]}
    variables = source.variables if hasattr(source, "data_vars") else array.coords.variables
    return {
        str(name): values.set_dims(space).to_numpy().ravel()
        for name, values in variables.items()
        if values.dims and set(values.dims) <= set(space)
    }


def _column_names(array: Any, source: Any) -> list[str] | None:
    if array.ndim > 2:
        axes = [[f"{dim}={value!s}" for value in array[dim].to_numpy()] for dim in array.dims[1:]]
        return [" ".join(parts) for parts in itertools.product(*axes)]
    variables = _site_variables(array, source)
    own = [str(array.dims[1])] if array.dims[1] in variables else []
    called = [name for name in variables if keyword(name) in SITE_WORDS]
    for name in own + called:
        return [column_name(value) for value in variables[name]]
    return None


def _sites_table(array: Any, source: Any, names: list[str] | None, origin: str) -> RawTable:
    variables = _site_variables(array, source)
    columns: dict[str, Column] = {name: as_column(values) for name, values in variables.items()}
    if names is not None:
        columns.pop("site", None)
        columns = {"site": list(names), **columns}
    return RawTable(origin, list(columns), list(columns.values()))
