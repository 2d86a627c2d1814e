"""Tables whose stations or variables run the other way, turned into a row for each time."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import replace
from string import digits

import numpy as np

from factorjax.data.columns import Coded, encode, head
from factorjax.data.messages import listing, option, quote, warn
from factorjax.data.raw_table import RawTable, refuse_repeats
from factorjax.data.readers import vocabulary
from factorjax.data.readers.dates import is_date
from factorjax.data.readers.frames import as_column
from factorjax.data.readers.labels import are_years
from factorjax.data.readers.numbers import has_numbers, is_missing
from factorjax.data.readers.request import Request, VariableError
from factorjax.data.spelling import as_text, fold, keyword, loosen
from factorjax.errors import InputError

RENAME = f" Rename them, or choose others with {option('columns')}."
# R puts an X before a name that begins with a digit.
_YEAR = re.compile(r"X?(\d{4})", re.ASCII)


def holds_remarks(table: RawTable, column: int) -> bool:
    named = keyword(table.names[column]).removesuffix("s") in vocabulary.REMARKS
    return named and not has_numbers(table.columns[column])


def sites_across(table: RawTable) -> RawTable:
    """Transpose a table that has a row for each site, and a column for each year or date."""
    times = {j: found[1] for j, name in enumerate(table.names) if (found := _YEAR.fullmatch(name))}
    name = "year"
    if not are_years(np.array(list(times.values()), float)):
        times = {j: n for j, n in enumerate(table.names) if not n.isdecimal() and is_date(n)}
        name = "date"
    rest = [j for j in range(len(table.names)) if j not in times]
    if len(times) < 3 or not rest or vocabulary.names_dates(first := table.names[key := rest[0]]):
        return table
    if not vocabulary.may_name_stations(first) and (key or has_numbers(table.columns[key])):
        return table
    others = [table.names[j] for j in rest[1:] if not holds_remarks(table, j)]
    if others := [name for name in others if not vocabulary.describes_place(name)]:
        raise InputError(
            f"{table.origin} has a row for each site and a column for each {name}, but also "
            f"{listing(others)}. Move those columns to the table of sites."
        )
    sites = table.texts(key)
    if len(set(sites)) < len(sites):
        row = next(i for i, site in enumerate(sites) if site in sites[:i])
        raise InputError(f"{table.cell(row, key)} is listed twice.")
    rows = zip(*(table.columns[j] for j in times), strict=True)
    columns = [encode(times.values()), *map(as_column, rows)]
    return replace(table, names=[name, *sites], columns=columns, lines=None, index=0, across=True)


def by_group(table: RawTable, request: Request) -> Iterator[RawTable]:
    """Yield a table for each station or ticker of a two-level header, or else the table itself."""
    if table.groups is None:
        yield table
        return
    if table.groups[-1] == table.names[-1] and holds_remarks(table, -1):
        table = table.only(range(len(table.names) - 1))
    names, groups = table.names, table.groups or []
    shared = [j for j, group in enumerate(groups) if not group]
    asked = fold(request.value_column or request.variable or str(request.columns))
    if asked in map(fold, groups) and asked not in map(fold, names) and not request.columns:
        names, groups = [groups[j] or name for j, name in enumerate(names)], names
    members: dict[str, list[int]] = {}
    for j in (j for j in range(len(groups)) if j not in shared):
        members.setdefault(groups[j], []).append(j)
    for group, own in members.items():
        part = replace(table, names=names).only(shared + own)
        yield replace(part if shared else _dated_rows(part), groups=None, file=group, renamed=True)


def _dated_rows(table: RawTable) -> RawTable:
    """Return a series without the empty rows that pad it to the length of those beside it."""
    used = np.any([~table.text(j).where(is_missing) for j in range(len(table.names))], 0)
    return table.take(used)


def by_own_dates(table: RawTable, request: Request) -> Iterator[RawTable]:
    """Yield a table for each series, where several stand side by side under dates of their own."""
    names, count = table.names, len(table.names)
    dates = [j for j in range(count) if _holds_dates(table, j)]
    years = [j for j, name in enumerate(names) if keyword(name).strip(digits) in vocabulary.YEAR]
    starts = dates or years
    stems = [keyword(names[j]).strip(digits) for j in starts]
    # The dates may stand after their values.
    after = bool(starts) and starts[-1] == count - 1
    ends = [0, *(j + 1 for j in starts)] if after else [*starts, count]
    blocks = [
        [j, *(k for k in range(*own) if k != j)]
        for j, own in zip(starts, itertools.pairwise(ends), strict=False)
    ]
    if (
        len(starts) < 2
        or request.label is not None
        or min(map(len, blocks)) < 2
        or any(vocabulary.names_a_role(name) and name for name in names[: starts[0]])
        or not all(has_numbers(table.columns[block[1]]) for block in blocks)
        or (
            len({tuple(text[:10] for text in table.texts(j)) for j in starts}) == 1
            and len({*stems}) > 1
        )
        or len({tuple(table.texts(j)) for j in starts}) == 1
    ):
        yield table
        return
    bare = {
        re.sub(rf"^{own}|{own}$", "", stem)
        for stem, block in zip(stems, blocks, strict=True)
        for own in [keyword(names[block[1]])]
    }
    if len({*stems} - {""}) > 1 and len(bare - {""}) > 1:
        warn(
            f"{table.origin}: {listing(names[j] for j in starts[1:])} has other dates than "
            f"{quote(names[starts[0]])}, but the values were paired by row. If each series has its "
            f"own dates, give those columns one name. If not, confirm with {option('label')}."
        )
        yield table
        return
    refuse_repeats((n for j, n in enumerate(names) if n and j not in starts), twins(table), RENAME)
    for block in blocks:
        part = _dated_rows(table.only(block)).noting("Each series has its own column of dates.")
        yield replace(part, names=["date" if dates else "year", *part.names[1:]])


def _holds_dates(table: RawTable, column: int) -> bool:
    name = table.names[column]
    if keyword(name).strip(digits) in vocabulary.DAY_NAMES:
        return True
    if not isinstance(table.columns[column], Coded) or keyword(name) == "flag":
        return False
    cells, named = (
        [as_text(cell) for cell in head(table.columns[column], 2)],
        vocabulary.names_dates(name),
    )
    return any(is_date(cell) and (named or not cell.isdecimal()) for cell in cells)


def twins(table: RawTable) -> str:
    return f"{table.origin}: several columns have the same name"


def element_column(table: RawTable, site: list[int]) -> int | None:
    """Return the column that says which variable each row holds, if another holds the stations."""
    found = (j for j, name in enumerate(table.names) if keyword(name) in vocabulary.ELEMENT)
    return next((j for j in found if site and j != site[0]), None)


def one_element(table: RawTable, column: int, wanted: list[str]) -> tuple[RawTable, str, list[str]]:
    """Return the rows of the wanted variable, its name, and the names of all the variables."""
    cells = table.text(column)
    elements = list(map(str, cells.in_order().cells))
    chosen = [name for name in elements if fold(name) in map(fold, wanted)]
    if len(chosen) != 1 and len(elements) > 1:
        raise VariableError(
            f"{table.origin} has a row for each {quote(table.names[column])}. Name one with "
            f"{option('variable')}; the candidates are {listing(elements)}.",
            elements,
        )
    name = (chosen or elements)[0]
    if alike := [other for other in elements if other != name and loosen(other) == loosen(name)]:
        warn(
            f"{table.origin}: the rows of {listing(alike)} were left out. If that is another "
            f"spelling of {quote(name)}, correct it."
        )
    return table.take(cells.where(name.__eq__)), name, elements
