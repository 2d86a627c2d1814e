"""The prior of a fit: the user's distributions, and for the rest each parameter's own."""

from collections.abc import Mapping
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from factorjax._precision import standard_promotion
from factorjax.errors import InputError
from factorjax.fitting.solution import Solution
from factorjax.models.coordinates import Coordinates, coordinates_of
from factorjax.models.defaults import default_prior
from factorjax.models.entries import entries
from factorjax.models.parameters import Parameter, Params, Values
from factorjax.models.priors import NamedPrior, StandardisedPrior
from factorjax.models.transforms import AbstractTransform, Held, Linear

PULLS = "pulls the posterior away"


def _log_prior(prior: dist.Distribution, value: Array, free: Any) -> Float[Array, ""]:
    """Return the log-density of the free entries. A multivariate prior sees the whole value."""
    safe = prior.support.feasible_like(jax.lax.stop_gradient(value))
    if prior.event_shape:
        inside = prior.support(value).all()
        return jnp.where(inside, prior.log_prob(jnp.where(inside, value, safe)).sum(), -jnp.inf)
    inside = prior.support(value)
    density = jnp.where(inside, prior.log_prob(jnp.where(free & inside, value, safe)), -jnp.inf)
    return jnp.where(free, density, 0).sum()


@final
class Prior(eqx.Module):
    coordinates: Coordinates
    #: For each part: the distribution of its value, or the standard deviation of its coordinates.
    parts: tuple[dist.Distribution | float, ...]

    @standard_promotion
    def forward(self, u: Float[Array, " p"]) -> tuple[Params, Float[Array, ""]]:
        """Return the parameters, and the prior's log-density at u, up to a constant."""
        (params, total), pieces = self.coordinates.forward(u), self.coordinates.pieces(u)
        for part, prior, own in zip(self.coordinates.parts, self.parts, pieces, strict=True):
            if isinstance(prior, dist.Distribution):
                total += _log_prior(prior, params[part.name], part.moving())
            else:
                total -= 0.5 * (own @ own) / prior**2
        return params, total


def _limits(name: str, prior: dist.Distribution, spec: Parameter) -> tuple[np.ndarray, np.ndarray]:
    """Return the limits of the parameter's range, cut to the prior's support."""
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


@standard_promotion
def build_prior(
    parameters: Mapping[str, Parameter],
    transforms: tuple[AbstractTransform, ...],
    fixed: Values,
    estimates: Values,
    given: Mapping[str, Any],
) -> tuple[Prior, dict[str, str]]:
    """Return the prior, and a description of each parameter's part in it."""
    for name, prior in given.items():
        _check(name, prior, parameters)
    held = {t.name for t in transforms if isinstance(t, Held)}
    if both := held & given.keys():
        raise InputError(f"{min(both)} is fixed in this fit, so it takes no prior.")
    if not parameters.keys() - held:
        raise InputError("Every parameter is fixed, so there is nothing to sample.")
    linear = {t.name for t in transforms if isinstance(t, Linear)}
    priors, described, limits = {}, {}, {}
    for name in sorted(parameters.keys() - held):
        prior = given.get(name, (spec := parameters[name]).prior)
        if prior is None:
            prior = default_prior(spec, estimates[name])
        if isinstance(prior, StandardisedPrior) and name in linear:
            priors[name] = float(prior.spread)
            described[name] = f"Normal, {prior.spread:g} in standardised coordinates"
            continue
        if isinstance(prior, NamedPrior):
            prior, described[name] = getattr(dist, prior.name)(*prior.arguments), prior.description
        else:
            _check(name, prior, parameters)
            described[name] = type(prior).__name__ + " (yours)" * (name in given)
        priors[name], limits[name] = prior, _limits(name, prior, spec)
    coordinates = coordinates_of(parameters, transforms, fixed, estimates, limits)
    return Prior(coordinates, tuple(priors[part.name] for part in coordinates.parts)), described


def conflicts(solution: Solution, given: Mapping[str, Any]) -> list[str]:
    """Return a note on each parameter whose estimate lies far in the tail of its default prior."""
    found, estimates = {}, solution.estimates
    values, errors = solution.flatten(estimates.params), solution.flatten(estimates.stderr)
    for entry, value, error in zip(entries(solution.parameters), values, errors, strict=True):
        spec = solution.parameters[entry.name]
        if entry.name in given or spec.prior is not None or not error > 0:
            continue
        if (prior := default_prior(spec, value)).standard_score(value) > 4.5:
            found[entry.name] = (
                f"The estimate of {entry.label}, {value:.4g}, lies far in the tail of its default "
                f"prior, {prior.description}, which {PULLS}. Give it a prior."
            )
    return list(found.values())
