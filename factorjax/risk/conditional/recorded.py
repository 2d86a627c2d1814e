"""What the data say of one of their own rows, beyond its values."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from factorjax.data import Observations
from factorjax.data.observations import distinct_labels
from factorjax.errors import InputError
from factorjax.fitting.result import Fit


def row_called(obs: Observations, label: str) -> int:
    """The one with this year or date."""
    labels = distinct_labels(obs)
    rows = [k for k, own in enumerate(labels) if own == label]
    if len(rows) != 1:
        example = f" Their labels are like {labels[-1]!r}." if labels else ""
        raise InputError(f"The data have {len(rows) or 'no'} rows labelled {label!r}.{example}")
    return rows[0]


def values_given(obs: Observations, given: Mapping[Any, float] | str) -> Mapping[Any, float]:
    """For a label, the values that were observed in its row."""
    if not isinstance(given, str):
        return given
    values = zip(obs.names, obs.values[row_called(obs, given)].tolist(), strict=True)
    if not (seen := {name: value for name, value in values if not np.isnan(value)}):
        raise InputError(f"The row {given!r} has no values.")
    return seen


def covariates_of(fit: Fit, row: int) -> dict[str, float]:
    """Return those covariates of a row that the fit changes with."""
    needed = fit.margins.covariates() | {*fit.model.covariates}
    return {name: float(own[row]) for name, own in fit.data.covariates.items() if name in needed}


def time_of(fit: Fit, given: Any, at: Mapping[str, float] | None) -> dict[str, float]:
    """`at`, where a row of the data that is given by its label brings its own time."""
    own = covariates_of(fit, row_called(fit.data, given)) if isinstance(given, str) else {}
    return own | dict(at or {})


def partial_records(obs: Observations, sign: int) -> Float[np.ndarray, "n d"]:
    """On the series' scale, what each missing maximum is known to have reached; −∞ if nothing."""
    least = np.full(obs.values.shape, -np.inf)
    rows, columns = (
        {key: k for k, key in enumerate(keys)} for keys in (distinct_labels(obs), obs.names)
    )
    for label, name, value in obs.partial:
        if label in rows and name in columns:
            least[rows[label], columns[name]] = sign * value
    return least
