"""Daily series to the maxima or minima of years or seasons."""

import calendar
import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from factorjax.checks import check_choice
from factorjax.data import calendars, limits
from factorjax.data.annual_peaks import fitting_years, pair_by_year, warn_of_calendar_year
from factorjax.data.audit import audited
from factorjax.data.covariates import CovariateTable, joined, names_or_table
from factorjax.data.fill_values import warn_of_fill_values
from factorjax.data.frequency import share_of_days
from factorjax.data.messages import each_warning_once, listing, option, quote, warn
from factorjax.data.observations import MEMBER, Observations, Partial, of_member
from factorjax.data.panel import Panel
from factorjax.data.readers.dates import as_months
from factorjax.data.readers.members import numbers_of, stack_members
from factorjax.data.readers.read_data import paired
from factorjax.data.readers.read_panel import open_members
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
    """Return the maximum, or the minimum, of each column in each year or season.

    Args:
        daily: Anything that `read_data` takes, with dates, and a row for each month, trading day,
            day or less. A grid is read in parts, so it may be larger than memory. Dated annual
            peaks are paired by year, and need no coverage.
        season: The first and last month of a block: (12, 2), "12-2", "Dec-Feb" or "DJF". By
            default, the calendar year. A block across New Year has a label like "1961/62", and
            its `year` covariate is the year in which it begins.
        min_coverage: The share of a block's days on which a column must have a value. Below it
            the maximum is missing, and a block with no maximum at all is dropped, with a warning.
        tail: 'lower' takes minima, on the data's own scale. Fit them with the same `tail`.
        **options: The keywords of `read_data`, except `months`. Here `missing` cannot be a dict.

    Returns:
        `Observations` with a row for each block, in the data's units. Their covariates are `year`
        and each block's mean of the other numeric covariates that are not times. `partial` has the
        extremes that were left out for their gaps.

    >>> import factorjax as fj
    >>> gusts = fj.datasets.simulated(daily=True)
    >>> summers = fj.block_maxima(gusts.data, season="JJA")
    >>> summers.values.shape, summers.labels[:2]
    ((10, 6), ('2011', '2012'))
    """
    check_choice("tail", tail, ("upper", "lower"))
    block, sign = None if season is None else read_season(season), -1 if tail == "lower" else 1
    if not 0 <= min_coverage <= 1:
        raise InputError(f"{option('min_coverage')} must be from 0 to 1, not {min_coverage}.")
    if options.pop("months", None) is not None:
        raise InputError(f"Give the months of a block as {option('season')}.")
    options["covariates"], table = names_or_table(
        options.get("covariates"), options.pop("smooth_covariates", None)
    )
    yearly = table if table and table.is_yearly else None
    log_losses, request = options.pop("log_losses", False), Request.of(**options)
    fresh = not isinstance(daily, Observations)

    def reduced(panel: Panel) -> tuple[Panel, list[Partial]]:
        keep, panel = panel.positions(request.columns), _dated(panel)
        if log_losses or not isinstance(panel.values, OnDisk):
            panel, keep = panel.select(keep), None
            panel = audited(panel, request.columns is not None) if fresh else panel
            panel = paired(panel, by_itself=True, log_losses=True) if log_losses else panel
        if table and not yearly:
            panel = _with_table(panel, table, block or Season(), numbers[panel.account.member])
        if (found := _peaks(panel, block, min_coverage, sign)) is not None:
            return found, []
        return _maxima(panel, keep, block or Season(), min_coverage, sign)

    with open_members(daily, request) as panels:
        names = [panel.account.member for panel in panels]
        numbers = dict(zip(names, numbers_of(names), strict=True))
        members, partials = zip(*each_warning_once(reduced, panels), strict=True)
    partial = tuple(
        (of_member(label, number) if members[1:] else label, name, value)
        for number, own in zip(numbers.values(), partials, strict=True)
        for label, name, value in own
    )
    found = joined(_times(sign, stack_members(members)).observations(), yearly)
    return replace(found, tail=tail, partial=partial)


def _with_table(panel: Panel, table: CovariateTable, season: Season, member: float) -> Panel:
    """Return a series with a table's covariates added. Rows outside the season get 0."""
    assert panel.times is not None and panel.times.stamps is not None
    times, inside = panel.times, season.blocks(panel.times.stamps)[1]
    own = times.take(np.flatnonzero(inside))
    known = own.covariates | {MEMBER: np.full(len(own.keys), member)}
    covariates = dict(times.covariates)
    for name, column in table.of_rows(own.labels(), known).items():
        if name not in known:
            covariates[name] = np.zeros(len(inside))
            covariates[name][inside] = column
    return replace(panel, times=replace(times, covariates=covariates))


def _times(sign: int, panel: Panel) -> Panel:
    """Return the panel with its values multiplied by `sign`."""
    return panel if sign == 1 else replace(panel, values=-panel.array)


def _peaks(panel: Panel, block: Season | None, min_coverage: float, sign: int) -> Panel | None:
    """Return the values times `sign`, paired by year, if they are annual peaks; or else None."""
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


def _dated(panel: Panel) -> Panel:
    """Return the panel with a date for each row. A month is dated by its first day."""
    times = panel.times
    if times and times.stamps is None and (months := as_months(times.labels())):
        stamps = np.array([month.replace("-", "") + "01" for month in months], np.int64)
        return replace(panel, times=replace(times, stamps=stamps * calendars.DAY))
    if panel.times is None or panel.times.stamps is None:
        found = f"labels like {quote(panel.times.label(0))}" if panel.times else "no labels"
        raise InputError(
            f"Block maxima need a date with a four-digit year in each row, and the data have "
            f"{found}. Name the column of dates with {option('label')}, and if they are a "
            f"spreadsheet's day numbers, add {option('date_order', 'serial')}."
        )
    return panel


def _maxima(
    panel: Panel, keep: list[int] | None, season: Season, min_coverage: float, sign: int
) -> tuple[Panel, list[Partial]]:
    """Return the block maxima of the values times `sign`, and the partial extremes.

    A partial extreme is what was recorded in a block that is left out for its gaps.
    """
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
    reduced = _reduce(panel, rows, index, stamps[rows] // calendars.DAY, sign)
    times = season.times(blocks, panel.times.block_means(rows, starts))
    found, *others = (replace(panel, values=own, times=times).select(keep) for own in reduced)
    result = found.without_empty_stations()
    used = slice(None) if result is found else others[0].array.any(axis=0)
    maxima, (counts, months, peaks) = result.array, (own.array[:, used] for own in others)

    coverage = counts / _whole_blocks(season, blocks, stamps, min_coverage > 0)[:, None]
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
    if min_coverage:
        _warn_of_absent_months(found, months[kept], peaks[kept], _NAMES[sign])
    return found.without_empty_stations(), partial


def _whole_blocks(
    season: Season, blocks: np.ndarray, stamps: calendars.Stamps, doubt: bool
) -> np.ndarray:
    """Return how many days of each block would have a row, in a record with no gaps."""
    days, kind = np.unique(stamps // calendars.DAY), calendars.calendar_of(stamps)
    months = days // 10**4 * 12 + days // 100 % 100
    if len(days) > 2 and np.diff(months).min() == np.median(np.diff(months)) == 1:
        if np.ptp(days % 100) > 3 and doubt:
            warn(
                "The data have one row a month, on days that vary, so they were taken as monthly "
                f"extremes. If they are, confirm that with {option('min_coverage', '0')}."
            )
        return np.full(len(blocks), season.length)
    return np.floor(season.days(blocks, kind) * share_of_days(days * calendars.DAY, kind))


def _warn_of_absent_months(found: Panel, months: np.ndarray, peaks: np.ndarray, what: str) -> None:
    """Warn of blocks with no value in a month that has a fifth of their column's extremes."""
    assert found.times is not None
    kept, lacking = ~np.isnan(found.array), np.zeros(months.shape, np.int8)
    for month in range(1, 13):
        usual = (kept & (peaks == month)).sum(0) >= np.maximum(0.2 * kept.sum(0), 2)
        lacking[kept & usual & (months >> month & 1 == 0)] = month
    if lacking.any():
        row, column = np.argwhere(lacking)[0].tolist()
        warn(
            f"{np.count_nonzero(lacking)} {what} may fall short, because their blocks lack a whole "
            f"month in which the extremes often come. The first is {quote(found.names[column])} in "
            f"{found.times.label(row)}, with no {calendar.month_name[lacking[row, column]]}. "
            f"Leave such blocks out with {option('min_coverage', '0.95')}."
        )


def _reduce(
    panel: Panel, rows: np.ndarray, blocks: np.ndarray, days: np.ndarray, sign: int
) -> tuple[np.ndarray, ...]:
    """Return four arrays, by block and column, from `rows` that are in order of time.

    They hold the maximum, the number of days with a value, a bit for each month that has a value,
    and the month of the maximum.
    """
    maxima = np.full((blocks[-1] + 1, len(panel.names)), np.nan)
    counts, months, peaks = np.zeros((3, *maxima.shape), np.int16)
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
        starts = np.unique(dates // 100, return_index=True)[1]
        for start, stop in itertools.pairwise([*starts, len(daily)]):
            place, month = (blocks[part][by_day[start]], columns), int(dates[start] // 100 % 100)
            largest, count = np.fmax.reduce(daily[start:stop]), seen[start:stop].sum(0, np.int16)
            higher = ~(largest <= maxima[place]) & ~np.isnan(largest)
            maxima[place][higher], peaks[place][higher] = largest[higher], month
            counts[place] += count
            months[place] |= (count > 0) * np.int16(1 << month)
    return maxima, counts, months, peaks
