"""Everything a law can do, from the few things that each law defines."""

import abc
import functools
from collections.abc import Sequence
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from factorjax.errors import InputError
from factorjax.laws import sampling
from factorjax.laws.checks import check_points, concrete
from factorjax.laws.gaussian import intensity
from factorjax.laws.gaussian.latent import Latent
from factorjax.laws.pair import AbstractPair, Point
from factorjax.laws.triple import Intensities


class AbstractLaw(eqx.Module):
    """A multivariate extreme-value distribution with fixed parameters.

    Laws are immutable PyTrees, and follow JAX's precision setting. Maxima are on unit Fréchet
    margins, and exceedances on unit Pareto margins over the threshold 1.
    """

    #: Whether maxima have a density, and so a likelihood.
    regular: ClassVar[bool] = True
    #: Whether some events miss a variable altogether, which puts Pareto mass on yᵢ = 0.
    has_boundary_mass: ClassVar[bool] = True

    @property
    @abc.abstractmethod
    def dim(self) -> int:
        """The number of variables."""

    @abc.abstractmethod
    def _latent(self) -> Latent: ...

    @abc.abstractmethod
    def _pairs(self, i: Int[Array, "*s"], j: Int[Array, "*s"]) -> AbstractPair: ...

    def _triple(self, a: Float[Array, "3 n"]) -> Intensities:
        """For a law of three variables. This general form serves any law with a gate each."""

        def at_anchor(j: Array, a: Array) -> list[Array]:
            order = (j + jnp.arange(3)) % 3
            latent = self._take(order)._latent()
            return [intensity.log_subset(latent, a[order], subset) for subset in ((0,), (0, 1))]

        @jax.checkpoint
        def at_point(a: Array) -> Intensities:
            single, double = jax.vmap(at_anchor, (0, None))(jnp.arange(3), a)
            return Intensities(single, double, self._log_interior(a))

        return jax.tree.map(jnp.transpose, jax.lax.map(at_point, a.T))

    def _take(self, index: Int[Array, " k"]) -> Self:
        """The margin, unchecked. By default every axis of every field runs over the variables."""
        return jax.tree.map(lambda v: jnp.asarray(v)[jnp.ix_(*[index] * v.ndim)], self)

    def _log_interior(self, a: Float[Array, " d"]) -> Float[Array, ""]:
        return intensity.log_interior(self._latent(), a)

    def _stdf_many(self, a: Float[Array, "batch d"]) -> Float[Array, " batch"]:
        """ℓ at exp(a) for more than three variables."""
        latent = self._latent()
        if not self.has_boundary_mass:
            return jax.lax.map(functools.partial(intensity.stdf_by_slopes, latent), a)

        def share(x: Array, ratio: Array) -> Array:
            weighted = x[:, None] * ratio
            return x[:, None] * (weighted.max(0) / weighted.sum(0))

        return sampling.integrate(latent, share, jnp.exp(a))

    def _first_pair(self) -> AbstractPair:
        return self._pairs(jnp.array(0), jnp.array(1))

    @jax.jit
    def _stdf(self, x: Float[Array, "*batch d"]) -> Float[Array, "*batch"]:
        top = jax.lax.stop_gradient(x.max(-1))
        usable = (top > 0) & (top < jnp.inf)
        unit = jnp.where(usable[..., None], x, 1) / jnp.where(usable, top, 1)[..., None]
        # Adding this in place of a zero changes ℓ by less than it, and keeps the slope there.
        a = jnp.log(unit + jnp.finfo(x.dtype).tiny ** 0.45).reshape(-1, self.dim)
        if self.dim == 1:
            value = jnp.exp(a)
        elif self.dim == 2:
            value = self._first_pair().stdf(a[:, 0], a[:, 1])
        elif self.dim == 3 and self.regular:
            value = jnp.exp(self._triple(a.T).single).sum(0)
        else:
            value = self._stdf_many(a)
        return jnp.where(usable, jnp.where(usable, top, 1) * value.reshape(top.shape), top)

    def stdf(self, x: ArrayLike) -> Float[Array, "*batch"]:
        """The stable tail dependence function ℓ(x), for x ≥ 0 of shape [..., d]."""
        return self._stdf(check_points("x", x, self.dim))

    def pickands(self, w: ArrayLike) -> Float[Array, "*batch"]:
        """The Pickands function: ℓ at weights w of shape [..., d] that sum to 1."""
        w = check_points("w", w, self.dim)
        if concrete(w) and (np.abs(np.sum(np.asarray(w), -1) - 1) > 1e-5).any():
            raise InputError("The weights w must sum to 1 along the last axis; else use stdf().")
        return self._stdf(w)

    def extremal_coefficient(self) -> Float[Array, ""]:
        """ℓ(1, …, 1): from 1, complete dependence, to d, independence."""
        return self.stdf(np.ones(self.dim))

    @jax.jit
    def chi(self) -> Float[Array, "d d"]:
        """The tail dependence coefficient χ = 2 − ℓ(1, 1) of every pair."""
        i, j = jnp.triu_indices(self.dim, 1)
        zero = jnp.zeros(len(i))
        chi = 2 - self._pairs(i, j).stdf(zero, zero)
        return jnp.eye(self.dim, dtype=chi.dtype).at[i, j].set(chi).at[j, i].set(chi)

    def marginal(self, indices: Sequence[int] | ArrayLike) -> Self:
        """The law of the variables at `indices`, in that order."""
        if concrete(indices):
            index = np.asarray(indices)
            usable = index.ndim == 1 and index.size > 0 and index.dtype.kind in "iu"
            usable = usable and -self.dim <= index.min() and index.max() < self.dim
            if not usable or len(set(index % self.dim)) < len(index):
                raise InputError(f"indices must be distinct integers below {self.dim}: {indices}.")
        return _take(self, jnp.asarray(indices))

    def cdf(self, z: ArrayLike) -> Float[Array, "*batch"]:
        """P(Z ≤ z) for maxima."""
        return jnp.exp(-self._stdf(1 / check_points("z", z, self.dim)))

    def copula(self, u: ArrayLike) -> Float[Array, "*batch"]:
        """The extreme-value copula."""
        return jnp.exp(-self._stdf(-jnp.log(check_points("u", u, self.dim, 1))))

    def _require_density(self) -> None:
        if not self.regular:
            raise InputError(
                f"{type(self).__name__} puts mass on a line, so it has no density and no "
                "likelihood. Fit it by least squares on the Pickands function."
            )

    @jax.jit
    def _logpdf(self, z: Float[Array, "*batch d"]) -> Float[Array, "*batch"]:
        self._require_density()
        if self.dim > 3:
            raise InputError(
                f"The density of {self.dim} maxima is a sum over all their partitions, and is not "
                "offered. Use law.marginal(), pairwise_loglik() or triplewise_loglik()."
            )
        outside = (z <= 0) | jnp.isinf(z)
        a = -jnp.log(jnp.where(outside, 1, z)).reshape(-1, self.dim).T
        if self.dim == 1:
            value = 2 * a - jnp.exp(a)
        elif self.dim == 2:
            value = self._first_pair().logpdf(Point.of(a[0]), Point.of(a[1]))
        else:
            value = self._triple(a).logpdf(a)
        return jnp.where(outside.any(-1), -jnp.inf, value.reshape(z.shape[:-1]))

    def logpdf(self, z: ArrayLike) -> Float[Array, "*batch"]:
        """The log-density of maxima, for a law of up to three variables."""
        return self._logpdf(check_points("z", z, self.dim))

    def copula_logpdf(self, u: ArrayLike) -> Float[Array, "*batch"]:
        """The log-density of the copula at 0 < u < 1, for a law of up to three variables."""
        x = -jnp.log(check_points("u", u, self.dim, 1))
        return self._logpdf(1 / x) + (x - 2 * jnp.log(x)).sum(-1)

    @jax.jit
    def _pareto_logpdf(self, y: Float[Array, "*batch d"]) -> Float[Array, "*batch"]:
        self._require_density()
        outside = ((y <= 0) | jnp.isinf(y)).any(-1) | (y.max(-1) < 1)
        a = -jnp.log(jnp.where(outside[..., None], 1, y))
        interior = (
            jnp.vectorize(self._log_interior, signature="(d)->()")(a) if self.dim > 1 else a[..., 0]
        )
        value = interior + a.sum(-1) - jnp.log(self._stdf(jnp.ones(self.dim, y.dtype)))
        return jnp.where(outside, -jnp.inf, value)

    def pareto_logpdf(self, y: ArrayLike) -> Float[Array, "*batch"]:
        """The log-density of exceedances where all yᵢ > 0 and some yᵢ ≥ 1; −∞ elsewhere."""
        return self._pareto_logpdf(check_points("y", y, self.dim))

    @functools.partial(jax.jit, static_argnums=2)
    def _pareto_cdf(self, y: Float[Array, "*batch d"], faces: bool) -> Float[Array, "*batch"]:
        def inside(y: Array, ratio: Array) -> Array:
            # The radii r with r · ratio ≤ y and r · max(ratio) > 1 have measure ∫ dr/r².
            least = jnp.where(ratio > 0, ratio / y[:, None], 0).max(0)
            return jnp.broadcast_to(
                jnp.maximum(ratio.max(0) - least, 0) / ratio.sum(0), ratio.shape
            )

        def integrated(y: Array) -> Array:
            latent, flat = self._latent(), y.reshape(-1, self.dim)
            mass = sampling.integrate(latent, inside, jnp.vstack([flat, flat[:1] + jnp.inf]))
            return (mass[:-1] / mass[-1]).reshape(y.shape[:-1])

        if self.dim > 3:
            return integrated(y)
        zero = y < _floor(y)
        x = 1 / jnp.where(zero, 1, y)
        ends = self._stdf(jnp.stack([jnp.maximum(x, 1), x, jnp.ones_like(x)]))
        value = jnp.maximum(ends[0] - ends[1], 0) / ends[2]
        if self.dim == 2:
            face = (self.boundary_mass()[::-1] * jnp.maximum(1 - x, 0)).sum(-1)
        else:
            face = integrated(y) if faces and self.has_boundary_mass else jnp.zeros_like(value)
        return jnp.where(zero.any(-1), face, value)

    def pareto_cdf(self, y: ArrayLike) -> Float[Array, "*batch"]:
        """P(Y ≤ y) for exceedances, mass on the boundary included."""
        y = check_points("y", y, self.dim)
        return self._pareto_cdf(y, not concrete(y) or bool((y < _floor(y)).any()))

    @jax.jit
    def boundary_mass(self) -> Float[Array, " d"]:
        """Entry i is P(Yᵢ = 0): the share of exceedances that miss variable i."""
        if self.dim == 1 or not self.has_boundary_mass:
            return jnp.zeros(self.dim)
        if self.dim == 2:
            return jnp.stack(self._first_pair().misses()[::-1]) / self._stdf(jnp.ones(2))
        return self._pareto_cdf(jnp.where(jnp.eye(self.dim, dtype=bool), 0.0, jnp.inf), True)

    def sample_maxima(self, key: PRNGKeyArray, n: int) -> Float[Array, "n d"]:
        """n exact draws of maxima."""
        return sampling.sample_maxima(_latent(self), key, check_count(n))

    def sample_pareto(self, key: PRNGKeyArray, n: int) -> Float[Array, "n d"]:
        """n exact draws of exceedances. A variable that an event misses is 0."""
        return sampling.sample_pareto(_latent(self), key, check_count(n))


_latent = jax.jit(lambda law: law._latent())
_take = jax.jit(lambda law, index: law._take(index % law.dim))


def _floor(y: Array) -> float:
    """Below this the Pareto cdf, a difference of two ℓ, is rounding error: its limit takes over."""
    return float(jnp.finfo(y.dtype).eps) ** 0.5


def check_count(n: int) -> int:
    if isinstance(n, bool) or not isinstance(n, int | np.integer) or n < 1:
        raise InputError(f"The number of draws must be a positive integer, not {n!r}.")
    return int(n)
