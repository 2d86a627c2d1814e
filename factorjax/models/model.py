"""A model by name with its options, and its family for given sites or a given dimension."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from factorjax.errors import InputError
from factorjax.models.correlation import POWER, correlation_of
from factorjax.models.family import AbstractFamily, AbstractFreeFamily, AbstractSpatialFamily
from factorjax.models.geometry import Geometry, plane_of, unwrapped
from factorjax.models.registry import MODELS, Forms

_LACKS = {
    "gates": "gate thresholds to give covariates",
    "correlation": "correlation function to choose",
    "anisotropy": "anisotropic form",
}


@dataclass(frozen=True)
class Model:
    """A model with options; wherever one is expected, a name alone gives the defaults.

    Attributes:
        name: 'husler-reiss', 'brown-resnick', 'nested', 'equicorrelated', 'independent', 'skew',
            'conditioned', 'general', 'marshall-olkin', 'logistic', or one from `register_model`.
        correlation: 'powered-exponential', 'exponential', 'gaussian', 'cauchy', 'power' (the
            Brown–Resnick field), or a JAX function of distance/range.
        anisotropy: Whether to estimate the `ratio` and `angle` of an elliptical correlation.
        gates: The site covariates that the gate thresholds are linear in. By default, the
            coordinates.

    >>> Model("nested", correlation="exponential", gates=["altitude"]).gates
    ('altitude',)
    """

    name: str
    correlation: str | Callable = "powered-exponential"
    anisotropy: bool = False
    gates: Sequence[str] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or self.name not in MODELS:
            raise InputError(f"Unknown model {self.name!r}. The models are {', '.join(MODELS)}.")
        if self.gates is not None:
            gates = (self.gates,) if isinstance(self.gates, str) else tuple(self.gates)
            object.__setattr__(self, "gates", gates)
        spatial = MODELS[self.name].spatial
        if spatial and self.correlation == POWER.name and not spatial.takes_power:
            limit = spatial.power_limit
            instead = f" In that limit it is {limit!r}: fit that instead." if limit else ""
            raise InputError(f"The {self.name} model has no Brown–Resnick form.{instead}")
        for option, lacking in _LACKS.items():
            allowed = spatial is not None and option in spatial.model_options
            allowed |= option == "correlation" and bool(spatial) and self.correlation == POWER.name
            chosen = bool(self.anisotropy) if option == "anisotropy" else getattr(self, option)
            if not allowed and chosen != getattr(Model, option):
                raise InputError(f"The {self.name} model has no {lacking}.")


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
    if form is None or model != Model(model.name):
        raise InputError(f"The {model.name} model{' with these options' * bool(form)} needs sites.")
    _check_size(form, model, dim)
    return form(dim, by_pairs)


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
    d = len(points)
    log_distance = np.log(sites.distances() + np.eye(d))
    geometry = Geometry(
        coordinates,
        points,
        plane_of(points, sites.geographic) if fitted is None else fitted.plane,
        log_distance,
        np.exp(log_distance.sum() / max(d * (d - 1), 1)),
        np.column_stack([np.ones(d), *(covariates[term] for term in terms)]),
        ("intercept", *terms),
        sites.coordinate_names,
        sites.geographic,
    )
    return form(geometry, correlation_of(model.correlation), model.anisotropy)
