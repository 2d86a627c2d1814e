"""`shortlist`: fit the models that a study should try first, and say which to keep."""

import contextlib
import functools
import textwrap
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from factorjax._precision import in_float64
from factorjax.console import printable
from factorjax.data import Observations, Sites
from factorjax.errors import InputError
from factorjax.fitting.keywords import options_for
from factorjax.fitting.result import Fit, solution_of
from factorjax.fitting.single_fit import fit_with, read_inputs
from factorjax.models.model import Model
from factorjax.problem.extremes import HeldOut
from factorjax.problem.half_samples import sharing_halves
from factorjax.problem.options import Options
from factorjax.problem.row_groups import group_sums
from factorjax.strips.buffers import size_class
from factorjax.tables import Table, jsonable
from factorjax.uncertainty.comparable import named_fits
from factorjax.uncertainty.compare import ranking
from factorjax.uncertainty.ratio_test import RatioTest, ratio_test
from factorjax.uncertainty.row_scores import error_of_sum, row_scores

#: Models whose scores are this close are tied.
_TIE = 0.1
#: With no sites, the most variables for a parameter for each pair, and for one for each variable.
_MOST_FOR_PAIRS, _MOST_FOR_SHARES = 12, 100
#: A lead of fewer standard errors than this is noise.
_CLEAR = 2


class Shortlist(NamedTuple):
    """What `shortlist` returns.

    Attributes:
        kept: The fit that ranks first.
        sentence: Which that is, and whether its lead is beyond noise.
        table: The ranking, as from `compare`.
        fits: Every fit by its model's label, any that failed included.
    """

    kept: Fit
    sentence: str
    table: Table
    fits: dict[str, Fit]

    def to_dict(self) -> dict[str, Any]:
        """Plain values that JSON can hold: the table's columns, 'kept' and 'sentence'."""
        return jsonable({**self.table, "kept": self.kept.model.label, "sentence": self.sentence})

    def __repr__(self) -> str:
        return f"{self.table!r}\n\n{printable(textwrap.fill(self.sentence, 96))}"


def _models(dim: int, spatial: bool) -> list[Model]:
    """Symmetric and asymmetric, with and without boundary mass, persisting and fading."""
    if spatial and dim > 3:
        names, others = ["brown-resnick", "extremal-t", "gaussian"], [Model("nested", "power")]
    elif spatial:
        names, others = ["brown-resnick", "gaussian"], [Model("asymmetric-logistic")]
    elif dim <= _MOST_FOR_PAIRS:
        names, others = (
            ["husler-reiss", "extremal-t", "gaussian", "logistic"],
            [Model("asymmetric-logistic")],
        )
    else:
        names, others = ["logistic"], [Model("asymmetric-logistic")] * (dim <= _MOST_FOR_SHARES)
    return [*map(Model, names), *others, Model(names[0], inverted=True)]


def _fitted_rows(fit: Fit) -> np.ndarray:
    solution = solution_of(fit)
    extremes = solution.extremes
    held, none = (
        HeldOut(extremes.rows, extremes.data, extremes.constants),
        np.zeros(len(extremes.series.values), bool),
    )
    # Rows come in a few sizes, so that another data set seldom compiles again.
    return row_scores(
        solution.problem, solution.estimates, held, size_class(len(held.data), 16), none
    )


def _sentence(
    ranked: dict[str, Fit], lead: Callable[[str], tuple[float, float]], score: str
) -> str:
    """`lead` gives the first model's lead over another, with its standard error."""
    best, *others = ranked
    if not others:
        return f"Keep {best}: no other model on the shortlist could be fitted."
    gain, error = lead(others[0])
    sentence = (
        f"Keep {best}: it leads {others[0]} by {gain:.4g} ± {error:.3g} in {score}, which is "
        f"{'beyond' if gain > _CLEAR * error else 'within'} noise."
    )
    persists = {name: solution_of(fit).family.law_type.max_stable for name, fit in ranked.items()}
    kind = "fades" if persists[best] else "persists"
    if not (rivals := [name for name in others if persists[name] != persists[best]]):
        return (
            f"{sentence} No model in which dependence {kind} could be fitted, so that is untested."
        )
    gain, error = lead(rival := rivals[0])
    if gain > _CLEAR * error:
        return f"{sentence} It clearly beats the shortlist's models in which dependence {kind}."
    # A model on an edge may merely have become another.
    regular = (name for name in rivals if ranked[name].status == "converged")
    rival = next((name for name in regular if lead(name)[0] < gain + _TIE), rival)
    return (
        f"{sentence} These data do not tell whether dependence fades in the extremes, so compute "
        f"rare risks under {rival} too."
    )


@in_float64
def shortlist(data: Any, sites: Any = None, *, folds: Any = None, **options: Any) -> Shortlist:
    """Fit a few models that suit the data, rank them, and say which to keep.

    Args:
        data: As for `fit_maxima`.
        sites: Likewise.
        folds: Rank by scores on rows held out, as in `cross_validate`. By default the ranking is by
            the information criterion of `compare`.
        options: The keywords of `fit_maxima`, or with a `quantile` or a `threshold` those of
            `fit_exceedances`. Models that the likelihood cannot fit are left out.
    """
    if own := options.keys() & {"model", "fixed", "start"}:
        raise InputError(f"{min(own)} belongs to one model. Name the models to compare.")
    running = options.pop("devices", None), options.pop("progress", None)
    obs, sites = read_inputs(data, sites)
    options_for("husler-reiss", options)
    return _fitted(obs, sites, lambda model: options_for(model, options), folds, running)


def shortlist_around(fit: Fit) -> Shortlist:
    """With this fit among the others, which take its data and its options."""
    own = {fit.model.label: fit}
    return _fitted(fit.data, fit.sites, solution_of(fit).options.for_model, None, (None, None), own)


def _fitted(
    obs: Observations,
    sites: Sites | None,
    options_of: Callable[[Model], Options],
    folds: Any,
    running: tuple[Any, bool | None],
    known: dict[str, Fit] | None = None,
) -> Shortlist:
    suitable, fits = {}, dict(known or {})
    for model in _models(len(obs.names), sites is not None):
        # The options themselves are sound, so it is this model that the likelihood refuses.
        with contextlib.suppress(InputError):
            suitable[model.label] = options_of(model)
    with sharing_halves():
        fits |= {
            k: fit_with(obs, sites, own, *running) for k, own in suitable.items() if k not in fits
        }
        usable = {name: fit for name, fit in fits.items() if fit.status != "failed"} or fits
        return _ranked(usable, folds)._replace(fits=fits)


@in_float64
def asymmetry_test(fit: Fit, replicates: int) -> tuple[str, str, RatioTest]:
    """Of this fit's data, by the shortlist's symmetric and asymmetric models, which it names."""
    dim = len(fit.data.names)
    if fit.sites is not None and dim > 3:
        models = Model("brown-resnick"), Model("nested", "power")
    else:
        models = Model("logistic"), Model("asymmetric-logistic")
    options = solution_of(fit).options
    null, alternative = (
        fit_with(fit.data, fit.sites, options.for_model(m), None, None) for m in models
    )
    return models[0].label, models[1].label, ratio_test(null, alternative, replicates=replicates)


def _ranked(fits: dict[str, Fit], folds: Any) -> Shortlist:
    table, held_out = ranking(named_fits((fits,)), folds)
    ranked = {name: fits[name] for name in table["model"]}
    best, kept = next(iter(ranked.items()))

    @functools.cache
    def by_group(name: str) -> np.ndarray:
        if held_out is not None:
            return held_out[list(fits).index(name)]
        return group_sums(solution_of(kept).problem.row_groups, _fitted_rows(fits[name]))

    def lead(name: str) -> tuple[float, float]:
        gaps = by_group(best) - by_group(name)
        gain = table["delta"][list(ranked).index(name)] / 2 if held_out is None else gaps.sum()
        return gain, float(error_of_sum(gaps))

    score = (
        "penalised log-likelihood (half of delta)"
        if held_out is None
        else "held-out log-likelihood"
    )
    return Shortlist(kept, _sentence(ranked, lead, score), table, fits)
