"""One-to-one coordinates for the parameters, with their Jacobians, for samplers and for users.

The optimiser's coordinates fold back at edges, which suits a maximum but not a density. These do
not fold. So an edge lies at infinity, and a value on one is first moved inside it: by a `room` of
1 far enough to start a sampler, and by less in proportion.
"""

import abc
import dataclasses
import math
from collections.abc import Mapping
from types import ModuleType
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from factorjax._precision import standard_promotion
from factorjax._types import Leaf, namespace_of
from factorjax.laws.gaussian.conventions import lam_of_variogram
from factorjax.models.graphs.transform import AbstractOnGraph
from factorjax.models.matrices import Variogram, contrasts, root_within, squared_distances
from factorjax.models.parameters import Parameter, Params, Values
from factorjax.models.transforms import AbstractTransform, Held, Linear


class AbstractCoordinates(eqx.Module):
    """The coordinates of one parameter."""

    name: eqx.AbstractVar[str]

    @abc.abstractmethod
    def forward(self, u: Float[Array, " size"], earlier: Params) -> tuple[Array, Float[Array, ""]]:
        """Return the value, and the log of the Jacobian of its free entries."""

    @abc.abstractmethod
    def inverse(self, xp: ModuleType, values: Values, room: float) -> Any:
        """Return the coordinates of this parameter's entry in `values`."""

    @abc.abstractmethod
    def moving(self) -> Bool[Leaf, "..."]:
        """Return which entries are free, with each of a symmetric matrix counted once."""


def _upper(dim: int) -> Bool[np.ndarray, "dim dim"]:
    return np.triu(np.ones((dim, dim), bool), 1)


@final
class Bounded(AbstractCoordinates):
    """Coordinates with each free entry on a log, logit or plain scale, as its limits require."""

    name: str = eqx.field(static=True)
    held: Float[Leaf, "..."]
    low: Float[Leaf, " size"]
    high: Float[Leaf, " size"]
    free: tuple[int, ...] = eqx.field(static=True)
    limited: tuple[bool, bool] = eqx.field(static=True)

    def forward(self, u: Float[Array, " size"], earlier: Params) -> tuple[Array, Float[Array, ""]]:
        moved, slopes = u, jnp.zeros_like(u)
        if all(self.limited):
            moved = self.low + (self.high - self.low) * jax.nn.sigmoid(u)
            slopes = jnp.log(self.high - self.low) - jax.nn.softplus(u) - jax.nn.softplus(-u)
        elif any(self.limited):
            moved, slopes = self.low + jnp.exp(u) if self.limited[0] else self.high - jnp.exp(u), u
        value = jnp.ravel(self.held).at[np.array(self.free)].set(moved)
        return value.reshape(self.held.shape), slopes.sum()

    def inverse(self, xp: ModuleType, values: Values, room: float) -> Any:
        value, both = xp.ravel(values[self.name])[np.array(self.free)], all(self.limited)
        least = room * (0.002 * (self.high - self.low) if both else 0.05 * (xp.abs(value) + 1e-3))
        above, below = (
            xp.where(gap > least / 1e3, gap, least) for gap in (value - self.low, self.high - value)
        )
        if both:
            return xp.log(above / below)
        return xp.log(above if self.limited[0] else below) if any(self.limited) else value

    def moving(self) -> Bool[Leaf, "..."]:
        return np.isin(np.arange(self.held.size), self.free).reshape(self.held.shape)


@final
class Whitened(AbstractCoordinates):
    """Coordinates of regression coefficients, which are the optimiser's own."""

    name: str = eqx.field(static=True)
    transform: Linear
    log_jacobian: Float[Leaf, ""]

    def forward(self, u: Float[Array, " size"], earlier: Params) -> tuple[Array, Float[Array, ""]]:
        return self.transform.constrain(u, earlier)[self.name], jnp.asarray(self.log_jacobian)

    def inverse(self, xp: ModuleType, values: Values, room: float) -> Any:
        return xp.matmul(self.transform.inverse, values[self.name] - self.transform.offset)

    def moving(self) -> Bool[Leaf, "..."]:
        return (self.transform.matrix != 0).any(1)


@final
class VariogramRoot(AbstractCoordinates):
    """Coordinates of a variogram, through a triangular root with a positive diagonal."""

    name: str = eqx.field(static=True)
    transform: Variogram

    def forward(self, u: Float[Array, " size"], earlier: Params) -> tuple[Array, Float[Array, ""]]:
        d = self.transform.dim
        root = jnp.zeros((d - 1, d - 1)).at[np.tril_indices(d - 1)].set(u)
        log_diagonal = jnp.diagonal(root)
        points = contrasts(d) @ (jnp.tril(root, -1) + jnp.diag(jnp.exp(log_diagonal)))
        lam = lam_of_variogram(squared_distances(points) + self.transform.explained(earlier))
        jacobian = log_diagonal @ np.arange(float(d), 1, -1) - jnp.log(lam[_upper(d)]).sum()
        return lam, jacobian + d / 2 * math.log(d)

    def inverse(self, xp: ModuleType, values: Values, room: float) -> Any:
        gram = self.transform.gram(values)
        root = root_within(gram, 1e-4 * room) if xp is np else jnp.linalg.cholesky(gram)
        root = xp.tril(root, -1) + xp.diag(xp.log(xp.diag(root)))
        return root[np.tril_indices(len(root))]

    def moving(self) -> Bool[Leaf, "..."]:
        return _upper(self.transform.dim)


@final
class OnGraph(AbstractCoordinates):
    """The optimiser's own coordinates of a matrix on a graph."""

    name: str = eqx.field(static=True)
    transform: AbstractOnGraph

    def forward(self, u: Float[Array, " size"], earlier: Params) -> tuple[Array, Float[Array, ""]]:
        value = self.transform.constrain(u, earlier)[self.name]
        return value, self.transform.log_jacobian(u, value)

    def inverse(self, xp: ModuleType, values: Values, room: float) -> Any:
        return self.transform.coordinates(xp, values[self.name])

    def moving(self) -> Bool[Leaf, "..."]:
        blank = jnp.zeros((self.transform.dim,) * 2, bool)
        return blank.at[self.transform.edges[:, 0], self.transform.edges[:, 1]].set(True)


@final
class CorrelationRoot(AbstractCoordinates):
    """Coordinates of a correlation matrix, through its partial correlations, each a tanh.

    The construction is that of Lewandowski, Kurowicka and Joe (2009).
    """

    name: str = eqx.field(static=True)
    dim: int = eqx.field(static=True)

    def forward(self, u: Float[Array, " size"], earlier: Params) -> tuple[Array, Float[Array, ""]]:
        below, eye = np.tril_indices(self.dim, -1), jnp.eye(self.dim)
        # This is log(1 − tanh²).
        rest = jnp.zeros_like(eye).at[below].set(2 * (math.log(2) - u - jax.nn.softplus(-2 * u)))
        root = eye.at[below].set(jnp.tanh(u)) * jnp.exp((jnp.cumsum(rest, 1) - rest) / 2)
        jacobian = rest.sum(0) @ np.arange(float(self.dim), 0, -1) / 2
        return jnp.where(eye > 0, 1, root @ root.T), jacobian

    def inverse(self, xp: ModuleType, values: Values, room: float) -> Any:
        share, (i, j) = room / 1000, np.tril_indices(self.dim, -1)
        root = xp.linalg.cholesky((1 - share) * values[self.name] + share * np.eye(self.dim))
        tails = xp.cumsum(root[:, ::-1] ** 2, 1)[:, ::-1]
        return xp.arcsinh(root[i, j] / xp.sqrt(tails[i, j + 1]))

    def moving(self) -> Bool[Leaf, "..."]:
        return _upper(self.dim)


@final
class Coordinates(eqx.Module):
    """Every parameter's coordinates, side by side."""

    held: Params
    parts: tuple[AbstractCoordinates, ...]
    sizes: tuple[int, ...] = eqx.field(static=True)

    def pieces(self, u: Float[Array, " p"]) -> list[Array]:
        return jnp.split(u, np.cumsum(self.sizes))[:-1]

    @standard_promotion
    def forward(self, u: Float[Array, " p"]) -> tuple[Params, Float[Array, ""]]:
        """Return the parameters, and the log of the Jacobian."""
        params, total = dict(self.held), jnp.zeros(())
        for part, piece in zip(self.parts, self.pieces(u), strict=True):
            params[part.name], jacobian = part.forward(piece, params)
            total += jacobian
        return params, total

    @standard_promotion
    def inverse(self, values: Values, room: float = 1) -> Any:
        xp = namespace_of(self, values)
        return xp.concatenate([xp.zeros(0), *(one.inverse(xp, values, room) for one in self.parts)])


def _part(
    name: str, spec: Parameter, transform: Any, value: Any, held: Any, limits: Any
) -> AbstractCoordinates:
    low, high = (np.broadcast_to(end, spec.shape).astype(float) for end in limits)
    limited = bool(np.isfinite(low).all()), bool(np.isfinite(high).all())
    if isinstance(transform, Variogram):
        return VariogramRoot(name, transform)
    if isinstance(transform, AbstractOnGraph):
        return OnGraph(name, transform)
    if spec.is_correlation:
        return CorrelationRoot(name, spec.shape[0])
    if isinstance(transform, Linear) and not any(limited):
        volume = np.linalg.slogdet(transform.matrix.T @ transform.matrix)[1] / 2
        # Stretched coordinates serve only a search for a maximum at infinity.
        return Whitened(name, dataclasses.replace(transform, wide=False), np.array(volume))
    free = np.flatnonzero(np.isnan(np.broadcast_to(held, spec.shape)))
    ends = low.ravel()[free], high.ravel()[free]
    return Bounded(name, np.asarray(value, float), *ends, tuple(free.tolist()), limited)


def coordinates_of(
    parameters: Mapping[str, Parameter],
    transforms: tuple[AbstractTransform, ...],
    fixed: Values,
    values: Values,
    limits: Mapping[str, tuple[Any, Any]],
) -> Coordinates:
    """Return coordinates for the parameters that are not fixed, within any narrower `limits`.

    `values` may be any valid parameters.
    """
    for transform in transforms:
        transform.check_samplable()
    held = {t.name: t.value for t in transforms if isinstance(t, Held)}
    shaping = {t.name: t for t in transforms if isinstance(t, Linear | Variogram | AbstractOnGraph)}
    # A variogram comes last, because the other parameters may explain a part of it.
    order = sorted(
        parameters.keys() - held, key=lambda k: (isinstance(shaping.get(k), Variogram), k)
    )
    parts = tuple(
        _part(
            k,
            spec := parameters[k],
            shaping.get(k),
            values[k],
            fixed.get(k, np.nan),
            limits.get(k, (spec.low, spec.high)),
        )
        for k in order
    )
    return Coordinates(held, parts, tuple(len(part.inverse(np, values, 1)) for part in parts))
