"""`fill_gaps`: a record with its missing values drawn, given the rest of their rows."""

import dataclasses

import numpy as np

from factorjax._precision import in_float64
from factorjax._types import Seed
from factorjax.checks import check_seed
from factorjax.data import Observations, warn
from factorjax.data.timeline import timeline_of
from factorjax.engine.devices import on_the_host
from factorjax.errors import InputError
from factorjax.fitting.result import Fit
from factorjax.posterior.result import Posterior, fit_standing_for
from factorjax.progress import clocked
from factorjax.risk import caveats
from factorjax.risk.conditional.of_fit import conditions, log_rates_of
from factorjax.risk.conditional.of_law import conditioned
from factorjax.risk.conditional.recorded import partial_records
from factorjax.risk.setting import setting_of_rows


@in_float64
@on_the_host()
@clocked("Filling the gaps")
def fill_gaps(fit: Fit | Posterior, *, seed: Seed = 0) -> Observations:
    """Return the fit's data, with each missing value drawn given the others in its row.

    These are draws and not best guesses, so the filled record keeps its variability. Several seeds
    show how much the gaps matter. The method is that of Dombry, Éyi-Minko and Ribatet (2013).

    For exceedances, a draw under its threshold means only that the value was under it. A maximum
    that `block_maxima` left out for its gaps is raised, if need be, to the largest value that its
    block did record.

    Args:
        fit: A fit, or a posterior, which stands for its fit's estimates.
        seed: For the random numbers.

    Returns:
        The data, whose `filled` is True for each value that was drawn. A row with no value at all
        stays empty. After a Pareto likelihood, a row with no exceedance keeps its gaps.

    Raises:
        InputError: If the fit was declustered, or its dependence varies with covariates.

    >>> import factorjax as fj
    >>> gusts = fj.datasets.simulated()
    >>> values = gusts.data.values.copy()
    >>> values[3, 1] = float("nan")
    >>> fit = fj.fit_maxima(dict(zip("abcdef", values.T)), "brown-resnick", gusts.sites)
    >>> int(fj.fill_gaps(fit).filled.sum())
    1
    """
    fit = fit_standing_for(fit)
    setting, rng = setting_of_rows(fit), np.random.default_rng(check_seed(seed))
    margins, extremes = fit.margins, setting.extremes
    margins.require_tails("To fill gaps,")
    if setting.options.decluster:
        raise InputError(
            "A declustered fit describes clusters. To fill rows, fit without decluster."
        )
    values = margins.values
    given, missing = conditions(setting, values, margins.standardised()), np.isnan(values)
    rows = missing.any(1) & ~missing.all(1)
    if given.one_event and (quiet := rows & ~given.exact.any(1)).any():
        rows &= ~quiet
        warn(
            f"{quiet.sum()} rows keep their gaps, because none of their values passes a threshold "
            "and this likelihood says nothing of such rows. 'pairwise-copula' fills them."
        )
    log_rates = np.full(values.shape, np.nan)
    if rows.any():
        in_time = (order := timeline_of(fit.data).order)[rows[order]]
        complete = conditioned(fit.law, given.take(in_time), 1, rng)
        log_rates[in_time] = log_rates_of(setting, complete(fit.law))
        for note in caveats.of_draws(setting):
            warn(note)
    least = partial_records(fit.data, extremes.sign)
    drawn = extremes.sign * np.maximum(margins.level(log_rates), least)
    gaps, before = missing & rows[:, None], fit.data.filled
    return dataclasses.replace(
        fit.data,
        values=np.where(gaps, drawn, fit.data.values),
        filled=gaps if before is None else gaps | before,
    )
