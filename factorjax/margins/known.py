"""Margins that are already standard."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from jaxtyping import Bool, Float

from factorjax.margins.base import AbstractMargins
from factorjax.margins.misfit import off_centre


class _Known(AbstractMargins):
    estimated: ClassVar[bool] = False

    def log_rate(self, levels: Float[np.ndarray, "*s d"]) -> Float[np.ndarray, "*s d"]:
        with np.errstate(divide="ignore"):
            return -np.log(np.maximum(levels, 0))

    def level(self, log_rate: Float[np.ndarray, "*s d"]) -> Float[np.ndarray, "*s d"]:
        return np.exp(-log_rate)


@dataclass(frozen=True, eq=False, repr=False)
class FrechetMargins(_Known):
    kind: ClassVar[str] = "frechet"
    description: ClassVar[str] = "unit Fréchet"

    def __post_init__(self) -> None:
        rule = "unit Fréchet values are positive. For raw data use margins 'gev' or 'ranks'."
        self._refuse(self.values <= 0, self.values, rule)
        if (off := self.misfits()).any():
            j = off.argmax()
            note = (
                f"{off.sum()} of the columns, first {self.names[j]!r} with median "
                f"{np.nanmedian(self.values[:, j]):.4g}, do not look unit Fréchet, whose median is "
                "1.44. For raw data use margins 'gev' or 'ranks'."
            )
            object.__setattr__(self, "notes", (note,))

    def uniforms(self) -> Float[np.ndarray, "n d"]:
        return np.exp(-1 / self.values)

    def misfits(self) -> Bool[np.ndarray, " d"]:
        return off_centre(np, self.uniforms())


@dataclass(frozen=True, eq=False, repr=False)
class ParetoMargins(_Known):
    kind: ClassVar[str] = "pareto"
    description: ClassVar[str] = "unit Pareto"

    def __post_init__(self) -> None:
        rule = "unit Pareto values are not negative. For raw data use margins 'ranks' or 'gpd'."
        self._refuse(self.values < 0, self.values, rule)
