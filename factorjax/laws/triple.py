"""Densities of three variables, from the intensities of their seven subsets.

Arrays have a leading axis of three. Entry j takes variable j as the anchor, with j + 1 as the next
variable and j + 2 as the last, modulo 3, so that one formula serves all three.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from factorjax.special.elementary import logsumexp, pinned, stacked
from factorjax.special.normal import norm_logpdf


def apart(values: Float[Array, "3 *s"]) -> list[Float[Array, "*s"]]:
    """The three entries. Slices, and the pads of their gradients, would stop XLA's vectorising."""
    index = lax.broadcasted_iota(jnp.int32, (3,) + (1,) * (values.ndim - 1), 0)
    return [jnp.where(index == j, values, 0).sum(0) for j in range(3)]


def turn(values: Float[Array, "3 *s"], steps: int = 1) -> Float[Array, "3 *s"]:
    """Entry j of the result is entry j + steps."""
    entries = apart(values)
    return stacked(*entries[steps:], *entries[:steps])


class Intensities(NamedTuple):
    """Log-intensities of {j}, of {j, j + 1}, and of all three, at n points."""

    single: Float[Array, "3 n"]
    double: Float[Array, "3 n"]
    full: Float[Array, " n"]

    def logpdf(self, a: Float[Array, "3 n"]) -> Float[Array, " n"]:
        """The log-density of maxima at z = exp(−a): a sum over the five partitions."""
        single, double = apart(pinned(self.single)), apart(pinned(self.double))
        split = [double[j] + single[j - 1] for j in range(3)]
        partitions = logsumexp(sum(single), *split, pinned(self.full))
        return partitions - sum(map(jnp.exp, single)) + a.sum(0)


class Frame(NamedTuple):
    """The Gaussian part of a triple, standardised at each anchor."""

    lam_next: Float[Array, "3 1"]
    lam_last: Float[Array, "3 1"]
    rho: Float[Array, "3 1"]
    spread: Float[Array, "3 1"]
    w_next: Float[Array, "3 n"]
    w_last: Float[Array, "3 n"]
    w_given: Float[Array, "3 n"]
    double: Float[Array, "3 n"]
    full: Float[Array, " n"]


def frame(lam: Float[Array, "3 3"], a: Float[Array, "3 n"]) -> Frame:
    """`double` and `full` are Hüsler–Reiss log-intensities of the margins {j, j + 1} and all."""
    lam_next = jnp.stack([lam[0, 1], lam[1, 2], lam[2, 0]])[:, None]
    lam_last = turn(lam_next, 2)
    rho = (lam_next**2 + lam_last**2 - turn(lam_next) ** 2) / (2 * lam_next * lam_last)
    rho = jnp.clip(rho, -1, 1)
    spread = jnp.sqrt((1 - rho) * (1 + rho))
    w_next = lam_next / 2 + (a - turn(a)) / lam_next
    w_last = lam_last / 2 + (a - turn(a, 2)) / lam_last
    w_given = (w_last - rho * w_next) / spread
    double = a + norm_logpdf(w_next) - jnp.log(lam_next)
    full = apart(double + norm_logpdf(w_given) - jnp.log(lam_last * spread))[0]
    return Frame(lam_next, lam_last, rho, spread, w_next, w_last, w_given, double, full)
