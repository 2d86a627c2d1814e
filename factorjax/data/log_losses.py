"""Prices to log-losses."""

from dataclasses import replace

import numpy as np
from jaxtyping import Int64

from factorjax.data.messages import listing, quote, warn
from factorjax.data.panel import Panel, Times
from factorjax.data.timeline import timeline_of_labels
from factorjax.errors import InputError

#: A loss that spans so many absent rows is not that of one step. Holidays are shorter.
_LONG_GAP = 15
#: A market's holiday lasts at most so many days, weekends included.
_HOLIDAY = 10


def _in_order(times: Times) -> Int64[np.ndarray, " n"]:
    """Return the rows in order of time. Warn of long gaps, and of labels that give no order."""
    labels = times.labels()
    timeline = timeline_of_labels(tuple(labels))
    if timeline is not None and (gaps := timeline.absent_before() >= _LONG_GAP).any():
        warn(
            f"The log-losses of {listing(np.array(labels)[gaps].tolist(), 4)} each span a gap of "
            f"{_LONG_GAP} rows or more, so they can pass for extremes. To leave one out, blank the "
            "prices of the row before its gap."
        )
    if times.ordered:
        return np.argsort(times.keys, kind="stable")
    if timeline is not None:
        return timeline.order
    warn(
        f"Labels such as {quote(labels[0])} do not tell the order of time, so the first row was "
        "taken as the oldest. If it is the newest, these log-losses are gains: write the dates as "
        "2011-03-16."
    )
    return np.arange(len(labels))


def to_log_losses(prices: Panel) -> Panel:
    """Return the log-losses −log(P[t] / P[t − 1]) of prices, in order of time.

    After a holiday, the loss is taken from the last price before it.
    """
    values, times = prices.array, prices.times
    if (wrong := values <= 0).any():
        row, column = np.argwhere(wrong)[0].tolist()
        raise InputError(
            f"{prices.cell_name(row, column)} is "
            f"{values[row, column]:g}, but log-losses need positive prices."
        )
    if len(values) < 2:
        raise InputError("Log-losses need two rows of prices or more.")
    order = np.arange(len(values)) if times is None else _in_order(times)
    before = values = values[order]
    if times is not None and (timeline := timeline_of_labels(tuple(times.labels()))):
        rows, days = np.arange(len(values))[:, None], timeline.times[order]
        last = np.maximum.accumulate(np.where(np.isnan(values), 0, rows))
        recent = (days[:, None] - days[last] <= _HOLIDAY) & (rows - last <= _HOLIDAY)
        recent &= timeline.unit == "day"
        before = np.where(recent, np.take_along_axis(values, last, 0), values)
    return replace(
        prices,
        values=np.log(before[:-1] / values[1:]),
        times=times and times.take(order[1:]),
        covariates={name: column[1:] for name, column in prices.covariates.items()},
    )
