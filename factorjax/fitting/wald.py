"""Wald intervals, which stay within a parameter's limits."""

from collections.abc import Mapping
from statistics import NormalDist
from typing import Any

import numpy as np

from factorjax.checks import check_fraction
from factorjax.models.entries import entries, flatten, unflatten
from factorjax.models.parameters import Parameter
from factorjax.problem.estimates import Estimates


def wald_intervals(
    parameters: Mapping[str, Parameter], estimates: Estimates, level: float
) -> dict[str, tuple[Any, Any]]:
    """Symmetric on a logit scale between two limits, and on a log scale beside one."""
    specs = [parameters[entry.name] for entry in entries(parameters)]
    low, high = np.array([(spec.low, spec.high) for spec in specs]).T
    value, error = flatten(parameters, estimates.params), flatten(parameters, estimates.stderr)
    quantile = NormalDist().inv_cdf((1 + check_fraction("level", level)) / 2)
    step = np.array([[-1], [1]]) * quantile * error
    with np.errstate(all="ignore"):
        above, below = value - low, high - value
        odds = below / above * np.exp(-step * (1 / above + 1 / below))
        ends = np.select(
            [error == 0, np.isfinite(high - low), np.isfinite(low), np.isfinite(high)],
            [
                value,
                low + (high - low) / (1 + odds),
                low + above * np.exp(step / above),
                high - below * np.exp(-step / below),
            ],
            value + step,
        )
    lower, upper = (unflatten(parameters, end, estimates.params) for end in ends)
    return {name: (lower[name], upper[name]) for name in parameters}
