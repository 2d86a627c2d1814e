"""What an agency says of its own values: quality flags, rejected years, and its year of peaks."""

import re

import numpy as np
from jaxtyping import Float64

from factorjax.data.agencies import find_all, matches
from factorjax.data.messages import option, warn
from factorjax.data.raw_table import RawTable
from factorjax.data.readers.dates import month_number
from factorjax.data.readers.labels import Labels
from factorjax.data.seasons import Season

#: Why values are doubted, how many are, and where the first is.
Doubt = tuple[str, int, str]
_REJECTED = "are in years that the agency rejects"
#: The column in which `factorjax fill` marks a variable's drawn values, and its mark.
FILLED_COLUMN, FILLED = "{}_flag", "filled"


def year_of_peaks(table: RawTable) -> tuple[int, int] | None:
    """The month and hour at which the year begins, if the table is of an agency's annual peaks."""
    begins = table.agency.year_begins
    if isinstance(begins, str):
        found = find_all(begins, table.preamble)
        begins = (found and month_number(found[-1][1])) or 10
    return None if begins is None else (begins, table.agency.day_begins)


def _doubted(table: RawTable, column: int, labels: Labels) -> tuple[str, np.ndarray] | None:
    if table.agency.flag:
        names, flags, meaning = table.agency.flag
        names = names.format(re.escape(table.names[column]))
        for j in (j for j, name in enumerate(table.names) if j != column and matches(names, name)):
            return meaning, table.text(j).where(lambda cell: re.fullmatch(flags, str(cell)))
    periods, begins = find_all(table.agency.rejected, table.preamble), year_of_peaks(table)
    if periods and begins and labels.times and labels.times.stamps is not None:
        years = Season(begins[0], 12, begins[1]).blocks(labels.times.stamps)[0][labels.rows]
        ends = [int(year) for year in re.findall(r"\d{4}", periods[-1][1])]
        spans = zip(ends[::2], ends[1::2], strict=False)
        return _REJECTED, np.isin(
            years, [y for first, last in spans for y in range(first, last + 1)]
        )
    return None


def _filled(table: RawTable) -> dict[str, tuple[str, np.ndarray]]:
    """Return the rows that are marked as filled in, by their variable's name in lower case."""
    suffix, found = FILLED_COLUMN.format(""), {}
    for j, name in enumerate(map(str.lower, table.names)):
        if name.endswith(suffix):
            drawn = table.text(j).where(lambda cell: str(cell).strip().lower() == FILLED)
            if drawn.any():
                found[name.removesuffix(suffix)] = "were filled in, not observed", drawn
    return found


def apply_flags(
    table: RawTable,
    columns: list[int],
    labels: Labels,
    values: Float64[np.ndarray, "n d"],
    flagged: str | None,
) -> tuple[Doubt, ...]:
    """Blank the values that are to be left out. Return what the caller has not decided on."""
    if flagged == "keep":
        return ()
    doubts, filled = [], _filled(table)
    for k, j in enumerate(columns):
        if found := filled.get(table.names[j].lower()) or _doubted(table, j, labels):
            meaning, rows = found[0], found[1] & ~np.isnan(values[:, k])
            if flagged is None and rows.any():
                doubts.append((meaning, int(rows.sum()), table.cell(int(rows.argmax()), j)))
            if flagged == "drop" or meaning == _REJECTED:
                values[rows, k] = np.nan
    return tuple(doubts)


def warn_of_doubts(doubts: tuple[Doubt, ...]) -> None:
    for meaning in dict.fromkeys(doubt[0] for doubt in doubts):
        counts, cells = zip(*(doubt[1:] for doubt in doubts if doubt[0] == meaning), strict=True)
        done = "left out" if meaning == _REJECTED else "kept"
        warn(
            f"{sum(counts)} of the values {meaning}, and were {done}. The first is {cells[0]}. "
            f"Decide with {option('flagged', 'keep')} or {option('flagged', 'drop')}."
        )
