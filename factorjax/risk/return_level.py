"""`return_level`: each variable's rare levels, on the data's own scale, with intervals."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from factorjax._precision import in_float64
from factorjax.checks import tail_of
from factorjax.data import warn
from factorjax.errors import InputError
from factorjax.fitting.intervals.reach import SIDES, lengths
from factorjax.fitting.result import Fit
from factorjax.posterior.result import Posterior
from factorjax.risk import caveats
from factorjax.risk.draws import DRAWS, draw_scenarios, level_intervals, scenarios_with
from factorjax.risk.intervals import normal_cdf
from factorjax.risk.setting import Scenario, Setting, setting_of
from factorjax.tables import Table

#: With more independent rows or blocks than this, the errors of the margins are close to normal.
_MOST_GROUPS = 1000


def _shares(
    setting: Setting, levels: Callable[[Scenario], np.ndarray], value: np.ndarray, tail: float
) -> Float[np.ndarray, "2 k d"]:
    """Which quantiles of normal draws of each level to take, given how few rows decide it, and how
    skewed their influence is."""
    count, step = len(setting.solution.jackknife.scores), 1e-4
    plain = np.array([tail, 1 - tail])[:, None, None] + 0 * value
    if setting.posterior or count > _MOST_GROUPS or setting.solution.margins.uses_ranks:
        return plain
    moved = [levels(scenario) for scenario in scenarios_with(setting, step * np.eye(count))]
    influence = (moved - value).reshape(count, -1) / step
    error = np.maximum(np.linalg.norm(influence, axis=0), 1e-300)
    return normal_cdf(SIDES * lengths(influence, 0 * error, tail) / error).reshape(plain.shape)


@in_float64
def return_level(
    result: Fit | Posterior,
    period: float | Sequence[float],
    *,
    level: float = 0.95,
    sites: Any = None,
    at: Mapping[str, float] | None = None,
    seed: int = 0,
) -> Table:
    """The level that each variable passes once in `period` rows, on average (Coles, 2001, §3.1).

    If a margin plainly misfits its data, a column `warning` marks the levels that rest on it.
    """
    setting, periods = setting_of(result, sites, at), np.atleast_1d(np.asarray(period, float))
    if periods.ndim > 1 or not len(periods) or not ((periods > 1) & np.isfinite(periods)).all():
        raise InputError(f"A return period must be a number of rows above 1, not {period!r}.")
    rates = setting.extremes.log_rate_of_period(periods)

    def levels(scenario: Scenario) -> np.ndarray:
        own = rates - np.log(setting.share(scenario))
        return np.array([scenario.level(np.full(len(setting.names), rate)) for rate in own])

    value = levels(setting.estimate)
    if np.isnan(value).any():
        k, j = np.argwhere(np.isnan(value))[0]
        raise InputError(
            f"A period of {periods[k]:g} is longer than the record of {setting.names[j]!r}, and "
            "ranks cannot extrapolate. Fit with margins 'gev' or 'gpd'."
        )
    tail = tail_of(level)
    ends = (
        np.full((2, *value.shape), np.nan)
        if setting.posterior
        else level_intervals(setting, value, tail)
    )
    if np.isnan(ends).any():
        scenarios = draw_scenarios(
            setting, 10 * DRAWS if setting.solution.margins.params else DRAWS, seed
        )
        # By ranks, a draw past the largest value leaves the upper end unknown.
        draws = np.nan_to_num([levels(scenario) for scenario in scenarios], nan=np.inf)
        shares = np.concatenate([_shares(setting, levels, value, tail), 0 * value[None] + 0.5])
        places = np.clip(np.rint(shares * len(draws)).astype(int) - 1, 0, len(draws) - 1)
        found = np.take_along_axis(np.sort(draws, 0), places, 0)
        ends, value = (
            np.where(np.isnan(ends), found[:2], ends),
            found[2] if setting.posterior else value,
        )
    if setting.solution.options.decluster and (value < setting.extremes.least_levels()).any():
        warn("Clusters exist only above the thresholds, so the levels under them are not reliable.")
    ends = np.stack([np.minimum(ends[0], value), np.maximum(ends[1], value)])
    lower, upper = setting.extremes.sign * ends.reshape(2, -1)[:: setting.extremes.sign]
    for note in caveats.of_levels(setting, np.arange(len(setting.names))):
        warn(note)
    flags = caveats.by_variable(setting)
    return Table(
        variable=list(setting.names) * len(periods),
        period=np.repeat(periods, len(setting.names)).tolist(),
        level=(setting.extremes.sign * value).ravel().tolist(),
        lower=lower.tolist(),
        upper=upper.tolist(),
        **({"warning": flags * len(periods)} if any(flags) else {}),
    )
