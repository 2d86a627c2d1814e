"""Dates that are spread over several columns: year, month, day, hour and time zone."""

import re

import numpy as np

from factorjax.data.columns import Cell, Coded, head, joined
from factorjax.data.raw_table import RawTable
from factorjax.data.readers import vocabulary
from factorjax.data.readers.dates import is_date, month_number
from factorjax.data.readers.numbers import is_missing
from factorjax.data.readers.vocabulary import PART, PART_NAMES
from factorjax.data.spelling import as_text, keyword

_TIME_OF_DAY = re.compile(r"\d\d?:\d\d(?::\d\d(?:\.\d+)?)? ?(?:[ap]m|z|utc)?|--:--", re.IGNORECASE)
_ZONES = {
    f"{letters}{kind}T": f"{hours + (kind == 'D'):+03}"
    for letters, hours in {"A": -4, "E": -5, "C": -6, "M": -7, "P": -8, "AK": -9, "H": -10}.items()
    for kind in "SD"
} | {"UTC": "+00"}


def first_cells(table: RawTable, column: int) -> list[str]:
    """The first few cells that are not missing."""
    return [as_text(cell) for cell in head(table.columns[column], 20) if not is_missing(cell)]


def find_date_parts(
    table: RawTable, main: int, free: list[int], by_year: bool, to_the_day: bool
) -> dict[str, int]:
    """The columns that complete a column of years to dates, or one of dates to times."""
    if by_year and not to_the_day:
        return {}
    if not by_year and any(":" in text or not is_date(text) for text in first_cells(table, main)):
        return {}
    # HR is also Croatia, so beside dates a short name counts only if they repeat.
    short = by_year or table.agency.name or len(table.text(main).cells) < table.length
    found: dict[str, int] = {}
    for j in free:
        word = keyword(table.names[j])
        part = next((part for part, names in PART_NAMES.items() if word in names), None)
        part = part if short or word == part else None
        # H is also a water level.
        part = None if word == "h" and not table.agency.name else part
        # Buoys write their columns as MM DD hh mm.
        part = "minute" if word in ("mm", "min") and found.get("hour") == j - 1 else part
        if j == main or not (part or vocabulary.names_dates(table.names[j]) or word == "hhmm"):
            continue
        cells = list(map(str, table.text(j).cells))
        if any(":" in cell for cell in cells) and all(map(_TIME_OF_DAY.fullmatch, cells[:50])):
            found.setdefault("clock", j)
        elif part and sum(_fits(part, cell) for cell in cells) >= len(cells) / (1 + (word == part)):
            # Under its full name, a cell that does not fit is a mistake to report.
            found.setdefault(part, j)
    day = ["month", "day"] if {"month", "day"} <= found.keys() else ["doy"]
    time = ["clock"] if "clock" in found else ["hour", "minute"] if "hour" in found else []
    if by_year and day[0] not in found:
        return {}
    return {part: found[part] for part in day * by_year + time if part in found}


def _fits(part: str, text: str) -> bool:
    if part == "month" and month_number(text):
        return True
    return text.isdecimal() and len(text) < 4 and int(text) <= (31 if part == "day" else PART[part])


def assemble(table: RawTable, main: int, parts: dict[str, int]) -> Coded:
    """Dates from separate columns, as text."""

    def part(name: str) -> Coded:
        return two_digits(table.text(parts[name]))

    dates = table.text(main)
    if "month" in parts:
        dates = joined([dates, part("month"), part("day")], "{}-{}-{}")
    elif "doy" in parts:
        dates = joined([dates, table.text(parts["doy"])], "{} day {}").map(_from_day_of_year)
    if "clock" in parts:
        clock = table.text(parts["clock"]).map(lambda text: "00:00" if text == "--:--" else text)
        return joined([dates, clock], "{} {}")
    if "minute" in parts:
        return joined([dates, part("hour"), part("minute")], "{} {}:{}")
    return joined([dates, part("hour")], "{} {}:00") if "hour" in parts else dates


def _from_day_of_year(text: Cell) -> Cell:
    if found := re.fullmatch(r"(\d{4}) day (\d{1,3})", str(text), re.ASCII):
        date = str(np.datetime64(found[1], "D") + np.timedelta64(int(found[2]) - 1, "D"))
        if date.startswith(found[1]):
            return date
    return text


def two_digits(column: Coded) -> Coded:
    """Parts of a date as ISO writes them, with a month's name as its number."""
    return column.map(lambda text: f"{month_number(str(text)) or text:0>2}")


def with_zone(table: RawTable, times: Coded) -> Coded:
    """The USGS gives each time's zone in a column of its own."""
    if (zone := table.look_for("tz_cd")) is None or ":" not in str(times[0]):
        return times
    return joined([times, table.text(zone).map(lambda cell: _ZONES.get(str(cell), ""))], "{}{}")
