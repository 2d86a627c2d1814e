"""The Gaussian part of a law of three variables, laid out as `laws/triple.py` describes."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from factorjax.laws.triple import rotate, unstack
from factorjax.special.normal import norm_logpdf


class GaussianTriple(NamedTuple):
    """The two increments from each anchor, to the next variable and to the last."""

    #: Their standard deviations, their correlation, and √(1 − rho²).
    lam_next: Float[Array, "3 1"]
    lam_last: Float[Array, "3 1"]
    rho: Float[Array, "3 1"]
    spread: Float[Array, "3 1"]
    #: Their standardised limits, and that of the last given the next.
    w_next: Float[Array, "3 n"]
    w_last: Float[Array, "3 n"]
    w_given: Float[Array, "3 n"]
    #: Hüsler–Reiss log-intensities: of the margin {j, j + 1}, and of all three.
    double: Float[Array, "3 n"]
    full: Float[Array, " n"]


def gaussian_triple(lam: Float[Array, "3 3"], a: Float[Array, "3 n"]) -> GaussianTriple:
    lam_next = jnp.stack([lam[0, 1], lam[1, 2], lam[2, 0]])[:, None]
    lam_last = rotate(lam_next, 2)
    rho = (lam_next**2 + lam_last**2 - rotate(lam_next) ** 2) / (2 * lam_next * lam_last)
    rho = jnp.clip(rho, -1, 1)
    spread = jnp.sqrt((1 - rho) * (1 + rho))
    w_next = lam_next / 2 + (a - rotate(a)) / lam_next
    w_last = lam_last / 2 + (a - rotate(a, 2)) / lam_last
    w_given = (w_last - rho * w_next) / spread
    double = a + norm_logpdf(w_next) - jnp.log(lam_next)
    full = unstack(double + norm_logpdf(w_given) - jnp.log(lam_last * spread))[0]
    return GaussianTriple(lam_next, lam_last, rho, spread, w_next, w_last, w_given, double, full)
