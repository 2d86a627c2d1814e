"""Long tables, and tables with a row for each site, turned into a column for each site."""

import numpy as np

from factorjax.data import limits
from factorjax.data.messages import listing, option, quote
from factorjax.data.observations import Observations
from factorjax.data.raw_table import SITE_WORDS, Names, RawTable, keyword, loosen
from factorjax.data.readers.frames import as_column
from factorjax.data.readers.labels import Labels, are_years
from factorjax.data.readers.numbers import is_number
from factorjax.errors import InputError


def sites_across(table: RawTable) -> RawTable:
    """Turn a table that has a row for each site and a column for each year."""
    years = [j for j, name in enumerate(table.names) if name.isdecimal() and len(name) == 4]
    if not are_years(np.array([float(table.names[j]) for j in years])):
        return table
    first = keyword(table.names[0])
    if first not in SITE_WORDS and (first or any(map(is_number, table.columns[0]))):
        return table
    if len(years) < len(table.names) - 1:
        others = [name for j, name in enumerate(table.names) if j and j not in years]
        raise InputError(
            f"{table.origin} has a row for each site and a column for each year, but also "
            f"{listing(others)}. Move those columns to the table of sites."
        )
    sites = table.text(0)
    if len(set(sites)) < len(sites):
        row = next(i for i, site in enumerate(sites) if site in sites[:i])
        raise InputError(f"{table.cell(row, 0)} is listed twice.")
    rows = zip(*table.columns[1:], strict=True)
    columns = [as_column(table.names[1:]), *map(as_column, rows)]
    return RawTable(table.origin, ["year", *sites], columns, delimiter=table.delimiter)


def find_site_column(
    table: RawTable,
    site_column: str | None,
    value_column: str | None,
    columns: Names | None,
    label: str | bool | None,
) -> int | None:
    """The column of site names if the table is long, else None."""
    if site_column is not None:
        return table.find(site_column)
    labelled = table.find(label) if isinstance(label, str) else None
    for j, name in enumerate(table.names):
        if keyword(name) in SITE_WORDS | {"variable"} and j != labelled:
            sites = table.text(j)
            if len(set(sites)) < len(sites) and not _are_columns(table, columns):
                return j
            if keyword(name) != "id" and columns is None:
                raise InputError(
                    f"{table.origin} has a row for each {quote(name)}, but data need a row for "
                    "each time. Is this the table of sites? If the column only labels the rows, "
                    f"say so with {option('label')}."
                )
    if value_column is not None:
        raise InputError(f"{option('value_column')} also needs {option('site_column')}.")
    return None


def _are_columns(table: RawTable, columns: Names | None) -> bool:
    try:
        return columns is not None and bool(table.find_all(columns))
    except InputError:
        return False


def pivot(long: Observations, table: RawTable, site: int, labels: Labels) -> Observations:
    """One column for each site, in order of appearance, and one row for each time, in order."""
    if long.labels is None:
        raise InputError(
            f"{table.origin} is a long table, and needs a column that says which values were "
            f"observed together. Name it with {option('label')}."
        )
    sites = table.text(site)
    if "" in sites:
        raise InputError(f"{table.cell(sites.index(''), site)} is not the name of a site.")
    names = {name: j for j, name in enumerate(dict.fromkeys(sites))}
    order = range(len(sites)) if labels.times is None else np.argsort(labels.times, kind="stable")
    times = {text: i for i, text in enumerate(dict.fromkeys(long.labels[k] for k in order))}
    limits.check_size(table.origin, len(times) * len(names), limits.MAX_VALUES, "values")
    rows = np.array([times[text] for text in long.labels])
    cells = rows * len(names) + np.array([names[name] for name in sites])
    _, first, inverse = np.unique(cells, return_index=True, return_inverse=True)
    if len(first) < len(cells):
        k = int(np.argmax(first[inverse] != np.arange(len(cells))))
        raise InputError(
            f"{table.cell(k, site)} already has a value for {long.labels[k]}, in "
            f"{table.row(first[inverse[k]])}. Remove one, or choose a finer {option('label')}."
        )
    values = np.full((len(times), len(names)), np.nan)
    values.flat[cells] = long.values[:, 0]

    spellings: dict[str, str] = {}
    for name, j in names.items():
        other = spellings.setdefault(loosen(name), name)
        # Two sites with like names have rows for the same times; two spellings of one do not.
        if (
            other != name
            and not np.isin(cells[cells % len(names) == j] - j + names[other], cells).any()
        ):
            raise InputError(
                f"{table.cell(sites.index(name), site)} is also spelt {quote(other)}. "
                "Use one spelling for each site."
            )

    covariates = {}
    sample = np.unique(rows, return_index=True)[1]
    for name, column in long.covariates.items():
        differs = column[sample][rows] != column
        if not differs.any():
            covariates[name] = column[sample]
        elif name not in labels.covariates:
            raise InputError(
                f"{table.cell(int(differs.argmax()), table.find(name))} differs between sites, "
                "but a covariate has one value for each time."
            )
    return Observations(values, tuple(names), True, tuple(times), long.label_name, covariates)
