"""`return_level_map` and `conditional_map`: risks on a grid, as xarray datasets."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from factorjax._precision import in_float64
from factorjax._types import Seed
from factorjax.checks import check_fraction, check_integer, check_seed
from factorjax.data import Sites, require, warn
from factorjax.data.netcdf_files import NO_UNIT, checked_unit
from factorjax.engine.devices import on_the_host
from factorjax.errors import InputError
from factorjax.fitting.result import Fit
from factorjax.posterior.result import Posterior, fit_in
from factorjax.progress import clocked
from factorjax.risk import caveats
from factorjax.risk.climate import At
from factorjax.risk.conditional.of_fit import Conditioned
from factorjax.risk.conditional.recorded import time_of
from factorjax.risk.extrapolation import doubts_on_sites
from factorjax.risk.grids import map_grid
from factorjax.risk.return_level import return_level
from factorjax.risk.setting import problem_in, setting_of

if TYPE_CHECKING:
    import xarray

#: A map needs each cell's own law only, so it draws a few cells at a time.
_CELLS_AT_ONCE = 32


def _facts(fit: Fit, warnings: str) -> dict[str, str]:
    facts = {"model": fit.model.label, "tail": "upper" if fit.margins.sign == 1 else "lower"}
    return facts | ({"warnings": warnings} if warnings else {})


@in_float64
@on_the_host()
@clocked("Mapping")
def return_level_map(
    result: Fit | Posterior,
    period: float | Sequence[float],
    grid: Any = 40,
    *,
    unit: str | None = None,
    **options: Any,
) -> "xarray.Dataset":
    """Map return levels between the sites, from GEV margins that are formulas in covariates.

    It needs xarray, which the `netcdf` extra installs.

    Args:
        result: A fit or a posterior, whose sites have two coordinates.
        period: One return period or several.
        grid: How many cells lie along the longer side of a grid around the sites; or a dict of two
            axes, by the names of the sites' coordinates; or an xarray object or NetCDF file with
            those axes. Its variables are covariates, such as the altitude, and a cell where one is
            NaN or False is left out.
        unit: The data's unit, such as 'm/s', for the attribute `units`.
        options: `per`, `rows_per_year`, `level`, `at` and `seed`, as in `return_level`.

    Returns:
        A dataset of `level`, `lower` and `upper` on the data's scale, by `period` and cell. The
        period's `units` are rows or years.

    >>> import factorjax as fj
    >>> gusts = fj.datasets.simulated()
    >>> margins = fj.GEV("x_km", "1", "1")
    >>> fit = fj.fit_maxima(gusts.data, "brown-resnick", gusts.sites, margins=margins)
    >>> fj.return_level_map(fit, 50, grid=4)["level"].dims
    ('period', 'y_km', 'x_km')
    """
    require("xarray", "netcdf")
    cells, units = map_grid(fit := fit_in(result), grid), {"units": checked_unit(unit)}
    table, count = (
        return_level(result, period, sites=cells.sites, **options),
        len(cells.sites.names),
    )
    names = {"level": "return level", "lower": "lower end of the return level"}
    names["upper"] = "upper end of the return level"
    variables = {
        name: (("period",), np.reshape(table[name], (-1, count)), {"long_name": long_name} | units)
        for name, long_name in names.items()
    }
    labels = {"period": ("period", table["period"][::count], {"units": table["period_unit"][0]})}
    doubts = {label for cell in table.get("warning", ()) for label in cell.split("; ") if label}
    return cells.dataset(variables, labels, _facts(fit, "; ".join(sorted(doubts))))


@in_float64
@on_the_host()
@clocked("Mapping")
def conditional_map(
    result: Fit | Posterior,
    given: Mapping[Any, float] | str,
    grid: Any = 40,
    *,
    quantiles: Sequence[float] = (0.05, 0.5, 0.95),
    period: float | Sequence[float] | None = None,
    draws: int = 1000,
    per: str | None = None,
    rows_per_year: float | None = None,
    at: At = None,
    seed: Seed = 0,
    unit: str | None = None,
) -> "xarray.Dataset":
    """Map what happened between the sites, given their values in one block or row.

    It needs xarray, which the `netcdf` extra installs. The draws are those of `simulate`.

    Args:
        result: A fit or a posterior, whose sites have two coordinates.
        given: Observed values by name, or the label of a row of the data, as in `simulate`.
        grid: As in `return_level_map`, and so is `unit`.
        quantiles: Which quantiles of each cell's conditional law to map.
        period: Return periods, for the chance that each cell passed its level.
        draws: How many conditional draws each cell takes.
        per: As in `exceedance_probability`, and so are `rows_per_year` and `at`.
        seed: For the random numbers.

    Returns:
        A dataset by `quantile` and cell: the local `return_period` of what happened, in rows or
        years, and its `level` on the data's scale if the margins reach between the sites. With
        `period`, it also has `probability`, by `period` and cell.

    >>> import factorjax as fj
    >>> gusts = fj.datasets.simulated()
    >>> margins = fj.GEV("x_km", "1", "1")
    >>> fit = fj.fit_maxima(gusts.data, "brown-resnick", gusts.sites, margins=margins)
    >>> list(fj.conditional_map(fit, {"a": 35.0}, grid=3, draws=20))
    ['level', 'return_period']
    """
    require("xarray", "netcdf")
    cells, shares = map_grid(fit := fit_in(result), grid), np.atleast_1d(quantiles).tolist()
    shares = np.array([check_fraction("A quantile", share) for share in shares])
    count, seed = check_integer("draws", draws, 2), check_seed(seed)
    at, unit = time_of(problem_in(result), given, at), checked_unit(unit)
    conditioned = Conditioned(result, given, count, seed, cells.sites, at)
    gauges, time = conditioned.gauges, conditioned.gauges.time_unit(per, rows_per_year)
    periods = np.zeros(0) if period is None else time.periods(period)
    extremes, log_share = gauges.extremes, np.log(gauges.share(gauges.estimate))
    limits = extremes.log_rate_of_period(periods * time.rows) - log_share

    # A low log-rate is a long period, and a high level unless the data are minima.
    wanted, parts = np.concatenate([1 - shares, 1 - shares if extremes.sign == 1 else shares]), []
    for first in range(0, len(cells.sites.names), _CELLS_AT_ONCE):
        # The last cells are made up to the same number, so that nothing compiles again.
        start = max(min(first, len(cells.sites.names) - _CELLS_AT_ONCE), 0)
        found = conditioned.log_rates(slice(start, start + _CELLS_AT_ONCE))[:, first - start :]
        passed = (found < limits[:, None, None]).mean(1)
        parts.append(np.vstack([np.quantile(found, wanted, 0, method="nearest"), passed]))
    of_periods, of_levels, passed = np.split(np.hstack(parts), [len(shares), 2 * len(shares)])

    variables: dict[str, tuple] = {}
    try:
        margins = setting_of(result, cells.sites, at).estimate.margins
        levels = extremes.sign * margins.level(of_levels)
        variables["level"] = ("quantile",), levels, {"long_name": "value", "units": unit}
    except InputError as error:
        warn(f"This map has return periods and no levels. {error}")
    local = time.period(np.minimum(extremes.chance_of(of_periods + log_share), 1))
    attributes = {"long_name": "local return period", "units": time.plural}
    variables["return_period"] = ("quantile",), local, attributes
    labels = {"quantile": ("quantile", shares, {"units": NO_UNIT})}
    if len(periods):
        attributes = {"long_name": "chance of having passed the return level", "units": NO_UNIT}
        variables["probability"] = ("period",), passed, attributes
        labels["period"] = ("period", periods, {"units": time.plural})
    far = doubts_on_sites(cast(Sites, fit.sites), cells.sites, fit.margins.covariates())
    for note in (notes := [*caveats.of_draws(gauges), *(one.note for one in far), *time.notes]):
        warn(note)
    event = {"event": given} if isinstance(given, str) else {}
    return cells.dataset(variables, labels, _facts(fit, " ".join(notes)) | {"draws": count} | event)
