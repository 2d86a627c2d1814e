"""The one interface that the optimiser, the batch fitter and NumPyro all use."""

import abc
from typing import ClassVar, Self

import equinox as eqx
from jaxtyping import Array, Float

from factorjax.laws.base import AbstractLaw


class AbstractLikelihood(eqx.Module):
    """Data arrive as a = −log z (unit Fréchet) or −log y (unit Pareto), with NaN for missing."""

    name: ClassVar[str]

    @abc.abstractmethod
    def rows(self, law: AbstractLaw, a: Float[Array, "n d"]) -> Float[Array, " n"]:
        """Each row's contribution."""

    def total(self, law: AbstractLaw, a: Float[Array, "n d"]) -> Float[Array, ""]:
        return self.rows(law, a).sum()

    @property
    def composite(self) -> bool:
        """Whether values are counted more than once, so that the curvature overstates precision."""
        return False

    def thinned(self, rows: int) -> Self | None:
        """A much cheaper likelihood with about the same maximum, if that is worth having."""
        return None

    def refined(self) -> Self | None:
        """The same likelihood with finer numerical integration, if it uses any."""
        return None
