"""Which of a table's columns are the times, the stations and the variables."""

import re
from dataclasses import dataclass, replace

from factorjax.data.columns import Coded, coded
from factorjax.data.layout import matches
from factorjax.data.messages import WIDE, listing, option, quote
from factorjax.data.raw_table import RawTable, refuse_repeats
from factorjax.data.readers import reshape, stations, vocabulary
from factorjax.data.readers.labels import Labels, find_labels, within_year
from factorjax.data.readers.numbers import has_numbers, is_missing, is_number
from factorjax.data.readers.preamble import declared_station
from factorjax.data.readers.request import Request, SitesAsDataError, VariableError
from factorjax.data.spelling import as_text, fold, keyword
from factorjax.errors import InputError


@dataclass(frozen=True)
class Roles:
    """The role of each column, by its position in `table`.

    That table may have lost rows, or gained a column, since it was read.

    Attributes:
        site: The column of stations, if the table is long.
        station: The one station of the whole table, if something else names it.
        picked: The columns of values to read.
        variable: Their one name, if they are a variable and not stations.
        variables: The names of all that could have been read.
        by_columns: The option `columns` named variables, and has served.
    """

    table: RawTable
    labels: Labels
    site: int | None
    station: str | None
    picked: list[int]
    covariates: list[int]
    variable: str | None
    variables: list[str]
    ignored: list[str]
    by_columns: bool


def assign_roles(table: RawTable, request: Request, one_of_many: bool) -> Roles:
    extra = [] if request.covariates is None else table.find_all(request.covariates)
    # A name that picked the table from a dataset has served.
    asked = [n for n in (request.value_column, request.variable) if n not in (None, table.variable)]
    wanted = list(dict.fromkeys(map(str, asked or table.listed(request.columns or []))))
    chosen = [j for name in wanted if (j := table.look_for(name)) is not None]
    called = _called(table, request, chosen + extra, one_of_many)

    element, elements, set_aside = None, list[str](), list(extra)
    column = reshape.element_column(table, called)
    if column is not None and column not in chosen + extra:
        table, element, elements = reshape.one_element(table, column, wanted)
        set_aside.append(column)
    absent = [n for n in wanted if table.look_for(n) is None and fold(n) != fold(element or "")]
    if asked and (absent or len(chosen) > 1):
        if not absent:
            raise InputError(f"Give {option('value_column')} or {option('variable')}, not both.")
        raise VariableError(
            f"{table.origin} has no column {quote(absent[0])}. Its columns are "
            f"{listing(table.names)}."
        )
    # Otherwise `columns` names stations, which other files or the rows may hold.
    by_columns = bool(wanted) and not asked and not absent
    if by_columns and chosen and not element:
        chosen = table.find_all(wanted)
    elif absent and not one_of_many:
        chosen = []

    labels = find_labels(table, request.label, chosen + called, request.date_order, not chosen)
    site = None
    if called or not (request.site_column is False or table.across):
        table, labels, site = _find_site(table, request, labels, called, chosen, set_aside)
    station = table.file if table.renamed else declared_station(table)
    long = site is not None or station is not None
    free = [j for j in range(len(table.names)) if j not in {*labels.columns, *set_aside, site}]
    variables = _variables(table, free, long)
    usual = [j for j in variables if matches(table.layout.value, table.names[j])]
    if not (picked := chosen or usual or variables):
        raise InputError(f"{table.origin} has no variables, only {listing(table.names)}.")

    read = {table.names[j] for j in picked}
    refuse_repeats(
        filter(read.__contains__, filter(None, table.names)), reshape.twins(table), reshape.RENAME
    )

    count = 1 if site is None else len(table.text(site).cells)
    alone = count == 1 and not one_of_many
    if by_columns and chosen and alone and (len(picked) > 1 or site is not None):
        # The variables of a single station stay columns if they are asked for as such.
        long, site, station = False, None, None
    if long and len(picked) > 1:
        names = [table.names[j] for j in picked]
        where = "one station" if site is None else f"the sites in {quote(table.names[site])}"
        escape = f" If those are not sites, say so with {WIDE}; if they are an ensemble's "
        escape += f"members, with {option('members')}."
        raise VariableError(
            f"{table.origin} is a long table, with {where}. Name one column of values with "
            f"{option('value_column')}; the candidates are {listing(names)}."
            + escape
            * (count > 1 and not table.layout.name),
            names,
        )
    others = [j for j in free if j not in {*variables, *picked}]
    if request.site_column is None and not table.layout.site and len(picked) == 1:
        unexplained = [j for j in free if j not in picked and not _is_flag(table, j)]
        stations.warn_if_spliced(table, site, unexplained)
    return Roles(
        table,
        labels,
        site,
        station,
        picked,
        extra,
        element or (table.names[picked[0]] if long or asked else table.variable),
        elements or [table.names[j] for j in variables if long or chosen],
        [table.names[j] for j in others],
        by_columns and (len(picked) == 1 or not one_of_many),
    )


def _called(table: RawTable, request: Request, taken: list[int], one_of_many: bool) -> list[int]:
    """Return the columns that may hold stations, because the caller or their names say so."""
    if request.site_column is False or table.across:
        return []
    if isinstance(request.site_column, str):
        return [table.find(request.site_column)]
    label = table.find(request.label) if isinstance(request.label, str) else None
    free = [j for j in range(len(table.names)) if j not in taken and j != label]
    called = stations.named_columns(table, free)
    placed = {"lon", "lat"} <= set(map(vocabulary.axis, table.names))
    dated = any(keyword(name) in vocabulary.TIME_WORDS for name in table.names)
    timed = [j for j in free if vocabulary.names_dates(table.names[j])]
    if one_of_many and not called and timed and all(len(table.text(j).cells) == 1 for j in timed):
        # Each file has one time, and so a row for each station.
        called = [j for j in free if vocabulary.names_stations(table.names[j])]
    if taken or (called and (dated or not placed)):
        return called
    for j in free:
        name = table.names[j]
        sure = vocabulary.may_name_stations(name) and (placed or keyword(name) != "id")
        if sure and len(table.text(j).cells) == table.length:
            raise SitesAsDataError(
                f"{table.origin} has a row for each {quote(name)}, but data need a row for each "
                "time. Is this the table of sites? If the column only labels the rows, say so "
                f"with {option('label')}."
            )
    return called


def _find_site(
    table: RawTable,
    request: Request,
    labels: Labels,
    called: list[int],
    chosen: list[int],
    set_aside: list[int],
) -> tuple[RawTable, Labels, int | None]:
    """Return the table, its labels, and its column of stations or None.

    Years become months or seasons where only those tell a station's rows apart.
    """
    finer = within_year(table, labels) if request.label is None else None
    # Beside several variables and times that never repeat, a name is that of an event.
    events = len(chosen) > 1 and not labels.repeat and not request.site_column
    if called:
        site = stations.best_named(table, finer or labels, called)
        if events and not vocabulary.names_stations(table.names[site]):
            return table, labels, None
        clash = finer and stations.clashes(labels, table.text(site))
        return table, finer if finer and clash else labels, site
    # A level of a frame's index may be the stations too.
    levels = {j for j in labels.columns[1:] if j < table.index}
    levels = {j for j in levels if not vocabulary.names_dates(table.names[j])}
    taken = {*chosen, *set_aside, *labels.columns} - levels
    free = [j for j in range(len(table.names)) if j not in taken]
    free = [j for j in free if not _is_flag(table, j) or matches("SOUID|source", table.names[j])]
    count = len(chosen) or len(free) - 1
    for times in (labels, finer) if count and not events else ():
        if times and (found := stations.infer_stations(table, times, free, count == 1)):
            table, site = found
            others = {name: c for name, c in times.others.items() if name != table.names[site]}
            return table, replace(times, others=others), site
    return table, labels, None


def _is_flag(table: RawTable, column: int) -> bool:
    name, cells = table.names[column], table.columns[column]
    flags = (flag[0].replace("{}", ".+") for flag in table.layout.flags if flag[0] != "{}")
    if any(matches(pattern, name) for pattern in (table.layout.ignore, *flags)):
        return True
    if reshape.holds_remarks(table, column):
        return True
    if not vocabulary.names_flags(name, table.names):
        return False
    # QC is also Quebec, and Q_Alder a discharge, so the cells have to be codes.
    numbers = [as_text(cell) for cell in coded(cells).cells if is_number(cell)]
    return all(re.fullmatch(r"\d|-?9+|10", number) for number in numbers)


def _variables(table: RawTable, free: list[int], long: bool) -> list[int]:
    """Return the columns among `free` that are variables.

    In a wide table, text that is no flag is kept and so causes an error: it may be the sites of a
    long table.
    """
    unflagged = [j for j in free if not _is_flag(table, j)]
    if not long:
        # A station's own table may repeat its place in every row.
        placed = [j for j in unflagged if table.axis(j) in ("lon", "lat")]
        fixed = len(placed) > 1 and all(len(table.text(j).cells) == 1 for j in placed)
        about = [j for j in unflagged if fixed and vocabulary.describes_place(table.names[j])]
        return [j for j in unflagged if j not in about]
    measured = [j for j in free if _is_measured(table, j)]
    names = table.names
    found = [j for j in measured if j in unflagged and names[j] not in table.axes]
    found = [j for j in found if not vocabulary.describes_place(names[j])]
    # A table's only column of numbers is its variable, even if it is called y or quality.
    return found or [j for j in measured if not table.layout.name and len(measured) == 1]


def _is_measured(table: RawTable, column: int) -> bool:
    """Return whether a column holds numbers, or cells such as "4.9 mm" and "Ice".

    Such cells must not be passed over in silence.
    """
    cells = table.columns[column]
    if has_numbers(cells) or not isinstance(cells, Coded):
        return has_numbers(cells)
    present = [str(cell) for cell in cells.cells[:200] if not is_missing(cell)]
    with_units = sum(bool(re.fullmatch(r"\W?-?[\d.,]+ ?[^\d\s]{0,6}", cell)) for cell in present)
    return 2 * with_units > len(present) or not set(present).isdisjoint(table.layout.missing)
