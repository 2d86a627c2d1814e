"""`FitChecks`: all that risks know of what is wrong with a fit."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from factorjax.fitting import pair_check
from factorjax.fitting.intervals.parameters import held_on_edge
from factorjax.fitting.solution import Solution
from factorjax.fitting.tail_check import TailCheck
from factorjax.screening.findings import Finding


@dataclass(frozen=True)
class FitChecks:
    _solution: Solution

    @property
    def findings(self) -> tuple[Finding, ...]:
        return self._solution.findings

    @property
    def tails(self) -> TailCheck:
        return self._solution.tail_check()

    def held_on_edge(self, dependence: bool) -> bool:
        """Return whether an interval of the margins, or of the dependence too, holds the fit on an
        edge. One at independence allows for the dependence that the data could hide."""
        if dependence:
            return held_on_edge(self._solution) and not self.tails.fitted_independent
        return self._solution.options.joint and self._solution.estimates.status == "boundary"

    def misfits_among(self, chosen: Int[np.ndarray, " m"]) -> list:
        """Return where the data of these variables deny the model, the worst first."""
        return pair_check.misfits_among(self._solution, chosen)

    def misfits_at(self, points: Float[np.ndarray, "m k"]) -> list:
        """Return the same for the fitted sites that are as far apart as these new ones."""
        return pair_check.misfits_at(self._solution, points)
