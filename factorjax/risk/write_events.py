"""`write_events`: an event set of any length, simulated straight into a file."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from factorjax._precision import in_float64
from factorjax._version import __version__
from factorjax.checks import check_integer
from factorjax.data.export import replacing
from factorjax.data.streams import WRITERS, Stream
from factorjax.errors import InputError
from factorjax.fitting.result import Fit
from factorjax.posterior.result import Posterior
from factorjax.progress import progress_bar
from factorjax.risk.chances import chance
from factorjax.risk.setting import Setting
from factorjax.risk.simulate import Simulator, threshold_rates
from factorjax.risk.time_unit import years_if_known

_VALUES_AT_ONCE = 2**20


def _share_of_rows(setting: Setting, scale: str, seed: int) -> float:
    """The share of the data's rows that are simulated: for exceedances, the extreme ones."""
    extremes, estimate, d = setting.extremes, setting.estimate, len(setting.names)
    if extremes.threshold is None:
        return 1.0
    log_rates = (
        threshold_rates(setting, "data")
        if scale == "data"
        else np.full(d, extremes.least_log_rate())
    )
    event = extremes.event_rate(log_rates), np.zeros(d, bool), 1, extremes.by_copula
    return min(chance(estimate.law(), *event, seed, True)[0] * setting.share(estimate), 1)


@in_float64
def write_events(
    result: Fit | Posterior,
    n: int,
    path: str | os.PathLike[str],
    *,
    given: Mapping[Any, float] | str | None = None,
    seed: int = 0,
    sites: Any = None,
    at: Mapping[str, float] | None = None,
    scale: str = "data",
    rows_per_year: float | None = None,
    progress: bool | None = None,
) -> dict[str, Any]:
    """Write n simulated rows to a `.parquet` or `.nc` file, in memory that does not grow with n.

    The keywords are those of `simulate`. Parquet has a column for each variable, and NetCDF one
    array, `value`, by event and site.

    Returns:
        What the file says of itself. Unless the rows are conditional, `span` and `span_unit` are
        the length of record that holds so many: years if the data's dates or `rows_per_year` tell.
    """
    if (write := WRITERS.get(Path(path).suffix.lower())) is None:
        raise InputError(
            f"An event set is written to a {' or '.join(WRITERS)} file, not to {path}."
        )
    simulator, n = Simulator(result, seed, sites, at, scale, given), check_integer("n", n)
    setting, options = simulator.setting, simulator.setting.solution.options
    facts: dict[str, Any] = {"source": f"simulated by factorjax {__version__}", "seed": seed}
    facts |= {
        "model": options.model.label,
        "kind": options.kind,
        "tail": options.tail,
        "scale": scale,
    }
    if given is None:
        time = years_if_known(setting.solution, None, rows_per_year)
        span = n / _share_of_rows(setting, scale, seed) / time.rows
        facts |= {"span": float(span), "span_unit": time.plural}
    size = min(n, max(_VALUES_AT_ONCE // len(setting.names), 1))

    def parts(bar: Any) -> Iterator[np.ndarray]:
        for first in range(0, n, size):
            yield (part := simulator.rows(size)[: n - first])
            if bar is not None:
                bar.update(len(part))

    with replacing(path) as partial, progress_bar(progress, total=n, unit="row") as bar:
        write(partial, Stream(parts(bar), n, setting.names, setting.sites, facts))
    return facts
