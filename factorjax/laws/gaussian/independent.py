"""Proposition 2 of Krupskii and Béranger: any gates that are independent of the field."""

from typing import final

from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from factorjax.laws.checks import check_corr, check_lam, check_vector
from factorjax.laws.gaussian.conventions import lam_of_factor
from factorjax.laws.gaussian.gated import AbstractGatedLaw
from factorjax.laws.gaussian.gates import miss_odds


@final
class IndependentFactor(AbstractGatedLaw):
    """Gate i opens where Z*ᵢ > `c[i]`; Z* has correlation `gate_corr` and is independent of Z.

    >>> IndependentFactor(0.9, [0.8, 1.2], 0.5).dim
    2
    """

    lam: Float[Array, "d d"]
    c: Float[Array, " d"]
    gate_corr: Float[Array, "d d"]

    def __init__(self, lam: ArrayLike, c: ArrayLike, gate_corr: ArrayLike) -> None:
        self.lam = check_lam(lam)
        self.c = check_vector("c", c, len(self.lam), gate=True)
        self.gate_corr = check_corr("gate_corr", gate_corr, len(self.lam))

    @classmethod
    def from_factor(
        cls, alpha: ArrayLike, corr: ArrayLike, c: ArrayLike, gate_corr: ArrayLike
    ) -> "IndependentFactor":
        """From the factor model's loadings and the correlation matrix of Z."""
        return cls(lam_of_factor(alpha, corr), c, gate_corr)

    def _gate_corr(self) -> Float[Array, "d d"]:
        return self.gate_corr

    def _odds(self, i: Int[Array, "*s"], j: Int[Array, "*s"]) -> tuple[Array, Array]:
        return miss_odds(self.c, i, j, self.gate_corr[i, j])
