"""`shortlist`: fit the models that a study should try first, and say which to keep."""

import contextlib
import functools
import textwrap
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from factorjax._precision import in_float64
from factorjax.console import printable
from factorjax.data import Observations, Sites, read_data
from factorjax.errors import InputError
from factorjax.fitting.keywords import options_for
from factorjax.fitting.result import Fit, fit_of, solution_of
from factorjax.fitting.single_fit import fit_quietly, fit_with, read_inputs, warn_of
from factorjax.models.model import Model
from factorjax.problem.half_samples import sharing_halves
from factorjax.problem.options import Options
from factorjax.problem.row_groups import group_sums
from factorjax.progress import clocked
from factorjax.tables import Table, in_order_of, jsonable
from factorjax.uncertainty.by_groups import grouped_options
from factorjax.uncertainty.choice import Choice, Lead, doubted_by_eta, misfit_note
from factorjax.uncertainty.comparable import named_fits
from factorjax.uncertainty.compare import ranking
from factorjax.uncertainty.ratio_test import RatioTest, ratio_test
from factorjax.uncertainty.row_scores import error_of_sum, fitted_rows

#: With no sites, the most variables for a parameter for each pair, and for one for each variable.
_MOST_FOR_PAIRS, _MOST_FOR_SHARES = 12, 100
#: Graphs are tried for so many variables, and with at least so many extreme rows for each.
_FOR_GRAPHS, _ROWS_FOR_GRAPHS = range(5, 61), 2


class Shortlist(NamedTuple):
    """The fits that `shortlist` made, and its choice among them. Risks take it in place of a fit.

    Attributes:
        kept: The simplest sound fit that the data cannot tell from the best.
        sentence: Which fit was kept and why, and where it misfits the data if it does.
        table: The kept fit and then the ranking of the others, as from `compare`, with a `verdict`.
        fits: Every fit by its model's label, any that failed included.

    >>> import factorjax as fj
    >>> gusts = fj.datasets.simulated()
    >>> two = dict(zip("ab", gusts.data.values.T))
    >>> sites = {"site": ["a", "b"], "x_km": [0, 20], "y_km": [10, 60]}
    >>> found = fj.shortlist(two, sites)
    >>> found.table["model"][0] == found.kept.model.label
    True
    """

    kept: Fit
    sentence: str
    table: Table
    fits: dict[str, Fit]

    def to_dict(self) -> dict[str, Any]:
        """Return the table's columns, 'kept' and 'sentence', as plain values that JSON can hold."""
        return jsonable({**self.table, "kept": self.kept.model.label, "sentence": self.sentence})

    def __repr__(self) -> str:
        return f"{self.table!r}\n\n{printable(textwrap.fill(self.sentence, 96))}"


def models_for(dim: int, spatial: bool) -> list[Model]:
    """Return the models to try for `dim` variables.

    They are symmetric and asymmetric, with and without boundary mass, persisting and fading.
    """
    if spatial and dim > 3:
        names, others = ["brown-resnick", "extremal-t", "gaussian"], [Model("nested", "power")]
    elif spatial:
        names, others = ["brown-resnick", "gaussian"], [Model("asymmetric-logistic")]
    elif dim <= _MOST_FOR_PAIRS:
        names, others = (
            ["husler-reiss", "extremal-t", "gaussian", "logistic"],
            [Model("asymmetric-logistic"), Model("logistic", inverted=True)],
        )
    else:
        names, others = ["logistic"], [Model("asymmetric-logistic")] * (dim <= _MOST_FOR_SHARES)
    if not spatial and dim > 2:
        others.append(Model("exchangeable-gaussian"))
    return [*map(Model, names), *others, Model(names[0], inverted=True)]


def _graphs_beside(fit: Fit) -> list[Model]:
    """Return a tree and a sparse graph, unless this fit's data are too few for them to help.

    If η denies the fit, a sparse graph whose dependence fades is added.
    """
    dim = len(fit.data.names)
    if dim not in _FOR_GRAPHS or fit.n_rows < _ROWS_FOR_GRAPHS * dim:
        return []
    persisting = [Model("husler-reiss", graph=choice) for choice in ("tree", "learn")]
    return persisting + [Model("gaussian", graph="learn")] * doubted_by_eta(fit)


def _is_whole_pareto_series(obs: Observations, options: Options, given: dict[str, Any]) -> bool:
    """Return whether the default likelihood would shut out fading models for no reason."""
    if options.margins != "pareto" or given.get("likelihood") or given.get("functional"):
        return False
    has_thresholds = options.quantile is not None or given.get("threshold") is not None
    return has_thresholds and not options.decluster and np.nanmin(obs.values) >= 1


@in_float64
def shortlist(data: Any, sites: Any = None, *, folds: Any = None, **options: Any) -> Shortlist:
    """Fit a few models that suit the data, rank them, and say which to keep.

    Args:
        data: As for `fit_maxima`, and so is `sites`.
        folds: Rank by scores on rows held out, as in `cross_validate`. By default the ranking is by
            the information criterion of `compare`.
        options: The keywords of `fit_maxima`, or with a `quantile` or a `threshold` those of
            `fit_exceedances`; but not `model`, `fixed` or `start`. Models that the likelihood
            cannot fit are left out. A whole series of unit Pareto values is fitted by
            'pairwise-copula', so that dependence may fade.

    Returns:
        A `Shortlist`, whose `kept` is the simplest sound fit that the data cannot tell from the
        best, and whose `sentence` says why.

    >>> import factorjax as fj
    >>> gusts = fj.datasets.simulated()
    >>> two = dict(zip("ab", gusts.data.values.T))
    >>> sites = {"site": ["a", "b"], "x_km": [0, 20], "y_km": [10, 60]}
    >>> fj.shortlist(two, sites).table["verdict"][0]
    'kept'
    """
    if own := options.keys() & {"model", "fixed", "start"}:
        raise InputError(f"{min(own)} belongs to one model. Name the models to compare.")
    running = options.pop("devices", None), options.pop("progress", None)
    obs, sites = read_inputs(read_data(data, covariates=options.pop("covariates", None)), sites)
    if _is_whole_pareto_series(obs, options_for("husler-reiss", options), options):
        options["likelihood"] = "pairwise-copula"
    return _fitted(obs, sites, lambda model: options_for(model, options), folds, running)


def shortlist_around(fit: Fit) -> Shortlist:
    """Return a shortlist that holds this fit. The other models take its data and its options."""
    own = {fit.model.label: fit}
    return _fitted(fit.data, fit.sites, solution_of(fit).options.for_model, None, (None, None), own)


def _fits_of(
    models: list[Model],
    obs: Observations,
    sites: Sites | None,
    options_of: Callable[[Model], Options],
    running: tuple[Any, bool | None],
    known: dict[str, Fit],
) -> dict[str, Fit]:
    """Return the known fits, and those of such further models as can be fitted."""
    fits = dict(known)
    for model in (model for model in models if model.label not in known):
        try:
            options = options_of(model)
        except InputError:
            # The options themselves are sound, so it is this model that the likelihood refuses.
            continue
        # Too few independent rows can rule out a graph alone.
        with contextlib.suppress(*[InputError] * bool(model.graph)):
            fit = fit_quietly(obs, sites, options, *running)
            alike = (other.edges for other in fits.values() if other.model.name == model.name)
            if not (fit.edges and fit.edges in alike):
                fits[model.label] = fit
    return fits


def _fitted(
    obs: Observations,
    sites: Sites | None,
    options_of: Callable[[Model], Options],
    folds: Any,
    running: tuple[Any, bool | None],
    known: dict[str, Fit] | None = None,
) -> Shortlist:
    def equals_in(group: Observations, own: Callable[[Model], Options]) -> list[Fit]:
        with sharing_halves():
            found = choice_among(
                _fits_of(models_for(len(group.names), False), group, None, own, running, {}), folds
            )
        verdicts = zip(found.table["model"], found.table["verdict"], strict=True)
        return [
            found.kept,
            *(found.fits[name] for name, verdict in verdicts if verdict == "as good"),
        ]

    grouped = [] if sites else grouped_options(obs, options_of, equals_in)
    inputs = obs, sites, options_of, running
    with sharing_halves():
        fits = _fits_of(models_for(len(obs.names), sites is not None), *inputs, known or {})
        fits |= {own.model.label: fit_quietly(obs, None, own, *running) for own in grouped}
        found, count = None if sites is None else choice_among(fits, folds), len(fits)
        if not grouped and (found is None or misfit_note(found.kept)):
            fits = _fits_of(_graphs_beside(next(iter(fits.values()))), *inputs, fits)
        if found is None or len(fits) > count:
            found = choice_among(fits, folds)
    # The rivals have the same data, so their warnings would only repeat the kept fit's.
    if found.kept.model.label not in (known or {}):
        warn_of(found.kept)
    return found


@in_float64
def asymmetry_test(fit: Fit, replicates: int) -> tuple[str, str, RatioTest]:
    """Test a fit's data for asymmetry, by the shortlist's symmetric and asymmetric models.

    The result is the two models' labels, and the test.
    """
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


@clocked("Ranking the fits")
def choice_among(fits: dict[str, Fit], folds: Any) -> Shortlist:
    """Return the choice among the fits that have converged."""
    usable = {name: fit for name, fit in fits.items() if fit.status != "failed"} or fits
    table, held_out = ranking(named_fits((usable,)), folds)
    names, groups = list(table["model"]), solution_of(fits[table["model"][0]]).problem.row_groups

    @functools.cache
    def by_group(name: str) -> np.ndarray:
        if held_out is not None:
            return held_out[list(usable).index(name)]
        return group_sums(groups, fitted_rows(fits[name]))

    def lead(one: str, other: str) -> Lead:
        if one == other:
            return Lead(0, 0)
        gaps, delta = by_group(one) - by_group(other), dict(zip(names, table["delta"], strict=True))
        gain = (delta[other] - delta[one]) / 2 if held_out is None else gaps.sum()
        return Lead(float(gain), float(error_of_sum(gaps)))

    # Those who give sites can expect maps of the fit that is kept, and a graph has none.
    aside = [name for name in names if fits[name].sites and fits[name].edges]
    aside *= len(aside) < len(names)
    choice = Choice({name: fits[name] for name in names if name not in aside}, lead)
    better = [name for name in aside if lead(name, choice.kept).passes()]
    table["verdict"] = [
        "better at the sites"
        if name in better
        else "no better"
        if name in aside
        else choice.verdict(name)
        for name in names
    ]
    sentence = choice.sentence(
        "penalised log-likelihood (half of delta)"
        if held_out is None
        else "held-out log-likelihood"
    )
    if better:
        sentence += (
            f" At the sites themselves, use fits[{better[0]!r}]: it leads by "
            f"{lead(better[0], choice.kept)}, but says nothing of other places."
        )
    kept = fits[choice.kept]
    if (note := misfit_note(kept)) and note not in kept.notes:
        kept = fit_of(solution_of(kept).with_note(note))
    table = in_order_of(table, [name != choice.kept for name in names])
    return Shortlist(kept, sentence, table, fits | {choice.kept: kept})
