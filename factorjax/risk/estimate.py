"""`Estimate`: a figure with its interval."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_INVERSE_UNITS = {"per row": "rows", "per year": "years", "rows": "per row", "years": "per year"}


class _Interval(NamedTuple):
    value: float
    lower: float
    upper: float


class Estimate(_Interval):
    """A tuple of a value and its interval. From a posterior, the value is the posterior median.

    Attributes:
        unit: 'per row' or 'per year' for a probability, and 'rows' or 'years' for a return period.
            A conditional probability has none.
        notes: Sentences that the figure must be read with. Each was also raised as a warning.
    """

    unit: str = ""
    notes: tuple[str, ...] = ()

    def reciprocal(self) -> "Estimate":
        """Turns a probability into a return period, and back."""
        ends = [1 / p if p else np.inf for p in (self.value, self.upper, self.lower)]
        return estimate_of(ends, _INVERSE_UNITS.get(self.unit, ""), self.notes)

    def __repr__(self) -> str:
        return super().__repr__()[:-1] + f", unit={self.unit!r}" * bool(self.unit) + ")"

    def __str__(self) -> str:
        value, lower, upper = (f"{v:,.0f}" if 1e3 <= v < 1e12 else f"{v:.4g}" for v in self)
        interval = "" if np.isnan(self.lower) else f" ({lower} to {upper})"
        return f"{value} {self.unit}".rstrip() + interval


def estimate_of(ends: Sequence[float], unit: str, notes: Sequence[str]) -> Estimate:
    estimate = Estimate(*map(float, ends))
    estimate.unit, estimate.notes = unit, tuple(notes)
    return estimate
