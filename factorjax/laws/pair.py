"""What a law must say about one pair of variables. Everything is elementwise and broadcasts."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from factorjax.special.elementary import logsumexp


class Point(NamedTuple):
    """Values x = 1/z of one variable with their logarithms, which must agree."""

    x: Float[Array, "*s"]
    a: Float[Array, "*s"]

    @classmethod
    def of(cls, a: Float[Array, "*s"]) -> "Point":
        return cls(jnp.exp(a), a)


#: For each of two values, whether it is known exactly. If not, it is censored: the variable is
#: only known to lie below it. None means that both always are.
Exact = tuple[Bool[Array, "*s"], Bool[Array, "*s"]] | None


def only(exact: Bool[Array, "*s"] | None, value: Any, otherwise: float = 0) -> Any:
    """`value` where `exact`. With no censoring this adds nothing to a kernel."""
    return value if exact is None else jnp.where(exact, value, otherwise)


def in_order(exact: Exact, first: Bool[Array, "*s"] | bool = True) -> tuple[Any, Any, Any]:
    """The two flags, swapped where not `first`, and whether both hold."""
    if exact is None:
        return None, None, None
    return jnp.where(first, *exact), jnp.where(first, *exact[::-1]), exact[0] & exact[1]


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

    def logpdf(self, p: Point, q: Point, exact: Exact = None) -> Float[Array, "*s"]:
        """The log-density on unit Fréchet margins, integrated below any value that is censored."""
        first, second, mixed = self.log_slopes(p.a - q.a)
        stdf, (one, two, both) = p.x * jnp.exp(first) + q.x * jnp.exp(second), in_order(exact)
        density = logsumexp(only(one, first) + only(two, second), only(both, mixed - q.a, -jnp.inf))
        return density - stdf + 2 * (only(one, p.a) + only(two, q.a))


class AbstractTunedPair(AbstractPair):
    """A pair with a hand-written kernel. Higher derivatives differentiate its partials."""

    @abc.abstractmethod
    def kernel(self, p: Point, q: Point, exact: Exact = None) -> tuple[Float[Array, "*s"], ...]:
        """`logpdf`, then its partials in each of the pair's fields, in p.a and in q.a.

        The density is a product of two slopes, plus a mixed term. Censoring a value puts 1 in place
        of its slope, and drops the mixed term.
        """

    def logpdf(self, p: Point, q: Point, exact: Exact = None) -> Float[Array, "*s"]:
        return _logpdf(self, p, q, exact)


@jax.custom_jvp
def _logpdf(pair: AbstractTunedPair, p: Point, q: Point, exact: Exact) -> Float[Array, "*s"]:
    return pair.kernel(p, q, exact)[0]


@_logpdf.defjvp
def _logpdf_jvp(primals: tuple, tangents: tuple) -> tuple:
    value, *partials = primals[0].kernel(*primals[1:])
    moves = (*jax.tree.leaves(tangents[0]), tangents[1].a, tangents[2].a)
    return value, sum(partial * move for partial, move in zip(partials, moves, strict=True))
