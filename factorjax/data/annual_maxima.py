"""Daily series to the maxima of years or seasons."""

from typing import Any

import numpy as np

from factorjax.data.messages import listing, option, quote, warn
from factorjax.data.observations import Observations
from factorjax.data.readers.dates import month_number, parse_dates
from factorjax.data.readers.read_data import read_data
from factorjax.errors import InputError

_INITIALS = "JFMAMJJASOND" * 2


def block_maxima(
    daily: Any,
    *,
    season: str | tuple[int, int] | None = None,
    min_coverage: float = 0.9,
    **options: Any,
) -> Observations:
    """The maximum of each column in each year or season.

    Args:
        daily: Anything that `read_data` takes, with a row for each day, or finer, and dates.
        season: The first and last month of a block: (12, 2), "12-2", "Dec-Feb" or "DJF". By
            default, the calendar year. A block across New Year has a label like "1961/62", and
            its `year` covariate is the year in which it begins.
        min_coverage: The share of a block's days on which a column must have a value. Below it
            the maximum is missing, and a block with no maximum at all is dropped, with a warning.
        **options: Passed to `read_data`.

    Example:
        >>> days = np.arange("2000-07", "2002-07", dtype="datetime64[D]")
        >>> block_maxima({"date": days, "a": np.sqrt(np.arange(730))}, season="DJF").labels
        ('2000/01', '2001/02')
    """
    first, length = _months(season)
    if not 0 <= min_coverage <= 1:
        raise InputError(f"{option('min_coverage')} must be from 0 to 1, not {min_coverage}.")
    obs = read_data(daily, **options)
    days = _days(obs)
    years, month = np.divmod(days.astype("datetime64[M]").astype(np.int64) - (first - 1), 12)
    inside = np.flatnonzero(month < length)
    if not inside.size:
        raise InputError(f"None of the dates falls in the season {season!r}.")
    inside = inside[np.argsort(days[inside], kind="stable")]

    # Rows become days first, so that coverage counts days however many rows each has.
    by_day = np.unique(days[inside], return_index=True)[1]
    values = np.fmax.reduceat(obs.values[inside], by_day, axis=0)
    blocks, by_block = np.unique(years[inside][by_day], return_index=True)
    maxima = np.fmax.reduceat(values, by_block, axis=0)
    counts = np.add.reduceat(~np.isnan(values), by_block, axis=0, dtype=np.int64)
    bounds = (12 * blocks + first - 1 + np.array([[0], [length]])).astype("datetime64[M]")
    start, end = bounds.astype("datetime64[D]").astype(np.int64)
    coverage = counts / (end - start)[:, None]
    short = (coverage < min_coverage) & (counts > 0)
    maxima[short] = np.nan

    blocks = blocks + 1970
    across = first + length > 13
    labels = [f"{year}/{(year + 1) % 100:02}" if across else str(year) for year in blocks]
    keep = ~np.isnan(maxima).all(axis=1)
    if not keep.any():
        raise InputError(
            f"No block has values on {min_coverage:.0%} of its days; the best has "
            f"{coverage.max():.0%}. Choose the months with {option('season')}, or lower "
            f"{option('min_coverage')}."
        )
    if short.any():
        warn(
            f"{short.sum()} maxima are left out because their blocks have values on fewer than "
            f"{min_coverage:.0%} of their days, in "
            f"{listing(labels[i] for i in np.flatnonzero(short.any(axis=1)))}. The rule is set by "
            f"{option('min_coverage')}."
        )
    covariates = {
        name: (np.add.reduceat(column[inside], by_day[by_block]))[keep]
        / np.diff(by_day[by_block], append=len(inside))[keep]
        for name, column in obs.covariates.items()
        if name not in (obs.label_name, "month", "day", "hour", "minute")
    }
    covariates["year"] = blocks[keep].astype(np.float64)
    kept = tuple(labels[i] for i in np.flatnonzero(keep))
    name = "season" if across else "year"
    return Observations(maxima[keep], obs.names, obs.named, kept, name, covariates)


def _days(obs: Observations) -> np.ndarray:
    labels = obs.labels or ()
    dates = parse_dates(labels, None, lambda i: f"Row {i + 1}: {quote(labels[i])}")
    if dates is None or not labels:
        found = f"labels like {quote(labels[0])}" if labels else "no labels"
        raise InputError(
            f"Block maxima need a date with a four-digit year in each row, and the data have "
            f"{found}. Name the column of dates with {option('label')}."
        )
    return dates.astype("datetime64[D]")


def _months(season: str | tuple[int, int] | None) -> tuple[int, int]:
    """The first month of a season, and how many it has."""
    if season is None:
        return 1, 12
    if isinstance(season, str):
        if len(season) > 1 and season.upper() in _INITIALS and len(season) <= 12:
            start = _INITIALS.index(season.upper())
            if season.upper() not in _INITIALS[start + 1 : 11 + len(season)]:
                return start + 1, len(season)
        parts = [part.strip() for part in season.replace(",", "-").split("-")]
    else:
        parts = [str(part) for part in np.ravel(season)]
    months = [int(part) if part.isdecimal() else month_number(part) or 0 for part in parts]
    if len(months) not in (1, 2) or not all(1 <= month <= 12 for month in months):
        raise InputError(
            f"{option('season')} must give the first and last month, like '12-2', 'Dec-Feb' or "
            f"'DJF', not {season!r}."
        )
    return months[0], (months[-1] - months[0]) % 12 + 1
