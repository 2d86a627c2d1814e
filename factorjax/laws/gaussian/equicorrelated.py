"""Submodel 2 of Krupskii and Béranger: all gates have one correlation."""

from typing import final

import jax.numpy as jnp
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from factorjax.laws.checks import check_between, check_lam, check_vector
from factorjax.laws.gaussian.conventions import lam_of_factor
from factorjax.laws.gaussian.gated import AbstractGatedLaw
from factorjax.laws.gaussian.gates import miss_odds


@final
class EquicorrelatedFactor(AbstractGatedLaw):
    """Gate i opens where Z*ᵢ > `c[i]`, and any two Z* have correlation `rho`.

    `rho` lies in [−1/(d − 1), 1], and 1 gives `NestedFactor`.

    >>> round(float(EquicorrelatedFactor(0.9, [0.8, 1.2], 0.5).extremal_coefficient()), 2)
    1.77
    """

    lam: Float[Array, "d d"]
    c: Float[Array, " d"]
    rho: Float[Array, ""]

    def __init__(self, lam: ArrayLike, c: ArrayLike, rho: ArrayLike) -> None:
        self.lam = check_lam(lam)
        self.c = check_vector("c", c, len(self.lam), gate=True)
        self.rho = check_between("rho", rho, -1 / max(len(self.lam) - 1, 1), 1)

    @classmethod
    def from_factor(
        cls, alpha: ArrayLike, corr: ArrayLike, c: ArrayLike, rho: ArrayLike
    ) -> "EquicorrelatedFactor":
        """From the factor model's loadings and the correlation matrix of Z."""
        return cls(lam_of_factor(alpha, corr), c, rho)

    def _gate_corr(self) -> Float[Array, "d d"]:
        return jnp.where(jnp.eye(self.dim, dtype=bool), 1, self.rho)

    def _odds(self, i: Int[Array, "*s"], j: Int[Array, "*s"]) -> tuple[Array, Array]:
        return miss_odds(self.c, i, j, self.rho)
