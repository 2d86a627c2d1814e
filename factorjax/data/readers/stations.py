"""Whether a table is long, and which of its columns holds the stations."""

import numpy as np

from factorjax.data.agencies import find_all, matches
from factorjax.data.columns import Coded, coded, combine, first_rows, joined
from factorjax.data.raw_table import RawTable
from factorjax.data.readers import vocabulary
from factorjax.data.readers.labels import Labels
from factorjax.data.readers.numbers import is_missing, is_number
from factorjax.data.spelling import as_text, keyword

# In a longer table, a few duplicate rows cannot sway the evidence.
_MOST_ROWS_TO_COMPARE = 200_000


def declared_station(table: RawTable) -> str | None:
    """The one station of a table, if the agency's preamble or file name gives it."""
    pattern = table.agency.station
    found = find_all(pattern, table.preamble) or find_all(pattern, table.file)
    return found[-1][1] if found else None


def named_columns(table: RawTable, free: list[int]) -> list[int]:
    """The columns whose names suggest stations, and in which some station has several rows."""
    if own := [j for j in free if matches(table.agency.site, table.names[j])]:
        return own[:1]
    called = [j for j in free if vocabulary.may_name_stations(table.names[j])]
    called = [j for j in called if len(coded(table.columns[j]).cells) < table.length]
    # pandas.melt calls the column of stations "variable".
    melted = [j for j in free if keyword(table.names[j]) == "variable"]
    if any(len(coded(table.columns[j]).cells) > 1 for j in called):
        return called
    return [j for j in melted if len(coded(table.columns[j]).cells) < table.length] + called


def _clashes(labels: Labels, rows: np.ndarray | slice, column: Coded) -> int:
    """How many rows share both their time and their cell with an earlier row."""
    if labels.times is None:
        return 0
    times = Coded([""] * len(labels.times.keys), labels.rows[rows])
    return len(times) - combine([times, Coded(column.cells, column.codes[rows])])[1]


def best_named(table: RawTable, labels: Labels, called: list[int]) -> int:
    """The column that tells most rows apart. Of several that name the same stations, the first."""
    if len(called) == 1:
        return called[0]
    columns = {j: coded(table.columns[j]) for j in called}
    marks = {j: (_clashes(labels, slice(None), columns[j]), len(columns[j].cells)) for j in called}
    sure = {
        j: vocabulary.names_stations(table.names[j]) or keyword(table.names[j]) == "variable"
        for j in called
    }
    best = min(called, key=lambda j: (marks[j][0], not sure[j]))
    return next(j for j in called if marks[j] == marks[best])


def infer_stations(table: RawTable, labels: Labels, free: list[int]) -> tuple[RawTable, int | None]:
    """The column of stations, whatever its name, if the times show that there is one.

    If only coordinates tell the stations apart, the table gains a column that names them.
    """
    if labels.times is None:
        return table, None
    free = [j for j in free if keyword(table.names[j]) not in vocabulary.REPLICATE]
    places = [
        j
        for j in free
        if vocabulary.describes_place(table.names[j]) or table.names[j] in table.axes
    ]
    candidates = {j: table.columns[j] for j in free if j not in places}
    if not labels.repeat:
        worded = {j: c for j, c in candidates.items() if isinstance(c, Coded)}
        return table, next((j for j, c in worded.items() if _restarts(labels, c)), None)
    widened = table
    if (pair := _place_names(table, places)) is not None:
        widened, candidates[len(table.names)] = table.with_column("site", pair), pair
    rows: np.ndarray | slice = slice(None)
    if table.length <= _MOST_ROWS_TO_COMPARE:
        rows = np.sort(first_rows(*combine([coded(column) for column in table.columns])))
    marks = {j: _evidence(labels, rows, coded(column)) for j, column in candidates.items()}
    found = min(filter(marks.get, marks), key=lambda j: marks[j] or (), default=None)
    return widened if found == len(table.names) else table, found


def _place_names(table: RawTable, places: list[int]) -> Coded | None:
    axes = {table.axes.get(table.names[j]) or vocabulary.axis(table.names[j]): j for j in places}
    for pair in ({"lon", "lat"}, {"x", "y"}):
        if pair <= axes.keys():
            both = sorted(axes[axis] for axis in pair)
            names = (table.names[j].replace("{", "{{").replace("}", "}}") for j in both)
            return joined([table.text(j) for j in both], " ".join(f"{name}={{}}" for name in names))
    return None


def _is_text(column: Coded) -> bool:
    cells = [cell for cell in column.cells[:200] if not is_missing(cell)]
    return 2 * sum(map(is_number, cells)) < len(cells)


def _restarts(labels: Labels, column: Coded) -> bool:
    """Whether series are stacked: time runs one way, and jumps back only where the cell changes."""
    count = len(column.cells)
    if count < 2 or 2 * count > len(column) or any(map(is_missing, column.cells)):
        return False
    changes = column.codes[1:] != column.codes[:-1]
    if changes.sum() != count - 1:
        return False
    forward = labels.rows[1:] > labels.rows[:-1]
    within = forward[~changes]
    return bool((within == within[0]).all() and (forward[changes] != within[0]).any())


def _evidence(labels: Labels, rows: np.ndarray | slice, column: Coded) -> tuple[int, bool] | None:
    """None if the column is no identifier. Otherwise, the lower the better."""
    codes, count = column.codes[rows], len(column.cells)
    per_time = np.bincount(labels.rows[rows])
    repeats, length = len(codes) - len(per_time), len(codes)
    if not repeats or count < 2 or 2 * length < 3 * count or "" in column.cells:
        return None
    clashes = _clashes(labels, rows, column)
    if _is_text(column):
        return (clashes, False) if 4 * clashes <= repeats else None
    if 10 * clashes > repeats or 10 * repeats < length:
        return None
    whole = all(as_text(cell).isdecimal() for cell in column.cells)
    stacked = (codes[1:] != codes[:-1]).sum() == count - 1
    dense = 2 * length >= len(per_time) * count
    # A measurement would tie with another of the same time about this often.
    by_chance = (per_time * (per_time - 1) / 2).sum() * np.square(np.bincount(codes) / length).sum()
    if (whole and (stacked or dense)) or (by_chance >= 8 and 20 * clashes <= by_chance):
        return clashes, not whole
    return None
