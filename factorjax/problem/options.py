"""Everything that a user can say about a fit, apart from the data and the sites."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from factorjax.errors import InputError
from factorjax.margins.formulas import GEV
from factorjax.models.model import FORMS, Model
from factorjax.problem import labelled

LIKELIHOODS = {
    "maxima": ("pairwise", "triplewise", "least-squares"),
    "exceedances": (
        "pairwise-copula",
        "pairwise-censored",
        "censored",
        "full",
        "spectral",
        "boundary",
    ),
}
MARGINS = {"maxima": ("gev", "ranks", "frechet"), "exceedances": ("ranks", "gpd", "pareto")}
_NEED_NO_MASS = ("censored", "full", "spectral")
_BY_PAIRS = ("pairwise", "least-squares", "pairwise-copula", "pairwise-censored")


def choose(name: str, value: Any, choices: tuple) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def whole(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def fraction(name: str, value: Any) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must be a number between 0 and 1, not {value!r}.")
    return float(value)


@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """The keywords of `fit_maxima` and `fit_exceedances`, checked and with defaults filled in."""

    kind: str
    model: Model
    margins: Any = None
    likelihood: Any = None
    fixed: Mapping[str, Any] | None = None
    start: Mapping[str, Any] | None = None
    weights: Any = None
    max_distance: float | None = None
    triples: int | None = None
    blocks: Any = None
    quantile: Any = None
    threshold: Any = None
    tail: str = "upper"
    decluster: int | None = None
    epsilon: float = 0.05
    stderr: bool = True
    starts: int | None = None
    max_steps: int = 2000
    optimizer: Any = None
    precision: str = "float64"
    seed: int = 0
    rounding: Any = "auto"
    censor: Any = "auto"
    #: Whether joint margins use the values that have no partner. Fits saved in format 1 did not.
    lone_values: bool = True

    def __post_init__(self) -> None:
        def put(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        if not isinstance(self.model, Model):
            put("model", Model(self.model))
        if self.margins is None:
            put("margins", MARGINS[self.kind][0])
        if not (isinstance(self.margins, GEV) and self.kind == "maxima"):
            choose(f"margins for {self.kind}", self.margins, MARGINS[self.kind])
        if self.margins == "gev":
            put("margins", GEV())
        law = FORMS[self.model.name][0].law_type
        if self.likelihood is None:
            # Unit Pareto data may be a sample of exceedances, with no quiet rows to count.
            usual = "pairwise-censored" if self.margins == "pareto" else LIKELIHOODS[self.kind][0]
            put("likelihood", usual if law.regular else "least-squares")
        self._check_likelihood(law.regular, law.has_boundary_mass)
        self._make_plain()
        self._check_ties()
        choose("tail", self.tail, ("upper", "lower"))
        if self.epsilon != Options.epsilon and self.likelihood != "boundary":
            raise InputError("epsilon applies only to likelihood='boundary'.")
        choose("precision", self.precision, ("float64", "float32"))
        fraction("epsilon", self.epsilon)
        whole("seed", self.seed, 0)
        for name in ("max_steps", "starts", "triples", "decluster"):
            if getattr(self, name) is not None or name == "max_steps":
                put(name, whole(name, getattr(self, name)))
        for name in ("fixed", "start"):
            if not isinstance(getattr(self, name), Mapping | None):
                raise InputError(f"{name} must map names to values, as in {{'smooth': 1}}.")
        if self.optimizer is not None and not hasattr(self.optimizer, "update"):
            raise InputError("optimizer must be an optax optimiser, such as optax.adam(0.02).")

    def _make_plain(self) -> None:
        """Labelled options become dicts by name, and the rest arrays, as files hold them."""
        for name in ("quantile", "threshold", "rounding", "censor"):
            object.__setattr__(self, name, labelled.plain(getattr(self, name)))
        object.__setattr__(self, "weights", labelled.plain_weights(self.weights))
        if self.blocks is not None and np.ndim(self.blocks):
            labels = np.asarray(self.blocks)
            object.__setattr__(
                self, "blocks", labels if labels.dtype.kind in "biuf" else labels.astype(str)
            )

    def _check_ties(self) -> None:
        for name, kinds in (("rounding", ("gev", "ranks", "gpd")), ("censor", ("gev", "ranks"))):
            value, kind = (
                getattr(self, name),
                "gev" if isinstance(self.margins, GEV) else self.margins,
            )
            if isinstance(value, bool) or (isinstance(value, str) and value != "auto"):
                raise InputError(f"{name} must be 'auto', None or numbers, not {value!r}.")
            applies = kind in kinds and (self.kind == "maxima" or kind == "gpd")
            if not (applies or value is None or isinstance(value, str)):
                raise InputError(f"{name} does not apply to {self.kind} with margins {kind!r}.")

    def _check_likelihood(self, regular: bool, boundary_mass: bool) -> None:
        name, model = self.likelihood, self.model.name
        if not regular and (name != "least-squares" or self.kind != "maxima"):
            raise InputError(
                f"The {model} model has no likelihood. Fit it to maxima by 'least-squares'."
            )
        choose(f"The likelihood for {self.kind}", name, LIKELIHOODS[self.kind])
        if boundary_mass and name in _NEED_NO_MASS:
            fitting = [k for k, forms in FORMS.items() if not forms[0].law_type.has_boundary_mass]
            raise InputError(
                f"The {model} model has mass on the boundary, which the {name!r} likelihood "
                f"ignores; that likelihood fits {', '.join(fitting)}. For {model} use "
                "'pairwise-copula', 'pairwise-censored', or with two variables 'boundary'."
            )
        if not (self.by_pairs or name == "triplewise"):
            if self.weights is not None or self.max_distance is not None:
                raise InputError(f"The {name!r} likelihood has no pairs to weight or to leave out.")
            if self.precision != "float64":
                raise InputError(f"The {name!r} likelihood is computed in float64 only.")
        if self.triples is not None and name != "triplewise":
            raise InputError("triples applies only to likelihood='triplewise'.")
        if self.joint and name == "least-squares":
            raise InputError("Least squares cannot fit margins jointly: it is not a likelihood.")

    @property
    def joint(self) -> bool:
        return isinstance(self.margins, GEV) and self.margins.joint

    @property
    def by_copula(self) -> bool:
        """Whether the rows follow the law's max-stable copula, rather than its Pareto limit."""
        return self.kind == "maxima" or self.likelihood == "pairwise-copula"

    @property
    def by_pairs(self) -> bool:
        return self.likelihood in _BY_PAIRS
