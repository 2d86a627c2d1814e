"""The columns that say when a row was observed, and the labels made from them."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from jaxtyping import Integer

from factorjax.data import calendars
from factorjax.data.columns import Cell, Coded, by_code, combine, first_rows
from factorjax.data.layout import matches
from factorjax.data.messages import option, quote, warn
from factorjax.data.panel import Times
from factorjax.data.raw_table import RawTable, is_counter
from factorjax.data.readers import vocabulary
from factorjax.data.readers.date_parts import (
    assemble,
    find_date_parts,
    first_cells,
    two_digits,
    with_zone,
)
from factorjax.data.readers.dates import Dates, as_months, from_serials, is_date, parse_dates
from factorjax.data.readers.numbers import is_number
from factorjax.data.readers.vocabulary import DATE, PART, PERIOD, YEAR
from factorjax.data.spelling import as_text, keyword
from factorjax.errors import InputError

_SPAN = re.compile(r"(\d{4})[-/–](\d\d|\d{4})")
_NUMBER = re.compile(r"(?:year)?(-?\d+(?:[.,]\d+)?)", re.IGNORECASE)
#: Under these names, large numbers are seconds or milliseconds since 1970.
_EPOCHS = {*DATE, "epoch", "unix", "unixtime"}
# How well a column labels the rows, from best to worst.
_DATES, _YEARS, _TIMES, _PERIODS, _PARTS, _ROW_NAMES, _COUNTER = range(1, 8)


@dataclass(frozen=True)
class Labels:
    """The time of each row of a table.

    Row i was observed at the time `rows[i]` of `times`, which are distinct and sorted. `columns`
    lists every column that describes the rows, and so is not a variable. `others` has the numbers
    of the listed columns that did not go into the times.
    """

    columns: list[int] = field(default_factory=list)
    times: Times | None = None
    rows: Integer[np.ndarray, " n"] = field(default_factory=lambda: np.empty(0, np.int64))
    others: dict[str, Coded] = field(default_factory=dict)

    @property
    def repeat(self) -> bool:
        return self.times is not None and len(self.times.keys) < len(self.rows)


def are_years(values: np.ndarray) -> bool:
    """Return whether numbers are whole years in order."""
    if len(values) < 3 or not 1500 <= values[0] <= 2300 or values[0] == values[-1]:
        return False
    if not (np.all((values >= 1500) & (values <= 2300)) and np.all(values % 1 == 0)):
        return False
    steps = np.diff(values) * np.sign(values[-1] - values[0])
    return bool(np.all(steps >= 0) and np.median(steps) <= 1)


def find_labels(
    table: RawTable,
    label: str | bool | None,
    taken: list[int],
    date_order: str | None,
    guess: bool = True,
) -> Labels:
    """Find the labels among the columns that the caller has not `taken` for something else.

    Without `guess`, a column's numbers alone make it a label only if there is no other.
    """
    if date_order not in (None, "dmy", "mdy", "serial"):
        raise InputError(
            f"{option('date_order')} must be 'dmy', 'mdy' or 'serial', not {date_order!r}."
        )
    if label is False:
        return Labels()
    chosen = None if label is None or label is True else table.find(label)
    skipped = {*taken, chosen}
    free = [j for j, name in enumerate(table.names) if not matches(table.layout.ignore, name)]
    ranks = {j: _rank(table, j) for j in free if j not in skipped}
    best = (
        chosen
        if chosen is not None
        else min(filter(ranks.get, ranks), key=ranks.__getitem__, default=None)
    )
    if best is None or guess:
        ranks |= {j: _guess(table, j, best) for j, rank in ranks.items() if not rank}
    columns = sorted(filter(ranks.get, ranks), key=ranks.__getitem__)
    if chosen is not None:
        columns.insert(0, chosen)
    if not columns:
        return Labels()

    main = columns[0]
    by_year = ranks.get(main) == _YEARS or (main == chosen and keyword(table.names[main]) in YEAR)
    parts = find_date_parts(table, main, list(ranks), by_year, to_the_day=chosen is None)
    name, texts = table.names[main] or None, table.text(main)
    if parts and by_year:
        years = list(map(str, texts.cells))
        _refuse_strays(years, lambda k: table.cell(table.text(main).row_of(years[k]), main))
    if parts:
        name, texts = "date" if by_year else name, assemble(table, main, parts)
        columns += [j for j in parts.values() if j not in columns]
    texts = with_zone(table, texts)

    def where(cell: int) -> str:
        row = texts.row_of(texts.cells[cell])
        if parts:
            return f"{table.origin}, {table.row(row)}: {quote(texts[row])}"
        return table.cell(row, main)

    others = {}
    for j in columns[1:]:
        column = table.text(j)
        yearly = keyword(table.names[j]) in YEAR | {"wy"}
        numbers = _numbers(column.cells)
        numbers = _spans(list(map(str, column.cells))) if numbers is None and yearly else numbers
        if table.names[j] and numbers is not None:
            others["year" if yearly else table.names[j]] = Coded(numbers.tolist(), column.codes)
    times = _read_times(table, name, list(map(str, texts.cells)), date_order, where)
    if parts.keys() == {"month"}:
        others["year"] = Coded(
            np.array(table.text(main).cells, float).tolist(), table.text(main).codes
        )
    _, first, position = np.unique(times.keys, return_index=True, return_inverse=True)
    rows = position.astype(texts.codes.dtype)[texts.codes]
    return Labels(columns, times.take(first), rows, others)


def within_year(table: RawTable, labels: Labels) -> Labels | None:
    """Return finer labels, such as 2001-07, if years repeat and have a month, week or season."""
    times = labels.times
    if (
        times is None
        or times.stamps is not None
        or "year" not in times.covariates
        or not labels.repeat
    ):
        return None
    parts = [j for j in labels.columns[1:] if keyword(table.names[j]) in PERIOD | PART.keys()]
    if not parts:
        return None
    part = two_digits(table.text(parts[0]))
    rows, count = combine([by_code(labels.rows, len(times.keys)), part])
    first = first_rows(rows, count)
    times, within = times.take(labels.rows[first]), np.array(part.cells)[part.codes[first]]
    texts = np.char.add(np.char.add(np.asarray(times.texts), "-"), within)
    keys = 1000 * times.keys + within.astype(float) if np.char.isdecimal(within).all() else texts
    order = np.argsort(keys)
    finer = replace(times, keys=keys, texts=texts).take(order)
    return replace(labels, times=finer, rows=np.argsort(order)[rows])


def dated(name: str | None, dates: Dates) -> Times:
    years = calendars.decimal_years(dates.stamps)
    covariates = ({name: years} if name else {}) | {"year": years}
    if dates.hour_24 is not None:
        hours = np.where(dates.hour_24, 24, dates.stamps // calendars.HOUR % 100)
        covariates["hour"] = hours.astype(np.float64)
    return Times(name, dates.keys(), dates.stamps, None, covariates)


def _read_times(
    table: RawTable,
    name: str | None,
    texts: list[str],
    date_order: str | None,
    where: Callable[[int], str],
) -> Times:
    dates = parse_dates(texts, date_order, where, table.model_calendar)
    texts = texts if dates else as_months(texts) or texts
    numbers = None if dates else _numbers(texts)
    if numbers is not None and keyword(name or "") in _EPOCHS and 1e8 < numbers.min() < 5e12:
        seconds = numbers // (1000 if numbers.min() > 5e9 else 1)
        dates = Dates(calendars.to_stamps(seconds.astype(np.int64).astype("datetime64[s]")))
    elif numbers is not None and _are_serials(numbers, name or "", date_order):
        dates = from_serials(numbers)
        if date_order is None:
            warn(
                f"{where(0)} was read as a spreadsheet's serial date, "
                f"{calendars.iso(dates.stamps[:1])[0]}. Confirm that with "
                f"{option('date_order', 'serial')}."
            )
    if dates:
        return dated(name, dates) if table.named else replace(dated(None, dates), name="year")
    if numbers is not None:
        texts = [as_text(number) for number in numbers]
        yearly = keyword(name or "") in YEAR or are_years(np.unique(numbers))
    elif (numbers := _spans(texts)) is not None:
        yearly = True
    else:
        _refuse_strays(texts, where)
        return Times(name, np.array(texts), None, np.array(texts), {})
    covariates = ({name: numbers} if name and table.named else {}) | (
        {"year": numbers} if yearly else {}
    )
    name = name if table.named else "year" if yearly else None
    return Times(name, numbers, None, np.array(texts), covariates)


def _are_serials(numbers: np.ndarray, name: str, date_order: str | None) -> bool:
    """Return whether numbers are a spreadsheet's serial dates.

    Unless the caller says so, they must be days from March 1900 to about 2150, too large to be
    years, in a column that is named as dates are.
    """
    if date_order == "serial":
        return bool(numbers.min() >= 61 and numbers.max() < 2_958_466)
    return (
        keyword(name) in vocabulary.DAY_NAMES
        and numbers.min() >= 61
        and 3000 < numbers.max() < 90_000
    )


def _refuse_strays(texts: list[str], where: Callable[[int], str]) -> None:
    regular = [bool(_NUMBER.fullmatch(text) or _SPAN.fullmatch(text)) for text in texts]
    if len(texts) / 2 <= sum(regular) < len(texts):
        raise InputError(
            f"{where(regular.index(False))} is not a year or a number like the other labels. "
            "Correct it, or remove the row if it holds a note or a summary."
        )
    for k in (k for k, text in enumerate(texts) if keyword(text) in vocabulary.SUMMARY):
        raise InputError(f"{where(k)} labels a summary, not an observation. Remove the row.")


def _rank(table: RawTable, column: int) -> int:
    """Return how well a column would label the rows, where 1 is the best.

    Return 0 for a variable, and for a column that only its numbers could show to be a label.
    """
    name, sample = table.names[column], first_cells(table, column)
    word = keyword(name)
    # Eight digits may be a measurement, so they need a name that says otherwise.
    # In the first column their order may say so too.
    distinct = list(dict.fromkeys(sample))
    leads = not column and len(distinct) > 2 and distinct[0][:3] == distinct[1][:3]
    leads = leads and sorted(distinct) in (distinct, distinct[::-1])
    if (2 * sum(map(is_date, sample)) > len(sample) or as_months(sample)) and (
        vocabulary.names_dates(name)
        or not name
        or not any(map(is_number, sample))
        or (leads and not vocabulary.may_name_stations(name))
    ):
        return _DATES
    years = bool(sample) and all(re.fullmatch(r"(1[5-9]|2[0-2])\d\d", text) for text in sample)
    if word in YEAR or (
        years and (word == "wy" or (table.index > 1 and column < table.index and not name))
    ):
        return _YEARS
    if word in _EPOCHS:
        return _TIMES
    if column < table.index or word in vocabulary.ROW_NAMES:
        return _ROW_NAMES
    if any(is_number(text) and not text.isdecimal() for text in sample):
        return 0
    # A station may be called Block or Day, so the cells have to fit the name.
    integers = [float(text) for text in sample if text.isdecimal()]
    if word in PERIOD and (
        integers in (sorted(integers), sorted(integers)[::-1]) or max(integers) <= 12
    ):
        return _PERIODS
    if word in PART and (integers == sorted(integers) or max(integers) <= PART[word]):
        return _PARTS
    if not name:
        return (
            _ROW_NAMES if not any(table.names[:column]) else _COUNTER * _counts_rows(table, column)
        )
    if sample and all(map(_SPAN.fullmatch, sample)):
        return _PERIODS
    # R names its row counters X, X.1 and so on. By itself, x is a variable.
    again = any(re.fullmatch(r"x\.\d", own.lower()) for own in table.names[:4])
    by_r = column < 4 and (name == "X" or (again and re.fullmatch(r"x(\.\d)?", name.lower())))
    counts = word in vocabulary.COUNTER or by_r
    if word == "record" and len(integers) > 1 and {*np.diff(integers)} == {1}:
        return _COUNTER
    if word in ("rank", "order") and integers and max(integers) <= len(integers):
        return _COUNTER
    return _COUNTER if counts and _counts_rows(table, column) else 0


def _counts_rows(table: RawTable, column: int) -> bool:
    sample = first_cells(table, column)
    return bool(sample) and is_counter(sample) and is_counter(table.texts(column))


def _guess(table: RawTable, column: int, best: int | None) -> int:
    """Return how well a column whose name says nothing would label the rows, by its numbers.

    The scale is that of `_rank`. `best` is the best label that was found by name.
    """
    name, sample = table.names[column], first_cells(table, column)
    if not sample or not all(map(str.isdecimal, sample)):
        return 0
    confirm = (
        f"Confirm that with {option('label')}, or name the variables with {option('columns')}."
    )
    if column == 0 and best == 1 and table.length > 2 and _counts_rows(table, column):
        return _COUNTER
    if table.length > 9 and column < len(table.names) - 1 and _counts_rows(table, column):
        warn(f"{table.origin}: column {quote(name)} counts the rows, so it labels them. {confirm}")
        return _COUNTER
    if not 1500 <= int(sample[0][:9]) <= 2300:
        return 0
    texts = table.text(column)
    if (numbers := _numbers(texts.cells)) is None:
        return 0
    if "year" in keyword(name):
        return _YEARS if are_years(np.unique(numbers)) else 0
    # Beside times that repeat, such numbers are more likely stations.
    if not are_years(numbers[texts.codes]) or (
        best is not None and len(table.text(best).cells) < table.length
    ):
        return 0
    warn(f"{table.origin}: column {quote(name)} holds years, so it labels the rows. {confirm}")
    return _YEARS


def _numbers(cells: list[Cell] | list[str]) -> np.ndarray | None:
    texts = list(map(str, cells))
    found = [_NUMBER.fullmatch(text) for text in texts]
    if not all(found):
        return None
    # A spreadsheet that groups digits turns the year 1961 into 1,961.
    if all(re.fullmatch(r"[12][.,]\d{3}", text) for text in texts):
        return np.array([float(text[0] + text[2:]) for text in texts])
    return np.array([float(match[1].replace(",", ".")) for match in found if match])


def _spans(texts: list[str]) -> np.ndarray | None:
    """Return seasons such as 1961/62 as their first years, or months such as 1961-07 as decimals.

    A month becomes the decimal year at which it starts. Any other text gives None.
    """
    found = [_SPAN.fullmatch(text) for text in texts]
    if not all(found):
        return None
    first, second = np.array([(int(match[1]), int(match[2])) for match in found if match]).T
    if np.all((first + 1) % 100 == second % 100):
        return first.astype(np.float64)
    return first + (second - 1) / 12 if np.all((second >= 1) & (second <= 12)) else None
