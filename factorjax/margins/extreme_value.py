"""The GEV and generalized Pareto transforms, smooth through shape 0, and their fitting."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from factorjax.special.elementary import horner, log1mexp

# Below −1 the likelihood has no maximum.
LEAST_SHAPE, MOST_SHAPE = -0.95, 3.0
_LOG1P = tuple((-1) ** k / (k + 1) for k in range(9, -1, -1))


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


def rate_partials(
    y: np.ndarray, location: Any, scale: Any, shape: Any
) -> Float[np.ndarray, "3 *s"]:
    """The derivatives of `log_rate` in the three parameters; 0 where it is not finite."""
    a = log_rate(np, y, location, scale, shape)
    s = np.where(np.isfinite(a), (y - location) / scale, 0)
    u = shape * s
    small = np.abs(u) < 0.02
    safe = np.where(small, 1, u)
    slope_of_ratio = np.where(
        small, np.polyval(np.polyder(_LOG1P), u), (1 / (1 + safe) - np.log1p(safe) / safe) / safe
    )
    by_location = np.isfinite(a) / (scale * (1 + u))
    return np.stack([by_location, s * by_location, -s * s * slope_of_ratio])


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


def bounded_shape(x: Array) -> Array:
    """Onto [LEAST_SHAPE, MOST_SHAPE], with 0 at 0 and a fold at each end."""
    middle, half = (MOST_SHAPE + LEAST_SHAPE) / 2, (MOST_SHAPE - LEAST_SHAPE) / 2
    return middle + half * jnp.sin(x / 2 - float(np.arcsin(middle / half)))


class NewtonResult(NamedTuple):
    x: Float[Array, " p"]
    influence: Float[Array, "n p"]
    converged: Bool[Array, ""]


def maximise(
    rows: Callable[[Array], Float[Array, " n"]], start: Float[Array, " p"]
) -> NewtonResult:
    """Newton's method with step halving, for a small, well-scaled log-likelihood by row."""

    def with_scores(x: Array) -> tuple[Array, tuple[Array, Array]]:
        scores, values = jax.jacfwd(lambda x: (rows(x),) * 2, has_aux=True)(x)
        return scores.sum(0), (values.sum(), scores)

    def advance(state: tuple) -> tuple:
        count, step, kept = state
        x = kept[0] + step
        hessian, (value, scores) = jax.jacfwd(with_scores, has_aux=True)(x)
        eigenvalues, axes = jnp.linalg.eigh(-hessian)
        influence = scores @ (axes / jnp.maximum(jnp.abs(eigenvalues), 1e-8)) @ axes.T
        newton = influence.sum(0)
        gain = newton @ scores.sum(0) + jnp.where(eigenvalues[0] > 0, 0, 1.0)
        better = (value >= kept[1] - 1e-13 * jnp.abs(value)) & jnp.isfinite(gain)
        newton = newton / jnp.maximum(1, jnp.abs(newton).max() / 0.5)
        new = (newton, (x, value, influence, gain))
        return count + 1, *jax.tree.map(functools.partial(jnp.where, better), new, (step / 2, kept))

    influence = jnp.zeros((*jax.eval_shape(rows, start).shape, len(start)))
    state = (0, jnp.zeros_like(start), (start, -jnp.inf, influence, jnp.inf))
    x, _, influence, gain = jax.lax.while_loop(
        lambda s: (s[0] < 300) & (s[2][3] > 1e-14), advance, state
    )[2]
    return NewtonResult(x, influence, jnp.less(gain, 1e-8))


@functools.partial(jax.jit, static_argnums=2)
def fit_columns(
    standard: Float[Array, "d n"],
    shaped: Bool[Array, " d"],
    maxima: bool,
    lower: Float[Array, "d n"] | None = None,
) -> tuple[Array, Array, Array]:
    """(location, scale, shape) for each column, with influences [d, n, 3] and convergence.

    Maxima come with mean 0 and variance 1, excesses with mean 1 and a location of 0. Where
    `shaped` is false, the shape is held at 0. `lower` is as in `log_density`.
    """

    def fit(y: Array, shaped: Array, lower: Array | None) -> tuple[Array, Array, Array]:
        def parameters(x: Array) -> Array:
            location = x[2] if maxima else jnp.zeros(())
            return jnp.stack([location, jnp.exp(x[0]), jnp.where(shaped, bounded_shape(x[1]), 0)])

        def rows(x: Array) -> Array:
            location, scale, shape = parameters(x)
            value = log_density(y, location, scale, shape, maxima, lower)
            return value - jnp.where(shaped, 0, x[1] ** 2)

        x, influence, converged = maximise(
            rows, jnp.array([-0.25, 0, -0.45] if maxima else [0.0, 0])
        )
        return parameters(x), influence @ jax.jacfwd(parameters)(x).T, converged

    return jax.vmap(fit)(standard, shaped, lower)


def naming(names: tuple[str, ...], chosen: np.ndarray) -> str:
    odd = [repr(names[j]) for j in np.flatnonzero(chosen)]
    return ", ".join(odd[:5]) + (f" and {len(odd) - 5} more" if len(odd) > 5 else "")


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
    return *note((shape < -0.5) | (shape > MOST_SHAPE - 0.01), irregular), *note(shape == 0, held)
