"""Dates as people write them."""

import re
from collections.abc import Callable, Sequence
from datetime import datetime

import numpy as np
from jaxtyping import Float64

from factorjax.data.messages import option
from factorjax.errors import InputError

_MONTHS = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
]
_CLOCK = re.compile(
    r"(?:,? +|t)(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,]\d+)?)? ?([ap]m)? ?(?:z|utc|[+-]\d\d:?\d\d)?$"
)
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)|([12]\d{3})([01]\d)([0-3]\d)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4})")
_DAY_MONTH = re.compile(r"(?P<day>\d\d?)\.?[- ]?(?P<month>[a-z]{3,9})\.?,?[- ]?(?P<year>\d{4})")
_MONTH_DAY = re.compile(r"(?P<month>[a-z]{3,9})\.? (?P<day>\d\d?),? (?P<year>\d{4})")


def month_number(name: str) -> int | None:
    found = [m for m, full in enumerate(_MONTHS, 1) if full.startswith(name.lower())]
    return found[0] if found and len(name) >= 3 else None


def parse_date(text: str, day_first: bool = True) -> datetime | None:
    """The local date and time in a cell; a time zone is dropped."""
    text = text.lower()
    hour = minute = second = 0
    if ":" in text and (clock := _CLOCK.search(text)):
        text = text[: clock.start()]
        hour, minute, second = (int(part or 0) for part in clock.groups()[:3])
        if clock[4]:
            hour = hour % 12 + 12 * (clock[4] == "pm")
    if found := _YEAR_FIRST.fullmatch(text):
        year, month, day = (int(part) for part in found.groups() if part)
    elif found := _YEAR_LAST.fullmatch(text):
        day, month, year = int(found[1]), int(found[3]), int(found[4])
        if not day_first and found[2] != ".":
            day, month = month, day
    elif found := _DAY_MONTH.fullmatch(text) or _MONTH_DAY.fullmatch(text):
        day, month, year = int(found["day"]), month_number(found["month"]) or 0, int(found["year"])
    else:
        return None
    try:
        return datetime(year, month, day, hour, minute, second)
    except ValueError:
        return None


def is_date(text: str) -> bool:
    return bool(parse_date(text) or parse_date(text, day_first=False))


def parse_dates(
    texts: Sequence[str], order: str | None, where: Callable[[int], str]
) -> np.ndarray | None:
    """A column as datetime64, or None if it does not hold dates."""
    if order not in (None, "dmy", "mdy"):
        raise InputError(f"{option('date_order')} must be 'dmy' or 'mdy', not {order!r}.")
    distinct = list(dict.fromkeys(texts))
    if 2 * sum(map(is_date, distinct[:50])) < len(distinct[:50]):
        return None
    orders = [order == "dmy"] if order else [True, False]
    if not any(_YEAR_LAST.match(text) for text in distinct):
        orders = orders[:1]
    readings = [{text: parse_date(text, first) for text in distinct} for first in orders]
    gaps = [sum(date is None for date in reading.values()) for reading in readings]
    best = readings[gaps.index(min(gaps))]
    for i, text in enumerate(texts):
        if best[text] is None:
            raise InputError(
                f"{where(i)} is not a date like the others. Correct it, or remove the row if it "
                "holds a note or a summary."
            )
        if gaps == [0, 0] and readings[0][text] != readings[1][text]:
            raise InputError(
                f"{where(i)} could be day/month or month/day. Give 'dmy' or 'mdy' with "
                f"{option('date_order')}."
            )
    return np.array([str(best[text]) for text in texts], dtype="datetime64[s]")


def format_dates(dates: np.ndarray) -> list[str]:
    """ISO dates, with the time only if some row has one."""
    days = dates.astype("datetime64[D]")
    timed = ((days != dates) & ~np.isnat(dates)).any()
    return np.datetime_as_string(dates.astype("datetime64[s]") if timed else days).tolist()


def decimal_years(dates: np.ndarray) -> Float64[np.ndarray, " n"]:
    years = dates.astype("datetime64[Y]")
    start, end = years.astype(dates.dtype), (years + np.timedelta64(1, "Y")).astype(dates.dtype)
    return 1970 + years.astype(np.int64) + (dates - start) / (end - start)
