"""Prices to log-losses."""

from dataclasses import replace

import numpy as np

from factorjax.data.panel import Panel
from factorjax.errors import InputError


def to_log_losses(prices: Panel) -> Panel:
    """−log(P[t] / P[t − 1]), in order of time. A loss needs both prices, so none spans a gap."""
    values, times = prices.array, prices.times
    if (wrong := values <= 0).any():
        row, column = np.argwhere(wrong)[0]
        raise InputError(
            f"{prices.cell_name(row, column)} is "
            f"{values[row, column]:g}, but log-losses need positive prices."
        )
    if len(values) < 2:
        raise InputError("Log-losses need two rows of prices or more.")
    order = (
        np.argsort(times.keys, kind="stable") if times and times.ordered else np.arange(len(values))
    )
    return replace(
        prices,
        values=np.log(values[order[:-1]] / values[order[1:]]),
        times=times and times.take(order[1:]),
        covariates={name: column[1:] for name, column in prices.covariates.items()},
    )
