"""Coordinates for a `lam` or a `corr` whose precision matrix is 0 off the edges of a graph.

The valid weights form a cone, with no explicit description unless the graph is chordal. But
weight − Γ maps it one to one onto all vectors, as the gradient of a convex function that is
infinite on its boundary. With both in the unit of each edge, a coordinate is the asinh of half
that. On a tree it is then the logarithm of the weight.

A correlation matrix is a variogram with a root: see `laplacian.py`. The root's edges take no
coordinates, because their Γ is 1.
"""

import abc
from types import ModuleType
from typing import Any, ClassVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float, Int

from factorjax._types import Leaf, namespace_of
from factorjax.laws.gaussian.conventions import lam_of_variogram, precision_of_variogram
from factorjax.models.graphs.empirical import made_valid
from factorjax.models.graphs.laplacian import (
    covariance_of,
    grounded,
    incidence,
    variogram_of,
    with_root,
)
from factorjax.models.parameters import Params, Values
from factorjax.models.transforms import AbstractTransform

_MOST_STEPS = 1000
#: The penalty on weight × Γ begins at the first, and has reached 1 after the second more.
_FREE, _PENALTY_SCALE = 2, 10


class AbstractOnGraph(AbstractTransform):
    """The transform of a symmetric matrix that is a variogram on a graph, in some form."""

    #: Whether that variogram has a root.
    rooted: ClassVar[bool]
    name: ClassVar[str]
    dim: int = eqx.field(static=True)
    edges: Int[Leaf, "m 2"]
    #: A rough value of the variogram on each edge.
    unit: Float[Leaf, " m"]

    @abc.abstractmethod
    def variogram(self, xp: ModuleType, value: Float[Leaf, "d d"]) -> Any:
        """Return the matrix as a variogram, with any root last."""

    @abc.abstractmethod
    def _of_covariance(self, covariance: Float[Array, "k k"]) -> Float[Array, "d d"]:
        """Return the matrix, given the covariance of the differences from the last node."""

    @abc.abstractmethod
    def _half_slopes(self, on_edges: Float[Array, " m"]) -> Any:
        """Return half the size of the variogram's derivative in each of these entries."""

    @property
    def size(self) -> int:
        return self.edges.shape[-2]

    def _with_root(self, own: Float[Leaf, " m"], root: float) -> Float[Array, " all"]:
        return jnp.pad(own, (0, self.dim * self.rooted), constant_values=root)

    def _differences(self) -> Float[Array, "all k"]:
        edges = with_root(jnp, self.edges, self.dim) if self.rooted else self.edges
        unit = self._with_root(self.unit, 1)
        return incidence(jnp, edges, self.dim + self.rooted) / jnp.sqrt(unit)[:, None]

    def _covariance(self, weights: Float[Array, " all"]) -> Float[Array, "k k"]:
        return covariance_of(jnp, grounded(self._differences(), weights))

    def _weights(self, x: Float[Array, " m"]) -> Float[Array, " all"]:
        """Return the weights, each times its unit, by Newton's method."""
        differences, held = self._differences(), jax.lax.stop_gradient(x)
        free = self._with_root(jnp.ones_like(x), 0)

        def misfit(weights: Array, x: Array) -> tuple[Array, Array]:
            half, target = differences @ self._covariance(weights), 2 * jnp.sinh(x)
            return free * weights - (half * differences).sum(1) - self._with_root(target, -1), half

        def advance(state: tuple) -> tuple:
            gradient, half = misfit(state[0], held)
            barrier = (half @ differences.T) ** 2
            root = jnp.linalg.cholesky(jnp.diag(free) + barrier)
            step = cho_solve((root, True), gradient)
            decrement = jnp.sqrt(jnp.abs(step @ gradient))
            # Only the log-determinant limits a step, since the rest is quadratic.
            damping = 1 + jnp.sqrt(jnp.abs(step @ barrier @ step))
            return state[0] - step / damping, root, decrement, state[3] + 1

        enough = jnp.finfo(x.dtype).eps ** 0.45
        start = self._with_root(jnp.exp(held), 1)
        weights, root, decrement, _ = jax.lax.while_loop(
            lambda state: (state[2] > enough) & (state[3] < _MOST_STEPS),
            advance,
            (start, jnp.diag(free), jnp.full((), jnp.inf, x.dtype), 0),
        )
        weights = jax.lax.stop_gradient(jnp.where(decrement < 1e-3, weights, jnp.nan))
        # Each further step with the same curvature makes one more derivative exact.
        for _ in range(2):
            weights -= cho_solve((jax.lax.stop_gradient(root), True), misfit(weights, x)[0])
        return weights

    def constrain(self, x: Float[Array, " size"], earlier: Params) -> Params:
        return {self.name: self._of_covariance(self._covariance(self._weights(x)))}

    def penalty(self, params: Values) -> Any:
        """Return a weak penalty on large weights that cancel each other. It is 0 for most graphs.

        Weight × Γ is at most 1 on every edge unless some weights are negative. But a pairwise
        likelihood can keep rising towards a singular matrix, which lies at infinite weights.
        """
        xp, (i, j) = namespace_of(self, params), self.edges.T
        if (value := params[self.name]).ndim > 2:
            return xp.array([self.penalty({self.name: own}) for own in value])
        variogram = self.variogram(xp, value)
        sizes = xp.abs(precision_of_variogram(xp, variogram)[i, j] * variogram[i, j])
        return ((xp.maximum(sizes - _FREE, 0) / _PENALTY_SCALE) ** 3).sum()

    def log_jacobian(self, x: Float[Array, " size"], value: Float[Array, "d d"]) -> Array:
        """Return log |det| of the derivative in x of the matrix on the edges, given its value."""
        differences, free = self._differences(), jnp.diag(self._with_root(jnp.ones_like(x), 0))
        slopes = (differences @ self.variogram(jnp, value) @ differences.T / 2) ** 2
        own, whole = (jnp.linalg.slogdet(slopes + k * free)[1] for k in (0, 1))
        on_edges = self._half_slopes(value[self.edges[:, 0], self.edges[:, 1]])
        return own - whole + jnp.log(jnp.cosh(x) * self.unit / on_edges).sum()

    def _coordinates(self, xp: ModuleType, variogram: Float[Leaf, "k k"]) -> Any:
        i, j = self.edges.T
        weights = -precision_of_variogram(xp, variogram)[i, j]
        return xp.arcsinh((weights * self.unit - variogram[i, j] / self.unit) / 2)

    def coordinates(self, xp: ModuleType, value: Float[Leaf, "d d"]) -> Any:
        return self._coordinates(xp, self.variogram(xp, value))

    def unconstrain(self, values: Values) -> Float[np.ndarray, " size"]:
        return self.coordinates(np, np.asarray(values[self.name]))

    def start(self, values: Values) -> Float[np.ndarray, " size"]:
        from factorjax.models.graphs.completion import completion

        variogram = made_valid(self.variogram(np, values[self.name]), 1e-3)
        edges = with_root(np, self.edges, self.dim) if self.rooted else self.edges
        if (found := completion(variogram, edges, tolerance=1e-6)) is None:
            return np.zeros(self.size)
        return self._coordinates(np, variogram_of(found.covariance))


@final
class GraphVariogram(AbstractOnGraph):
    """The transform of Hüsler–Reiss's `lam` on a graph."""

    rooted: ClassVar[bool] = False
    name: ClassVar[str] = "lam"

    def variogram(self, xp: ModuleType, value: Float[Leaf, "d d"]) -> Any:
        return value**2

    def _of_covariance(self, covariance: Float[Array, "k k"]) -> Float[Array, "d d"]:
        return lam_of_variogram(variogram_of(covariance))

    def _half_slopes(self, on_edges: Float[Array, " m"]) -> Any:
        return on_edges


@final
class GraphCorrelation(AbstractOnGraph):
    """The transform of the Gaussian copula's `corr` on a graph."""

    rooted: ClassVar[bool] = True
    name: ClassVar[str] = "corr"

    def variogram(self, xp: ModuleType, value: Float[Leaf, "d d"]) -> Any:
        return variogram_of(xp.pad(value, (0, 1)))

    def _of_covariance(self, covariance: Float[Array, "k k"]) -> Float[Array, "d d"]:
        own = covariance[:-1, :-1]
        return jnp.where(jnp.eye(self.dim, dtype=bool), 1, (own + own.T) / 2)

    def _half_slopes(self, on_edges: Float[Array, " m"]) -> Any:
        return 1
