"""Probabilities of joint extremes and return levels, on the data's own scale, with intervals."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from factorjax._precision import in_float64
from factorjax.data import warn
from factorjax.data.variables import position
from factorjax.errors import InputError
from factorjax.fitting.result import Fit
from factorjax.posterior.result import Posterior
from factorjax.problem.options import fraction, whole
from factorjax.risk import caveats
from factorjax.risk.events import Event
from factorjax.risk.scenarios import Scenario, Setting, setting_of
from factorjax.tables import Table

_DRAWS = 400


class _Interval(NamedTuple):
    value: float
    lower: float
    upper: float


class Estimate(_Interval):
    """A tuple of a value and its interval. From a posterior, the value is the posterior median.

    Attributes:
        notes: Sentences that the figure must be read with. Each was also raised as a warning.
    """

    notes: tuple[str, ...] = ()

    def _noting(self, notes: Sequence[str]) -> "Estimate":
        self.notes = tuple(notes)
        return self

    def reciprocal(self) -> "Estimate":
        """Turns a probability into a return period, and back."""
        ends = (1 / p if p else np.inf for p in (self.value, self.upper, self.lower))
        return Estimate(*ends)._noting(self.notes)


def _levels(setting: Setting, given: Any) -> Float[np.ndarray, " d"]:
    """Towards the upper tail, and NaN for the variables that have none."""
    levels = np.full(len(setting.names), np.nan)
    if hasattr(given, "to_dict"):
        given = given.to_dict()
    try:
        if isinstance(given, Mapping):
            for variable, value in given.items():
                levels[position(setting.names, variable)] = value
        elif given is not None:
            levels[:] = given
    except InputError:
        raise
    except (TypeError, ValueError):
        levels[:] = np.inf
    expected = 0 if given is None else len(given) if isinstance(given, Mapping) else len(levels)
    if np.isfinite(levels).sum() != expected:
        raise InputError(
            f"Levels must be finite: one number, one for each of the {len(levels)} "
            "variables, or a dict by name."
        )
    return setting.sign * levels


def _check_thresholds(setting: Setting, levels: np.ndarray) -> None:
    if (rule := setting.fit._problem.rule) is None:
        return
    threshold = (
        rule.value
        if setting.names == setting.fit.data.names
        else np.full(len(levels), rule.value.max())
    )
    for j in np.flatnonzero(levels < threshold)[:1]:
        raise InputError(
            f"The level {setting.sign * levels[j]:g} for {setting.names[j]!r} is less extreme than "
            f"its threshold, {setting.sign * threshold[j]:g}, where the model begins."
        )


@in_float64
def exceedance_probability(
    result: Fit | Posterior,
    levels: Any,
    at_least: int | str = "all",
    *,
    given: Mapping[Any, float] | None = None,
    level: float = 0.95,
    sites: Any = None,
    at: Mapping[str, float] | None = None,
    seed: int = 0,
) -> Estimate:
    """The probability that variables pass their levels in one row: a block, or an observation.

    Args:
        levels: On the data's scale: a dict by name, one level for every variable, or a vector.
            For a fit to lower tails, passing means falling below.
        at_least: How many of them must pass: 'all', 'any' or a number.
        given: Levels by name that are known to have been passed.
        level: The coverage of the interval, which carries the uncertainty of the margins too.
        sites: New sites for a spatial fit.
        at: Row covariates, such as `{"year": 2030}`, for margins that depend on them.

    >>> import factorjax as fj, jax
    >>> z = fj.HuslerReiss(0.8).sample_maxima(jax.random.key(0), 500)
    >>> fit = fj.fit_maxima(z, "husler-reiss", margins="frechet")
    >>> round(fj.exceedance_probability(fit, 100).value, 3)
    0.007
    """
    setting = setting_of(result, sites, at)
    wanted, known = _levels(setting, levels), _levels(setting, given)
    if isinstance(levels, Mapping) and (both := ~np.isnan(wanted + known)).any():
        raise InputError(f"{setting.names[int(np.argmax(both))]!r} is in both levels and given.")
    levels = np.where(np.isnan(known), wanted, known)
    _check_thresholds(setting, levels)
    chosen = np.flatnonzero(~np.isnan(levels))
    required = ~np.isnan(known[chosen])
    count = int((~required).sum())
    k = {"all": count, "any": 1}.get(at_least, at_least) if isinstance(at_least, str) else at_least
    if not count or whole("at_least, unless it is 'all' or 'any',", k) > count:
        raise InputError(f"at_least is {at_least!r}, but {count} variables have a level.")

    event = Event(setting, np.where(np.isnan(levels), np.inf, levels), required, int(k), seed)
    value, error = event.probability()
    if np.isnan(value):
        raise InputError("The given levels lie beyond the upper end of the fitted margins.")
    ends = event.interval(value, (1 - fraction("level", level)) / 2)
    notes = caveats.of_probability(setting, chosen, error)
    for note in notes:
        warn(note)
    return Estimate(*map(float, ends))._noting(notes)


def return_period(
    result: Fit | Posterior, levels: Any, at_least: int | str = "all", **options: Any
) -> Estimate:
    """The mean number of rows between joint extremes: 1 over `exceedance_probability`."""
    return exceedance_probability(result, levels, at_least, **options).reciprocal()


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
    rates = np.log(-np.log1p(-1 / periods) if setting.fit.kind == "maxima" else 1 / periods)

    def levels(scenario: Scenario) -> np.ndarray:
        own = rates - np.log(setting.share(scenario))
        return np.array([scenario.level(np.full(len(setting.names), rate)) for rate in own])

    value = levels(setting.estimate)
    for k, j in np.argwhere(np.isnan(value))[:1]:
        raise InputError(
            f"A period of {periods[k]:g} is longer than the record of {setting.names[j]!r}, and "
            "ranks cannot extrapolate. Fit with margins 'gev' or 'gpd'."
        )
    tail = (1 - fraction("level", level)) / 2
    ends = (
        np.full((2, *value.shape), np.nan) if setting.posterior else setting.level_ends(value, tail)
    )
    if np.isnan(ends).any():
        scenarios = setting.draws(10 * _DRAWS if setting.fit.margins.params else _DRAWS, seed)
        # By ranks, a draw past the largest value leaves the upper end unknown.
        draws = np.nan_to_num([levels(scenario) for scenario in scenarios], nan=np.inf)
        found = np.quantile(draws, [tail, 1 - tail, 0.5], axis=0, method="closest_observation")
        ends, value = (
            np.where(np.isnan(ends), found[:2], ends),
            found[2] if setting.posterior else value,
        )
    if setting.fit._problem.options.decluster and (value < setting.fit._problem.rule.value).any():  # type: ignore[union-attr]
        warn("Clusters exist only above the thresholds, so the levels under them are not reliable.")
    ends = np.stack([np.minimum(ends[0], value), np.maximum(ends[1], value)])
    lower, upper = setting.sign * ends.reshape(2, -1)[:: setting.sign]
    for note in caveats.of_levels(setting, np.arange(len(setting.names))):
        warn(note)
    flags = caveats.by_variable(setting)
    return Table(
        variable=list(setting.names) * len(periods),
        period=np.repeat(periods, len(setting.names)).tolist(),
        level=(setting.sign * value).ravel().tolist(),
        lower=lower.tolist(),
        upper=upper.tolist(),
        **({"warning": flags * len(periods)} if any(flags) else {}),
    )
