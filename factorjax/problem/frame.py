"""`Frame`: the parts of a problem that do not depend on its values, and that a batch can share."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Int

from factorjax.data import Sites, limits
from factorjax.errors import InputError
from factorjax.laws.groups import IndependentGroups
from factorjax.likelihoods import selection
from factorjax.likelihoods.pairwise.tiles import Layout, Tiles
from factorjax.likelihoods.tiled import AbstractTiled
from factorjax.models.family import AbstractFamily, AbstractLocalFamily, AbstractSpatialFamily
from factorjax.models.graphs.laplacian import Edges
from factorjax.models.graphs.transform import AbstractOnGraph
from factorjax.models.model import family_of, grouped_family
from factorjax.models.network import sample_of_sites
from factorjax.models.parameters import Parameter, Values, check_values
from factorjax.models.registry import MODELS
from factorjax.models.transforms import AbstractTransform, Parameterisation
from factorjax.problem.examined import Examined, examined_pairs
from factorjax.problem.labelled import by_pair
from factorjax.problem.options import Options
from factorjax.problem.requirements import check_family

#: A sample of the pairs usually has no fewer than this.
THIN_LEAST = 120


class Coefficients(NamedTuple):
    """A parameter beyond the family's own: a slope, or the coefficients of a joint margin."""

    parameter: Parameter
    start: Any
    #: From the values that are fixed, to the optimiser's coordinates.
    transform: Callable[[Values], AbstractTransform]


@dataclass(frozen=True, eq=False, kw_only=True)
class Frame:
    #: The variables' names, and the sites in the same order.
    names: tuple[str, ...]
    sites: Sites | None
    family: AbstractFamily
    #: The family's parameters, and then any slopes and those of joint margins.
    parameters: dict[str, Parameter]
    fixed: dict[str, np.ndarray]
    parameterisation: Parameterisation
    #: Where those further parameters start.
    added_starts: Values
    #: The pairs or triples, for a likelihood that has them, and how many terms each stands for.
    tiles: Tiles | None
    cost: int
    #: The mean of the pair weights, by which those in `tiles` have been divided.
    mean_weight: float
    notes: tuple[str, ...]
    #: For a model on a graph. Its coordinates follow the values, so a batch cannot share them.
    edges: Edges | None = None

    @property
    def is_spatial(self) -> bool:
        """Return whether the sites enter the model. A model with no spatial form ignores them."""
        return isinstance(self.family, AbstractSpatialFamily)

    @property
    def by_variable(self) -> bool:
        """Return whether the model has parameters that belong to particular variables."""
        return not self.is_spatial and any(spec.shape for spec in self.parameters.values())

    @functools.cached_property
    def sample(self) -> Int[np.ndarray, " k"]:
        """Return the columns whose pairs the starts and checks look at: all, unless very many."""
        if self.sites is None or not isinstance(self.family, AbstractLocalFamily):
            return np.arange(len(self.names))
        # A covariate that marks a few sites would else look constant.
        design, sample = self.family.geometry.design[:, 1:], sample_of_sites(self.sites.points)
        order = np.lexsort(self.sites.points.T)
        ends = order[np.append(design[order].argmin(0), design[order].argmax(0))]
        return np.append(sample, np.setdiff1d(ends, sample))

    @functools.cached_property
    def examined(self) -> Examined:
        return examined_pairs(self.names, self.sites, self.sample)

    def with_coefficients(self, added: Mapping[str, Coefficients], fixed: Values | None) -> Self:
        """Return the frame with more parameters, and check `fixed` against them all."""
        if both := self.parameters.keys() & added.keys():
            raise InputError(
                f"This fit has a further parameter {min(both)!r}, and so does its model. Fit any "
                "joint margins first, or rename it."
            )
        parameters = self.parameters | {name: one.parameter for name, one in added.items()}
        held = check_values("fixed", fixed, parameters)
        transforms = (one.transform(held) for one in added.values())
        return dataclasses.replace(
            self,
            parameters=parameters,
            fixed=held,
            parameterisation=Parameterisation((*self.parameterisation.transforms, *transforms)),
            added_starts={name: one.start for name, one in added.items()},
        )

    def on_graph(self, transform: AbstractOnGraph) -> Self:
        """Return the frame with its one matrix constrained to a graph."""
        if self.fixed:
            raise InputError(
                f"With {transform.name} fixed there is nothing left for a graph to say. Leave it "
                "out."
            )
        own = Parameterisation((transform,))
        return dataclasses.replace(self, parameterisation=own, edges=np.asarray(transform.edges))

    def thinned(self, terms: int, least: int = THIN_LEAST) -> Tiles | None:
        """Return a sample of the pairs with about `terms` terms, or None if a sample will not do.

        It will if all pairs inform the same few parameters, and there are many more of them.
        """
        if self.tiles is None or not self.is_spatial or self.added_starts:
            return None
        return self.tiles.thinned(max(terms // self.cost, least), self.cost)


class Framer:
    """A maker of frames, which it caches for as long as the sites stay the same.

    Pairs that are chosen by distance are padded to `least_pairs`, so that data sets at different
    sites have one shape.
    """

    def __init__(self, layout: Layout, least_pairs: int = 0) -> None:
        self._layout, self._least_pairs = layout, least_pairs
        self._sites: Sites | None = None
        self._made: dict[tuple, Any] = {}

    def family(
        self, names: tuple[str, ...], sites: Sites | None, options: Options
    ) -> AbstractFamily:
        if sites is not self._sites:
            self._sites, self._made = sites, {}
        d, model, likelihood = len(names), options.model, options.likelihood_type
        if (key := (d, model.groups and (model.groups, names))) in self._made:
            return self._made[key]
        family: AbstractFamily
        if options.law_type is IndependentGroups:
            family = grouped = grouped_family(model, sites, names, likelihood.order == 2)
            for part, number, own in zip(
                grouped.parts, grouped.numbers, grouped.members, strict=True
            ):
                check_family(likelihood, part, len(own), model.by_group[number - 1].name)
        else:
            (only,) = model.by_group
            forms = options.forms if only.name == model.name else MODELS[only.name]
            family = family_of(only, forms, sites, d, likelihood.order == 2)
            check_family(likelihood, family, d, only.name)
        if sites and not isinstance(family, AbstractLocalFamily):
            advice = "More sites need a built-in spatial model, and a likelihood of pairs."
            limits.check_size("The network", d, limits.MAX_SITES, "sites", advice)
        self._made[key] = family
        return family

    def frame(
        self,
        names: tuple[str, ...],
        sites: Sites | None,
        options: Options,
        rows: int,
        cells: bool = False,
        rounded: bool = False,
    ) -> Frame:
        """Return the frame for data with `rows` rows.

        With `cells`, the data have a column for each end of a value's interval.
        """
        family = self.family(names, sites, options)
        key = names, rows, cells, rounded, options.model.groups
        if key in self._made:
            return self._made[key]
        likelihood, tiles, cost, mean = options.likelihood_type, None, rows, 1.0
        if issubclass(likelihood, AbstractTiled):
            index, weight = self._selected(names, sites, options)
            if weight.dtype != bool:
                weight = weight / (mean := float(weight[weight > 0].mean()))
            # The probability of a rectangle is a difference of nearly equal numbers.
            layout = self._layout._replace(in_float32=self._layout.in_float32 and not rounded)
            cost = rows * likelihood.cost
            index = np.hstack([index, index + len(names)]) if cells else index
            tiles = Tiles.cut(index, weight, cost, layout)
        parameters = family.parameters()
        given = (options.fixed or {}).items()
        more = options.joint or options.model.varying
        own = {k: v for k, v in given if not more or k.partition("[")[0] in parameters}
        fixed = check_values("fixed", own, parameters)
        notes = family.conventions(fixed)
        if sites and not (
            isinstance(family, AbstractSpatialFamily) or options.model.graph or options.model.groups
        ):
            notes = [
                *notes,
                f"The {options.model.name} model has no spatial form, so its dependence does not "
                "change with distance.",
            ]
        self._made[key] = Frame(
            names=names,
            sites=sites,
            family=family,
            parameters=parameters,
            fixed=fixed,
            parameterisation=Parameterisation(tuple(family.transforms(fixed))),
            added_starts={},
            tiles=tiles,
            cost=cost,
            mean_weight=mean,
            notes=tuple(notes),
        )
        return self._made[key]

    def _selected(
        self, names: tuple[str, ...], sites: Sites | None, options: Options
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the pairs or triples that the options select, and their weights."""
        d, near = len(names), None
        if options.by_distance:
            if sites is None:
                raise InputError(f"{options.by_distance} needs sites.")
            near = selection.near_pairs(sites.points, options.max_distance, options.neighbours)
        index, weight = selection.select_pairs(d, by_pair(options.weights, names), near)
        if options.likelihood_type.order == 3:
            every = selection.over_all_pairs(d, index, weight)
            return selection.select_triples(d, every, options.triples, options.seed)
        if (short := self._least_pairs - len(index)) > 0:
            return np.pad(index, ((0, short), (0, 0)), "edge"), np.pad(weight, (0, short))
        return index, weight
