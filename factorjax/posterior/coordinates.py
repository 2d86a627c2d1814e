"""The one-to-one coordinates that a sampler moves in, each with its prior's density.

The optimiser's coordinates fold back at edges, which suits a maximum but not a density. These do
not fold, and carry their Jacobians.
"""

import abc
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
from factorjax.laws.gaussian.conventions import lam_of_variogram
from factorjax.models.matrices import Variogram, contrasts, root_within, squared_distances
from factorjax.models.parameters import Params, Values
from factorjax.models.transforms import Linear


class AbstractCoordinates(eqx.Module):
    """Coordinates for one parameter, with its prior."""

    name: eqx.AbstractVar[str]

    @abc.abstractmethod
    def forward(self, u: Float[Array, " size"], earlier: Params) -> tuple[Array, Float[Array, ""]]:
        """The value, and the log-density of the prior in these coordinates, up to a constant."""

    @abc.abstractmethod
    def inverse(self, values: Values) -> Float[np.ndarray, " size"]:
        """The coordinates of these values, or of the nearest that the prior allows."""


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
    """The optimiser's own coordinates of coefficients. With no `prior`, they are normal."""

    name: str = eqx.field(static=True)
    transform: Linear
    prior: dist.Distribution | None
    #: Their standard deviation in that case.
    spread: float = eqx.field(static=True, default=1.0)

    def forward(self, u: Float[Array, " size"], earlier: Params) -> tuple[Array, Float[Array, ""]]:
        value = self.transform.constrain(u, earlier)[self.name]
        if self.prior is None:
            return value, -0.5 * (u @ u) / self.spread**2
        return value, _log_prior(self.prior, value, (self.transform.matrix != 0).any(1))

    def inverse(self, values: Values) -> Float[np.ndarray, " size"]:
        return self.transform.unconstrain(values)


@final
class VariogramRoot(AbstractCoordinates):
    """A triangular matrix with a positive diagonal. The entries' prior is cut to valid lam."""

    name: str = eqx.field(static=True)
    transform: Variogram
    prior: dist.Distribution

    def forward(self, u: Float[Array, " size"], earlier: Params) -> tuple[Array, Float[Array, ""]]:
        m = self.transform.dim - 1
        root = jnp.zeros((m, m)).at[np.tril_indices(m)].set(u)
        log_diagonal = jnp.diagonal(root)
        points = contrasts(self.transform.dim) @ (
            jnp.tril(root, -1) + jnp.diag(jnp.exp(log_diagonal))
        )
        lam = lam_of_variogram(squared_distances(points) + self.transform.explained(earlier))
        upper = np.triu(np.ones((self.transform.dim, self.transform.dim), bool), 1)
        jacobian = log_diagonal @ np.arange(m + 1.0, 1, -1) - jnp.log(lam[upper]).sum()
        return lam, _log_prior(self.prior, lam, upper) + jacobian

    def inverse(self, values: Values) -> Float[np.ndarray, " size"]:
        root = root_within(self.transform.gram(values), 1e-4)
        np.fill_diagonal(root, np.log(np.diag(root)))
        return root[np.tril_indices(self.transform.dim - 1)]


@final
class CorrelationRoot(AbstractCoordinates):
    """NumPyro's coordinates for a correlation matrix."""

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
