"""Priors, and the one-to-one coordinates that a sampler moves in.

The optimiser's coordinates fold back at edges, which suits a maximum but not a density. These do
not fold, and carry their Jacobians.
"""

import abc
import math
from collections.abc import Mapping
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to

from factorjax._precision import standard_promotion
from factorjax._types import Leaf
from factorjax.errors import InputError
from factorjax.laws.gaussian.conventions import lam_of_variogram
from factorjax.models.family import AbstractFamily
from factorjax.models.matrices import (
    TauWithin,
    contrasts,
    explained,
    gram,
    root_within,
    squared_distances,
)
from factorjax.models.transforms import AbstractBlock, Held, Linear, Parameter, Params, Values

#: The default prior's standard deviation, in units that move a linear predictor by 1.
_LINEAR_SPREAD = {
    "beta": 2.0,
    "c": 2.0,
    "source": 2.0,
    "location": 10.0,
    "scale": 10.0,
    "shape": 1.0,
}


def _default(
    name: str, spec: Parameter, family: AbstractFamily, value: Any
) -> tuple[dist.Distribution, str]:
    """Lengths are scaled to the typical distance between sites."""
    if name == "gate_corr":
        return dist.LKJ(spec.shape[0], 1.0), "uniform over correlation matrices"
    if math.isfinite(spec.high):
        low, high = (value - spec.period / 2, value + spec.period / 2) if spec.period else spec[1:3]
        return dist.Uniform(low, high), f"Uniform({low:.3g}, {high:.3g})"
    if name.endswith("range"):
        unit = float(family.geometry.unit)  # type: ignore[attr-defined]
        return dist.LogNormal(math.log(unit), 2.0), f"LogNormal(log {unit:.4g}, 2)"
    return (
        (dist.LogNormal(0.0, 1.0), "LogNormal(0, 1)")
        if spec.low >= 0
        else (dist.Normal(0.0, 3.0), "Normal(0, 3)")
    )


class AbstractCoordinates(eqx.Module):
    """Coordinates for one parameter, with its prior."""

    name: eqx.AbstractVar[str]

    @abc.abstractmethod
    def forward(self, u: Float[Array, " size"], earlier: Params) -> tuple[Array, Float[Array, ""]]:
        """The value, and the log-density of the prior in these coordinates, up to a constant."""

    @abc.abstractmethod
    def inverse(self, values: Values) -> Float[np.ndarray, " size"]: ...


def _log_prior(prior: dist.Distribution, value: Array, free: Any) -> Float[Array, ""]:
    """Of the free entries; a multivariate prior sees the whole value."""
    safe = prior.support.feasible_like(jax.lax.stop_gradient(value))
    if prior.event_shape:
        inside = prior.support(value).all()
        return jnp.where(inside, prior.log_prob(jnp.where(inside, value, safe)).sum(), -jnp.inf)
    inside = prior.support(value)
    density = jnp.where(inside, prior.log_prob(jnp.where(free & inside, value, safe)), -jnp.inf)
    return jnp.where(free, density, 0).sum()


@final
class Bounded(AbstractCoordinates):
    """Each free entry on a log, logit or plain scale, as its limits ask."""

    name: str = eqx.field(static=True)
    prior: dist.Distribution
    held: Float[Leaf, "..."]
    low: Float[Leaf, " size"]
    high: Float[Leaf, " size"]
    free: tuple[int, ...] = eqx.field(static=True)
    limited: tuple[bool, bool] = eqx.field(static=True)

    def _transform(self) -> Any:
        if all(self.limited):
            return biject_to(constraints.interval(self.low, self.high))
        if self.limited[0]:
            return biject_to(constraints.greater_than(self.low))
        return biject_to(constraints.less_than(self.high) if self.limited[1] else constraints.real)

    def forward(self, u: Float[Array, " size"], earlier: Params) -> tuple[Array, Float[Array, ""]]:
        transform = self._transform()
        moved, index = transform(u), np.array(self.free)
        value = jnp.ravel(self.held).at[index].set(moved).reshape(self.held.shape)
        free = np.isin(np.arange(value.size), index).reshape(value.shape)
        return value, _log_prior(self.prior, value, free) + transform.log_abs_det_jacobian(
            u, moved
        ).sum()

    def inverse(self, values: Values) -> Float[np.ndarray, " size"]:
        value = np.ravel(values[self.name])[list(self.free)]
        # A value that the prior rules out starts just inside the nearest limit.
        least = (
            0.002 * (self.high - self.low) if all(self.limited) else 0.05 * (np.abs(value) + 1e-3)
        )
        above, below = (
            np.where(gap > least / 1e3, gap, least) for gap in (value - self.low, self.high - value)
        )
        if all(self.limited):
            return np.log(above / below)
        return np.log(above if self.limited[0] else below) if any(self.limited) else value


@final
class Whitened(AbstractCoordinates):
    """The coordinates of a linear block. The default prior is normal in them."""

    name: str = eqx.field(static=True)
    block: Linear
    prior: dist.Distribution | None

    def forward(self, u: Float[Array, " size"], earlier: Params) -> tuple[Array, Float[Array, ""]]:
        value = self.block.constrain(u, earlier)[self.name]
        if self.prior is None:
            return value, -0.5 * (u @ u) / _LINEAR_SPREAD[self.name] ** 2
        return value, _log_prior(self.prior, value, (self.block.matrix != 0).any(1))

    def inverse(self, values: Values) -> Float[np.ndarray, " size"]:
        return self.block.unconstrain(values)


@final
class Lam(AbstractCoordinates):
    """A triangular matrix with a positive diagonal. The entries' prior is cut to valid lam."""

    name: str = eqx.field(static=True)
    dim: int = eqx.field(static=True)
    prior: dist.Distribution

    def forward(self, u: Float[Array, " size"], earlier: Params) -> tuple[Array, Float[Array, ""]]:
        m = self.dim - 1
        root = jnp.zeros((m, m)).at[np.tril_indices(m)].set(u)
        log_diagonal = jnp.diagonal(root)
        points = contrasts(self.dim) @ (jnp.tril(root, -1) + jnp.diag(jnp.exp(log_diagonal)))
        lam = lam_of_variogram(squared_distances(points) + explained(earlier))
        upper = np.triu(np.ones((self.dim, self.dim), bool), 1)
        jacobian = log_diagonal @ np.arange(m + 1.0, 1, -1) - jnp.log(lam[upper]).sum()
        return lam, _log_prior(self.prior, lam, upper) + jacobian

    def inverse(self, values: Values) -> Float[np.ndarray, " size"]:
        root = root_within(gram(values["lam"] ** 2 - explained(values)), 1e-4)
        np.fill_diagonal(root, np.log(np.diag(root)))
        return root[np.tril_indices(self.dim - 1)]


@final
class Correlation(AbstractCoordinates):
    name: str = eqx.field(static=True)
    prior: dist.Distribution

    def forward(self, u: Float[Array, " size"], earlier: Params) -> tuple[Array, Float[Array, ""]]:
        transform = biject_to(constraints.corr_matrix)
        corr = transform(u)
        upper = np.triu(np.ones(corr.shape, bool), 1)
        return corr, _log_prior(self.prior, corr, upper) + transform.log_abs_det_jacobian(u, corr)

    def inverse(self, values: Values) -> Float[np.ndarray, " size"]:
        corr = 0.999 * values[self.name] + 0.001 * np.eye(len(values[self.name]))
        return np.asarray(biject_to(constraints.corr_matrix).inv(corr))


@final
class Prior(eqx.Module):
    """Every parameter's coordinates, side by side."""

    held: Params
    parts: tuple[AbstractCoordinates, ...]
    sizes: tuple[int, ...] = eqx.field(static=True)

    @standard_promotion
    def forward(self, u: Float[Array, " p"]) -> tuple[Params, Float[Array, ""]]:
        params, total = dict(self.held), jnp.zeros(())
        for part, piece in zip(self.parts, jnp.split(u, np.cumsum(self.sizes)[:-1]), strict=True):
            params[part.name], density = part.forward(piece, params)
            total += density
        return params, total

    def inverse(self, values: Values) -> Float[np.ndarray, " p"]:
        return np.concatenate([part.inverse(values) for part in self.parts])


def _limits(name: str, prior: dist.Distribution, spec: Parameter) -> tuple[np.ndarray, np.ndarray]:
    """The parameter's range, cut to the prior's support."""
    support = prior.support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    low = np.maximum(getattr(support, "lower_bound", -np.inf), np.full(spec.shape, spec.low, float))
    high = np.minimum(
        getattr(support, "upper_bound", np.inf), np.full(spec.shape, spec.high, float)
    )
    if support.is_discrete or (low >= high).any():
        raise InputError(
            f"The prior of {name} has no density between {spec.low:g} and {spec.high:g}."
        )
    return low, high


def _check(name: str, prior: Any, parameters: Mapping[str, Parameter]) -> None:
    if name not in parameters:
        raise InputError(f"priors names {name!r}, but the parameters are {', '.join(parameters)}.")
    if not isinstance(prior, dist.Distribution):
        raise InputError(f"The prior of {name} must be a NumPyro distribution, not {prior!r}.")
    shape = parameters[name].shape
    if prior.shape() not in ((), shape):
        raise InputError(
            f"The prior of {name} has shape {prior.shape()}, but {name} has shape {shape}."
        )


def build_prior(
    family: AbstractFamily,
    parameters: Mapping[str, Parameter],
    blocks: tuple[AbstractBlock, ...],
    fixed: Values,
    values: Values,
    given: Mapping[str, Any],
) -> tuple[Prior, dict[str, str]]:
    """The prior, and a description of each parameter's part in it."""
    for name, prior in given.items():
        _check(name, prior, parameters)
    if any(isinstance(block, TauWithin) for block in blocks):
        raise InputError(
            "With lam fixed, tau has no prior of its own. Leave lam free, or fix tau too."
        )
    held = {block.name: block.value for block in blocks if isinstance(block, Held)}
    linear = {block.name: block for block in blocks if isinstance(block, Linear)}
    for name in sorted(held.keys() & given.keys())[:1]:
        raise InputError(f"{name} is fixed in this fit, so it takes no prior.")
    parts: list[AbstractCoordinates] = []
    described = {}
    # lam comes last, because the gates explain a part of it.
    for name in sorted(parameters.keys() - held.keys(), key=lambda k: (k == "lam", k)):
        spec = parameters[name]
        if name in given:
            prior, described[name] = given[name], f"{type(given[name]).__name__} (yours)"
        elif name in linear:
            parts.append(Whitened(name, linear[name], None))
            described[name] = f"Normal, {_LINEAR_SPREAD[name]:g} in standardised coordinates"
            continue
        else:
            prior, described[name] = _default(name, spec, family, values[name])
        low, high = _limits(name, prior, spec)
        limited = bool(np.isfinite(low).all()), bool(np.isfinite(high).all())
        if name == "lam":
            parts.append(Lam(name, spec.shape[0], prior))
        elif spec.symmetric:
            parts.append(Correlation(name, prior))
        elif name in linear and not any(limited):
            parts.append(Whitened(name, linear[name], prior))
        else:
            free = np.flatnonzero(np.isnan(fixed.get(name, np.full(spec.shape, np.nan))))
            value = np.asarray(values[name], float)
            parts.append(
                Bounded(
                    name,
                    prior,
                    value,
                    low.ravel()[free],
                    high.ravel()[free],
                    tuple(free.tolist()),
                    limited,
                )
            )
    if not parts:
        raise InputError("Every parameter is fixed, so there is nothing to sample.")
    return Prior(held, tuple(parts), tuple(len(part.inverse(values)) for part in parts)), described
