"""Blocks for the matrices of the free models."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from factorjax._types import Leaf
from factorjax.laws.gaussian.conventions import lam_of_variogram
from factorjax.models.transforms import AbstractBlock, Params, Values


def contrasts(d: int) -> Float[np.ndarray, "d d-1"]:
    """An orthonormal basis of the vectors that sum to 0 (Helmert's)."""
    k = np.arange(1, d)
    basis = np.triu(np.ones((d, d - 1))) - np.eye(d, d - 1, -1) * k
    return basis / np.sqrt(k * (k + 1))


def gram(variogram: Float[np.ndarray, "d d"]) -> Float[np.ndarray, "d-1 d-1"]:
    """The covariance of the contrasts of a Gaussian vector with this variogram."""
    basis = contrasts(len(variogram))
    return -0.5 * basis.T @ variogram @ basis


def root_within(matrix: Float[np.ndarray, "m m"], share: float) -> Float[np.ndarray, "m m"]:
    """A Cholesky factor, after raising the eigenvalues to at least a share of their mean."""
    values, vectors = np.linalg.eigh(matrix)
    return np.linalg.cholesky(
        (vectors * np.maximum(values, share * np.abs(values).mean())) @ vectors.T
    )


def squared_distances(points: Array) -> Array:
    return ((points[:, None] - points) ** 2).sum(-1)


def explained(params: Values) -> Array | float:
    """The part of lam² that the gates explain. lam² less this must be a variogram."""
    if "tau" not in params:
        return 0.0
    tau = params["tau"].reshape(len(params["tau"]), -1)
    step = tau[:, None] - tau
    if "gate_corr" not in params:
        return (step**2).sum(-1)
    inverse = (np if isinstance(tau, np.ndarray) else jnp).linalg.inv(params["gate_corr"])
    return (step @ inverse * step).sum(-1)


@final
class Variogram(AbstractBlock):
    """lam as distances between points, plus what the gates explain.

    The points come from a triangular matrix whose diagonal may reach 0, the edge of validity.
    """

    dim: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.dim * (self.dim - 1) // 2

    def constrain(self, x: Float[Array, " size"], earlier: Params) -> Params:
        m = self.dim - 1
        points = contrasts(self.dim) @ jnp.zeros((m, m)).at[np.tril_indices(m)].set(x)
        inner = points @ points.T
        square = jnp.diagonal(inner)[:, None] + jnp.diagonal(inner) - inner - inner.T
        return {"lam": lam_of_variogram(square + explained(earlier))}

    def unconstrain(self, values: Values) -> Float[np.ndarray, " size"]:
        root = root_within(gram(values["lam"] ** 2 - explained(values)), 1e-4)
        return root[np.tril_indices(self.dim - 1)]


@final
class TauWithin(AbstractBlock):
    """tau for a fixed lam: a level, and differences inside the ellipsoid that lam allows."""

    axes: Float[Leaf, "d d-1"]

    @property
    def size(self) -> int:
        return len(self.axes)

    def constrain(self, x: Float[Array, " d"], earlier: Params) -> Params:
        return {"tau": jnp.sinh(x[0]) + self.axes @ x[1:] / jnp.sqrt(1 + x[1:] @ x[1:])}

    def unconstrain(self, values: Values) -> Float[np.ndarray, " d"]:
        unit = np.linalg.lstsq(np.asarray(self.axes), values["tau"] - np.mean(values["tau"]))[0]
        unit = unit / max(1, np.linalg.norm(unit) / 0.999)
        return np.append(np.arcsinh(np.mean(values["tau"])), unit / np.sqrt(1 - unit @ unit))


@final
class GateCorrelation(AbstractBlock):
    """A correlation matrix from the angles of unit vectors."""

    dim: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.dim * (self.dim - 1) // 2

    def constrain(self, x: Float[Array, " size"], earlier: Params) -> Params:
        angles = jnp.zeros((self.dim, self.dim)).at[np.tril_indices(self.dim, -1)].set(x)
        rest = jnp.cumprod(jnp.sin(angles[:, :-1]), axis=1)
        rows = jnp.cos(angles) * jnp.pad(rest, ((0, 0), (1, 0)), constant_values=1)
        corr = jnp.clip(rows @ rows.T, -1, 1)
        return {"gate_corr": jnp.where(jnp.eye(self.dim, dtype=bool), 1, corr)}

    def unconstrain(self, values: Values) -> Float[np.ndarray, " size"]:
        root = root_within(values["gate_corr"], 1e-4)
        tails = np.sqrt(np.cumsum(root[:, ::-1] ** 2, axis=1)[:, ::-1])
        below = np.tril_indices(self.dim, -1)
        return np.arccos(root[below] / tails[below])
