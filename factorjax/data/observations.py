"""Labelled observations, and the checks that they can be fitted."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float64

from factorjax.data.messages import listing, option, quote, warn
from factorjax.data.raw_table import as_text
from factorjax.errors import InputError

_NINES = (99.0, 99.9, 99.99, 999.0, 999.9, 999.99, 9999.0, 9999.9, 9999.99, 99999.0, 999999.0)
_FILL_VALUES = frozenset(
    {-code for code in _NINES} | {*_NINES[3:], -8888.0, -9998.0, -32767.0, -32768.0, 32767.0}
)


@dataclass(frozen=True, eq=False, repr=False)
class Observations:
    """Rows of observations of d variables, as `read_data` returns them.

    Attributes:
        values: One row for each block or event. NaN is a missing value.
        names: The name of each column.
        named: False if the source had no names, and V1, V2, ... were invented.
        labels: The year or date of each row, if the source had one.
        label_name: The name of the column that held the labels.
        covariates: Numbers that describe each row, such as `year`, by name.
    """

    values: Float64[np.ndarray, "n d"]
    names: tuple[str, ...]
    named: bool = True
    labels: tuple[str, ...] | None = None
    label_name: str | None = None
    covariates: dict[str, Float64[np.ndarray, " n"]] = field(default_factory=dict)

    def __repr__(self) -> str:
        rows, columns = self.values.shape
        span = f" from {self.labels[0]} to {self.labels[-1]}" if self.labels else ""
        return (
            f"<Observations: {rows} rows{span}, {columns} columns ({listing(self.names, 3)}), "
            f"{np.isnan(self.values).sum()} missing>"
        )


def check_observations(obs: Observations, *, min_rows: int = 3) -> None:
    """Raise `InputError`, naming the column, unless dependence can be estimated from `obs`.

    That takes two columns or more, each finite, not constant, and with `min_rows` values.
    """
    values = obs.values
    rows, columns = values.shape
    if columns < 2:
        raise InputError(
            f"Dependence needs at least two columns, and the data have {columns}: "
            f"{listing(obs.names)}."
        )
    if rows < min_rows:
        raise InputError(f"Too few rows: the data have {rows}, and at least {min_rows} are needed.")
    if (infinite := np.isinf(values)).any():
        raise InputError(
            f"{_first(obs, infinite)} is infinite. Correct it, or declare it with "
            f"{option('missing')}."
        )
    counts = rows - np.isnan(values).sum(axis=0)
    _refuse(obs, counts == 0, "No values")
    _refuse(obs, counts < min_rows, f"Too few values (at least {min_rows} are needed)")
    constant = np.fmin.reduce(values, axis=0) == np.fmax.reduce(values, axis=0)
    _refuse(obs, constant, "The values are constant")


def warn_of_fill_values(obs: Observations) -> None:
    """Warn if the smallest or largest value is a customary code for a missing one."""
    for extreme in (np.fmin, np.fmax):
        value = float(extreme.reduce(obs.values, axis=None))
        code = float(f"{value:.6g}")
        huge = 1e19 < abs(value) < np.inf
        if not huge and not (code in _FILL_VALUES and abs(value - code) <= 1e-7 * abs(code)):
            continue
        found = obs.values == value
        others = np.where(found, np.nan, obs.values)
        # Small codes are also ordinary measurements, unless they stand apart.
        if (huge or abs(code) < 1000) and extreme.reduce(others, axis=None) / value > 0.4:
            continue
        shown = as_text(value if huge else code)
        warn(
            f"{_first(obs, found)} is {shown}, which looks like a code for a missing value but "
            f"was read as a number ({found.sum()} in all). If it is a code, declare it with "
            f"{option('missing', shown)}."
        )


def _first(obs: Observations, found: np.ndarray) -> str:
    row, column = np.argwhere(found)[0]
    label = f" ({obs.labels[row]})" if obs.labels else ""
    return f"The value in column {quote(obs.names[column])}, row {row + 1}{label}"


def _refuse(obs: Observations, bad: np.ndarray, problem: str) -> None:
    if bad.any():
        names = [obs.names[j] for j in np.flatnonzero(bad)]
        raise InputError(
            f"{problem} in column{'s' * (len(names) > 1)} {listing(names)}. Choose the columns "
            f"to keep with {option('columns')}."
        )
