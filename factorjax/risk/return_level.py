"""`return_level`: each variable's rare levels, on the data's own scale, with intervals."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.polynomial import polynomial

from factorjax._precision import in_float64
from factorjax._types import Seed
from factorjax.checks import check_choice, check_seed, tail_of
from factorjax.data import warn
from factorjax.engine.devices import on_the_host
from factorjax.errors import InputError
from factorjax.progress import clocked
from factorjax.risk import caveats
from factorjax.risk.climate import At
from factorjax.risk.doubt import labels_of
from factorjax.risk.draws import (
    DRAWS,
    calibrated_scores,
    influence_on,
    level_intervals,
)
from factorjax.risk.intervals import normal_scores
from factorjax.risk.rivals import takes_shortlist
from factorjax.risk.scenario import Scenario, levels_under
from factorjax.risk.setting import Result, Setting, setting_of
from factorjax.risk.time_unit import TimeUnit
from factorjax.tables import Table


def _ends_of_draws(
    setting: Setting, levels: Callable[[Scenario], np.ndarray], tail: float, seed: int
) -> Float[np.ndarray, "3 k d"]:
    """Return each level's lower end, upper end and median, from draws of the fit's error."""
    margins = setting.fitted_margins
    # A level that is averaged over conditions takes a search.
    scenarios = setting.draws(
        DRAWS * (2 if setting.averaged else 10 if margins.params else 1), seed
    )
    # By ranks, a draw past the largest value leaves the upper end unknown.
    draws = np.sort(np.nan_to_num(levels_under(scenarios, levels), nan=np.inf), 0)
    places = np.rint(np.array([tail, 1 - tail, 0.5]) * len(draws)).astype(int) - 1
    found = draws[np.maximum(places, 0)]
    if margins.uses_ranks or (influence := influence_on(setting, levels)) is None:
        return found
    # An end can lie where few draws do, so it is read off a smooth curve through its half of them.
    halves = np.split(normal_scores(np.arange(len(draws))), 2), np.split(draws, 2)
    for side, (scores, half, wanted) in enumerate(
        zip(*halves, calibrated_scores(influence, tail), strict=True)
    ):
        curve = polynomial.polyfit(scores, half.reshape(len(half), -1), 2)
        found[side].flat = polynomial.polyval(wanted, curve, tensor=False)
    return found


def level_table(
    setting: Setting,
    time: TimeUnit,
    periods: Float[np.ndarray, " k"],
    tail: float = 0.025,
    seed: int = 0,
    checked: int | None = None,
    profile: bool = False,
) -> Table:
    """Return the table of `return_level`. It warns of all periods, or of the first `checked`."""
    levels = setting.levels_of_periods(periods * time.rows)
    value = levels(setting.estimate)
    if np.isnan(value).any():
        k, j = np.argwhere(np.isnan(value))[0]
        raise InputError(
            f"A period of {periods[k]:g} {time.plural} is longer than the record of "
            f"{setting.names[j]!r}, and ranks cannot extrapolate. Fit with margins 'gev' or 'gpd'."
        )
    if profile:
        ends = setting.error.profile_intervals(setting.estimate, levels, tail)
    elif setting.posterior:
        ends = np.full((2, *value.shape), np.nan)
    else:
        ends = level_intervals(setting, value, tail)
    if np.isnan(ends).any():
        found = _ends_of_draws(setting, levels, tail, seed)
        ends, value = (
            np.where(np.isnan(ends), found[:2], ends),
            found[2] if setting.posterior else value,
        )
    if setting.options.decluster and (value < setting.least_levels).any():
        warn("Clusters exist only above the thresholds, so the levels under them are not reliable.")
    ends = np.stack([np.minimum(ends[0], value), np.maximum(ends[1], value)])
    lower, upper = np.sort(setting.extremes.sign * ends, 0).reshape(2, -1)
    doubts = caveats.of_levels(setting, asked := value[:checked])
    for note in [*(doubt.note for doubt in doubts), *time.notes]:
        warn(note)
    flags = labels_of(doubts, asked.shape) + [""] * (value.size - asked.size)
    return Table(
        variable=list(setting.names) * len(periods),
        period=np.repeat(periods, len(setting.names)).tolist(),
        level=(setting.extremes.sign * value).ravel().tolist(),
        lower=lower.tolist(),
        upper=upper.tolist(),
        period_unit=[time.plural] * value.size,
        **({"warning": flags} if any(flags) else {}),
    )


@takes_shortlist
@in_float64
@on_the_host()
@clocked("Computing return levels")
def return_level(
    result: Result,
    period: float | Sequence[float],
    *,
    per: str | None = None,
    rows_per_year: float | None = None,
    level: float = 0.95,
    sites: Any = None,
    at: At = None,
    seed: Seed = 0,
    method: str = "calibrated",
) -> Table:
    """Return the level that each variable passes once in `period`, on average.

    See Coles (2001), §3.1 and §4.3.

    Args:
        result: A fit, a posterior, a shortlist, or the result of `fit_margins`.
        period: One period or several: in rows, or with `per='year'` in years.
        per: The unit of `period`: 'row', the default, or 'year'.
        rows_per_year: As in `exceedance_probability`, and so are `sites`, `at` and `seed`.
        level: The coverage of the intervals.
        method: 'calibrated', or 'profile' to take the intervals from the profile likelihood, with
            any thresholds held. 'profile' is only for the result of `fit_margins`.

    Returns:
        A row for each `variable` and `period`, in `period_unit`, with its `level` on the data's
        scale and the interval's `lower` and `upper` ends. A column `warning` marks any levels that
        rest on a fault in the data or on a margin that misfits, or that the record belies.

    Raises:
        InputError: If the margins are ranks, and a period is longer than the record.

    >>> import factorjax as fj
    >>> gusts = fj.datasets.simulated()
    >>> fit = fj.fit_maxima(gusts.data, "brown-resnick", gusts.sites)
    >>> list(fj.return_level(fit, [10, 100], per="year"))
    ['variable', 'period', 'level', 'lower', 'upper', 'period_unit']
    """
    check_choice("method", method, ("calibrated", "profile"))
    setting = setting_of(result, sites, at)
    time = setting.time_unit(per, rows_per_year)
    asked = time.periods(period), tail_of(level), check_seed(seed)
    return level_table(setting, time, *asked, profile=method == "profile")
