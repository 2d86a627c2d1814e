"""A model by name with its options, and its family for given sites or a given dimension."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from factorjax.checks import check_integer
from factorjax.errors import InputError
from factorjax.models.correlation import POWER, correlation_of
from factorjax.models.derived.base import derive
from factorjax.models.derived.factors import FACTORS
from factorjax.models.derived.inverted import INVERTED
from factorjax.models.family import AbstractFamily, AbstractFreeFamily, AbstractSpatialFamily
from factorjax.models.geometry import Geometry, plane_of, unwrapped
from factorjax.models.network import typical_distance
from factorjax.models.registry import MODELS, Forms

_LACKS = {
    "gates": "gate thresholds to give covariates",
    "correlation": "correlation function to choose",
    "anisotropy": "anisotropic form",
    "nugget": "field to give a nugget",
}
_MOST_FACTORS = 8


def _pairs_of_names(varying: Any) -> tuple[tuple[str, str], ...] | None:
    try:
        if all(isinstance(name, str) for pair in dict(varying or ()).items() for name in pair):
            return tuple(dict(varying or ()).items()) or None
    except (TypeError, ValueError):
        pass
    raise InputError(f"varying must name a covariate for each parameter, not {varying!r}.")


@dataclass(frozen=True)
class Model:
    """A model with options; wherever one is expected, a name alone gives the defaults.

    Attributes:
        name: 'husler-reiss', 'brown-resnick', 'nested', 'equicorrelated', 'independent', 'skew',
            'conditioned', 'general', 'marshall-olkin', 'logistic', 'asymmetric-logistic', 'smith',
            'schlather', 'extremal-t', 'skew-t', 'gaussian', or one from `register_model`.
        correlation: 'powered-exponential', 'exponential', 'gaussian', 'cauchy', 'matern', 'power'
            (the Brown–Resnick field), or a JAX function of distance/range.
        anisotropy: Whether to estimate the `ratio` and `angle` of an elliptical correlation.
        gates: The site covariates that the gate thresholds, and the log-odds of the factors'
            weights, are linear in. By default, the coordinates.
        nugget: Whether to estimate a part of the field that belongs to each site alone.
        factors: How many independent factors compete to cause each variable's extremes.
        shared_field: Whether those factors have the same parameters. If not, each has its own.
        inverted: Whether to invert the law, so that its dependence fades in the extremes.
        varying: For parameters that change from row to row, the data's covariate that each follows,
            as in {'range': 'year'}. It is kept as a tuple of such pairs.

    >>> Model("nested", correlation="exponential", gates=["altitude"]).gates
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

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or self.name not in MODELS:
            raise InputError(f"Unknown model {self.name!r}. The models are {', '.join(MODELS)}.")
        if self.gates is not None:
            gates = (self.gates,) if isinstance(self.gates, str) else tuple(self.gates)
            object.__setattr__(self, "gates", gates)
        object.__setattr__(self, "varying", _pairs_of_names(self.varying))
        self._check_derivation()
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
        for flag in ("nugget", "shared_field", "inverted"):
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

    @property
    def covariates(self) -> tuple[str, ...]:
        """The columns of the data that `varying` names."""
        return tuple(dict(self.varying or ()).values())

    @property
    def label(self) -> str:
        """The name, with the options that make it another law, as tables show it."""
        factors = f" with {self.factors} factors" * (self.factors > 1)
        trends = "".join(f", {name} by {by}" for name, by in dict(self.varying or ()).items())
        return "inverted " * self.inverted + self.name + factors + trends


def _derived(model: Model, root: type[AbstractFamily]) -> Callable[..., Any]:
    """What makes the model's family, with its factors and its inversion."""
    form: Callable[..., AbstractFamily] = root
    if model.factors > 1:
        form = derive(FACTORS, root, form=form, factors=model.factors, shared=model.shared_field)
    return derive(INVERTED, root, form=form) if model.inverted else form


def family_of(model: Model, forms: Forms, sites: Any, dim: int, by_pairs: bool) -> AbstractFamily:
    """The spatial form, if there are sites and the model has one; else the free form."""
    if sites is not None and forms.spatial:
        return spatial_family(model, forms, sites)
    return free_family(model, forms, dim, by_pairs)


def _check_size(form: type[AbstractFamily], model: Model, dim: int) -> None:
    if form.max_dim is not None and dim > form.max_dim:
        raise InputError(form.size_limit_message(model.name, dim))


def free_family(model: Model, forms: Forms, dim: int, by_pairs: bool) -> AbstractFreeFamily:
    form = forms.free
    if form is None or any(getattr(model, name) != getattr(Model, name) for name in _LACKS):
        raise InputError(f"The {model.name} model{' with these options' * bool(form)} needs sites.")
    _check_size(form, model, dim)
    return _derived(model, form)(dim, by_pairs)


def spatial_family(
    model: Model, forms: Forms, sites: Any, fitted: Geometry | None = None
) -> AbstractSpatialFamily:
    """`sites` is a `Sites`. For new sites, `fitted` supplies the directions and the date line."""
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
    terms = tuple(sites.coordinate_names if model.gates is None else model.gates)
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
    return _derived(model, form)(geometry, correlation, model.anisotropy)
