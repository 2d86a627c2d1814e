"""`regional_loss`: the distribution of a weighted sum of the sites, or of any loss."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from factorjax._precision import in_float64
from factorjax._types import Seed
from factorjax.checks import check_seed, tail_of
from factorjax.data import warn
from factorjax.engine.devices import on_the_host
from factorjax.errors import InputError
from factorjax.fitting.result import Fit
from factorjax.margins.signs import Signs
from factorjax.posterior.result import Posterior
from factorjax.progress import clocked
from factorjax.risk.climate import At
from factorjax.risk.event_years import threshold_rates
from factorjax.risk.regional.study import Study
from factorjax.risk.regional.tables import by_site, chance_columns, ends_of, warn_of_caveats
from factorjax.risk.rivals import takes_shortlist
from factorjax.risk.scenario import Scenario
from factorjax.risk.setting import Setting, setting_of
from factorjax.tables import Table

#: A loss that has this share of its chance from rows with no exceedance is outside the model.
_QUIET_SHARE = 0.05


def _statistic(
    setting: Setting, loss: Any
) -> tuple[Callable[[Scenario, np.ndarray], np.ndarray], int]:
    """Return a statistic of rows that grows with the harm, and the sign that makes it the loss.

    The sign is −1 for a sum of minima, which is the worse the lower it is.
    """
    sign, weights = (
        setting.extremes.sign,
        None if callable(loss) else by_site("loss", loss, setting),
    )
    if isinstance(sign, Signs) and weights is not None:
        raise InputError("With mixed tails, give the loss as a function whose high end is extreme.")
    margins, thresholds = setting.estimate.margins, setting.least_levels
    influence = setting.rank_errors(thresholds) if margins.uses_ranks else None
    of_rows = functools.cache(lambda count: margins.for_rows(count, 0))

    def statistic(scenario: Scenario, log_rates: np.ndarray) -> np.ndarray:
        if influence is not None and scenario.weights is not None:
            log_rates = log_rates - scenario.weights @ influence
        with np.errstate(over="ignore"):
            # Every value must be finite, even where an event misses a variable.
            own = (
                dataclasses.replace(of_rows(len(log_rates)), params=scenario.margins.params)
                if setting.averaged
                else scenario.margins
            )
            values = own.level(np.minimum(log_rates, 5))
        found = np.asarray(loss(sign * values), float) if weights is None else values @ weights
        if found.shape != (len(values),) or np.isnan(found).any():
            raise InputError(
                f"loss must take an array of {len(values)} rows × {values.shape[1]} variables, and "
                f"give a number for each row, with no NaN. It gave the shape {found.shape}."
            )
        return found

    return statistic, -1 if weights is not None and sign == -1 else 1


def _own_functional(setting: Setting) -> Any:
    """Return the loss that applies the fit's functional to values on the data's scale."""
    if (events := setting.events()) is None:
        raise InputError("Give a loss: the weights of a sum, or a function of the rows.")
    functional = events[0]
    if isinstance(functional.choice, int) or functional.choice == "sum":
        return functional.bound / functional.bound.max()
    if setting.extremes.sign != 1:
        raise InputError(
            "In the lower tail, give the loss as a function whose high end is extreme."
        )
    return jax.vmap(functional.choice) if callable(functional.choice) else functional.sizes


def _warn_if_quiet(study: Study, least: float) -> None:
    setting, (log_rates, weights) = study.setting, study.first_rows
    if setting.extremes.threshold is None:
        return
    weights = weights * (study.statistic(setting.estimate, log_rates) >= least)
    if (
        weights @ (log_rates >= threshold_rates(setting, "data")).all(1)
        > _QUIET_SHARE * weights.sum()
    ):
        warn(
            "The smallest of these losses often comes from rows in which no variable passes its "
            "threshold. The model was not fitted to those, so that figure is not reliable."
        )


def _losses(given: Any) -> Float[np.ndarray, " k"]:
    try:
        losses = np.atleast_1d(np.asarray(given, float))
    except (TypeError, ValueError):
        losses = np.zeros(0)
    if losses.ndim > 1 or not len(losses) or not np.isfinite(losses).all():
        raise InputError(f"over must be one loss or several, not {given!r}.")
    return losses


@takes_shortlist
@in_float64
@on_the_host()
@clocked("Computing the losses")
def regional_loss(
    result: Fit | Posterior,
    loss: Any = None,
    period: float | Sequence[float] | None = None,
    *,
    over: float | Sequence[float] | None = None,
    per: str | None = None,
    rows_per_year: float | None = None,
    level: float = 0.95,
    sites: Any = None,
    at: At = None,
    seed: Seed = 0,
) -> Table:
    """Return the loss that is passed once in `period`, or the chance of passing a loss.

    A loss is that of one block or row. It is found by importance sampling.

    Args:
        result: A fit, a posterior or a shortlist.
        loss: The weights of a sum of the variables: numbers, a dict by name, or the name of a
            column of the sites. For minima, a low sum is the extreme one. Or a function from an [n,
            d] NumPy array on the data's scale to n losses, of which a high one is extreme. For a
            fit by the gradient score, the default is its own functional, on the data's scale.
        period: One return period or several: in rows, or with `per='year'` in years.
        over: In place of `period`, the losses whose chances of being passed are wanted.
        per: As in `exceedance_probability`, and so are `rows_per_year`, `sites` and `at`.
        level: The coverage of the intervals.
        seed: For the random numbers.

    Returns:
        Columns `period`, `loss`, `lower`, `upper` and `period_unit`. With `over`, the columns are
        `loss`, and those of `regional_risk` from `probability` on.

    >>> import factorjax as fj
    >>> gusts = fj.datasets.simulated()
    >>> fit = fj.fit_maxima(gusts.data, "brown-resnick", gusts.sites)
    >>> list(fj.regional_loss(fit, 1 / 6, 20))  # The mean gust of one year in 20.
    ['period', 'loss', 'lower', 'upper', 'period_unit']
    """
    if (period is None) == (over is None):
        raise InputError("Give either a return period, or losses as over=.")
    setting, tail, seed = (
        setting_of(result, sites, at).require_dependence(),
        tail_of(level),
        check_seed(seed),
    )
    setting.estimate.margins.require_tails("For a loss,")
    time, (statistic, sign) = (
        setting.time_unit(per, rows_per_year),
        _statistic(setting, _own_functional(setting) if loss is None else loss),
    )
    if period is None:
        least = np.nextafter(sign * (losses := _losses(over)), np.inf)
        rarest = Study(setting, statistic, 1e-5, seed).rough(setting.estimate).chances(least).min()
        study = Study(setting, statistic, max(rarest, 1e-12), seed)
        found = study.precise(lambda _: least)
    else:
        chances = 1 / (time.rows * (periods := time.periods(period)))
        study = Study(setting, statistic, chances.min(), seed)
        found = study.precise(lambda sample: sample.levels(chances))
        least = found.levels(chances)
    errors, factors = found.errors(least), study.dependence_factors(least, tail)
    # Draws are computed roughly, from the same rows. That error is then taken out.
    rough, by_margins = study.rough(setting.estimate), study.by_margins(tail)
    _warn_if_quiet(study, least.min())
    warn_of_caveats(setting, time, errors)
    if period is None:
        value = found.chances(least)
        draws = np.array([own.chances(least) for own in by_margins]) * factors
        draws *= value / np.maximum(rough.chances(least), 1e-300)
        ends = ends_of(setting, value, draws, tail)
        return Table({"loss": losses.tolist()} | chance_columns(ends, errors, time))
    targets = chances / np.maximum(factors, 1e-6)
    draws = np.array([own.levels(target) for own, target in zip(by_margins, targets, strict=True)])
    value, *bounds = sign * ends_of(setting, least, draws + least - rough.levels(chances), tail)
    lower, upper = bounds[::sign]
    return Table(
        period=periods.tolist(),
        loss=value.tolist(),
        lower=lower.tolist(),
        upper=upper.tolist(),
        period_unit=[time.plural] * len(periods),
    )
