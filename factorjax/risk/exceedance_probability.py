"""`exceedance_probability` and `return_period`: the risk of joint extremes, with its interval."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
from jaxtyping import Float

from factorjax._precision import in_float64
from factorjax._types import Seed
from factorjax.checks import check_integer, check_seed, tail_of
from factorjax.data import warn
from factorjax.data.variables import position
from factorjax.engine.devices import on_the_host
from factorjax.errors import InputError
from factorjax.margins.signs import sign_at
from factorjax.progress import clocked
from factorjax.risk import caveats
from factorjax.risk.bounded_event import BoundedEvent
from factorjax.risk.chances import require_chances
from factorjax.risk.climate import At, by_name
from factorjax.risk.design_life import chance_along, steps_of
from factorjax.risk.estimate import Estimate, estimate_of
from factorjax.risk.events import Event
from factorjax.risk.new_sites import require_joint_law
from factorjax.risk.rivals import takes_shortlist
from factorjax.risk.setting import Result, Setting, problem_in, setting_of
from factorjax.risk.time_unit import TimeUnit, years_if_known

if TYPE_CHECKING:
    from factorjax.uncertainty.shortlist import Shortlist


def levels_of(setting: Setting, given: Any) -> Float[np.ndarray, " d"]:
    """Return each variable's level, with its extreme tail upwards, or NaN if it has none."""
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
    return setting.extremes.sign * levels


def _check_thresholds(setting: Setting, levels: np.ndarray) -> None:
    threshold = setting.least_levels
    if (levels < threshold).any():
        sign = sign_at(setting.extremes.sign, j := np.argmax(levels < threshold))
        raise InputError(
            f"The level {sign * levels[j]:g} for {setting.names[j]!r} is less extreme than "
            f"its threshold, {sign * threshold[j]:g}, where the model begins. Ask for a more "
            "extreme level, or fit with a less extreme threshold."
        )


def _limits(setting: Setting, below: Any, above: Any) -> tuple[np.ndarray, np.ndarray]:
    """Split `below` and `above` into levels that must be passed and bounds that must not."""
    if not all(own is None or hasattr(own, "items") for own in (below, above)):
        raise InputError("below and above each take a dict of values by name.")
    under, over = levels_of(setting, below), levels_of(setting, above)
    upward = setting.extremes.sign * np.ones(len(under)) > 0
    bounds = np.where(upward, under, over)
    if not setting.extremes.by_copula and (body := bounds < setting.least_levels).any():
        raise InputError(
            f"The bound for {setting.names[body.argmax()]!r} lies short of its threshold, and the "
            f"{setting.options.likelihood!r} likelihood says nothing of such values. A fit by "
            "'pairwise-copula', or one to maxima, can answer."
        )
    return np.where(upward, over, under), bounds


def event_of(
    setting: Setting,
    levels: Any,
    at_least: int | str,
    given: Any,
    seed: int,
    below: Any = None,
    above: Any = None,
) -> Event:
    """Return the event that the arguments of `exceedance_probability` describe."""
    wanted, known = levels_of(setting, levels), levels_of(setting, given)
    if isinstance(levels, Mapping) and (both := ~np.isnan(wanted + known)).any():
        raise InputError(f"{setting.names[int(np.argmax(both))]!r} is in both levels and given.")
    further, bounds = _limits(setting, below, above)
    if (both := ~np.isnan(known + np.fmax(further, bounds))).any():
        raise InputError(f"{setting.names[both.argmax()]!r} is given, so it takes no other limit.")
    if at_least != "all" and (extreme := ~np.isnan(further)).any():
        raise InputError(
            f"The limit for {setting.names[extreme.argmax()]!r} lies towards its extremes, and is "
            "one of the levels. Beside at_least, give it among those."
        )
    if not isinstance(levels, Mapping):
        # One level for all the variables is for those that have no other limit.
        wanted = np.where(np.isnan(np.fmax(further, bounds)), wanted, np.nan)
    levels = np.where(np.isnan(known), np.fmax(wanted, further), known)
    _check_thresholds(setting, levels)
    chosen, bounded = np.flatnonzero(~np.isnan(np.fmax(levels, bounds))), not np.isnan(bounds).all()
    required = ~np.isnan(known[chosen])
    count = int(np.sum(~np.isnan(levels) & np.isnan(known)))
    k = {"all": count, "any": 1}.get(at_least, at_least) if isinstance(at_least, str) else at_least
    if (
        not (count or bounded)
        or check_integer("at_least, unless it is 'all' or 'any',", k, min(count, 1)) > count
    ):
        raise InputError(f"at_least is {at_least!r}, but {count} variables have a level.")

    if len(chosen) > 1:
        setting.require_dependence()
    if len(chosen) > len(setting.data.names):
        require_joint_law(setting.estimate.family, setting.estimate.present)
    require_chances(setting.options.law_type, len(chosen))
    event = setting, np.nan_to_num(levels, nan=np.inf), required, int(k), seed
    return BoundedEvent(*event, np.nan_to_num(bounds, nan=np.inf)) if bounded else Event(*event)


class JointRisk(NamedTuple):
    """The chance of a joint event in one row, with its interval."""

    of_row: tuple[float, float, float]
    #: None for a conditional probability, which time does not enter.
    time: TimeUnit | None
    notes: list[str]
    #: The relative numerical error, and the logarithm of the unit of `of_row`.
    error: float
    offset: float

    def probability(self) -> Estimate:
        ends, unit = self.of_row, ""
        if self.time is not None:
            ends, unit = self.time.chance(ends), f"per {self.time.name}"
        return estimate_of(ends, unit, self.notes, self.error, self.offset)

    def period(self) -> Estimate:
        if self.time is None:
            return self.probability().reciprocal()
        value, upper, lower = self.time.period(self.of_row)
        return estimate_of(
            [value, lower, upper], self.time.plural, self.notes, self.error, -self.offset
        )


@in_float64
@on_the_host()
@clocked("Computing the risk")
def joint_risk(
    result: Result,
    levels: Any = None,
    at_least: int | str = "all",
    *,
    given: Mapping[Any, float] | None = None,
    below: Mapping[Any, float] | None = None,
    above: Mapping[Any, float] | None = None,
    per: str | None = None,
    rows_per_year: float | None = None,
    level: float | None = 0.95,
    sites: Any = None,
    at: At = None,
    seed: Seed = 0,
) -> JointRisk:
    """Compute a risk once, for both its probability and its period, and warn of its notes."""
    setting = setting_of(result, sites, at)
    event = event_of(setting, levels, at_least, given, check_seed(seed), below, above)
    time = None if event.required.any() else setting.time_unit(per, rows_per_year)
    value, error = event.probability()
    if np.isnan(value):
        raise InputError("The given levels lie beyond the upper end of the fitted margins.")
    if level is not None:
        ends = event.interval(value, tail_of(level))
    else:
        # A posterior's value is the median of its draws.
        ends = event.interval(value, 0.5)[0] if setting.posterior else value, np.nan, np.nan
    notes = [*caveats.of_event(event, error), *(time.notes if time else ())]
    for note in notes:
        warn(note)
    return JointRisk(ends, time, notes, error, event.offset)


@in_float64
@on_the_host()
@clocked("Computing the risk")
def _along(
    result: Result, event: tuple, sites: Any, at: At, path: Any, time: tuple, level: float | None
) -> Estimate:
    problem, tail = problem_in(result), None if level is None else tail_of(level)
    steps = steps_of(path, {*filter(problem.options.reads, problem.obs.covariates)})
    others = {k: v for k, v in by_name(problem, at).items() if k not in steps[0]}
    found = chance_along(
        lambda step: event_of(setting_of(result, sites, others | step), *event),
        steps,
        years_if_known(problem, *time),
        tail,
    )
    for note in found.notes:
        warn(note)
    return found


@takes_shortlist
def exceedance_probability(
    result: "Result | Shortlist",
    levels: Any = None,
    at_least: int | str = "all",
    *,
    given: Mapping[Any, float] | None = None,
    below: Mapping[Any, float] | None = None,
    above: Mapping[Any, float] | None = None,
    per: str | None = None,
    rows_per_year: float | None = None,
    level: float | None = 0.95,
    sites: Any = None,
    at: At = None,
    along: Any = None,
    seed: Seed = 0,
) -> Estimate:
    """Return the probability that variables pass their levels in the same block or observation.

    Args:
        result: A fit or a posterior; or for one variable, the result of `fit_margins`. Or a
            shortlist, for the value of the fit that was kept, and an interval that covers those of
            all the models that fit as well.
        levels: On the data's scale: a dict by name, one level for every variable, or a vector. For
            a fit to minima or lower tails, passing means falling below.
        at_least: How many of the variables must pass: 'all', 'any' or a number.
        given: Levels by name that are known to have been passed. The result then has no unit.
        below: Values by name that variables must stay at or under, in the same row. A variable may
            have a level too, and then lies between the two.
        above: Likewise, values that they must stay over, as one with a lower tail may.
        per: 'row', the default; or 'year', for the chance that it happens at least once in a year
            of independent rows.
        rows_per_year: The rows in a year, if the dates do not tell. It implies `per='year'`.
        level: The coverage of the interval, which carries the uncertainty of the margins too. None
            skips it, which is much quicker, and leaves NaN for its ends.
        sites: New sites for a spatial fit.
        at: Row covariates, such as `{"year": 2030}`, for a fit that follows them. 'record', for one
            of them or in place of the dict, averages over the values in the data. The seasons are
            averaged over unless a day or a month is given.
        along: A path of covariates: a table with a row for each year, or if the dates do not tell
            for each row. The result is then the chance of the event at some time along it.
        seed: For the draws behind the interval.

    Returns:
        The probability and its interval, as an `Estimate` whose `unit` is the span of time.

    Raises:
        InputError: If a level is less extreme than its threshold, where the model begins.

    >>> import factorjax as fj
    >>> gusts = fj.datasets.simulated()
    >>> fit = fj.fit_maxima(gusts.data, "brown-resnick", gusts.sites)
    >>> both = fj.exceedance_probability(fit, {"a": 35, "b": 35})
    >>> either = fj.exceedance_probability(fit, {"a": 35, "b": 35}, "any")
    >>> both.value < either.value, both.unit
    (True, 'per row')
    """
    if along is None:
        return joint_risk(**{k: v for k, v in locals().items() if k != "along"}).probability()
    if given is not None:
        raise InputError("A conditional probability is for one row, so it takes no path.")
    return _along(
        cast(Result, result),
        (levels, at_least, None, check_seed(seed), below, above),
        sites,
        at,
        along,
        (per, rows_per_year),
        level,
    )


@takes_shortlist
def return_period(
    result: "Result | Shortlist", levels: Any = None, at_least: int | str = "all", **options: Any
) -> Estimate:
    """Return the mean wait between rows in which variables pass their levels together.

    Args:
        result: As in `exceedance_probability`, and so are `levels` and `at_least`.
        options: The keywords of `exceedance_probability`, except `along`.

    Returns:
        The period and its interval: in rows, or with `per='year'` in years. With `given`, it is 1
        over the conditional probability, and has no unit.

    >>> import factorjax as fj
    >>> gusts = fj.datasets.simulated()
    >>> fit = fj.fit_maxima(gusts.data, "brown-resnick", gusts.sites)
    >>> fj.return_period(fit, {"a": 35, "b": 35}, per="year").unit
    'years'
    """
    if "along" in options:
        raise InputError("A path has no one return period: see exceedance_probability.")
    return joint_risk(cast(Result, result), levels, at_least, **options).period()
