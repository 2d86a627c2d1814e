"""A model by name, with its options."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from factorjax.errors import InputError
from factorjax.models.correlation import correlation_of
from factorjax.models.family import AbstractFamily
from factorjax.models.gaussian import free, gated, sourced, symmetric
from factorjax.models.gaussian.field import AbstractSpatial
from factorjax.models.geometry import Geometry, plane_of, unwrapped

# Each name's spatial form, and its free form if it has one.
FORMS: dict[str, tuple[type[AbstractSpatial], type[free.AbstractFree] | None]] = {
    "husler-reiss": (symmetric.SpatialHuslerReiss, free.FreeHuslerReiss),
    "brown-resnick": (symmetric.BrownResnick, None),
    "nested": (gated.SpatialNested, free.FreeNested),
    "equicorrelated": (gated.SpatialEquicorrelated, free.FreeEquicorrelated),
    "independent": (gated.SpatialIndependent, free.FreeIndependent),
    "skew": (sourced.SpatialSkew, free.FreeSkew),
    "conditioned": (sourced.Conditioned, None),
    "general": (gated.SpatialGeneral, free.FreeGeneral),
    "marshall-olkin": (gated.SpatialMarshallOlkin, free.FreeMarshallOlkin),
}
_MOST_FREE = 60


@dataclass(frozen=True)
class Model:
    """A model with options; wherever one is expected, a name alone gives the defaults.

    Attributes:
        name: 'husler-reiss', 'brown-resnick', 'nested', 'equicorrelated', 'independent', 'skew',
            'conditioned', 'general' or 'marshall-olkin'.
        correlation: 'powered-exponential', 'exponential', 'gaussian', 'cauchy', or a JAX function
            of distance/range.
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
        if not isinstance(self.name, str) or self.name not in FORMS:
            raise InputError(f"Unknown model {self.name!r}. The models are {', '.join(FORMS)}.")
        if self.gates is not None:
            if not issubclass(FORMS[self.name][0], gated.AbstractGated):
                raise InputError(
                    f"The {self.name} model has no gate thresholds to give covariates."
                )
            gates = (self.gates,) if isinstance(self.gates, str) else tuple(self.gates)
            object.__setattr__(self, "gates", gates)
        if (
            self.name in ("brown-resnick", "marshall-olkin")
            and self.correlation != Model.correlation
        ):
            raise InputError(f"The {self.name} model has no correlation function to choose.")
        if self.name == "marshall-olkin" and self.anisotropy:
            raise InputError("The marshall-olkin model has no anisotropic form.")


def free_family(model: Model, dim: int, by_pairs: bool) -> AbstractFamily:
    form = FORMS[model.name][1]
    if form is None or model != Model(model.name):
        raise InputError(f"The {model.name} model{' with these options' * bool(form)} needs sites.")
    if dim > _MOST_FREE:
        raise InputError(
            f"Without sites, {dim} variables would take over {dim * (dim - 1) // 2:,} parameters; "
            f"the limit is {_MOST_FREE} variables. Give sites, or choose fewer columns."
        )
    return form(dim, by_pairs)


def spatial_family(model: Model, sites: Any, fitted: Geometry | None = None) -> AbstractSpatial:
    """`sites` is a `Sites`. For new sites, `fitted` supplies the directions and the date line."""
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
        for k in np.flatnonzero(~np.isfinite(covariates[term]))[:1]:
            raise InputError(f"Site {sites.names[k]!r} has no value of {term!r}.")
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
    return FORMS[model.name][0](geometry, correlation_of(model.correlation), model.anisotropy)
