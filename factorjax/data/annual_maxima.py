"""Daily series to the maxima or minima of years or seasons."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float64, Int64

from factorjax.checks import check_choice
from factorjax.data import calendars, limits
from factorjax.data.annual_peaks import fitting_years, pair_by_year, warn_of_calendar_year
from factorjax.data.fill_values import warn_of_fill_values
from factorjax.data.messages import listing, option, quote, warn
from factorjax.data.observations import Observations, Partial
from factorjax.data.panel import Panel
from factorjax.data.readers.read_data import checked, paired
from factorjax.data.readers.read_panel import open_panel
from factorjax.data.readers.request import Request
from factorjax.data.seasons import Season, read_season
from factorjax.data.slabs import OnDisk, slabs
from factorjax.errors import InputError
from factorjax.progress import clocked

_NAMES = {1: "maxima", -1: "minima"}


@clocked("Taking block maxima")
def block_maxima(
    daily: Any,
    *,
    season: str | tuple[int, int] | None = None,
    min_coverage: float = 0.9,
    tail: str = "upper",
    **options: Any,
) -> Observations:
    """The maximum, or the minimum, of each column in each year or season.

    Args:
        daily: Anything that `read_data` takes, with a row for each day, or finer, and dates.
            A grid is read in parts, so it may be larger than memory. Dated annual peaks are
            paired by year, and need no coverage.
        season: The first and last month of a block: (12, 2), "12-2", "Dec-Feb" or "DJF". By
            default, the calendar year. A block across New Year has a label like "1961/62", and
            its `year` covariate is the year in which it begins.
        min_coverage: The share of a block's days on which a column must have a value. Below it
            the maximum is missing, and a block with no maximum at all is dropped, with a warning.
        tail: 'lower' takes minima, on the data's own scale. Fit them with the same `tail`.
        **options: Passed to `read_data`.

    Example:
        >>> days = np.arange("2000-07", "2002-07", dtype="datetime64[D]")
        >>> block_maxima({"date": days, "a": np.sqrt(np.arange(730))}, season="DJF").labels
        ('2000/01', '2001/02')
    """
    check_choice("tail", tail, ("upper", "lower"))
    block, sign = None if season is None else read_season(season), -1 if tail == "lower" else 1
    if not 0 <= min_coverage <= 1:
        raise InputError(f"{option('min_coverage')} must be from 0 to 1, not {min_coverage}.")
    if options.pop("months", None) is not None:
        raise InputError(f"Give the months of a block as {option('season')}.")
    log_losses, request = options.pop("log_losses", False), Request.of(**options)
    with open_panel(daily, request) as panel:
        keep = panel.positions(request.columns)
        if log_losses or not isinstance(panel.values, OnDisk):
            panel, keep = panel.select(keep), None
            panel = panel if isinstance(daily, Observations) else checked(panel)
            panel = paired(panel, by_itself=True, log_losses=True) if log_losses else panel
        _require_dates(panel)
        found, partial = _peaks(panel, block, min_coverage, sign), list[Partial]()
        if found is None:
            found, partial = _maxima(panel, keep, block or Season(), min_coverage, sign)
        return replace(_times(sign, found).observations(), tail=tail, partial=tuple(partial))


def _times(sign: int, panel: Panel) -> Panel:
    return panel if sign == 1 else replace(panel, values=-panel.array)


def _peaks(panel: Panel, block: Season | None, min_coverage: float, sign: int) -> Panel | None:
    """As `_maxima`, if the data have one value a year already."""
    if panel.account.year_begins and sign == -1:
        raise InputError("These are an agency's annual peaks, which have no minima.")
    if panel.account.year_begins and (min_coverage or block is None):
        return pair_by_year(panel, block)
    if not (min_coverage and fitting_years(panel)):
        return None
    peaks = pair_by_year(_times(sign, panel), block or Season())
    if len(peaks.array) == len(panel.array):
        warn(
            f"The data have one row a year, so they were taken as annual {_NAMES[sign]} already. "
            f"Confirm that with {option('min_coverage', '0')}."
        )
    elif block is None:
        warn_of_calendar_year()
    return peaks


def _require_dates(panel: Panel) -> None:
    if panel.times is None or panel.times.stamps is None:
        found = f"labels like {quote(panel.times.label(0))}" if panel.times else "no labels"
        raise InputError(
            f"Block maxima need a date with a four-digit year in each row, and the data have "
            f"{found}. Name the column of dates with {option('label')}, and if they are a "
            f"spreadsheet's day numbers, add {option('date_order', 'serial')}."
        )


def _maxima(
    panel: Panel, keep: list[int] | None, season: Season, min_coverage: float, sign: int
) -> tuple[Panel, list[Partial]]:
    """Of the values times `sign`; and what the blocks with too many gaps did record."""
    assert panel.times is not None and panel.times.stamps is not None
    stamps = panel.times.stamps
    # Hour 24 is the last hour of its day, though its label is the next midnight.
    if (late := panel.times.covariates.get("hour", np.zeros(1)) == 24).any():
        earlier = calendars.to_datetimes(stamps) - np.timedelta64(1, "s")
        stamps = np.where(late, calendars.to_stamps(earlier), stamps)
    years, inside = season.blocks(stamps)
    if not inside.any():
        raise InputError(f"None of the dates falls in the season {season.months!r}.")
    rows = np.flatnonzero(inside)[np.argsort(stamps[inside], kind="stable")]
    blocks, starts, index = np.unique(years[rows], return_index=True, return_inverse=True)
    limits.check_size(
        "The table of maxima", len(blocks) * len(panel.names), limits.MAX_VALUES, "values"
    )
    maxima, counts = _reduce(panel, rows, index, stamps[rows] // calendars.DAY, sign)
    times = season.times(blocks, panel.times.block_means(rows, starts))
    both = [replace(panel, values=v, times=times).select(keep) for v in (maxima, counts)]
    result = both[0].without_empty_stations()
    maxima, counts = result.array, both[1].array
    if result is not both[0]:
        counts = counts[:, counts.any(axis=0)]

    coverage = counts / season.days(blocks, calendars.calendar_of(stamps))[:, None]
    short = (coverage < min_coverage) & (counts > 0)
    kept, labels = np.flatnonzero((~np.isnan(maxima) & ~short).any(axis=1)), times.labels()
    partial = [
        (str(labels[i]), result.names[j], sign * float(maxima[i, j]))
        for i in kept.tolist()
        for j in np.flatnonzero(short[i]).tolist()
    ]
    maxima[short] = np.nan
    if not kept.size:
        raise InputError(
            f"No block has values on {min_coverage:.0%} of its days; the best has "
            f"{coverage.max():.0%}. Choose the months with {option('season')}, or lower "
            f"{option('min_coverage')}."
        )
    if short.any():
        warn(
            f"{short.sum()} {_NAMES[sign]} are left out because their blocks have values on "
            f"fewer than {min_coverage:.0%} of their days, in "
            f"{listing(times.take(short.any(axis=1)).labels())}, at "
            f"{listing(np.array(result.names)[short.any(axis=0)].tolist(), 4)}. The rule is set by "
            f"{option('min_coverage')}."
        )
    found = replace(result, values=maxima[kept], times=times.take(kept))
    return found.without_empty_stations(), partial


def _reduce(
    panel: Panel, rows: np.ndarray, blocks: np.ndarray, days: np.ndarray, sign: int
) -> tuple[Float64[np.ndarray, "b d"], Int64[np.ndarray, "b d"]]:
    """Each block's maxima, and its days with a value. `rows` are in order of time."""
    maxima = np.full((blocks[-1] + 1, len(panel.names)), np.nan)
    counts = np.zeros(maxima.shape, np.int64)
    # A day may be cut between two slabs, and must count once.
    last_counted = np.full(len(panel.names), -1)
    warned: set[str] = set()

    for part, columns, slab in slabs(panel.values, rows):
        if isinstance(panel.values, OnDisk):
            warn_of_fill_values(slab, panel.cell_names(rows[part], columns), warned)
        slab = slab if sign == 1 else -slab
        dates, by_day = np.unique(days[part], return_index=True)
        daily = np.fmax.reduceat(slab, by_day) if len(dates) < len(slab) else slab
        seen = ~np.isnan(daily)
        seen[0] &= last_counted[columns] != dates[0]
        last_counted[columns][seen[-1]] = dates[-1]
        own, by_block = np.unique(blocks[part][by_day], return_index=True)
        for block, start, stop in zip(own, by_block, [*by_block[1:], len(daily)], strict=True):
            largest = np.fmax.reduce(daily[start:stop])
            maxima[block, columns] = np.fmax(maxima[block, columns], largest)
            counts[block, columns] += seen[start:stop].sum(axis=0)
    return maxima, counts
