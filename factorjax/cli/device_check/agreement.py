"""How far two sides' numbers may differ, and how far they do."""

from typing import Any, NamedTuple

import numpy as np


class Measure(NamedTuple):
    """One side's numbers of one kind, each with the unit in which its difference is measured."""

    values: Any
    unit: Any = 1.0


class Limit(NamedTuple):
    #: The largest difference allowed, in each precision.
    float64: float
    float32: float


LIMITS = {
    "draws, in Monte Carlo errors": Limit(5, 5),
    "log-likelihood": Limit(1e-3, 0.05),
    "estimates, in standard errors": Limit(0.02, 0.2),
    "estimates, relative": Limit(1e-3, 1e-3),
    "standard errors, relative": Limit(0.02, 0.1),
    "probability, relative": Limit(1e-3, 0.02),
    "probability, in Monte Carlo errors": Limit(5, 5),
    "its interval, relative": Limit(0.05, 0.1),
    "means, in Monte Carlo errors": Limit(5, 5),
    "spreads, in Monte Carlo errors": Limit(5, 5),
}


def difference(device: Measure, cpu: Measure) -> float:
    """Return the largest difference, in the CPU's units, among the numbers that the CPU has.

    It is infinite if the device lacks one of them, or if the CPU has none.
    """
    ours, (theirs, unit) = np.asarray(device.values, float), np.broadcast_arrays(*cpu)
    if ours.shape != theirs.shape or not (known := np.isfinite(theirs) & (unit > 0)).any():
        return np.inf
    gaps = np.abs(ours[known] - theirs[known]) / unit[known]
    return np.inf if np.isnan(gaps).any() else float(gaps.max())


def compared(device: dict[str, Any], cpu: dict[str, Any], precision: str) -> list[dict[str, Any]]:
    """Return each measure's difference and limit, with the one nearest to failing first."""
    found = [
        {
            "measure": name,
            "difference": difference(Measure(*device[name]), Measure(*cpu[name])),
            "limit": getattr(LIMITS[name], precision),
        }
        for name in cpu
    ]
    return sorted(found, key=lambda one: -one["difference"] / one["limit"])
