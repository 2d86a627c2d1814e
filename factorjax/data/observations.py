"""Labelled observations, and the checks that they can be fitted."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Bool, Float64

from factorjax.console import printable
from factorjax.data.messages import listing, option, quote
from factorjax.errors import InputError

#: A row's label, a column's name, and a value.
Partial = tuple[str, str, float]
#: The covariate that numbers the members of an ensemble.
MEMBER = "member"


@dataclass(frozen=True, eq=False, repr=False)
class Observations:
    """Rows of observations of d variables, as `read_data` and `block_maxima` return them.

    Attributes:
        values: One row for each block or event. NaN is a missing value.
        names: The name of each column.
        named: False if the source had no names, and V1, V2, ... were invented.
        labels: The year or date of each row, if the source had one.
        label_name: The name of the column that held the labels.
        covariates: Numbers or categories that describe each row, such as `year`, by name. A gap is
            NaN or ''. Rows with another `member` are another run of an ensemble, at the same sites.
        tail: 'upper' for the maxima that `block_maxima` took, 'lower' for its minima, and
            otherwise None.
        partial: The row's label, the column's name and the extreme value so far, of each block that
            `block_maxima` left out for its gaps.
        filled: True for each value that `fill_gaps` drew; None if the data did not come from it.

    >>> import factorjax as fj
    >>> data = fj.datasets.simulated().data
    >>> data.values.shape, data.names[:2], data.labels[0]
    ((60, 6), ('a', 'b'), '1961')
    """

    values: Float64[np.ndarray, "n d"]
    names: tuple[str, ...]
    named: bool = True
    labels: tuple[str, ...] | None = None
    label_name: str | None = None
    covariates: dict[str, Float64[np.ndarray, " n"]] = field(default_factory=dict)
    tail: str | None = None
    partial: tuple[Partial, ...] = ()
    filled: Bool[np.ndarray, "n d"] | None = None

    def __repr__(self) -> str:
        rows, columns = self.values.shape
        span = f" from {self.labels[0]} to {self.labels[-1]}" if self.labels else ""
        return printable(
            f"<Observations: {rows} rows{span}, {columns} columns ({listing(self.names, 3)}), "
            f"{np.isnan(self.values).sum()} missing>"
        )


def is_gap(covariate: np.ndarray) -> Bool[np.ndarray, " n"]:
    return covariate == "" if covariate.dtype.kind == "U" else np.isnan(covariate)


def of_member(label: str, member: float) -> str:
    """Return a row's label with its ensemble member, to tell it from other rows of its time."""
    return f"{label} member {member:.15g}"


def distinct_labels(obs: Observations) -> tuple[str, ...]:
    """Return the rows' labels. In an ensemble, each also names its member."""
    if (members := obs.covariates.get(MEMBER)) is None:
        return obs.labels or ()
    return tuple(map(of_member, obs.labels or (), members.tolist()))


def sound_columns(values: np.ndarray, min_rows: int) -> np.ndarray:
    """Return which columns are finite, not constant, and have at least `min_rows` values."""
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    counts = len(values) - np.isnan(values).sum(axis=0)
    return (-np.inf < low) & (low < high) & (high < np.inf) & (counts >= min_rows)


def check_observations(obs: Observations, *, min_rows: int = 3, min_columns: int = 2) -> None:
    """Raise `InputError`, naming the column, unless dependence can be estimated from `obs`.

    That takes `min_columns` or more, each finite, not constant, and with `min_rows` values.
    """
    values = obs.values
    rows, columns = values.shape
    if columns < min_columns:
        raise InputError(
            f"Dependence needs at least two columns, and the data have {columns}: "
            f"{listing(obs.names)}."
        )
    if rows < min_rows:
        raise InputError(f"Too few rows: the data have {rows}, and at least {min_rows} are needed.")
    if (infinite := np.isinf(values)).any():
        row, column = np.argwhere(infinite)[0].tolist()
        raise InputError(
            f"{cell_name(obs.names[column], row, obs.labels[row] if obs.labels else None)} is "
            f"infinite. Correct it, or declare it with {option('missing')}."
        )
    counts = rows - np.isnan(values).sum(axis=0)
    _refuse(obs, counts == 0, "No values")
    _refuse(obs, counts < min_rows, f"Too few values (at least {min_rows} are needed)")
    _refuse(obs, ~sound_columns(values, min_rows), "The values are constant")


def cell_name(name: str, row: int, label: str | None) -> str:
    return f"The value in column {quote(name)}, row {row + 1}" + (f" ({label})" if label else "")


def _refuse(obs: Observations, bad: np.ndarray, problem: str) -> None:
    if bad.any():
        names = [obs.names[j] for j in np.flatnonzero(bad)]
        raise InputError(
            f"{problem} in column{'s' * (len(names) > 1)} {listing(names)}. Choose the columns "
            f"to keep with {option('columns')}."
        )
