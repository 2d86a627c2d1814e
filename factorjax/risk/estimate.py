"""`Estimate`: a figure with its interval."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class _Interval(NamedTuple):
    value: float
    lower: float
    upper: float


class Estimate(_Interval):
    """A tuple of a value and its interval. From a posterior, the value is the posterior median.

    Attributes:
        notes: Sentences that the figure must be read with. Each was also raised as a warning.
    """

    notes: tuple[str, ...] = ()

    def reciprocal(self) -> "Estimate":
        """Turns a probability into a return period, and back."""
        ends = (1 / p if p else np.inf for p in (self.value, self.upper, self.lower))
        return with_notes(Estimate(*ends), self.notes)


def with_notes(estimate: Estimate, notes: Sequence[str]) -> Estimate:
    estimate.notes = tuple(notes)
    return estimate
