"""A user's own kind of margin, fitted by Newton's method with derivatives from JAX."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from factorjax._precision import in_float64
from factorjax.engine import programs
from factorjax.engine.derivatives import jacobian
from factorjax.errors import InputError
from factorjax.margins import misfit
from factorjax.margins.base import AbstractMargins, Arrays, Covariates
from factorjax.margins.margin import AbstractMargin
from factorjax.margins.newton import Maximum, maximise


def _derivatives(
    margin: AbstractMargin, covariates: Arrays, like: Arrays, x: Array, values: Array
) -> tuple[Array, Array, Array]:
    """Return the log-likelihood, the scores and the Hessian at flat parameters."""
    unravel = ravel_pytree(like)[1]

    def rows(x: Array) -> Array:
        own = margin.log_density(unravel(x), values, covariates).sum(1)
        return own - margin.penalty(unravel(x)) / len(values)

    terms, scores = jacobian(rows, x)
    return terms.sum(), scores.T, jacobian(jax.grad(lambda x: rows(x).sum()), x)[1]


def _slopes(
    margin: AbstractMargin, covariates: Arrays, values: Array, params: Arrays, weights: Array
) -> Arrays:
    """Return the gradient of the log-rates' sum under each set of weights."""

    def total(params: Arrays, one: Array) -> Array:
        a = margin.standardise(params, values, covariates)[0]
        return (jnp.where(jnp.isnan(a), 0, a) * one).sum()

    return jax.vmap(jax.grad(total), (None, 0))(params, weights)


def _program(function: Callable, margin: AbstractMargin, *held: Any) -> Callable:
    """Compile a function of a margin, with its first arguments filled in.

    A user's margin may read a global, or use NumPy on its covariates, so it is compiled anew.
    """
    if type(margin).__module__.startswith("factorjax."):
        return functools.partial(programs.compiled(function), margin, *held)
    return jax.jit(functools.partial(function, margin, *held))


def _maximum(program: Callable, start: np.ndarray, unit: np.ndarray, values: np.ndarray) -> Maximum:
    """Maximise the likelihood of each of several data sets, in steps of `unit` from `start`."""

    def derivatives(which: np.ndarray, steps: np.ndarray) -> Any:
        found = [program(start + unit * x, values[k]) for k, x in zip(which, steps, strict=True)]
        value, scores, hessian = map(np.array, zip(*found, strict=True))
        return value, scores * unit, hessian * unit * unit[:, None]

    steps, influence, converged = maximise(
        derivatives, np.zeros((len(values), len(start))), values.shape[1]
    )
    return Maximum(start + unit * steps, influence * unit, converged)


def _by_name(like: Arrays, flat: Float[np.ndarray, "*s p"]) -> Arrays:
    names = sorted(like)
    parts = np.split(flat, np.cumsum([len(like[name]) for name in names])[:-1], -1)
    return {name: parts[names.index(name)] for name in like}


def _like(given: np.ndarray, found: Array) -> np.ndarray:
    """Return a result without the axis that one row's covariates have added to a vector."""
    return np.array(found[0] if np.ndim(given) == 1 and found.shape[:-1] == (1,) else found)


def _flat(params: Arrays) -> np.ndarray:
    return np.concatenate([params[name] for name in sorted(params)], -1)


@dataclass(frozen=True, eq=False, repr=False)
class OwnMargins(AbstractMargins):
    kind: ClassVar[str] = "own"
    own: AbstractMargin
    by_row: Arrays
    #: A moderate change in each flat parameter, and each row's influence on them.
    _unit: Float[np.ndarray, " p"]
    _influence: Float[np.ndarray, "n p"]

    @property
    def margin(self) -> AbstractMargin:
        return self.own

    @property
    def row_covariates(self) -> Arrays:
        return self.by_row

    @property
    def description(self) -> str:
        return f"{self.own.label}, fitted {'jointly' if self.own.joint else 'first'}"

    @property
    def terms(self) -> dict[str, tuple[str, ...]]:
        return {
            name: self.names if len(own) == len(self.names) else tuple(map(str, range(len(own))))
            for name, own in self.params.items()
        }

    @property
    def pools_variables(self) -> bool:
        return any(terms != self.names for terms in self.terms.values())

    def effects(self) -> dict[str, tuple[np.ndarray, float]]:
        units = _by_name(self.params, self._unit).items()
        return {name: (np.diag(len(unit) ** 0.5 / unit), 10) for name, unit in units}

    def covariates(self) -> set[str]:
        return set(self.own.columns)

    def without_row_effects(self) -> Float[np.ndarray, "n d"] | None:
        return -self.standardised() if self.own.columns else None

    def at(self, by_site: Covariates, by_row: Covariates, new_sites: bool) -> Self:
        by_row = {name: by_row[name][:, None] for name in self.own.columns}
        return dataclasses.replace(super().at(by_site, by_row, new_sites), by_row=by_row)

    def _array(self, values: np.ndarray) -> Any:
        return (np if self.own.takes_numpy else jnp).asarray(values)

    @in_float64
    def _log_rate(self, params: Arrays, levels: np.ndarray) -> np.ndarray:
        """Return the log-rates, with ±∞ where the margin gives NaN beyond its support."""
        found = _like(levels, self.own.log_rate(params, self._array(levels), self.by_row))
        beyond = np.where(levels > self.level(np.zeros(np.shape(levels))), -np.inf, np.inf)
        return np.where(np.isinf(levels) | (np.isnan(found) & ~np.isnan(levels)), beyond, found)

    def log_rate(self, levels: Float[np.ndarray, "*s d"]) -> Float[np.ndarray, "*s d"]:
        return self._log_rate(self.params, levels)

    @in_float64
    def level(self, log_rate: Float[np.ndarray, "*s d"]) -> Float[np.ndarray, "*s d"]:
        return _like(log_rate, self.own.level(self.params, self._array(log_rate), self.by_row))

    def uniforms(self) -> Float[np.ndarray, "n d"]:
        return np.exp(-np.exp(self.standardised()))

    def misfits(self) -> Bool[np.ndarray, " d"]:
        return misfit.misfits(np, self.uniforms(), misfit.GIVEN)

    @in_float64
    def log_densities(self) -> Float[np.ndarray, "n d"]:
        return np.array(self.own.log_density(self.params, self.values, self.by_row))

    def influence(self) -> Arrays:
        return _by_name(self.params, self._influence)

    def _scale_by_site(self) -> bool:
        return False

    @in_float64
    def score_influence(self, cross: Float[np.ndarray, "p n k"]) -> Float[np.ndarray, "n p"]:
        found = _program(_slopes, self.own, self.by_row, self.values)(self.params, cross)
        return self._influence @ _flat(found).T

    @in_float64
    def refitted_rates(
        self, kept: Bool[np.ndarray, "b n"], cells: bool, quick: bool = True
    ) -> Float[np.ndarray, "ends b n d"]:
        program = _program(_derivatives, self.own, self.by_row, self.params)
        own = _flat(self.params)
        found = _maximum(program, own, self._unit, np.where(kept[..., None], self.values, np.nan))
        refits = np.where(found.converged[:, None], found.x, own)
        return np.array([[self._log_rate(_by_name(self.params, x), self.values) for x in refits]])


def _start(margin: AbstractMargin, values: np.ndarray) -> Arrays:
    start = {k: np.atleast_1d(np.asarray(v, float)) for k, v in margin.start(values).items()}
    if not start or any(v.ndim > 1 or not np.isfinite(v).all() for v in start.values()):
        raise InputError(f"{type(margin).__name__}.start must give finite vectors by name.")
    return start


@in_float64
def fit_own(
    margin: AbstractMargin,
    values: Float[np.ndarray, "n d"],
    names: tuple[str, ...],
    by_row: Covariates,
) -> OwnMargins:
    """Fit by penalised maximum likelihood, treating the variables as independent."""
    name, start = type(margin).__name__, _start(margin, values)
    if missing := set(margin.columns) - by_row.keys():
        raise InputError(f"{name} reads {min(missing)!r}, which is not a covariate of the data.")
    columns = {column: by_row[column][:, None] for column in margin.columns}
    program = _program(_derivatives, margin := margin.for_rows(columns), columns, start)
    value, scores, _ = map(np.asarray, program(_flat(start), values))
    if not (np.isfinite(value) and np.isfinite(scores).all() and scores.any(0).all()):
        raise InputError(
            f"At the start of {name}, some value has no density or some parameter has no effect. "
            "Its log_rate must fall as the values rise, and be finite at them all."
        )
    unit = (scores**2).mean(0) ** -0.5
    (x,), (influence,), (converged,) = _maximum(program, _flat(start), unit, values[None])
    if not converged:
        raise InputError(f"{name} has no maximum-likelihood fit to these data from its start.")
    found = OwnMargins(values, names, margin, columns, unit, influence, params=_by_name(start, x))
    back = found.level(found.standardised())
    if not np.allclose(back, values, 1e-6, 1e-6 * np.nanstd(values), equal_nan=True):
        raise InputError(f"{name}.level is not the inverse of its log_rate.")
    last = dataclasses.replace(found, by_row={k: v[-1:] for k, v in columns.items()})
    if not np.allclose(last.log_rate(values[-1:]), found.standardised()[-1:], equal_nan=True):
        raise InputError(f"{name} gives a row other log-rates by itself than among the others.")
    return found
