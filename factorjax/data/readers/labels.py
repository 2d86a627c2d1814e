"""The columns that say when a row was observed, and the labels made from them."""

import re
from dataclasses import dataclass, field

import numpy as np

from factorjax.data.messages import option, quote, warn
from factorjax.data.raw_table import RawTable, as_text, is_counter, keyword
from factorjax.data.readers.dates import (
    decimal_years,
    format_dates,
    is_date,
    month_number,
    parse_dates,
)
from factorjax.data.readers.numbers import is_missing, is_number
from factorjax.errors import InputError

_YEAR = {"year", "years", "yr", "yyyy", "wateryear", "jahr", "annee", "ano", "anno", "jaar", "rok"}
_DATE = {"date", "dates", "datetime", "time", "timestamp", "datum", "fecha", "validtime"}
_PERIOD = {"season", "period", "block", "event"}
_PART = {"month": 12, "day": 366, "hour": 24, "minute": 59, "week": 53, "doy": 366}
_COUNTER = {"index", "row", "id", "obs", "no", "nr", "n", "t"}
_SUMMARY = {"total", "sum", "mean", "average", "median", "max", "maximum", "min", "minimum"}
TIME_WORDS = frozenset(_YEAR | _DATE | _PERIOD | _PART.keys())

_SPAN = re.compile(r"(\d{4})[-/–](\d\d|\d{4})")
_NUMBER = re.compile(r"(?:year)?(-?\d+(?:[.,]\d+)?)", re.IGNORECASE)


@dataclass(frozen=True)
class Labels:
    """`columns` lists every column that describes the rows, and so is not a variable."""

    columns: list[int] = field(default_factory=list)
    name: str | None = None
    texts: list[str] | None = None
    times: np.ndarray | None = None
    covariates: dict[str, np.ndarray] = field(default_factory=dict)


def are_years(values: np.ndarray) -> bool:
    """Whether numbers are whole years in order."""
    if len(values) < 3 or not 1500 <= values[0] <= 2300 or values[0] == values[-1]:
        return False
    if not (np.all((values >= 1500) & (values <= 2300)) and np.all(values % 1 == 0)):
        return False
    steps = np.diff(values) * np.sign(values[-1] - values[0])
    return bool(np.all(steps >= 0) and np.median(steps) <= 1)


def find_labels(
    table: RawTable, label: str | bool | None, taken: list[int], date_order: str | None
) -> Labels:
    """Find the labels among the columns that the caller has not `taken` for something else."""
    if label is False:
        return Labels()
    chosen = None if label is None or label is True else table.find(label)
    ranks = {j: _rank(table, j) for j in range(len(table.names)) if j not in taken and j != chosen}
    columns = sorted((j for j, rank in ranks.items() if rank), key=ranks.__getitem__)
    if chosen is not None:
        columns.insert(0, chosen)
    if not columns:
        return Labels()

    main = columns[0]
    name, texts = table.names[main] or None, table.text(main)
    by_word = {keyword(table.names[j]): j for j in columns}
    if ranks.get(main) == 2 and {"month", "day"} <= by_word.keys():
        name, texts = "date", _assemble(table, main, by_word)

    assembled = name != (table.names[main] or None)

    def where(row: int) -> str:
        if assembled:
            return f"{table.origin}, {table.row(row)}: {quote(texts[row])}"
        return table.cell(row, main)

    covariates = {}
    for j in columns[1:]:
        if table.names[j] and (numbers := _numbers(table.text(j))) is not None:
            covariates["year" if keyword(table.names[j]) in _YEAR else table.names[j]] = numbers
    if (dates := parse_dates(texts, date_order, where)) is not None:
        texts, times, yearly = format_dates(dates), decimal_years(dates), True
    elif (numbers := _numbers(texts)) is not None:
        texts, times = [as_text(number) for number in numbers], numbers
        yearly = keyword(name or "") in _YEAR or are_years(np.unique(numbers))
    elif (starts := _spans(texts)) is not None:
        times, yearly = starts, True
    else:
        regular = [bool(_NUMBER.fullmatch(text) or _SPAN.fullmatch(text)) for text in texts]
        if len(texts) / 2 <= sum(regular) < len(texts):
            raise InputError(
                f"{where(regular.index(False))} is not a year or a number like the other labels. "
                "Correct it, or remove the row if it holds a note or a summary."
            )
        for row in (row for row, text in enumerate(texts) if keyword(text) in _SUMMARY):
            raise InputError(f"{where(row)} labels a summary, not an observation. Remove the row.")
        return Labels(columns, name, texts, None, covariates)
    if name and table.named:
        covariates[name] = times
    if yearly:
        covariates.setdefault("year", times)
    return Labels(
        columns, name if table.named else "year" if yearly else None, texts, times, covariates
    )


def _rank(table: RawTable, column: int) -> int:
    """0 for a variable. Otherwise, the lower the rank, the better the column labels the rows."""
    name, cells = table.names[column], table.columns[column]
    word = keyword(name)
    sample = [as_text(cell) for cell in cells[:20] if not is_missing(cell)]
    dated = 2 * sum(map(is_date, sample)) > len(sample)
    # Eight digits may be a measurement, so they need a name that says otherwise.
    if dated and (word in TIME_WORDS or not name or not any(map(is_number, sample))):
        return 1
    if word in _YEAR:
        return 2
    if word in _DATE:
        return 3
    if column < table.index:
        return 6
    if any(is_number(text) and not text.isdecimal() for text in sample):
        return 0
    # A station may be called Block or Day, so the cells have to fit the name.
    integers = [float(text) for text in sample if text.isdecimal()]
    if word in _PERIOD and (
        integers in (sorted(integers), sorted(integers)[::-1]) or max(integers) <= 12
    ):
        return 4
    if word in _PART and (integers == sorted(integers) or max(integers) <= _PART[word]):
        return 5
    if not name:
        return 6 if not any(table.names[:column]) else 0
    if sample and all(_SPAN.fullmatch(text) for text in sample):
        return 4
    if not sample or not all(map(str.isdecimal, sample)):
        return 0
    texts = table.text(column)
    if is_counter(texts) and (word in _COUNTER or (name == "X" and column == 0)):
        return 7
    numbers = _numbers(texts)
    if numbers is not None and are_years(numbers if "year" not in word else np.unique(numbers)):
        if "year" not in word:
            warn(
                f"{table.origin}: column {quote(name)} holds years, so it labels the rows. Confirm "
                f"that with {option('label')}, or name the variables with {option('columns')}."
            )
        return 2
    if len(texts) > 9 and is_counter(texts):
        warn(
            f"{table.origin}: column {quote(name)} counts the rows, but was read as a variable. "
            f"If it is a label, say so with {option('label')}."
        )
    return 0


def _assemble(table: RawTable, year: int, by_word: dict[str, int]) -> list[str]:
    """ISO dates from separate columns."""
    months = [month_number(text) or text for text in table.text(by_word["month"])]
    parts = zip(table.text(year), months, table.text(by_word["day"]), strict=True)
    dates = [f"{y}-{m}-{d}" for y, m, d in parts]
    if "hour" not in by_word:
        return dates
    minutes = table.text(by_word["minute"]) if "minute" in by_word else ["0"] * len(dates)
    clock = zip(dates, table.text(by_word["hour"]), minutes, strict=True)
    return [f"{date} {hour}:{minute:0>2}" for date, hour, minute in clock]


def _numbers(texts: list[str]) -> np.ndarray | None:
    found = [_NUMBER.fullmatch(text) for text in texts]
    if not all(found):
        return None
    # A spreadsheet that groups digits turns the year 1961 into 1,961.
    if all(re.fullmatch(r"[12][.,]\d{3}", text) for text in texts):
        return np.array([float(text[0] + text[2:]) for text in texts])
    return np.array([float(match[1].replace(",", ".")) for match in found if match])


def _spans(texts: list[str]) -> np.ndarray | None:
    """The first year of seasons such as 1961/62, or the start of months such as 1961-07."""
    found = [_SPAN.fullmatch(text) for text in texts]
    if not all(found):
        return None
    first, second = np.array([(int(match[1]), int(match[2])) for match in found if match]).T
    if np.all((first + 1) % 100 == second % 100):
        return first.astype(np.float64)
    return first + (second - 1) / 12 if np.all((second >= 1) & (second <= 12)) else None
