"""`regional_risk`: how many sites, or how much of an area, pass their return levels at once."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool

from factorjax._precision import in_float64
from factorjax._types import Seed
from factorjax.checks import check_seed, tail_of
from factorjax.data import warn
from factorjax.data.variables import position
from factorjax.engine.devices import on_the_host
from factorjax.errors import InputError
from factorjax.fitting.result import Fit
from factorjax.posterior.result import Posterior, fit_in
from factorjax.progress import clocked
from factorjax.risk.climate import At, is_cyclic
from factorjax.risk.grids import map_grid
from factorjax.risk.regional.study import Study
from factorjax.risk.regional.tables import by_site, chance_columns, ends_of, warn_of_caveats
from factorjax.risk.rivals import takes_shortlist
from factorjax.risk.setting import setting_of
from factorjax.tables import Table

_SHARES = np.r_[0.01, 0.02, 0.05, 1:11] / np.r_[1, 1, 1, [10] * 10]
#: Chances under this share of one site's own are computed less closely.
_MINOR = 0.05


def _counted(names: tuple[str, ...], among: Sequence[Any] | None) -> Bool[np.ndarray, " d"]:
    if among is None:
        return np.ones(len(names), bool)
    if isinstance(among, str) or not len(among):
        raise InputError(f"among must be a list of sites, not {among!r}.")
    return np.isin(np.arange(len(names)), [position(names, site) for site in among])


@takes_shortlist
@in_float64
@on_the_host()
@clocked("Computing the regional risk")
def regional_risk(
    result: Fit | Posterior,
    period: float,
    *,
    among: Sequence[Any] | None = None,
    areas: Any = None,
    per: str | None = None,
    rows_per_year: float | None = None,
    level: float = 0.95,
    sites: Any = None,
    grid: Any = None,
    at: At = None,
    seed: Seed = 0,
) -> Table:
    """Return the chance that at least k sites pass their return levels at once, for each k.

    The sites must pass in the same block or row. The chance rests on the dependence alone, so it
    reaches new sites under any margins. It is found by importance sampling, for up to 1,000 sites.

    Args:
        result: A fit, a posterior or a shortlist.
        period: The return period of each site's level: in rows, or with `per='year'` in years.
        among: The sites to count, by name; by default all.
        areas: The area that each site stands for: numbers, a dict by name, or the name of a column
            of the sites. The table then has shares of the whole area in place of counts.
        per: As in `exceedance_probability`, and so are `rows_per_year`, `sites` and `at`.
        level: The coverage of the intervals.
        grid: In place of `sites` and `areas`, the cells of a grid, as in `return_level_map`.
        seed: For the random numbers.

    Returns:
        Columns `at_least` or `share`; its `probability`, with `lower` and `upper`, `per` row or
        year; and its `return_period`, in `period_unit`. A figure too rare to compute is NaN.

    >>> import factorjax as fj
    >>> gusts = fj.datasets.simulated()
    >>> fit = fj.fit_maxima(gusts.data, "brown-resnick", gusts.sites)
    >>> table = fj.regional_risk(fit, 20)
    >>> table["at_least"]
    [1, 2, 3, 4, 5, 6]
    >>> table["probability"][0] > 1 / 20 > table["probability"][-1]
    True
    """
    if grid is not None:
        if sites is not None:
            raise InputError("Give either sites or a grid.")
        cells = map_grid(fit_in(result), grid)
        sites, areas = cells.sites, cells.areas if areas is None else areas
    setting, tail = (
        setting_of(result, sites, at, standard=True).require_dependence(),
        tail_of(level),
    )
    time = setting.time_unit(per, rows_per_year)
    if len(periods := time.periods(period)) > 1:
        raise InputError("A regional risk takes one period at a time.")
    extremes, rarity = setting.extremes, 1 / (periods[0] * time.rows)
    log_rate = extremes.log_rate_of_period(periods * time.rows)[0]
    if log_rate - np.log(setting.share(setting.estimate)) > extremes.least_log_rate():
        raise InputError(
            f"The level of {period:g} {time.plural} lies under a threshold, where the model begins."
        )
    counted = _counted(setting.names, among)
    if areas is None:
        weights = 1.0 * counted
        head = {"at_least": (least := np.arange(1, counted.sum() + 1)).tolist()}
    else:
        if not (own := by_site("areas", areas, setting) * counted).any():
            raise InputError("areas is 0 at every site that is counted.")
        weights, head = own / own.sum(), {"share": (least := _SHARES).tolist()}

    def passing(scenario: Any, log_rates: np.ndarray) -> np.ndarray:
        # Rounding must not keep the whole area from being the whole.
        return (log_rates < log_rate - np.log(setting.share(scenario))) @ weights + 1e-9

    study = Study(setting, passing, rarity, check_seed(seed))
    found = study.precise(
        lambda sample: least[: max(np.sum(sample.chances(least) > _MINOR * rarity), 1)]
    )
    value, errors = found.chances(least), found.errors(least)
    # By Markov's inequality, no law can give more.
    most = rarity * weights.sum() / least
    factors = study.dependence_factors(least, tail)
    # A middling count hardly changes with the dependence, so the numerical error matters there.
    noise = np.random.default_rng([study.seed, 2]).standard_normal((len(factors), 1))
    draws = np.minimum(value * factors * np.exp(noise * np.minimum(errors, 1)), most)
    warn_of_caveats(setting, time, errors)
    if any(map(is_cyclic, setting.fitted_margins.covariates())):
        warn(
            "Each site's level is taken to be as rare in every season. Fixed levels are passed "
            "together less often if the sites' seasons differ: see exceedance_probability."
        )
    return Table(head | chance_columns(ends_of(setting, value, draws, tail), errors, time))
