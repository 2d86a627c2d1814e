"""Dates that are spread over several columns: year, month, day, hour and time zone."""

import re
from dataclasses import replace

import numpy as np

from factorjax.data.columns import Cell, Coded, Column, combine, head, joined
from factorjax.data.raw_table import RawTable
from factorjax.data.readers import vocabulary
from factorjax.data.readers.dates import MONTHS, is_date, month_number
from factorjax.data.readers.numbers import is_missing
from factorjax.data.readers.short_dates import whole_years
from factorjax.data.readers.vocabulary import PART, PART_NAMES
from factorjax.data.spelling import as_text, keyword, words

_TIME_OF_DAY = re.compile(
    r"\d\d?:\d\d(?::\d\d(?:\.\d+)?)? ?(?:[ap]m|z|utc|uhr|h)?|--:--", re.IGNORECASE
)
_HHMM = re.compile(r"(?:([01]?\d|2[0-4])([0-5]\d)|([0-5]?\d)) ?(z|utc)?", re.IGNORECASE)
_HOUR = re.compile("(?:hour|hora|heure|stunde)(?:utc|gmt|local|ending|[a-z]?[sd]t)")
_WHOLE = re.compile(r"\d+(?:[.,]0+)?|[12]\s\d{3}|\d(?:[.,]\d+)?e\+?\d\d?", re.IGNORECASE)
_SPELLINGS = ("month", "day", "hour", "minute"), ("doy", "hour", "minute")
_MOST = PART | {"year": 2300, "day": 31}
_ZONES = {
    f"{letters}{kind}T": f"{hours + (kind == 'D'):+03}"
    for letters, hours in {"A": -4, "E": -5, "C": -6, "M": -7, "P": -8, "AK": -9, "H": -10}.items()
    for kind in "SD"
} | {"UTC": "+00"}


def first_cells(table: RawTable, column: int) -> list[str]:
    """Return a column's first few cells that are not missing, as text."""
    return [as_text(cell) for cell in head(table.columns[column], 20) if not is_missing(cell)]


def find_date_parts(
    table: RawTable, main: int, free: list[int], by_year: bool, to_the_day: bool
) -> dict[str, int]:
    """Return the columns that hold the rest of each row's date, by the name of the part.

    They complete a `main` column of years to months or dates, or one of dates to times.
    """
    if by_year and not to_the_day:
        return {}
    if not by_year and any(":" in text or not is_date(text) for text in first_cells(table, main)):
        return {}
    # HR is also Croatia, so beside dates a short name counts only if they repeat.
    repeats = len(table.text(main).cells) < table.length
    short = by_year or table.layout.name or repeats
    found: dict[str, int] = {}
    for j in (j for j in free if j != main):
        name = table.names[j]
        word = keyword(name)
        if (first := "".join(words(name)[:1])) in PART_NAMES["hour"] and len(first) > 3 and repeats:
            word = "hour" if first != word and _is_clock(table, j) else word
        word = "hour" if _HOUR.fullmatch(word) else word
        # MM and M are the month, or after the hour the minute. H is also a water level.
        follows = {"month": main, "day": found.get("month"), "minute": found.get("hour")}
        follows["hour"] = found.get("day", j - 1 if table.layout.name else None)
        named = [part for part, names in PART_NAMES.items() if word in names]
        next_in_turn = [part for part in named if follows.get(part) == j - 1]
        part = next(iter(next_in_turn or named * (len(word) > 1 and word != "min")), None)
        part = part if short or word == part else None
        if word == "h" and "day" in found:
            days = [table.text(k) for k in (main, *found.values())]
            part = part if table.layout.name or combine(days)[1] < table.length else None
        timed = vocabulary.names_dates(name) or word in ("hour", "hhmm")
        if not (part or timed or (j == main + 1 and not by_year)):
            continue
        if _is_clock(table, j, (timed or part == "hour") and repeats):
            found.setdefault("clock", j)
        elif part:
            cells = list(map(str, table.text(j).cells))
            # Under its full name, a cell that does not fit is a mistake to report.
            if sum(_fits(part, cell) for cell in cells) >= len(cells) / (1 + (word == part)):
                found.setdefault(part, j)
    day = ["month", "day"] if {"month", "day"} <= found.keys() else ["doy"]
    time = ["clock"] if "clock" in found else ["hour", "minute"] if "hour" in found else []
    if by_year and day[0] not in found:
        return {"month": found["month"]} if _are_months(table, main, found.get("month")) else {}
    return {part: found[part] for part in day * by_year + time if part in found}


def _is_clock(table: RawTable, column: int, bare: bool = True) -> bool:
    """Return whether a column has times of day. If they may be `bare`, 0600 is one."""
    if (sample := first_cells(table, column)) and all(map(_TIME_OF_DAY.fullmatch, sample)):
        return True
    cells = [*map(str, table.text(column).cells)] if bare else []
    return all(map(_HHMM.fullmatch, cells)) and any(len(cell) > 2 for cell in cells)


def _are_months(table: RawTable, year: int, month: int | None) -> bool:
    """Return whether the rows are a monthly series, and not events that have their months."""
    if month is None or not all(_fits("month", str(c)) for c in table.text(month).cells):
        return False
    months = joined([table.text(year), two_digits(table.text(month))], "{}{}").cells
    if len(months) < 3 or not all(str(text).isdecimal() for text in months):
        return False
    years, within = np.divmod(np.sort(np.array(months, int)), 100)
    return bool(np.mean(np.diff(12 * years + within) == 1) >= 0.65)


def with_whole_dates(table: RawTable) -> RawTable:
    """Return the table with 2001 for a date's 2001.0 or 2.001e+03, as NumPy and MATLAB save it."""

    def whole(column: Column) -> Coded | None:
        if not (isinstance(column, Coded) and all(map(_WHOLE.fullmatch, map(str, column.cells)))):
            return None
        # Leading zeros stay, since a time or a station may need them.
        if (text := "".join(map(str, column.cells))).isascii() and text.isdecimal():
            return None
        found = column.map(
            lambda cell: as_text(float("".join(str(cell).replace(",", ".").split())))
        )
        return found if all(str(cell).isdecimal() for cell in found.cells) else None

    def may_be_dates(j: int, name: str) -> bool:
        if not (table.named and name):
            return j < 6
        return vocabulary.names_dates(name) or vocabulary.names_part_of_date(name)

    found = {
        j: own
        for j, name in enumerate(table.names)
        if may_be_dates(j, name) and (own := whole(table.columns[j])) is not None
    }
    # Without a year or a month in the same spelling, 2.000 may be two thousand.
    yearly = any(min(map(float, own.cells)) >= 1500 for own in found.values())
    if not (yearly or any(keyword(table.names[j]) == "month" for j in found)):
        return table
    return replace(table, columns=[found.get(j, own) for j, own in enumerate(table.columns)])


def name_date_parts(table: RawTable) -> RawTable:
    """Return the table with names for the columns that hold the year, month, day and so on.

    In a table with no header, these columns are recognised by their numbers.
    """
    if table.named:
        # By itself, y is a coordinate.
        first = next((j for j in range(3) if "".join(table.names[j : j + 3]).lower() == "ymd"), -1)
        names = ["year" if j == first else name for j, name in enumerate(table.names)]
        return replace(table, names=names)

    def whole(j: int, least: int, most: int) -> np.ndarray | None:
        if j >= len(table.names) - 1 or not all(map(str.isdecimal, first_cells(table, j))):
            return None
        column = table.text(j)
        if not all(str(cell).isdecimal() and least <= int(cell) <= most for cell in column.cells):
            return None
        return np.array(column.cells, int)[column.codes[order]]

    order = np.arange(table.length)
    first = next((j for j in (0, 1) if whole(j, 1500, 2300) is not None), -1)
    if first < 0 or table.length < 2 or table.length < 2 * len(table.text(0).cells) * first:
        return table
    # A column before the year holds stations.
    sites = table.text(0).codes * first
    start = np.r_[True, np.diff(sites[order := np.argsort(sites, kind="stable")]) != 0]
    for parts in _SPELLINGS:
        time, names = np.zeros(table.length, int), ["station"] * first
        for k, part in enumerate(["year", *parts], first):
            least, most = (int(part not in ("hour", "minute")), _MOST[part])
            numbers = whole(k, least, most)
            ordered = not names[first:] or abs(np.sign(np.diff(time))[~start[1:]].mean()) > 0.95
            # Once the rows are told apart, only a constant hour or minute can follow.
            if numbers is None or (k > first and ordered and (least or np.ptp(numbers))):
                break
            if ordered and part == "hour" and not numbers.any() and whole(k + 1, 0, 0) is None:
                break
            time, names = 1000 * time + numbers, [*names, part]
        steps = np.sign(np.diff(time))[~start[1:]]
        if len(names) > first + 1 and abs(steps.mean()) > 0.95:
            if (
                names[-1] == "doy"
                and len(table.names) - len(names) == 12
                and np.max(time % 1000) < 32
            ):
                names[-1:] = ["day", *MONTHS]
            names += table.names[len(names) :]
            return replace(table, names=names).noting("The dates were told by their numbers.")
    return table


def _fits(part: str, text: str) -> bool:
    if part == "month" and month_number(text):
        return True
    return text.isdecimal() and len(text) < 4 and int(text) <= (31 if part == "day" else PART[part])


def assemble(table: RawTable, main: int, parts: dict[str, int]) -> Coded:
    """Return each row's date as text, put together from separate columns."""

    def part(name: str) -> Coded:
        return two_digits(table.text(parts[name]))

    dates = table.text(main)
    if parts.keys() & {"month", "doy"} and all(str(year).isdecimal() for year in dates.cells):
        years = np.array(dates.cells, int)
        # Two digits leave out the century, unless a model counts its years from 1.
        short = keyword(table.names[main]) == "yy" or ({0, 99} <= {*years} and len(years) < 100)
        years = whole_years([*map(str, years)]) if short and years.max() < 100 else years
        dates = Coded([f"{year:04}" for year in years], dates.codes)
    if parts.keys() == {"month"}:
        return joined([dates, part("month")], "{}-{}")
    if "month" in parts:
        dates = joined([dates, part("month"), part("day")], "{}-{}-{}")
    elif "doy" in parts:
        dates = joined([dates, table.text(parts["doy"])], "{} day {}").map(_from_day_of_year)
    if "clock" in parts:
        return joined([dates, table.text(parts["clock"]).map(_with_colon)], "{} {}")
    if "minute" in parts:
        return joined([dates, part("hour"), part("minute")], "{} {}:{}")
    return joined([dates, part("hour")], "{} {}:00") if "hour" in parts else dates


def _with_colon(clock: Cell) -> Cell:
    if found := _HHMM.fullmatch(str(clock)):
        # 06Z is an hour, but a bare 30 among times such as 100 and 130 is half past midnight.
        if found[3] and found[4]:
            return f"{found[3]}:00"
        return f"{found[1] or 0}:{found[2] or found[3]:0>2}"
    return "00:00" if clock == "--:--" else re.sub("(?i) ?(uhr|h)$", "", str(clock))


def _from_day_of_year(text: Cell) -> Cell:
    if found := re.fullmatch(r"(\d{4}) day (\d{1,3})", str(text), re.ASCII):
        date = str(np.datetime64(found[1], "D") + np.timedelta64(int(found[2]) - 1, "D"))
        if date.startswith(found[1]):
            return date
    return text


def two_digits(column: Coded) -> Coded:
    """Return a part of a date in two digits, as ISO does. A month's name becomes its number."""
    return column.map(lambda text: f"{month_number(str(text)) or text:0>2}")


def with_zone(table: RawTable, times: Coded) -> Coded:
    """Return the times with their offsets from UTC, if a column gives zones as the USGS's does."""
    if (zone := table.look_for("tz_cd")) is None or ":" not in str(times[0]):
        return times
    return joined([times, table.text(zone).map(lambda cell: _ZONES.get(str(cell), ""))], "{}{}")
