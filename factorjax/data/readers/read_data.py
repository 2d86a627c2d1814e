"""`read_data`: a wide or long table to observations."""

from dataclasses import replace
from typing import Any

import numpy as np

from factorjax.data.messages import listing, option, quote
from factorjax.data.observations import Observations, warn_of_fill_values
from factorjax.data.raw_table import Names, RawTable, invented_names, keyword
from factorjax.data.readers.frames import as_array, as_floats
from factorjax.data.readers.labels import Labels, are_years, find_labels
from factorjax.data.readers.numbers import Missing, MissingCodes, is_number, read_numbers
from factorjax.data.readers.reshape import find_site_column, pivot, sites_across
from factorjax.data.readers.sources import Request, load_table
from factorjax.errors import InputError

_REMARKS = {"note", "remark", "comment", "flag", "quality", "unit", "source"}
_NOT_A_VARIABLE = (
    f" If the column is not a variable, name it with {option('label')}, or with "
    f"{option('site_column')} in a long table, or choose the variables with {option('columns')}."
)


def read_data(
    source: Any,
    *,
    columns: Names | None = None,
    label: str | bool | None = None,
    covariates: Names | None = None,
    site_column: str | None = None,
    value_column: str | None = None,
    missing: Missing = None,
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
    variable: str | None = None,
) -> Observations:
    """Read observations with one row for each time and one column for each site or variable.

    Args:
        source: The path of a CSV, TSV, Excel, Parquet, NetCDF or R data file; a stream of text;
            an array, nested list or dict of columns; a pandas, polars or xarray object; or
            `Observations`, which are returned as they are unless an option is given.
        columns: The variables to keep, in order. By default, all.
        label: The column that labels the rows, or False for none. By default, the year or date.
        covariates: Columns that describe the rows and are not variables.
        site_column: In a long table, the column of site names.
        value_column: In a long table, the column of values.
        missing: A number or word, or several, that also mean a missing value.
        decimal: The decimal mark, "." or ",", where the cells do not settle it.
        date_order: "dmy" or "mdy", where dates such as 01/02/2024 do not settle it.
        encoding: The code page of a text file that is not Unicode.
        delimiter: What separates the cells of a text file: a character, "tab" or "space".
        header: The line that holds the names, counted from 1, or 0 if there are none.
        sheet: The name of a worksheet, or its number counted from 1.
        variable: The variable of a NetCDF file or xarray dataset, or the object in an R file.

    Raises:
        InputError: If the source is unreadable or ambiguous. The message names the cell.

    Example:
        >>> read_data({"year": [2001, 2002], "a": [3.1, 4.0], "b": [2.7, None]}).names
        ('a', 'b')
    """
    layout = (columns, label, covariates, site_column, value_column)
    plain = all(value is None for value in (*layout, encoding, delimiter, header, sheet, variable))
    codes = MissingCodes(missing)
    if isinstance(source, Observations):
        if plain and missing is None:
            return source
        if not any(value is not None for value in layout[1:]):
            Request("data", encoding, delimiter, header, sheet, variable).allow("The data")
            return _select(source, columns, codes)
        raise InputError("Observations that are already read take only columns= and missing=.")

    obs = _from_array(source, codes) if plain else None
    if obs is None:
        table = load_table(source, Request("data", encoding, delimiter, header, sheet, variable))
        table = sites_across(table) if site_column is None and label is None else table
        extra = [] if covariates is None else table.find_all(covariates)
        site = find_site_column(table, site_column, value_column, columns, label)
        picked = None
        if site is None and columns is not None:
            picked = table.find_all(columns)
        elif value_column is not None:
            picked = [table.find(value_column)]
        taken = [*(picked or []), *([] if site is None else [site])]
        labels = find_labels(table, label, taken, date_order)
        if picked is None:
            others = {*labels.columns, *extra, site}
            picked = [j for j in range(len(table.names)) if j not in others]
            picked = [j for j in picked if not _is_remark(table, j, long=site is not None)]
        if site is not None and len(picked) != 1:
            raise InputError(
                f"{table.origin} is a long table, with the sites in {quote(table.names[site])}. "
                f"Name the column of values with {option('value_column')}; the candidates are "
                f"{listing(table.names[j] for j in picked)}."
            )
        obs = _wide(table, picked, extra, labels, codes, decimal)
        if site is not None:
            obs = _select(pivot(obs, table, site, labels), columns, codes)
        elif not table.named and columns is None:
            obs = replace(obs, names=invented_names(len(picked)))
    warn_of_fill_values(obs)
    return obs


def _from_array(source: Any, codes: MissingCodes) -> Observations | None:
    """The short way for a bare array of numbers."""
    if not (isinstance(source, np.ndarray) or hasattr(source, "block_until_ready")):
        return None
    array = as_array(source, "The data")
    if array.dtype.kind not in "fiu" or not array.size:
        return None
    values = as_floats(array)
    if are_years(values[:, 0]):
        return None
    codes.blank(values)
    return Observations(values, invented_names(values.shape[1]), named=False)


def _select(obs: Observations, columns: Names | None, codes: MissingCodes) -> Observations:
    names = list(obs.names)
    keep = (
        range(len(names)) if columns is None else RawTable("The data", names, []).find_all(columns)
    )
    values = np.take(obs.values, keep, axis=1)
    codes.blank(values)
    return replace(obs, values=values, names=tuple(names[j] for j in keep))


def _is_remark(table: RawTable, column: int, long: bool) -> bool:
    """In a wide table other text is an error: it may be the sites of a long one."""
    called = keyword(table.names[column]).removesuffix("s") in _REMARKS
    return (called or long) and not any(map(is_number, table.columns[column]))


def _wide(
    table: RawTable,
    picked: list[int],
    extra: list[int],
    labels: Labels,
    codes: MissingCodes,
    decimal: str | None,
) -> Observations:
    if not picked:
        raise InputError(f"{table.origin} has no variables, only {listing(table.names)}.")
    for j in picked:
        if not table.names[j]:
            raise InputError(f"{table.origin}: column {j + 1} has values but no name.")
    extra = [j for j in extra if table.names[j] not in labels.covariates]
    numbers = read_numbers(table, picked + extra, codes, decimal, _NOT_A_VARIABLE)
    covariates = dict(labels.covariates)
    for j, values in zip(extra, numbers.T[len(picked) :], strict=True):
        if not (finite := np.isfinite(values)).all():
            raise InputError(
                f"{table.cell(int(finite.argmin()), j)} is missing or infinite, and a covariate "
                "needs a value in every row."
            )
        covariates[table.names[j]] = values.copy()
    return Observations(
        np.ascontiguousarray(numbers[:, : len(picked)]),
        tuple(table.names[j] for j in picked),
        table.named,
        None if labels.texts is None else tuple(labels.texts),
        labels.name,
        covariates,
    )
