"""Everything that a user can say about a fit, apart from the data and the sites."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float

from factorjax.checks import check_choice, check_fraction, check_integer
from factorjax.errors import InputError
from factorjax.laws.inverted import Inverted
from factorjax.likelihoods.base import AbstractLikelihood
from factorjax.likelihoods.catalogue import LIKELIHOODS, default_likelihood
from factorjax.margins.catalogue import MARGINS, OWN, MarginKind
from factorjax.margins.formulas import GEV
from factorjax.margins.margin import AbstractMargin
from factorjax.models.model import Model
from factorjax.models.registry import MODELS
from factorjax.problem import labelled
from factorjax.problem.requirements import check_law_type, check_regular


@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """The keywords of `fit_maxima` and `fit_exceedances`, checked and with defaults filled in."""

    #: 'maxima' or 'exceedances'.
    kind: str
    model: Model
    margins: Any = None
    likelihood: Any = None
    fixed: Mapping[str, Any] | None = None
    start: Mapping[str, Any] | None = None
    weights: Any = None
    max_distance: float | None = None
    neighbours: int | None = None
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
    unpaired_values: bool = True
    #: Whether clusters and blocks follow the dates. Up to format 6 they followed the rows.
    follow_dates: bool = True
    #: Where each covariate of the dependence is centred, if not at its mean. Refits keep the fit's.
    centres: Float[np.ndarray, " q"] | None = None
    #: The model's families as registered when the fit began, which its refits keep.
    forms: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.model, Model):
            self._put("model", Model(self.model))
        self._put("forms", self.forms or MODELS[self.model.name])
        self._choose_margins()
        self._choose_likelihood()
        self._check_against_likelihood()
        self._make_plain()
        self._check_ties()
        check_choice("tail", self.tail, ("upper", "lower"))
        check_choice("precision", self.precision, ("float64", "float32"))
        check_fraction("epsilon", self.epsilon)
        check_integer("seed", self.seed, 0)
        self._put("max_steps", check_integer("max_steps", self.max_steps))
        for name in ("starts", "neighbours", "triples", "decluster"):
            if getattr(self, name) is not None:
                self._put(name, check_integer(name, getattr(self, name)))
        for name in ("fixed", "start"):
            if not isinstance(getattr(self, name), Mapping | None):
                raise InputError(f"{name} must map names to values, as in {{'smooth': 1}}.")
        if self.optimizer is not None and not hasattr(self.optimizer, "update"):
            raise InputError("optimizer must be an optax optimiser, such as optax.adam(0.02).")

    def _put(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def _choose_margins(self) -> None:
        kinds = MARGINS[self.kind]
        if self.margins is None:
            self._put("margins", next(iter(kinds)))
        if isinstance(self.margins, AbstractMargin):
            if (self.kind, self.tail) != ("maxima", "upper"):
                raise InputError("A margin of your own is for maxima, in the upper tail.")
        elif not (isinstance(self.margins, GEV) and self.margins_name in kinds):
            check_choice(f"margins for {self.kind}", self.margins, kinds)
        if isinstance(self.margins, str) and self.margins == "gev":
            self._put("margins", GEV())

    def _choose_likelihood(self) -> None:
        law_type, choices = self.forms.law_type, LIKELIHOODS[self.kind]
        if self.likelihood is None:
            known = not self.margin_kind.margins_type.estimated
            self._put("likelihood", default_likelihood(self.kind, law_type.regular, known).name)
        chosen = choices.get(self.likelihood) if isinstance(self.likelihood, str) else None
        check_regular(chosen, law_type, self.model.name)
        check_choice(f"The likelihood for {self.kind}", self.likelihood, choices)
        check_law_type(
            self.likelihood_type, Inverted if self.model.inverted else law_type, self.model.name
        )

    def _check_against_likelihood(self) -> None:
        likelihood, name = self.likelihood_type, self.likelihood
        if likelihood.order is None:
            if self.weights is not None or self.by_distance:
                raise InputError(f"The {name!r} likelihood has no pairs to weight or to leave out.")
            if self.precision != Options.precision:
                raise InputError(f"The {name!r} likelihood is computed in float64 only.")
        for others in LIKELIHOODS.values():
            for other in others.values():
                for option in set(other.own_options) - set(likelihood.own_options):
                    if getattr(self, option) != getattr(Options, option):
                        raise InputError(f"{option} applies only to likelihood={other.name!r}.")
        if self.model.varying and not likelihood.allows_varying:
            raise InputError("Dependence can vary only in the pairwise likelihood of maxima.")
        if self.joint and not likelihood.is_likelihood:
            raise InputError("Least squares cannot fit margins jointly: it is not a likelihood.")

    def _make_plain(self) -> None:
        """Labelled options become dicts by name, and the rest arrays, as files hold them."""
        for name in ("quantile", "threshold", "rounding", "censor"):
            self._put(name, labelled.plain(getattr(self, name)))
        self._put("weights", labelled.plain_weights(self.weights))
        if self.blocks is not None and np.ndim(self.blocks):
            labels = np.asarray(self.blocks)
            self._put("blocks", labels if labels.dtype.kind in "biuf" else labels.astype(str))

    def _check_ties(self) -> None:
        kind = self.margin_kind
        for name, allowed in (
            ("rounding", kind.allows_rounding),
            ("censor", kind.allows_censoring),
        ):
            value = getattr(self, name)
            if isinstance(value, bool) or (isinstance(value, str) and value != "auto"):
                raise InputError(f"{name} must be 'auto', None or numbers, not {value!r}.")
            if not (allowed or value is None or isinstance(value, str)):
                raise InputError(
                    f"{name} does not apply to {self.kind} with margins {self.margins_name!r}."
                )

    def for_model(self, model: Model) -> "Options":
        """The same options for another model, without those that belong to this one."""
        return replace(
            self, model=model, forms=None, centres=None, fixed=None, start=None, starts=None
        )

    @property
    def likelihood_type(self) -> type[AbstractLikelihood]:
        return LIKELIHOODS[self.kind][self.likelihood]

    @property
    def margins_name(self) -> str:
        return (
            self.margins if isinstance(self.margins, str) else type(self.margins).__name__.lower()
        )

    @property
    def margin_kind(self) -> MarginKind:
        own = isinstance(self.margins, AbstractMargin)
        return OWN if own else MARGINS[self.kind][self.margins_name]

    @property
    def sign(self) -> int:
        """What turns the extreme tail upwards, and back."""
        return -1 if self.tail == "lower" else 1

    @property
    def joint(self) -> bool:
        """Whether the margins are fitted together with the dependence."""
        return not isinstance(self.margins, str) and self.margins.joint

    @property
    def by_distance(self) -> str | None:
        """The name of an option that leaves out distant pairs, if one is given."""
        return next(
            (k for k in ("max_distance", "neighbours") if getattr(self, k) is not None), None
        )

    @property
    def in_float32(self) -> bool:
        """Whether the terms are computed in single precision."""
        return self.precision == "float32"
