"""Densities and chances on the standard scale, which every kind of margin shares."""

from types import ModuleType
from typing import Any


def log_density(xp: ModuleType, a: Any, jacobian: Any, maxima: bool) -> Any:
    """Return a value's log-density from its log-rate and log(dz/dy); 0 if it is missing."""
    missing = xp.isnan(a)
    a = xp.where(missing, 0, a)
    return xp.where(missing, 0, jacobian + 2 * a - (xp.exp(a) if maxima else 0))


def finite_cell(xp: ModuleType, top: Any, bottom: Any) -> tuple[Any, Any, Any]:
    """Return finite log-rates for both ends of each cell, and whether it has any probability."""
    inside = top < bottom
    top, bottom = xp.where(inside, top, 0), xp.where(inside, bottom, 1)
    return xp.clip(top, -200, 30), xp.clip(bottom, -199, 31), inside


def log_chance_between(xp: ModuleType, top: Any, bottom: Any, *, maxima: bool) -> Any:
    """Return the log-probability of each cell, from the log-rates at its two ends."""
    top, bottom, inside = finite_cell(xp, top, bottom)
    larger, smaller = (-xp.exp(top), -xp.exp(bottom)) if maxima else (bottom, top)
    return xp.where(inside, larger + xp.log(-xp.expm1(smaller - larger)), -xp.inf)
