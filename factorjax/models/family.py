"""What a model must provide, once it knows its sites or its dimension."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from factorjax.laws.base import AbstractLaw
from factorjax.models.transforms import AbstractBlock, Parameter, Params, Values

#: Groups of candidate starts. The search takes the best of each group, then the best groups.
Starts = list[list[dict]]


class Edge(NamedTuple):
    """An edge that a fit has reached, and the parameters on it, which have no standard error."""

    names: tuple[str, ...]
    sentence: str
    keeps_errors: bool = False
    #: How many of the leading names must have been estimated for the edge to matter.
    needs: int = 1


class AbstractFamily(eqx.Module):
    law_type: ClassVar[type[AbstractLaw]]
    #: How many groups of starts are followed to their maxima by default.
    searches: ClassVar[int] = 1
    #: Parameters whose null values put a likelihood ratio outside the usual χ² theory.
    delicate: ClassVar[tuple[str, ...]] = ()

    @abc.abstractmethod
    def parameters(self) -> dict[str, Parameter]: ...

    @abc.abstractmethod
    def blocks(self, fixed: Values) -> list[AbstractBlock]: ...

    @abc.abstractmethod
    def law(self, params: Params) -> AbstractLaw: ...

    @abc.abstractmethod
    def starts(self, lam: Float[np.ndarray, "d d"], given: Values) -> Starts:
        """From rough Hüsler–Reiss estimates for each pair, NaN where there is none."""

    def rivals(self, params: Values) -> Starts:
        """Starts from which a higher maximum may be reached than the one at `params`."""
        return []

    def meaning(self, name: str, index: tuple[int, ...], variables: tuple[str, ...]) -> str:
        """What an entry of a vector or matrix parameter refers to."""
        return " / ".join(variables[k] for k in index)

    def edges(self, params: Values) -> list[Edge]:
        return []

    def conventions(self, fixed: Values) -> list[str]:
        """Sentences on what was held because the data cannot identify it."""
        return []
