"""The sections of a report on the model: its estimates, its fit, its rivals and its tests."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from factorjax.data import warn
from factorjax.errors import InputError
from factorjax.fitting import summary
from factorjax.fitting.margin_fit import MarginFit, any_solution_of
from factorjax.fitting.result import Fit, solution_of
from factorjax.report import event_sections, fit_plots, graph_plot, html, reading
from factorjax.report.events import Asked
from factorjax.report.subject import Subject
from factorjax.risk.estimate import Estimate
from factorjax.tables import Table
from factorjax.uncertainty.comparable import named_fits
from factorjax.uncertainty.compare import compare
from factorjax.uncertainty.shortlist import (
    Shortlist,
    asymmetry_test,
    choice_among,
    shortlist_around,
)

_CAPTIONS: dict[Callable, str] = {
    fit_plots.extremal_coefficient: "Dependence of each pair: 1 is complete, and 2 is none.",
    fit_plots.pickands_error: "How far the model's dependence function is from the data's.",
    fit_plots.dependence_map: "The chance that each site is extreme when the central one is.",
    fit_plots.asymmetry_map: "Red sites are more often extreme on their own than blue ones.",
    fit_plots.factor_map: "The share of each site's extremes that one factor causes.",
    graph_plot.graph: "The graph. Dark edges are those that resampled data choose again.",
    fit_plots.marginal_qq: "The margins fit where the points follow the line.",
}
_REPLICATES, _SIZE = 199, 0.05


def _figure(subject: Subject, draw: Callable, fit: Fit | MarginFit, **options: int) -> str:
    return subject.figure(lambda ax: draw(fit, ax=ax, **options), _CAPTIONS[draw])


def outline(subject: Subject, fit: Fit | MarginFit) -> str:
    """Return what was fitted to what, and what it says of the dependence."""
    sentences = [reading.opening(fit)]
    if fit.status != "failed":
        if isinstance(fit, Fit):
            sentences += reading.findings(fit, fit_plots.pair_table(fit), subject.labels.of)
        sentences.append(reading.time_scale(subject.time))
    return html.paragraphs(*sentences)


def estimates(fit: Fit) -> str:
    shown = summary.parts(solution_of(fit), "calibrated")
    facts = (f"{name}: {value}" for name, value in shown.facts.items())
    tables = (html.table(table, heading) for heading, table in shown.tables.items())
    return html.lines(facts) + "".join(tables) + html.paragraphs(*shown.notes)


def margins(subject: Subject, fit: Fit | MarginFit) -> str:
    solution, labels = any_solution_of(fit), subject.labels
    sentence = f"The margins are {solution.margins.description}."
    if (table := summary.margin_table(solution)) is None:
        return html.paragraphs(sentence)
    sentence += f" Locations, scales and thresholds are {labels.in_unit}."
    if "variable" in table:
        table = Table(labels.column() | {k: v for k, v in table.items() if k != "variable"})
    plots = [fit_plots.marginal_qq] * fit.margins.extrapolates
    plot = html.figures(_figure(subject, draw, fit) for draw in plots)
    return html.paragraphs(sentence) + html.table(table) + plot


def beside_the_data(subject: Subject, fit: Fit) -> str:
    plots: list[Callable] = [fit_plots.extremal_coefficient, fit_plots.pickands_error]
    plots += [fit_plots.dependence_map, fit_plots.asymmetry_map] if fit.sites else []
    plots += [graph_plot.graph] if fit.edges else []
    factors = range(1, fit.model.factors + 1) if fit.sites and fit.model.factors > 1 else ()
    shares = (_figure(subject, fit_plots.factor_map, fit, factor=k) for k in factors)
    return html.figures([*(_figure(subject, draw, fit) for draw in plots), *shares])


def _verdicts(found: Shortlist) -> dict[str, str]:
    return dict(zip(found.table["model"], found.table["verdict"], strict=True))


def _warn_of_rivals(own: str, found: Shortlist, risks: Mapping[str, Estimate]) -> None:
    """Warn if the fit named `own` is worse than another, or if its equals give other risks."""
    verdicts = _verdicts(found)
    if len(verdicts) > 1 and "do not tell whether" in found.sentence:
        warn(found.sentence)
    if verdicts.get(own) == "worse":
        warn(f"The {found.table['model'][0]} model fits these data clearly better than {own}.")
    elif own in risks:
        equals = [k for k, v in verdicts.items() if v.startswith(("kept", "as good"))]
        if not all(risks[own].lower <= risks[k].value <= risks[own].upper for k in equals):
            warn("Models that fit these data equally well disagree on the first joint risk.")


def comparison(subject: Subject, fit: Any, others: Any, events: Sequence[Asked]) -> str:
    """Return a ranking of models, with the first event's risk under each.

    `others` is True for a shortlist, a `Shortlist`, or fits in a list or a dict.
    """
    solution_of(fit)
    found = shortlist_around(fit) if others is True else others
    if isinstance(found, Shortlist):
        table, verdict, fits = found.table, found.sentence, found.fits
    else:
        if isinstance(found, Mapping):
            given: Any = found if fit in found.values() else {fit.model.label: fit, **found}
        else:
            listed = [found] if isinstance(found, Fit) else list(found)
            given = listed if fit in listed else [fit, *listed]
        table = compare(fits := named_fits((given,)))
        verdict = f"{table['model'][0]} ranks first."
    guide = (
        "Models are ranked by how well they fit, less a penalty for how freely they can. Delta is "
        f"how far each lies behind the best. A verdict also allows for how erratic that gap is. "
        f"The rest of this page is about {fit.model.label}."
    )
    ranked = {name: fits[name] for name in table["model"]}
    risks = event_sections.under_models(subject, events[0], ranked) if events else {}
    if found is not subject.rivals:
        own = next((name for name, one in fits.items() if one is fit), fit.model.label)
        choice = found if isinstance(found, Shortlist) else choice_among(fits, None)
        _warn_of_rivals(own, choice, risks)
        second = _verdicts(choice)[table["model"][1]] if len(fits) > 1 else "singular"
        # A singular fit's penalty is no guide, so neither is its gap.
        if choice is not found and second != "singular":
            verdict += f" Its lead is {'beyond' if second == 'worse' else 'within'} noise."
    by_model = event_sections.table_of_models(subject, risks) if risks else ""
    return html.paragraphs(guide, verdict) + html.table(table) + by_model


def _asymmetry(fit: Fit) -> str:
    try:
        null, alternative, test = asymmetry_test(fit, _REPLICATES)
    except InputError as error:
        return f"The test of asymmetry cannot be run on this fit. {error}"
    verdict = "evidence" if test.p_value <= _SIZE else "no evidence"
    return (
        f"There is {verdict} of asymmetry at the {_SIZE:.0%} level: p = {test.p_value:.3g}. This "
        f"sets the likelihood ratio of {alternative} to the symmetric {null}, "
        f"{test.statistic:.4g}, beside those of {_REPLICATES} data sets simulated from {null}."
    )


def tests(fit: Fit, of_asymmetry: bool) -> str:
    heading, table = summary.tail_table(solution_of(fit))
    untested = "Asymmetry was not tested."
    return (
        html.paragraphs(reading.fading(fit))
        + html.table(table, heading)
        + html.paragraphs(_asymmetry(fit) if of_asymmetry else untested)
    )
