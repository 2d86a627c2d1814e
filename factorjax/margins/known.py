"""Margins that are already standard."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from jaxtyping import Float

from factorjax.margins.base import AbstractMargins


class _Known(AbstractMargins):
    estimated: ClassVar[bool] = False

    def _log_rate(self, levels: Float[np.ndarray, "*s d"]) -> Float[np.ndarray, "*s d"]:
        with np.errstate(divide="ignore"):
            return -np.log(np.maximum(levels, 0))

    def _level(self, log_rate: Float[np.ndarray, "*s d"]) -> Float[np.ndarray, "*s d"]:
        return np.exp(-log_rate)


@dataclass(frozen=True, eq=False, repr=False)
class Frechet(_Known):
    kind: ClassVar[str] = "frechet"

    def __post_init__(self) -> None:
        rule = "unit Fréchet values are positive. For raw data use margins 'gev' or 'ranks'."
        self._refuse(self._values <= 0, self._values, rule)
        # exp(−1/z) is uniform, so its mean is within this of ½ but once in e⁸ (Hoeffding).
        mean = np.nanmean(np.exp(-1 / self._values), 0)
        off = np.abs(mean - 0.5) > np.sqrt(4.5 / (~np.isnan(self._values)).sum(0))
        notes = [
            f"{off.sum()} of the columns, first {self._names[j]!r} with median "
            f"{np.nanmedian(self._values[:, j]):.4g}, do not look unit Fréchet, whose median is "
            "1.44. For raw data use margins 'gev' or 'ranks'."
            for j in np.flatnonzero(off)[:1]
        ]
        object.__setattr__(self, "notes", tuple(notes))


@dataclass(frozen=True, eq=False, repr=False)
class Pareto(_Known):
    kind: ClassVar[str] = "pareto"

    def __post_init__(self) -> None:
        rule = "unit Pareto values are not negative. For raw data use margins 'ranks' or 'gpd'."
        self._refuse(self._values < 0, self._values, rule)
