"""Ranks below a threshold, and a generalized Pareto tail above it."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from jaxtyping import Float

from factorjax.margins import extreme_value as ev
from factorjax.margins.base import Arrays
from factorjax.margins.ranks import Ranks


def tail_share(values: Float[np.ndarray, "n d"], threshold: Float[np.ndarray, " d"]) -> np.ndarray:
    """1 − F at the threshold: halfway between the ranks on its two sides."""
    return ((values > threshold).sum(0) + 0.5) / ((~np.isnan(values)).sum(0) + 1)


@dataclass(frozen=True, eq=False, repr=False)
class Gpd(Ranks):
    """`params` holds each variable's `scale` and `shape`."""

    kind: ClassVar[str] = "gpd"
    _threshold: Float[np.ndarray, " d"]
    _errors: Arrays

    def _tail(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self._threshold, self.params["scale"], self.params["shape"]

    def _log_share(self) -> Float[np.ndarray, " d"]:
        return np.log(tail_share(self._values, self._threshold))

    def _log_rate(self, levels: Float[np.ndarray, "*s d"]) -> Float[np.ndarray, "*s d"]:
        below = np.maximum(self._of_cdf(self._cdf(levels)), self._log_share())
        above = self._log_share() + ev.log_rate(np, levels, *self._tail())
        return np.where(
            levels > self._threshold,
            above,
            np.where(levels == self._threshold, self._log_share(), below),
        )

    def _level(self, log_rate: Float[np.ndarray, "*s d"]) -> Float[np.ndarray, "*s d"]:
        excess = log_rate - self._log_share()
        below = np.minimum(super()._level(log_rate), self._threshold)
        return np.where(excess <= 0, ev.level(np.minimum(excess, 0), *self._tail()), below)

    def _influence(self) -> Arrays:
        return self._errors

    def _rate_influence(self, levels: Float[np.ndarray, " d"]) -> Float[np.ndarray, "n d"]:
        return super()._rate_influence(np.minimum(levels, self._threshold))


def fit_gpd(
    values: Float[np.ndarray, "n d"], names: tuple[str, ...], threshold: Float[np.ndarray, " d"]
) -> tuple[Gpd, np.ndarray]:
    """The margins, and whether each column's fit converged."""
    over = values > threshold
    # Only the largest rows of each column matter. A round count of them is compiled only once.
    most = min(len(values), 2 ** int(over.sum(0).max()).bit_length())
    rows = np.argsort(~over, axis=0, kind="stable")[:most]
    excess = np.take_along_axis(np.where(over, values - threshold, np.nan), rows, 0)
    mean = np.nansum(excess, 0) / np.maximum(over.sum(0), 1)
    fitted, influence, converged = map(np.array, ev.fit_columns((excess / mean).T, mean > 0, False))
    errors = {"scale": np.zeros_like(values), "shape": np.zeros_like(values)}
    np.put_along_axis(errors["scale"], rows, influence.T[1] * mean, 0)
    np.put_along_axis(errors["shape"], rows, influence.T[2], 0)
    params = {"scale": fitted[:, 1] * mean, "shape": fitted[:, 2]}
    notes = ev.shape_notes(params["shape"], names)
    return Gpd(values, names, False, threshold, errors, params=params, notes=notes), converged
