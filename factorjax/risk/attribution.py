"""`probability_ratio` and `level_change`: how a risk differs between two climates."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from factorjax._precision import in_float64
from factorjax._types import Seed
from factorjax.checks import check_seed, tail_of
from factorjax.data import warn
from factorjax.engine.devices import on_the_host
from factorjax.errors import InputError
from factorjax.fitting.intervals.reach import reach
from factorjax.progress import clocked
from factorjax.risk import caveats
from factorjax.risk.climate import At
from factorjax.risk.climates_together import influence_in, leverage, shared_weights, within_record
from factorjax.risk.draws import DRAWS
from factorjax.risk.estimate import Estimate, estimate_of
from factorjax.risk.events import Event
from factorjax.risk.exceedance_probability import event_of
from factorjax.risk.intervals import corrected_shares
from factorjax.risk.rivals import takes_shortlist
from factorjax.risk.scenario import Scenario, levels_under
from factorjax.risk.setting import Result, Setting, setting_of
from factorjax.tables import Table


def _settings(result: Result, sites: Any, *climates: At) -> list[Setting]:
    if not all(isinstance(own, Mapping | str) and own for own in climates):
        raise InputError("at and reference must each give covariates, as in {'gmst': 1.2}.")
    return [setting_of(result, sites, own) for own in climates]


def _ratios(
    events: Sequence[Event], values: Sequence[float], tail: float, seed: int
) -> Float[np.ndarray, " draws"]:
    """Return draws of the ratio. In each, both climates share one draw of the fit's error."""
    first = events[0].setting
    draws = first.error.scenarios(first.estimate, shared_weights(events, [1, -1], tail, seed))
    now, then = (own.under(draws, value, tail) for own, value in zip(events, values, strict=True))
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = now / then
    # Where neither climate can reach the levels, the ratio is its limit as the nearer one does.
    far, chosen = np.full(len(events[0].levels), -30.0), events[0].chosen
    for k in np.flatnonzero(np.isnan(ratios)):
        both = (own.setting.estimate.erring_as(draws[k]) for own in events)
        ends = [own.margins.level(far)[chosen].sum() for own in both]
        ratios[k] = np.inf if ends[0] > ends[1] else float(ends[0] == ends[1])
    return ratios


@takes_shortlist
@in_float64
@on_the_host()
@clocked("Computing the probability ratio")
def probability_ratio(
    result: Result,
    levels: Any,
    at_least: int | str = "all",
    *,
    at: At,
    reference: At,
    below: Mapping[Any, float] | None = None,
    above: Mapping[Any, float] | None = None,
    level: float | None = 0.95,
    sites: Any = None,
    seed: Seed = 0,
) -> Estimate:
    """Return how many times likelier an event is in one climate than in another.

    Args:
        result: A fit or a posterior whose margins or dependence change with covariates, or a
            shortlist of such fits.
        levels: As in `exceedance_probability`. One variable's level gives that site's ratio.
        at_least: How many of the variables must pass: 'all', 'any' or a number.
        at: The covariates of the climate in question, such as `{"gmst": 1.2}`.
        reference: The covariates of the climate that it is compared with.
        below: As in `exceedance_probability`, and so is `above`.
        level: The coverage of the interval, or None to skip it. Both climates get the same draws of
            the fit's error.
        sites: New sites for a spatial fit.
        seed: For the draws behind the interval.

    Returns:
        The ratio of the chances in one row, with its interval. It is infinite if the reference
        climate cannot reach the levels, and the lower end then still holds.

    >>> import factorjax as fj
    >>> gusts = fj.datasets.simulated(trend=0.08)
    >>> margins = fj.GEV.shifting("year")
    >>> fit = fj.fit_maxima(gusts.data, "brown-resnick", gusts.sites, margins=margins)
    >>> fj.probability_ratio(fit, {"a": 32}, at={"year": 2020}, reference={"year": 1970}).value > 1
    True
    """
    seed, settings = check_seed(seed), _settings(result, sites, at, reference)
    events = [event_of(setting, levels, at_least, None, seed, below, above) for setting in settings]
    values, errors = zip(*(event.probability() for event in events), strict=True)
    value = values[0] / values[1] if values[1] else np.inf if values[0] else np.nan
    ends = [np.nan, np.nan]
    if level is not None or settings[0].posterior:
        ratios = _ratios(events, values, tail := tail_of(0.5 if level is None else level), seed)
        value = np.quantile(ratios, 0.5, method="nearest") if settings[0].posterior else value
        if level is not None:
            under = (
                0.5
                if settings[0].posterior
                else np.mean(ratios < value) + np.mean(ratios == value) / 2
            )
            shares = corrected_shares(under if np.isfinite(value) else 0.5, tail)
            lower, upper = np.quantile(ratios, shares, method="nearest")
            if np.isinf(lower):
                # The ratio grows towards the end of a margin, so that of lower levels bounds it.
                nearer = [dataclasses.replace(own, levels=within_record(events)) for own in events]
                ratios = _ratios(nearer, [own.probability()[0] for own in nearer], tail, seed)
                shift = sum(
                    sign * (one.offset - own.offset)
                    for sign, one, own in zip((1, -1), nearer, events, strict=True)
                )
                lower = np.quantile(ratios, tail, method="nearest") * np.exp(shift)
            ends = [np.fmin(lower, value), np.fmax(upper, value)]
    notes = [note for own in map(caveats.of_event, events, errors) for note in own]
    if not all(values):
        which = "either" if not any(values) else "the reference" if values[0] else "this"
        notes.append(
            f"The fitted margins end under these levels in {which} climate. That end is uncertain, "
            "so go by the interval, and not by the ratio itself."
        )
    for note in (notes := [*dict.fromkeys(notes)]):
        warn(note)
    return estimate_of(
        [value, *ends], "", notes, np.hypot(*errors), events[0].offset - events[1].offset
    )


@takes_shortlist
@in_float64
@on_the_host()
@clocked("Computing the change of levels")
def level_change(
    result: Result,
    period: float | Sequence[float],
    *,
    at: At,
    reference: At,
    relative: bool = False,
    per: str | None = None,
    rows_per_year: float | None = None,
    level: float = 0.95,
    sites: Any = None,
    seed: Seed = 0,
) -> Table:
    """Return how much each variable's return level differs between two climates.

    Args:
        result: A fit or a posterior whose margins change with covariates, or a shortlist of such
            fits.
        period: One return period or several, as in `return_level`.
        at: The covariates of the climate in question, such as `{"gmst": 1.2}`.
        reference: The covariates of the climate that it is compared with.
        relative: Whether to give the change as a share of the reference level, as for rain.
        per: As in `return_level`, and so are `rows_per_year`, `level`, `sites` and `seed`.

    Returns:
        A row for each `variable` and `period`, in `period_unit`. `level` and `reference_level` are
        on the data's scale, and `change` is the first less the second, or with `relative` their
        ratio less 1. `lower` and `upper` are the ends of its interval.

    >>> import factorjax as fj
    >>> gusts = fj.datasets.simulated(trend=0.08)
    >>> margins = fj.GEV.shifting("year")
    >>> fit = fj.fit_maxima(gusts.data, "brown-resnick", gusts.sites, margins=margins)
    >>> table = fj.level_change(fit, 20, at={"year": 2020}, reference={"year": 1970})
    >>> min(table["change"]) > 0
    True
    """
    settings, tail = _settings(result, sites, at, reference), tail_of(level)
    if settings[0].fitted_margins.without_row_effects() is None:
        raise InputError("The margins of this fit are the same in both climates.")
    time, sign = settings[0].time_unit(per, rows_per_year), settings[0].extremes.sign
    periods = time.periods(period)
    levels = [setting.levels_of_periods(periods * time.rows) for setting in settings]
    now, then = (sign * own(one.estimate) for own, one in zip(levels, settings, strict=True))
    if relative and (then <= 0).any():
        raise InputError("A relative change needs reference levels above 0.")

    def between(after: np.ndarray, before: np.ndarray) -> np.ndarray:
        return after / before - 1 if relative else sign * (after - before)

    def change(after: Scenario, before: Scenario) -> np.ndarray:
        return between(levels[0](after), levels[1](before))

    value = change(*(setting.estimate for setting in settings))
    if (influence := influence_in(settings, change)) is not None:
        steps = reach(leverage(settings[0]) * influence, np.zeros(value.size), tail)
        lower, upper = value + steps.reshape(2, *value.shape)
    else:
        scenarios = (own.draws(5 * DRAWS, check_seed(seed)) for own in settings)
        draws = between(*map(levels_under, scenarios, levels))
        lower, median, upper = np.quantile(draws, [tail, 0.5, 1 - tail], axis=0)
        value = median if settings[0].error.samples_margins else value
    doubts = caveats.of_levels(settings[0], sign * now) + caveats.of_levels(
        settings[1], sign * then
    )
    for note in dict.fromkeys([*(doubt.note for doubt in doubts), *time.notes]):
        warn(note)
    figures = {
        "level": now,
        "reference_level": then,
        "change": value,
        "lower": lower,
        "upper": upper,
    }
    return Table(
        variable=list(settings[0].names) * len(periods),
        period=np.repeat(periods, now.shape[1]).tolist(),
        **{k: v.ravel().tolist() for k, v in figures.items()},
        period_unit=[time.plural] * now.size,
    )
