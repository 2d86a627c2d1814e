"""The transform and the edges that follow from a `Parameter` alone."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from factorjax.laws.checks import check_corr, check_lam
from factorjax.models.matrices import CorrelationMatrix, Variogram, is_singular_variogram
from factorjax.models.parameters import Parameter, Values
from factorjax.models.transforms import (
    ANGLE,
    IDENTITY,
    LOG,
    UNIT,
    AbstractTransform,
    Held,
    elementwise,
)


class Edge(NamedTuple):
    """An edge of the parameter space that a fit has reached.

    Attributes:
        names: The parameters on it. They get no standard error, unless `keeps_errors`.
        sentence: What the fit's notes say.
        needs: How many of the leading names must have been estimated for the edge to matter.
        where: For an array, the entries that are on it. By default, all.
    """

    names: tuple[str, ...]
    sentence: str
    keeps_errors: bool = False
    needs: int = 1
    where: Bool[np.ndarray, "..."] | None = None


def default_transform(name: str, spec: Parameter, fixed: Values) -> AbstractTransform:
    if spec.symmetric:
        dim = spec.shape[0]
        if name in fixed:
            given = fixed[name]
            checked = check_corr(name, given, dim) if spec.is_correlation else check_lam(given)
            return Held(name, checked)
        return CorrelationMatrix(name, dim) if spec.is_correlation else Variogram(name, dim)
    low, high = math.isfinite(spec.low), math.isfinite(spec.high)
    if spec.period:
        curve, offset, scale = ANGLE, 0.0, spec.period / math.pi
    elif low and high:
        curve, offset, scale = UNIT, spec.low, spec.high - spec.low
    elif low or high:
        curve, offset, scale = (LOG, spec.low, 1.0) if low else (LOG, spec.high, -1.0)
    else:
        curve, offset, scale = IDENTITY, 0.0, spec.scale
    return elementwise(name, fixed, curve, offset, scale, spec.shape)


def default_edges(name: str, spec: Parameter, value: np.ndarray) -> list[Edge]:
    """A value can reach either of two limits. It can only run towards a single one, and then the
    fit reports a flat likelihood."""
    if spec.is_correlation:
        singular = np.linalg.eigvalsh(value)[0] < 1e-5
        return [Edge((name,), f"{name} has become singular.")] if singular else []
    if spec.symmetric:
        return variogram_edges(name, value)
    width = spec.high - spec.low
    if spec.period or not math.isfinite(width):
        return []
    return [
        Edge((name,), f"{name} has reached its limit of {end:g}.", where=np.asarray(reached))
        for end in (spec.low, spec.high)
        if np.any(reached := np.abs(value - end) < 1e-4 * width)
    ]


def variogram_edges(name: str, lam: np.ndarray, explained: np.ndarray | float = 0.0) -> list[Edge]:
    if not is_singular_variogram(lam, explained):
        return []
    sentence = (
        f"{name} has reached the edge of the valid matrices: its variogram is singular. "
        "Standard errors hold it on that edge."
    )
    return [Edge((name,), sentence, keeps_errors=True)]
