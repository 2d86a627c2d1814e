"""`Problem`: all that is known about a fit before its search begins. `build.py` makes one."""

import dataclasses
from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Float, Int

from factorjax.data import Observations, Sites
from factorjax.likelihoods.tiling import Tiles
from factorjax.margins.base import AbstractMargins, Arrays
from factorjax.models.entries import Entry
from factorjax.models.family import AbstractFamily, AbstractSpatialFamily
from factorjax.models.parameters import Parameter
from factorjax.problem.extremes import AbstractExtremes
from factorjax.problem.objective import Objective
from factorjax.problem.options import Options


def padded(a: Float[np.ndarray, "m d"], size: int) -> Float[np.ndarray, "size d"]:
    """With rows of NaN, which add nothing to a likelihood."""
    return np.concatenate([a, np.full((size - len(a), a.shape[1]), np.nan)])


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    #: The data as given, and the sites in the order of their columns.
    obs: Observations
    sites: Sites | None
    extremes: AbstractExtremes
    #: The group of each row of the series. Groups are independent of each other.
    row_groups: Int[np.ndarray, " n"]
    #: The family's parameters, and then those of joint margins.
    parameters: dict[str, Parameter]
    fixed: dict[str, np.ndarray]
    #: It holds `extremes.data`, and in a batch further rows of padding.
    objective: Objective
    #: The pairs or triples, for a likelihood that has them.
    tiles: Tiles | None
    #: The mean of the pair weights, by which the objective has been divided.
    mean_weight: float
    #: Sentences on what was done to the data, and on what deserves a warning.
    notes: tuple[str, ...]
    cautions: tuple[str, ...]

    @property
    def options(self) -> Options:
        return self.extremes.options

    @property
    def margins(self) -> AbstractMargins:
        """As fitted first. For joint margins these are only the start."""
        return self.extremes.margins

    @property
    def family(self) -> AbstractFamily:
        return self.objective.family

    @property
    def is_spatial(self) -> bool:
        """Whether the sites enter the model. A model with no spatial form ignores them."""
        return isinstance(self.family, AbstractSpatialFamily)

    @property
    def composite(self) -> bool:
        """Whether the likelihood ignores some dependence, between its terms or between rows."""
        return self.objective.likelihood.composite or self.options.blocks is not None

    @property
    def times_counted(self) -> float:
        """In how many terms of a row the average value is."""
        order = self.options.likelihood_type.order
        if self.tiles is None or order is None:
            return 1.0
        return max(order * float(np.sum(self.tiles.weight)) / len(self.obs.names), 1.0)

    @property
    def two_step(self) -> bool:
        """Whether the margins were estimated first, and then taken as known."""
        return self.margins.estimated and not self.options.joint

    def meaning(self, entry: Entry) -> str:
        """What an entry of a vector or matrix refers to."""
        if not entry.place:
            return ""
        if self.options.joint and entry.name in self.margins.params:
            return self.margins.terms[entry.name][entry.place[0]]
        return self.family.meaning(entry.name, entry.place, self.obs.names)

    def terms(self) -> list[np.ndarray]:
        """What, beside the data, decides the log-likelihood's terms."""
        joint = self.objective.joint
        unpaired = np.zeros(()) if joint is None or joint.unpaired is None else joint.unpaired
        return [*self.objective.likelihood.terms(), np.log(self.mean_weight), unpaired]

    def thinned(self, terms: int) -> Objective | None:
        """An approximation from a sample of the pairs, with about so many terms: if all pairs tell
        of the same few parameters, and there are many more of them."""
        objective = self.objective
        if not self.is_spatial or self.options.joint:
            return None
        thin = objective.likelihood.thinned(len(objective.data), terms)
        return None if thin is None else dataclasses.replace(objective, likelihood=thin)

    def with_margin_params(self, params: Arrays) -> Self:
        margins = dataclasses.replace(self.margins, params=params)
        return dataclasses.replace(
            self, extremes=dataclasses.replace(self.extremes, margins=margins)
        )
