"""Each station's annual peaks, dated by their own days, paired by year."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool

from factorjax.data import calendars
from factorjax.data.messages import option, quote, warn
from factorjax.data.panel import Panel
from factorjax.data.seasons import Season
from factorjax.errors import InputError

# A record of annual peaks may hold this share of second peaks in a year, by a slip.
_SLIPS = 0.02
_WATER_YEAR = Season(10)


def _counts(seen: Bool[np.ndarray, "n d"], blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return how many values each station has in each block, and the index of each row's block."""
    years, index = np.unique(blocks, return_inverse=True)
    counts = np.zeros((len(years), seen.shape[1]), np.int64)
    np.add.at(counts, index, seen)
    return counts, index


def _surplus(seen: Bool[np.ndarray, "n d"], blocks: np.ndarray) -> np.ndarray:
    """Return how many values beyond one each station has in each block."""
    return np.maximum(_counts(seen, blocks)[0] - 1, 0)


def _sparse(panel: Panel, per_year: float) -> Bool[np.ndarray, "n d"] | None:
    """Return which values are present, if stations average about `per_year` a year or fewer.

    Return None for denser data, and for data that are undated, on disk, or too short to tell.
    """
    if (
        panel.times is None
        or panel.times.stamps is None
        or not isinstance(panel.values, np.ndarray)
    ):
        return None
    years = np.ptp(panel.times.stamps // calendars.YEAR) + 1
    seen = ~np.isnan(panel.values)
    few = seen.sum() <= per_year * (years + 1) * seen.shape[1]
    ends = calendars.to_datetimes(np.array([panel.times.stamps.min(), panel.times.stamps.max()]))
    return seen if few and years > 1 and ends[1] - ends[0] > np.timedelta64(200, "D") else None


def fitting_years(panel: Panel) -> list[Season]:
    """Return the kinds of year in which each station has at most one value, the best first.

    A few second values are allowed as slips. The list is empty unless the data are annual peaks.
    """
    if (seen := _sparse(panel, 1.1)) is None:
        return []
    stamps = np.asarray(panel.times and panel.times.stamps)
    seasons = [Season(first) for first in (1, 10, *range(2, 10), 11, 12)]
    slips = [_surplus(seen, season.blocks(stamps)[0]).sum() for season in seasons]
    return [seasons[k] for k in np.argsort(slips, kind="stable") if slips[k] <= _SLIPS * seen.sum()]


def pair_by_year(panel: Panel, season: Season | None) -> Panel:
    """Return dated annual peaks with one row for each year.

    The year is the caller's, or the agency's, or the table's own, or else the calendar's. Without a
    year from the caller or the agency, data that are not annual peaks are returned as they are.
    """
    times, declared = panel.times, panel.account.year_begins
    if declared and (season is None or season == Season(declared[0])):
        season = Season(declared[0], 12, declared[1])
    if times is None or times.stamps is None:
        if season is not None and not declared:
            raise InputError(
                f"{option('season')} pairs dated peaks by year, but the rows have no dates."
            )
        return panel
    fitting = fitting_years(panel)
    if season is not None:
        return _grouped(panel, season, season.blocks(times.stamps)[0], fitting)
    if not fitting:
        _warn_if_days_differ(panel)
        return panel
    seen, blocks = ~np.isnan(panel.array), fitting[0].blocks(times.stamps)[0]
    # Rows that the stations share are events, even if a year now and then has two.
    if len(blocks) <= len(np.unique(blocks)) * (1.2 if _surplus(seen, blocks).any() else 1):
        return panel
    own = times.covariates.get("year", np.full(1, 0.5))
    if not (own % 1).any() and not _surplus(seen, own).any():
        return _grouped(panel, Season(), own.astype(np.int64), fitting)
    if Season() not in fitting:
        raise InputError(
            "The data are annual peaks with their own dates, and some station has two in one "
            f"calendar year. Say which year pairs them with {option('season')}: "
            f"{fitting[0].months!r} fits."
        )
    warn_of_calendar_year()
    return _grouped(panel, Season(), times.stamps // calendars.YEAR, fitting)


def warn_of_calendar_year() -> None:
    warn(
        "The data are annual peaks with their own dates, so they were paired by calendar year. "
        f"Confirm that with {option('season', '1-12')}, or give another year, such as "
        f"{_WATER_YEAR.months!r}."
    )


def _grouped(panel: Panel, season: Season, blocks: np.ndarray, fitting: list[Season]) -> Panel:
    if season.length < 12:
        raise InputError(
            f"Annual peaks cannot give the maxima of part of a year: {option('season')} needs "
            "twelve months here, such as '10-9'. For a daily series, use block_maxima."
        )
    assert panel.times is not None
    values, order = panel.array, np.argsort(blocks, kind="stable")
    years, starts = np.unique(blocks[order], return_index=True)
    covariates = panel.times.block_means(order, starts)
    times, seen = season.times(years, covariates), ~np.isnan(values)
    if (surplus := _surplus(seen, blocks)).any():
        row, column = np.argwhere(surplus)[0].tolist()
        problem = f"{quote(panel.names[column])} has several values in {times.label(row)}"
        if surplus.sum() > max(
            _SLIPS * seen.sum(), panel.account.year_begins is not None and not fitting
        ):
            advice = (
                f"Give their own year with {option('season')}: {fitting[0].months!r} fits."
                if fitting
                else "Take their maxima with block_maxima, and for a list of events give "
                f"{option('min_coverage', '0')}."
            )
            raise InputError(f"{problem}, so these are not the peaks of such years. {advice}")
        warn(f"{problem}, and the largest was taken ({surplus.sum()} left out in all).")
    account = replace(panel.account, layout=f"{panel.account.layout}; annual peaks paired by year")
    return replace(
        panel, values=np.fmax.reduceat(values[order], starts), times=times, account=account
    )


def _warn_if_days_differ(panel: Panel) -> None:
    """Warn if the stations' few values seldom share a date.

    They may be seasonal peaks, or peaks over a threshold, that each station dates for itself.
    """
    if len(panel.names) < 2 or (seen := _sparse(panel, 13)) is None:
        return
    years = np.asarray(panel.times and panel.times.stamps) // calendars.YEAR
    counts, index = _counts(seen, years)
    expected = (counts > 0).sum(axis=1)[index] - 1
    if len(years) > 10 and 2 * np.maximum(seen.sum(axis=1) - 1, 0).sum() < expected.sum():
        warn(
            "The stations' values seldom share a date, but were paired by date. If they are each "
            "station's own peaks, take annual maxima with block_maxima and "
            f"{option('min_coverage', '0')}."
        )
