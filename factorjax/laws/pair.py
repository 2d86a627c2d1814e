"""What a law must say about one pair of variables. Everything is elementwise and broadcasts."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from factorjax.special.elementary import logsumexp


class Point(NamedTuple):
    """Values x = 1/z of one variable with their logarithms, which must agree."""

    x: Float[Array, "*s"]
    a: Float[Array, "*s"]

    @classmethod
    def of(cls, a: Float[Array, "*s"]) -> "Point":
        return cls(jnp.exp(a), a)


class AbstractPair(eqx.Module):
    """The few parameters of each of many pairs."""

    @abc.abstractmethod
    def log_slopes(self, u: Float[Array, "*s"]) -> tuple[Array, Array, Array]:
        """log ∂₁ℓ, log ∂₂ℓ and log d(∂₁ℓ)/du, at u = log(x₁/x₂)."""

    def misses(self) -> tuple[Array | float, Array | float]:
        """The share of the first variable's events that miss the second, and the reverse."""
        return 0.0, 0.0

    def stdf(self, a1: Float[Array, "*s"], a2: Float[Array, "*s"]) -> Float[Array, "*s"]:
        """ℓ at x = exp(a)."""
        first, second, _ = self.log_slopes(a1 - a2)
        return jnp.exp(a1 + first) + jnp.exp(a2 + second)

    def logpdf(self, p: Point, q: Point) -> Float[Array, "*s"]:
        """The log-density on unit Fréchet margins."""
        first, second, mixed = self.log_slopes(p.a - q.a)
        stdf = p.x * jnp.exp(first) + q.x * jnp.exp(second)
        return logsumexp(first + second, mixed - q.a) - stdf + 2 * (p.a + q.a)


class AbstractTunedPair(AbstractPair):
    """A pair with a hand-written kernel. Higher derivatives differentiate its partials."""

    @abc.abstractmethod
    def kernel(self, p: Point, q: Point) -> tuple[Float[Array, "*s"], ...]:
        """The log-density, then its partials in each of the pair's fields, in p.a and in q.a."""

    def logpdf(self, p: Point, q: Point) -> Float[Array, "*s"]:
        return _logpdf(self, p, q)


@jax.custom_jvp
def _logpdf(pair: AbstractTunedPair, p: Point, q: Point) -> Float[Array, "*s"]:
    return pair.kernel(p, q)[0]


@_logpdf.defjvp
def _logpdf_jvp(primals: tuple, tangents: tuple) -> tuple:
    value, *partials = primals[0].kernel(*primals[1:])
    moves = (*jax.tree.leaves(tangents[0]), tangents[1].a, tangents[2].a)
    return value, sum(partial * move for partial, move in zip(partials, moves, strict=True))
