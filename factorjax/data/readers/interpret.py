"""One table to a panel: which columns are the times, the stations and the variables."""

from dataclasses import replace

import numpy as np

from factorjax.data.agencies import matches
from factorjax.data.columns import Coded, coded
from factorjax.data.messages import WIDE, listing, option, quote
from factorjax.data.panel import Account, Panel
from factorjax.data.raw_table import RawTable, invented_names
from factorjax.data.readers import flags, pivot, reshape, stations, vocabulary
from factorjax.data.readers.frames import array_table
from factorjax.data.readers.labels import Labels, find_labels
from factorjax.data.readers.numbers import has_numbers, is_missing, is_number, read_numbers
from factorjax.data.readers.request import Request, SitesAsDataError, VariableError
from factorjax.data.slabs import in_memory
from factorjax.data.spelling import as_text, keyword
from factorjax.errors import InputError

_NOT_A_VARIABLE = (
    f" If the column holds stations, name it with {option('site_column')}. If it labels the rows, "
    f"name it with {option('label')}."
)
_MOST_FLAGS = 12


def interpret(table: RawTable, request: Request, one_of_many: bool) -> Panel:
    if table.grid is not None:
        if (panel := _grid_panel(table, request)) is not None:
            return panel
        values, names = table.grid
        whole = array_table(in_memory(values, table.origin), table.origin)
        table = replace(
            table,
            names=table.names + (names or whole.names),
            columns=table.columns + whole.columns,
            named=bool(names),
        )
    if request.site_column is None and request.label is None:
        table = reshape.sites_across(table)
    asked = _asked(table, request)
    extra = [] if request.covariates is None else table.find_all(request.covariates)
    chosen = _chosen(table, request, asked)
    called = _called(table, request, [*(chosen or []), *extra])

    element, elements = None, list[str]()
    if (column := reshape.element_column(table, called)) is not None and column not in extra:
        by_columns = asked is None and isinstance(request.columns, str)
        table, element, elements = reshape.one_element(
            table, column, str(request.columns) if by_columns else asked
        )
        extra_roles = [column]
        if element.casefold() == str(asked or request.columns).casefold():
            asked = None
    else:
        extra_roles = []
    if asked is not None and chosen is None:
        raise VariableError(
            f"{table.origin} has no column {quote(asked)}. Its columns are {listing(table.names)}."
        )

    labels = find_labels(
        table, request.label, [*(chosen or []), *called], request.date_order, not chosen
    )
    taken = {*(chosen or []), *extra, *extra_roles}
    table, labels, site = _find_site(table, request, labels, called, taken, chosen)
    station = table.file if table.renamed else stations.declared_station(table)
    long = site is not None or station is not None
    roles = {*labels.columns, *extra, *extra_roles, site}
    variables = [
        j for j in range(len(table.names)) if j not in roles and _is_variable(table, j, long)
    ]
    picked = (
        chosen or [j for j in variables if matches(table.agency.value, table.names[j])] or variables
    )
    if not picked:
        raise InputError(f"{table.origin} has no variables, only {listing(table.names)}.")

    sites = table.text(site).cells if site is not None else [station]
    by_columns = request.columns is not None and asked is None
    named_by_columns = by_columns and bool(
        chosen or str(request.columns).casefold() == str(element).casefold()
    )
    # The variables of a single station stay columns if they are asked for as such.
    alone = len(sites) == 1 and not one_of_many and bool(chosen) and by_columns
    if alone and (len(picked) > 1 or site is not None):
        long, site = False, None
    if long and len(picked) > 1:
        names = [table.names[j] for j in picked]
        where = "one station" if site is None else f"the sites in {quote(table.names[site])}"
        escape = f" If those are not sites, say so with {WIDE}." * (
            len(sites) > 1 and not table.agency.name
        )
        raise VariableError(
            f"{table.origin} is a long table, with {where}. Name one column of values with "
            f"{option('value_column')}; the candidates are {listing(names)}.{escape}",
            names,
        )

    account = Account(
        origin=table.origin,
        format=table.format,
        agency=table.agency.name,
        layout=_layout(table, site, station),
        file=table.file,
        variable=element or (table.names[picked[0]] if long or asked else table.variable),
        variables=tuple(elements or (table.names[j] for j in variables if long or chosen)),
        ignored=tuple(
            n for j, n in enumerate(table.names) if j not in {*roles, *variables, *picked}
        ),
        chosen=named_by_columns,
        year_begins=flags.year_of_peaks(table),
    )
    panel = _read(table, request, labels, site, picked, extra, account)
    if long and len(panel.names) == 1 and station is not None and (site is None or table.renamed):
        return replace(panel, names=(station,), named=True, of_stations=True)
    if not table.named and site is None and request.columns is None:
        return replace(panel, names=invented_names(len(picked)))
    return panel


def _asked(table: RawTable, request: Request) -> str | None:
    """The name of the one variable that is wanted, unless it has served to pick the table."""
    names = [name for name in (request.value_column, request.variable) if name != table.variable]
    names = [name for name in names if name is not None]
    if len(set(names)) > 1:
        raise InputError(f"Give {option('value_column')} or {option('variable')}, not both.")
    return names[0] if names else None


def _chosen(table: RawTable, request: Request, asked: str | None) -> list[int] | None:
    """The columns of the variables that were named. None if `columns` may name stations."""
    if asked is not None:
        return None if (found := table.look_for(asked)) is None else [found]
    if request.columns is None:
        return None
    if None in map(table.look_for, table.listed(request.columns)):
        return None
    return table.find_all(request.columns)


def _called(table: RawTable, request: Request, taken: list[int]) -> list[int]:
    """The columns that may be of stations, by the caller's word or by their names."""
    if request.site_column is False or table.across:
        return []
    if isinstance(request.site_column, str):
        return [table.find(request.site_column)]
    label = table.find(request.label) if isinstance(request.label, str) else None
    free = [j for j in range(len(table.names)) if j not in taken and j != label]
    called = stations.named_columns(table, free)
    placed = {"lon", "lat"} <= set(map(vocabulary.axis, table.names))
    dated = any(keyword(name) in vocabulary.TIME_WORDS for name in table.names)
    distinct = not called or all(len(table.text(j).cells) == table.length for j in called)
    for j in free if not taken and (not called or (placed and distinct and not dated)) else ():
        if vocabulary.may_name_stations(table.names[j]) and (
            placed or keyword(table.names[j]) != "id"
        ):
            raise SitesAsDataError(
                f"{table.origin} has a row for each {quote(table.names[j])}, but data need a row "
                "for each time. Is this the table of sites? If the column only labels the rows, "
                f"say so with {option('label')}."
            )
    return called


def _find_site(
    table: RawTable,
    request: Request,
    labels: Labels,
    called: list[int],
    taken: set[int],
    chosen: list[int] | None,
) -> tuple[RawTable, Labels, int | None]:
    several = len(chosen or ()) > 1
    if called:
        site = stations.best_named(table, labels, called)
        # Beside several variables and times that never repeat, a name is that of an event.
        if several and not labels.repeat and not vocabulary.names_stations(table.names[site]):
            return table, labels, site if request.site_column else None
        return table, labels, site
    if request.site_column is False or table.across or (several and not labels.repeat):
        return table, labels, None
    # A level of a frame's index may be the stations too.
    labelling = {
        *labels.columns[:1],
        *(j for j in labels.columns if j >= table.index or vocabulary.names_dates(table.names[j])),
    }
    free = [j for j in range(len(table.names)) if j not in taken | labelling]
    free = [j for j in free if not _is_flag(table, j) or matches("SOUID|source", table.names[j])]
    if not chosen and len([j for j in free if j >= table.index]) == 1 == len(free):
        return table, labels, None
    table, found = stations.infer_stations(table, labels, free)
    if found is not None:
        others = {name: c for name, c in labels.others.items() if name != table.names[found]}
        labels = replace(labels, others=others)
    return table, labels, found


def _is_flag(table: RawTable, column: int) -> bool:
    name, cells = table.names[column], table.columns[column]
    if matches(table.agency.ignore, name):
        return True
    if keyword(name).removesuffix("s") in vocabulary.REMARKS and not has_numbers(cells):
        return True
    if not vocabulary.names_flags(name, table.names):
        return False
    distinct = [as_text(cell) for cell in coded(cells).cells if not is_missing(cell)]
    numbers = [cell for cell in distinct if is_number(cell)]
    return len(numbers) <= _MOST_FLAGS and all(cell.lstrip("-").isdecimal() for cell in numbers)


def _is_variable(table: RawTable, column: int, long: bool) -> bool:
    """In a wide table other text is an error: it may be the sites of a long one."""
    name, cells = table.names[column], table.columns[column]
    if _is_flag(table, column):
        return False
    if not long:
        return True
    if vocabulary.describes_place(name) or name in table.axes:
        return False
    return has_numbers(cells) or (isinstance(cells, Coded) and _is_all_missing(table, cells))


def _is_all_missing(table: RawTable, column: Coded) -> bool:
    words = table.agency.missing_words
    return any(cell in words for cell in column.cells)


def _layout(table: RawTable, site: int | None, station: str | None) -> str:
    if site is not None:
        return f"long, with the stations in {quote(table.names[site])}"
    if table.across:
        return "a row for each site"
    return "wide" if station is None else "a table for each station"


def _read(
    table: RawTable,
    request: Request,
    labels: Labels,
    site: int | None,
    picked: list[int],
    extra: list[int],
    account: Account,
) -> Panel:
    for j in picked:
        if not table.names[j] and site is None:
            raise InputError(f"{table.origin}: column {j + 1} has values but no name.")
    known = labels.others.keys() | (labels.times.covariates.keys() if labels.times else set())
    extra = [j for j in extra if table.names[j] not in known]
    hint = f"{_NOT_A_VARIABLE} Or choose the variables with {option('columns')}."
    numbers = read_numbers(table, picked + extra, request.codes, request.decimal, hint)
    covariates = {}
    for j, column in zip(extra, numbers.T[len(picked) :], strict=True):
        if not (finite := np.isfinite(column)).all():
            raise InputError(
                f"{table.cell(int(finite.argmin()), j)} is missing or infinite, and a covariate "
                "needs a value in every row."
            )
        covariates[table.names[j]] = column.copy()
    values = numbers[:, : len(picked)]
    account = replace(
        account, doubts=flags.apply_flags(table, picked, labels, values, request.flagged)
    )
    if site is not None:
        values, names, times = pivot.long_to_wide(table, labels, site, values, covariates)
        return Panel(values, names, True, times, of_stations=True, account=account)
    names = tuple(table.names[j] for j in picked)
    if labels.times is None:
        return Panel(values, names, table.named, None, covariates, table.masked, account)
    separate = request.site_column is False or any(
        keyword(name) in vocabulary.REPLICATE for name in table.names
    )
    values, times = pivot.wide_rows(table, labels, values, covariates, separate)
    return Panel(values, names, table.named, times, {}, table.masked, account)


def _grid_panel(table: RawTable, request: Request) -> Panel | None:
    """A dated array, still unread. None if its times repeat, so that rows have to be compared."""
    assert table.grid is not None
    values, names = table.grid
    labels = find_labels(table, None, [], request.date_order)
    if labels.repeat or labels.times is None:
        return None

    def read(rows: np.ndarray, columns: slice) -> np.ndarray:
        slab = values.read(rows, columns)
        request.codes.blank(slab)
        return slab

    times = pivot.wide_rows(table, labels, np.empty((table.length, 0)), {}, True)[1]
    layout = "time × grid" if table.masked else "time × station"
    account = Account(table.origin, table.format, "", layout, table.file, variable=table.variable)
    called = tuple(names or invented_names(values.shape[1]))
    return Panel(replace(values, read=read), called, bool(names), times, {}, table.masked, account)
