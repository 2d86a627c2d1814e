"""One table to a panel."""

from dataclasses import replace

import numpy as np

from factorjax.data.layout import matches
from factorjax.data.messages import option, quote
from factorjax.data.panel import Account, Panel
from factorjax.data.raw_table import RawTable, invented_names
from factorjax.data.readers import flags, pivot, reshape, vocabulary
from factorjax.data.readers.date_parts import name_date_parts, with_whole_dates
from factorjax.data.readers.frames import array_table
from factorjax.data.readers.labels import find_labels
from factorjax.data.readers.numbers import has_numbers, read_numbers
from factorjax.data.readers.preamble import placed_station
from factorjax.data.readers.request import Request
from factorjax.data.readers.roles import Roles, assign_roles
from factorjax.data.readers.times_across import times_across
from factorjax.data.readers.units import check_unit_column, unit_in
from factorjax.data.slabs import in_memory
from factorjax.data.spelling import as_text, keyword
from factorjax.errors import InputError

_NOT_A_VARIABLE = (
    f" If the column holds stations, name it with {option('site_column')}. If it labels the rows, "
    f"name it with {option('label')}. Or choose the variables with {option('columns')}."
)


def interpret(table: RawTable, request: Request, one_of_many: bool) -> Panel:
    if table.grid is not None:
        if (panel := _grid_panel(table, request)) is not None:
            return panel
        values, names = table.grid
        whole = array_table(in_memory(values, table.origin), table.origin)
        heads, columns = table.names + (names or whole.names), table.columns + whole.columns
        table = replace(table, names=heads, columns=columns, named=bool(names), grid=None)
    if table.format != "array":
        table = _with_times_down(with_whole_dates(table), request)
    if request.site_column is None and request.label is None:
        table = reshape.sites_across(table)
    roles = assign_roles(table, request, one_of_many)
    check_unit_column(roles.table, roles.site)
    panel = _read(roles, request)
    station = roles.station or (None if roles.by_columns else placed_station(table))
    if station is not None and len(panel.names) == 1 and (roles.site is None or table.renamed):
        panel = replace(panel, names=(station,), named=True, of_stations=True)
    elif not table.named and roles.site is None and request.columns is None:
        panel = replace(panel, names=invented_names(len(panel.names)))
    # A long table's stations share the unit of its one variable.
    own = [roles.table.names[j] for j in roles.picked]
    units = [table.units.get(name) or unit_in(name) for name in own]
    both = zip(panel.names, units * len(panel.names), strict=False)
    known = {name: unit for name, unit in both if unit}
    return replace(panel, account=replace(panel.account, units=known))


def _with_times_down(table: RawTable, request: Request) -> RawTable:
    """Name the parts of dates and turn columns of times into rows, unless the caller has chosen."""
    if request.label is not None:
        return table
    table = name_date_parts(table)
    asked = [*table.listed(request.columns or []), request.value_column, request.variable]
    chosen = any(name is not None and table.look_for(name) is not None for name in asked)
    return table if chosen or request.site_column is False else times_across(table)


def _account(table: RawTable, layout: str) -> Account:
    return Account(
        origin=table.origin,
        format=table.format,
        agency=table.layout.name,
        layout=layout,
        file=table.file,
        variable=table.variable,
        places=table.places,
        year_begins=flags.year_of_peaks(table),
        member=table.member,
        header=table.header,
        guesses=table.guesses,
    )


def _layout(roles: Roles) -> str:
    if roles.site is not None:
        return f"long, with the stations in {quote(roles.table.names[roles.site])}"
    if roles.table.across:
        return "a row for each site"
    return "wide" if roles.station is None else "a table for each station"


def _codes(table: RawTable, columns: list[int]) -> dict[str, float]:
    """Return the value of each code that the layout or the preamble gives for these columns."""
    found = dict.fromkeys(map(as_text, table.layout.missing), np.nan)
    for names, code, meaning in table.layout.codes:
        if any(matches(names, table.names[j]) for j in columns):
            found[as_text(code)] = meaning
    return found


def _categories(table: RawTable, j: int, request: Request) -> np.ndarray | None:
    """Return a covariate that has words and no number, with '' for each gap."""
    if has_numbers(table.columns[j]):
        return None
    column = table.text(j).map(lambda cell: "" if request.codes.covers(cell) else cell)
    return np.array(column.cells)[column.codes] if any(column.cells) else None


def _read(roles: Roles, request: Request) -> Panel:
    table, labels, picked = roles.table, roles.labels, roles.picked
    for j in picked:
        if not table.names[j] and roles.site is None:
            raise InputError(f"{table.origin}: column {j + 1} has values but no name.")
    known = labels.others.keys() | (labels.times.covariates.keys() if labels.times else set())
    extra = [j for j in roles.covariates if table.names[j] not in known]
    covariates = {
        table.names[j]: own for j in extra if (own := _categories(table, j, request)) is not None
    }
    extra = [j for j in extra if table.names[j] not in covariates]
    numbers = read_numbers(table, picked + extra, request.codes, request.decimal, _NOT_A_VARIABLE)
    for j, column in zip(extra, numbers.T[len(picked) :], strict=True):
        if (infinite := np.isinf(column)).any():
            raise InputError(f"{table.cell(int(infinite.argmax()), j)} is an infinite covariate.")
        covariates[table.names[j]] = column.copy()
    values = numbers[:, : len(picked)]
    account = replace(
        _account(table, _layout(roles)),
        variable=roles.variable,
        variables=tuple(roles.variables),
        ignored=tuple(roles.ignored),
        chosen=roles.by_columns,
        time_columns=tuple(table.names[j] or f"column {j + 1}" for j in sorted(labels.columns)),
        codes=_codes(table, picked),
        doubts=flags.apply_flags(table, picked, labels, values, request.flagged),
    )
    if roles.site is not None:
        values, names, times = pivot.long_to_wide(table, labels, roles.site, values, covariates)
        return Panel(values, names, True, times, of_stations=True, account=account)
    names = tuple(table.names[j] for j in picked)
    if labels.times is None:
        return Panel(values, names, table.named, None, covariates, table.masked, account)
    replicated = not vocabulary.REPLICATE.isdisjoint(map(keyword, table.names))
    separate = request.site_column is False or replicated
    values, times = pivot.wide_rows(table, labels, values, covariates, separate)
    return Panel(values, names, table.named, times, {}, table.masked, account)


def _grid_panel(table: RawTable, request: Request) -> Panel | None:
    """Return a dated array as a panel, with its values still unread.

    Return None if it must be read as a table, as when times repeat and rows have to be compared.
    """
    assert table.grid is not None
    values, names = table.grid
    labels = find_labels(table, None, [], request.date_order)
    if (
        labels.repeat
        or labels.times is None
        or labels.times.stamps is None
        or request.describes_table
    ):
        return None

    def read(rows: np.ndarray, columns: slice) -> np.ndarray:
        slab = values.read(rows, columns)
        request.codes.blank(slab)
        return slab

    times = pivot.wide_rows(table, labels, np.empty((table.length, 0)), {}, True)[1]
    account = _account(table, "time × grid" if table.masked else "time × station")
    called = tuple(names or invented_names(values.shape[1]))
    units = (
        dict.fromkeys(called[:1000], unit) if (unit := table.units.get(str(table.variable))) else {}
    )
    account = replace(account, units=units, time_columns=tuple(table.names))
    return Panel(replace(values, read=read), called, bool(names), times, {}, table.masked, account)
