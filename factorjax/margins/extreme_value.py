"""The GEV and generalized Pareto transforms, smooth through shape 0."""

from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from factorjax.special.elementary import horner, log1mexp

# Below −1 the likelihood has no maximum.
LEAST_SHAPE, MOST_SHAPE = -0.95, 3.0
#: Below this the estimates are not asymptotically normal.
REGULAR_SHAPE = -0.5
_LOG1P = tuple((-1) ** k / (k + 1) for k in range(9, -1, -1))
#: That series, and those of its first two derivatives.
_LOG1P_SERIES = np.array([np.pad(np.polyder(_LOG1P, k), (k, 0)) for k in range(3)])


def log_rate(xp: ModuleType, y: Any, location: Any, scale: Any, shape: Any) -> Any:
    """log(−log F) for the GEV, or log(1 − F) for the generalized Pareto; ±∞ off the support."""
    endless = xp.isinf(y)
    s = (xp.where(endless, 0, y) - location) / scale
    u = shape * s
    small, outside = xp.abs(u) < 0.02, u <= -1
    safe = xp.where(small | outside, 1, u)
    ratio = xp.where(small, horner(_LOG1P, xp.where(small, u, 0)), xp.log1p(safe) / safe)
    value = xp.where(outside, xp.where(s > 0, -xp.inf, xp.inf), -s * ratio)
    return xp.where(endless, -y, value)


def level(a: np.ndarray, location: Any, scale: Any, shape: Any) -> np.ndarray:
    """The inverse of `log_rate`."""
    flat = np.abs(shape) < 1e-300
    safe = np.where(flat, 1, shape)
    return location + scale * np.where(flat, -a, np.expm1(-safe * a) / safe)


def log1p_ratio(u: Float[np.ndarray, "*s"]) -> Float[np.ndarray, "3 *s"]:
    """log(1 + u)/u, and its first two derivatives."""
    small = np.abs(u) < 0.02
    safe = np.where(small, 1, u)
    inverse, ratio = 1 / (1 + safe), np.log1p(safe) / safe
    slope = (inverse - ratio) / safe
    found = np.array([ratio, slope, -(inverse * inverse + 2 * slope) / safe])
    found[:, small] = _LOG1P_SERIES @ np.vander(u[small], len(_LOG1P)).T
    return found


def rate_partials(
    y: np.ndarray, location: Any, scale: Any, shape: Any
) -> Float[np.ndarray, "3 *s"]:
    """The derivatives of `log_rate` in the three parameters; 0 where it is not finite."""
    a = log_rate(np, y, location, scale, shape)
    s = np.where(np.isfinite(a), (y - location) / scale, 0)
    by_location = np.isfinite(a) / (scale * (1 + shape * s))
    return np.stack([by_location, s * by_location, -s * s * log1p_ratio(shape * s)[1]])


def standardise(y: Array, location: Array, scale: Array, shape: Array) -> tuple[Array, Array]:
    """a = −log z, and log(dz/dy), which is 0 for a missing value and −∞ off the GEV's support."""
    missing, positive = jnp.isnan(y), scale > 0
    scale = jnp.where(positive, scale, 1)
    a = log_rate(jnp, jnp.where(missing, location, y), location, scale, shape)
    inside = jnp.isfinite(a) & positive
    a = jnp.where(inside, a, 0)
    jacobian = jnp.where(inside, (shape - 1) * a - jnp.log(scale), -jnp.inf)
    return jnp.where(missing, jnp.nan, a), jnp.where(missing, 0, jacobian)


def standardise_cells(
    upper: Array, lower: Array, location: Array, scale: Array, shape: Array
) -> tuple[Array, Array, Array]:
    """Finite log-rates at both ends of cells, and whether any of each cell is in the support."""
    safe = jnp.where(scale > 0, scale, 1)
    top, bottom = (
        log_rate(jnp, jnp.where(jnp.isnan(end), location, end), location, safe, shape)
        for end in (upper, lower)
    )
    inside = (top < bottom) & (scale > 0)
    top, bottom = jnp.where(inside, top, 0), jnp.where(inside, bottom, 1)
    return jnp.clip(top, -200, 30), jnp.clip(bottom, -199, 31), inside


def log_density(
    y: Array, location: Array, scale: Array, shape: Array, maxima: bool, lower: Array | None = None
) -> Array:
    """0 for a missing value. Where `lower` is under y, the log-probability of lying between."""
    missing = jnp.isnan(y)
    a = log_rate(jnp, jnp.where(missing, location, y), location, scale, shape)
    if lower is None:
        value = (1 + shape) * a - jnp.log(scale) - (jnp.exp(a) if maxima else 0)
        return jnp.where(missing, 0, value)
    top, bottom, inside = standardise_cells(y, lower, location, scale, shape)
    if maxima:
        cell = log1mexp(jnp.exp(top) - jnp.exp(bottom)) - jnp.exp(top)
    else:
        cell = log1mexp(top - bottom) + bottom
    point = log_density(jnp.where(lower < y, jnp.nan, y), location, scale, shape, maxima)
    return jnp.where(lower < y, jnp.where(inside, cell, -jnp.inf), point)


def naming(names: tuple[str, ...], chosen: np.ndarray) -> str:
    odd = [repr(names[j]) for j in np.flatnonzero(chosen)]
    return ", ".join(odd[:5]) + (f" and {len(odd) - 5} more" if len(odd) > 5 else "")


def is_irregular(shape: np.ndarray) -> np.ndarray:
    return (shape < REGULAR_SHAPE) | (shape > MOST_SHAPE - 0.01)


def shape_notes(shape: np.ndarray, names: tuple[str, ...]) -> tuple[str, ...]:
    def note(chosen: np.ndarray, sentence: str) -> list[str]:
        listed = naming(names, chosen)
        return [sentence.format(listed) + " Margins by ranks avoid this."] if listed else []

    irregular = (
        f"The fitted shape is below −0.5, or at its limit of {MOST_SHAPE:g}, for {{}}, which makes "
        "standard errors unreliable."
    )
    held = (
        "The GEV likelihood has no maximum for {}, as happens with few distinct values, "
        "so the shape is held at 0 there."
    )
    return *note(is_irregular(shape), irregular), *note(shape == 0, held)
