"""A model by name with its options, and its family for given sites or a given dimension."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from factorjax.checks import check_integer
from factorjax.data.readers.read_distances import read_distances
from factorjax.data.readers.read_edges import read_edges
from factorjax.data.subsets import some_sites
from factorjax.errors import InputError
from factorjax.models.correlation import POWER, SMOOTH, Correlation, correlation_of
from factorjax.models.derived.base import derive
from factorjax.models.derived.factors import FACTORS
from factorjax.models.derived.groups import Grouped
from factorjax.models.derived.inverted import INVERTED
from factorjax.models.family import AbstractFamily, AbstractFreeFamily, AbstractSpatialFamily
from factorjax.models.geometry import Geometry, plane_of, unwrapped
from factorjax.models.graphs.transform import AbstractOnGraph
from factorjax.models.network import typical_distance
from factorjax.models.own_distances import own_distances
from factorjax.models.registry import MODELS, Forms

_LACKS = {
    "gates": "gate thresholds to give covariates",
    "correlation": "correlation function to choose",
    "anisotropy": "anisotropic form",
    "nugget": "field to give a nugget",
}
_MOST_FACTORS = 8
_LEARNED = {"tree": "tree", "learn": "learned graph"}
#: A fit reports the covariance of every pair's `lam`, which then takes half a gigabyte.
MOST_ON_A_GRAPH = 128
#: The correlations that are valid with any distances whose first power is a variogram.
_EXPONENTIALS = "powered-exponential", "exponential", POWER.name


def _is_default(value: Any, default: Any) -> bool:
    return value is None if default is None else bool(value == default)


def _pairs_of_names(varying: Any) -> tuple[tuple[str, str], ...] | None:
    try:
        if all(isinstance(name, str) for pair in dict(varying or ()).items() for name in pair):
            return tuple(dict(varying or ()).items()) or None
    except (TypeError, ValueError):
        pass
    raise InputError(f"varying must name a covariate for each parameter, not {varying!r}.")


@dataclass(frozen=True)
class Model:
    """A model of the dependence between extremes, by name and with its options.

    Wherever a model is expected, its name alone gives the defaults. With sites, a fit takes the
    model's spatial form, and without them its free form. docs/models.md describes each.

    Attributes:
        name: 'husler-reiss', 'brown-resnick', 'nested', 'equicorrelated', 'independent', 'skew',
            'conditioned', 'general', 'marshall-olkin', 'logistic', 'asymmetric-logistic', 'smith',
            'schlather', 'extremal-t', 'skew-t', 'gaussian', 'exchangeable-gaussian', or one from
            `register_model`.
        correlation: 'powered-exponential', 'exponential', 'gaussian', 'cauchy', 'matern', 'power'
            (the Brown–Resnick field), or a JAX function of distance/range.
        anisotropy: Whether to estimate the `ratio` and `angle` of an elliptical correlation.
        gates: The site covariates that the gate thresholds, and the log-odds of the factors'
            weights, are linear in. By default, the coordinates.
        nugget: Whether to estimate a part of the field that belongs to each site alone.
        factors: How many independent factors, up to 8, compete to cause each variable's extremes.
        shared_field: Whether those factors have the same parameters. If not, each has its own.
        inverted: Whether to invert the law, so that its dependence fades in the extremes.
        varying: For parameters that change from row to row, the data's covariate that each follows,
            as in {'range': 'year'}. It is kept as a tuple of such pairs.
        graph: For 'husler-reiss' or 'gaussian', the edges off which its precision matrix is 0:
            pairs of names, a table or a file of them, or a NetworkX graph. 'tree' takes the minimum
            spanning tree, and 'learn' a sparse graph whose penalty is chosen on rows held out.
        distances: A matrix to use in place of the sites' straight-line distances: an array in the
            order of the data's columns, or a frame or a file that names its sites.
        network: Edges, as for `graph`, along which to measure those distances instead. Each has
            its 'length', or else is straight.
        straight_line: Whether to keep the straight-line part of the field beside those distances.
        groups: Lists of variables that are independent of each other, or 'learn' to find them. Each
            gets this model with parameters of its own. A dict from tuples of variables to models
            gives each its own model instead.
        parts: The models of such a dict, in the order of `groups`. None stands for this one.

    >>> import factorjax as fj
    >>> fj.Model("brown-resnick", factors=2).label
    'brown-resnick with 2 factors'
    >>> fj.Model("nested", correlation="exponential", gates=["altitude"]).gates
    ('altitude',)
    """

    name: str
    correlation: str | Callable = "powered-exponential"
    anisotropy: bool = False
    gates: Sequence[str] | None = None
    nugget: bool = False
    factors: int = 1
    shared_field: bool = True
    inverted: bool = False
    varying: Mapping[str, str] | Sequence[tuple[str, str]] | None = None
    graph: Any = None
    distances: Any = None
    network: Any = None
    straight_line: bool = False
    groups: Any = None
    parts: "Sequence[Model | None] | None" = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or self.name not in MODELS:
            raise InputError(f"Unknown model {self.name!r}. The models are {', '.join(MODELS)}.")
        if self.gates is not None:
            gates = (self.gates,) if isinstance(self.gates, str) else tuple(self.gates)
            object.__setattr__(self, "gates", gates)
        object.__setattr__(self, "varying", _pairs_of_names(self.varying))
        self._check_derivation()
        self._read_graph()
        self._read_distances()
        self._read_groups()
        spatial = MODELS[self.name].spatial
        if spatial and self.correlation == POWER.name and not spatial.takes_power:
            limit = spatial.power_limit
            instead = f" In that limit it is {limit!r}: fit that instead." if limit else ""
            raise InputError(f"The {self.name} model has no Brown–Resnick form.{instead}")
        for option, lacking in _LACKS.items():
            allowed = spatial is not None and option in spatial.model_options
            allowed |= option == "correlation" and bool(spatial) and self.correlation == POWER.name
            allowed |= option == "gates" and bool(spatial) and self.factors > 1
            chosen = bool(self.anisotropy) if option == "anisotropy" else getattr(self, option)
            if not allowed and chosen != getattr(Model, option):
                raise InputError(f"The {self.name} model has no {lacking}.")

    def _check_derivation(self) -> None:
        for flag in ("nugget", "shared_field", "inverted", "straight_line"):
            if not isinstance(value := getattr(self, flag), bool | np.bool_):
                raise InputError(f"{flag} must be True or False, not {value!r}.")
            object.__setattr__(self, flag, bool(value))
        object.__setattr__(self, "factors", check_integer("factors", self.factors))
        if self.factors > _MOST_FACTORS:
            raise InputError(f"factors is {self.factors}, but the limit is {_MOST_FACTORS}.")
        if self.factors == 1 and not self.shared_field:
            raise InputError("Only a model with several factors can give each its own field.")
        law_type = MODELS[self.name].law_type
        if (self.inverted or self.factors > 1) and not (law_type.max_stable and law_type.regular):
            wish = "be inverted" if self.inverted else "have several factors"
            lack = "has no density" if law_type.max_stable else "is not max-stable"
            raise InputError(f"The {self.name} model cannot {wish}, because it {lack}.")

    def _read_graph(self) -> None:
        if self.graph is None:
            return
        graph_transform(self)
        spatial = [*_LACKS, "factors", "varying", "distances", "network"]
        if others := [k for k in spatial if not _is_default(getattr(self, k), getattr(Model, k))]:
            raise InputError(
                f"A graph gives the whole of the dependence, so leave out {others[0]}."
            )
        if not (isinstance(self.graph, str) and self.graph in _LEARNED):
            object.__setattr__(self, "graph", read_edges(self.graph, "graph"))

    def _read_distances(self) -> None:
        if self.distances is None and self.network is None:
            if self.straight_line:
                raise InputError("straight_line goes with distances or a network.")
            return
        spatial = MODELS[self.name].spatial
        if spatial is None or "distances" not in spatial.model_options:
            raise InputError(f"The {self.name} model has no form for distances of your own.")
        if self.distances is not None and self.network is not None:
            raise InputError("Give either distances or a network.")
        if self.anisotropy and not self.straight_line:
            raise InputError(
                "Distances of your own have no direction. Anisotropy needs straight_line."
            )
        if self.network is None:
            object.__setattr__(self, "distances", read_distances(self.distances))
        else:
            object.__setattr__(self, "network", read_edges(self.network, "network", True))

    def _read_groups(self) -> None:
        groups, parts = self.groups, self.parts
        if groups is None or (isinstance(groups, str) and groups == "learn"):
            if parts is not None:
                raise InputError("parts goes with a list of groups.")
        else:
            parts = [*groups.values()] if isinstance(groups, Mapping) else parts
            listed = (
                [*groups] if isinstance(groups, Iterable) and not isinstance(groups, str) else []
            )
            if not (listed and all(np.ndim(own) == 1 and len(own) for own in listed)):
                raise InputError(f"groups must be 'learn', or lists of variables, not {groups!r}.")
            object.__setattr__(
                self, "groups", tuple(tuple(np.array(own, object)) for own in listed)
            )
        if parts is not None:
            parts = tuple(own if isinstance(own, Model | None) else Model(own) for own in parts)
            if len(parts) != len(self.groups) or any(
                own and (own.groups or own.varying) for own in parts
            ):
                raise InputError(
                    "Each group takes one model, with no groups and no varying of its own."
                )
            object.__setattr__(self, "parts", parts)
        if groups is not None and any(own and own.graph for own in (self, *(parts or ()))):
            raise InputError("A graph must be connected, so it cannot be put in groups.")

    @property
    def by_group(self) -> "list[Model]":
        """Return the model of each group, once they are known, or this model if it has none."""
        if self.groups is None:
            return [self]
        plain = replace(self, groups=None, parts=None, varying=None)
        return [
            own or plain
            for own in self.parts or [None] * (1 if self.groups == "learn" else len(self.groups))
        ]

    @property
    def covariates(self) -> tuple[str, ...]:
        """Return the names of the data's columns that `varying` reads."""
        return tuple(dict(self.varying or ()).values())

    @property
    def label(self) -> str:
        """Return the name with the options that make it another law, as tables show it."""
        factors = f" with {self.factors} factors" * (self.factors > 1)
        trends = "".join(f", {name} by {by}" for name, by in dict(self.varying or ()).items())
        graph = f" on a {_LEARNED.get(self.graph, 'graph')}" if self.graph else ""
        own = " along a network" if self.network else " by own distances" if self.distances else ""
        own += " and straight lines" * self.straight_line
        if self.parts:
            each = zip(self.by_group, self.groups, strict=True)
            labels = ", ".join(part.label for part, at in each if len(at) > 1)
            return f"groups of {labels or 'one'}{trends}"
        own += " in groups" * (self.groups is not None)
        return "inverted " * self.inverted + self.name + graph + own + factors + trends


def graph_transform(model: Model) -> type[AbstractOnGraph]:
    """Return the transform that keeps the model on a graph, or refuse a model that has none."""
    if (found := getattr(MODELS[model.name].free, "on_graph", None)) is None:
        raise InputError(
            f"Only 'husler-reiss' and 'gaussian' have a graph. {model.name} can take a network."
        )
    return found


def _derived(model: Model, root: type[AbstractFamily]) -> Callable[..., Any]:
    """Return the constructor of the model's family, with any factors and inversion."""
    form: Callable[..., AbstractFamily] = root
    if model.factors > 1:
        form = derive(FACTORS, root, form=form, factors=model.factors, shared=model.shared_field)
    return derive(INVERTED, root, form=form) if model.inverted else form


def family_of(model: Model, forms: Forms, sites: Any, dim: int, by_pairs: bool) -> AbstractFamily:
    """Return the spatial family if there are sites and the model has one, else the free family."""
    if sites is not None and forms.spatial and not model.graph:
        return spatial_family(model, forms, sites)
    return free_family(model, forms, dim, by_pairs)


def grouped_family(model: Model, sites: Any, names: tuple[str, ...], by_pairs: bool) -> Grouped:
    """Return the family of a model whose groups are known by name."""
    parts, numbers, members = [], [], []
    for number, (part, group) in enumerate(zip(model.by_group, model.groups, strict=True), 1):
        if len(index := tuple(map(names.index, group))) > 1:
            own = sites and some_sites(sites, index)
            parts.append(family_of(part, MODELS[part.name], own, len(index), by_pairs))
            numbers.append(number)
            members.append(index)
    return Grouped(len(names), by_pairs, tuple(parts), tuple(numbers), tuple(members))


def _check_size(form: type[AbstractFamily], model: Model, dim: int) -> None:
    if form.max_dim is not None and dim > form.max_dim:
        raise InputError(form.size_limit_message(model.name, dim))


def free_family(model: Model, forms: Forms, dim: int, by_pairs: bool) -> AbstractFreeFamily:
    form = forms.free
    spatial = [*_LACKS, "distances", "network"]
    if form is None or any(getattr(model, name) != getattr(Model, name) for name in spatial):
        raise InputError(f"The {model.name} model{' with these options' * bool(form)} needs sites.")
    if not model.graph:
        _check_size(form, model, dim)
    elif dim > MOST_ON_A_GRAPH:
        raise InputError(
            f"A fit on a graph takes at most {MOST_ON_A_GRAPH} variables, and the data have {dim}. "
            "graphs.learn_graph and graphs.complete_variogram take more."
        )
    return _derived(model, form)(dim, by_pairs)


def spatial_family(
    model: Model, forms: Forms, sites: Any, fitted: Geometry | None = None
) -> AbstractSpatialFamily:
    """Return the model's family at `sites`, which is a `Sites`.

    For new sites, `fitted` is the fit's geometry, which supplies the directions and the date line.
    """
    form = forms.spatial
    assert form is not None
    _check_size(form, model, len(sites.names))
    coordinates, points = np.array(sites.coordinates), sites.points
    covariates = dict(sites.covariates)
    if sites.geographic:
        middle = None if fitted is None else float(np.mean(fitted.coordinates[:, 0]))
        coordinates[:, 0] = unwrapped(coordinates[:, 0], middle)
    covariates |= dict(zip(sites.coordinate_names, coordinates.T, strict=True))
    if model.anisotropy and coordinates.shape[1] < 2:
        raise InputError("Anisotropy needs two coordinates.")
    usual = form.site_columns or sites.coordinate_names
    terms = tuple(usual if model.gates is None else model.gates)
    for term in terms:
        if term not in covariates or covariates[term].dtype.kind != "f":
            numeric = ", ".join(k for k, v in covariates.items() if v.dtype.kind == "f")
            raise InputError(f"The sites have no numeric column {term!r}; they have {numeric}.")
        if (missing := ~np.isfinite(covariates[term])).any():
            raise InputError(f"Site {sites.names[missing.argmax()]!r} has no value of {term!r}.")
    geometry = Geometry(
        coordinates,
        points,
        plane_of(points, sites.geographic) if fitted is None else fitted.plane,
        typical_distance(points),
        np.column_stack([np.ones(len(points)), *(covariates[term] for term in terms)]),
        ("intercept", *terms),
        sites.coordinate_names,
        sites.geographic,
    )
    correlation = correlation_of(model.correlation)._replace(nugget=model.nugget)
    if source := model.distances or model.network:
        own = own_distances(source, sites, fitted is not None)
        geometry = geometry.with_own(own.matrix, model.straight_line)
        correlation = _valid_for(correlation, own.most_smooth, model.straight_line)
    return _derived(model, form)(geometry, correlation, model.anisotropy)


def _valid_for(correlation: Correlation, most_smooth: float, added: bool) -> Correlation:
    """Return the correlation within the limits that distances of the user's own set."""
    if correlation.name not in _EXPONENTIALS and (added or most_smooth < 2):
        raise InputError(
            f"The {correlation.name} correlation is valid for Euclidean distances alone. With "
            f"these, use one of {', '.join(_EXPONENTIALS)}."
        )
    if added or correlation.smooth is not SMOOTH:
        return correlation
    return correlation._replace(smooth=SMOOTH._replace(high=most_smooth))
