"""Margins by ranks: average ranks over each column's own count + 1."""

import functools
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from jaxtyping import Float

from factorjax.margins.base import AbstractMargins


@dataclass(frozen=True, eq=False, repr=False)
class Ranks(AbstractMargins):
    """Between observed values F is linear. Beyond them it is unknown, and levels are refused."""

    kind: ClassVar[str] = "ranks"
    _maxima: bool

    @functools.cached_property
    def _steps(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each column's distinct values, and F at them."""
        steps = []
        for column in self._values.T:
            knots, counts = np.unique(column[~np.isnan(column)], return_counts=True)
            steps.append((knots, (np.cumsum(counts) - (counts - 1) / 2) / (counts.sum() + 1)))
        return steps

    def _cdf(self, levels: Float[np.ndarray, "*s d"]) -> Float[np.ndarray, "*s d"]:
        cdf = np.stack([np.interp(levels[..., j], *step) for j, step in enumerate(self._steps)], -1)
        return np.where(np.isinf(levels), levels > 0, cdf)

    def _of_cdf(self, cdf: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(-np.log(cdf) if self._maxima else 1 - cdf)

    def _slope(self, cdf: np.ndarray) -> np.ndarray:
        """The derivative of the log-rate in F."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return 1 / (cdf * np.log(cdf) if self._maxima else cdf - 1)

    def _check_range(self, levels: np.ndarray) -> None:
        low, high = np.array([knots[[0, -1]] for knots, _ in self._steps]).T
        rule = (
            "ranks say nothing beyond the observed values. To extrapolate, fit with margins "
            f"'{'gev' if self._maxima else 'gpd'}'."
        )
        self._refuse(np.isfinite(levels) & ((levels < low) | (levels > high)), levels, rule)

    def _log_rate(self, levels: Float[np.ndarray, "*s d"]) -> Float[np.ndarray, "*s d"]:
        self._check_range(levels)
        return self._of_cdf(self._cdf(levels))

    def _level(self, log_rate: Float[np.ndarray, "*s d"]) -> Float[np.ndarray, "*s d"]:
        """NaN above the largest observed value, and the smallest one below that."""
        cdf = np.exp(-np.exp(log_rate)) if self._maxima else -np.expm1(log_rate)
        columns = [
            np.interp(cdf[..., j], f, x, right=np.nan) for j, (x, f) in enumerate(self._steps)
        ]
        return np.stack(columns, -1)

    def _centred(self, values: Float[np.ndarray, "*s n d"]) -> Float[np.ndarray, "*s n d"]:
        """Each observed row's share in the error of a column mean."""
        seen = ~np.isnan(self._values)
        mean = np.where(seen, values, 0).sum(-2, keepdims=True) / seen.sum(0)
        return np.where(seen, values - mean, 0) / (seen.sum(0) + 1)

    def _rate_influence(self, levels: Float[np.ndarray, " d"]) -> Float[np.ndarray, "n d"]:
        slope = np.where(np.isfinite(levels), self._slope(self._cdf(levels)), 0)
        return slope * self._centred(self._values <= levels)

    def _carry(self, cross: Float[np.ndarray, "p n d"]) -> Float[np.ndarray, "n p"]:
        """A row raises F at every larger value in its columns (Genest, Ghoudi and Rivest, 1995)."""
        by_cdf = np.where(np.isnan(self._values), 0, cross * self._slope(self._cdf(self._values)))
        above = np.zeros_like(by_cdf)
        for j, column in enumerate(self._values.T):
            order = np.argsort(column)
            sums = np.pad(np.cumsum(by_cdf[:, order, j], 1), ((0, 0), (1, 0)))
            sides = [sums[:, np.searchsorted(column[order], column, s)] for s in ("left", "right")]
            above[:, :, j] = -(sides[0] + sides[1]) / 2
        return self._centred(above).sum(2).T
