"""From block maxima to their margins and the likelihood's data, with rounding and censoring."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from factorjax.data import Observations, Sites, option
from factorjax.errors import InputError
from factorjax.likelihoods.cells import cells
from factorjax.margins import censoring, ties
from factorjax.margins.base import AbstractMargins
from factorjax.margins.extreme_value import naming
from factorjax.margins.formulas import GEV
from factorjax.margins.gev import fit_gev
from factorjax.margins.known import Frechet
from factorjax.margins.ranks import Ranks
from factorjax.problem.labelled import by_column
from factorjax.problem.options import Options

_LEAST_ABOVE = 5


class Maxima(NamedTuple):
    margins: AbstractMargins
    #: With the steps and floors that were found in place of 'auto'.
    options: Options
    #: Log-rates, or for joint margins the values. Cells take twice the columns.
    data: Float[np.ndarray, "n k"]
    notes: list[str]
    cautions: list[str]


def site_covariates(names: tuple[str, ...], sites: Sites | None) -> dict[str, np.ndarray]:
    return (sites.covariates if sites else {}) | {"site": np.array(names)}


def _steps(obs: Observations, options: Options) -> tuple[Float[np.ndarray, " d"], list[str]]:
    """The rounding steps to allow for, and a note on any that are left although they show."""
    exact = np.zeros(len(obs.names))
    if options.rounding is None or options.margins == "frechet":
        return exact, []
    if not isinstance(options.rounding, str):
        return by_column("rounding", options.rounding, obs.names, least=0), []
    step = ties.steps(obs.values)
    matters, to_closest = ties.harm(obs.values, step)
    if matters or not to_closest:
        return step * matters, []
    usual = f"{np.median(step[step > 0]):.3g}"
    return exact, [
        f"Values are rounded to a step of {usual}, which makes the most dependent pairs look a "
        f"little less so. {option('rounding', usual)} allows for that, in a slower fit."
    ]


def _margins(
    obs: Observations, sites: Sites | None, options: Options, step: Float[np.ndarray, " d"]
) -> AbstractMargins:
    values, names, spec = obs.values, obs.names, options.margins
    if spec == "frechet":
        return Frechet(values, names)
    floor = np.full(len(names), -np.inf)
    if automatic := isinstance(options.censor, str):
        floor = censoring.floors_at_masses(values)
    elif options.censor is not None:
        floor = by_column("censor", options.censor, names, least=-np.inf)
    floor = np.where((values <= floor).any(0), floor, -np.inf)
    counts = (values > floor).sum(0)
    for j in np.flatnonzero((counts < _LEAST_ABOVE) & (spec != "ranks"))[:1]:
        raise InputError(
            f"Column {names[j]!r} has only {counts[j]} values above {floor[j]:g}, and a GEV needs "
            f"{_LEAST_ABOVE}. Leave it out, or take maxima over longer blocks."
        )

    def fitted(floor: np.ndarray) -> AbstractMargins:
        resolution = ties.Resolution(step, floor)
        if spec == "ranks":
            found = None if resolution.is_exact else resolution
            return Ranks(values, names, True, _resolution=found)
        return fit_gev(values, spec, site_covariates(names, sites), obs.covariates, resolution)

    margins = fitted(floor)
    if automatic and spec != "ranks":
        # Under formulas a misfit is more likely theirs than the low values'. And joint fits with
        # different formulas must keep the same data, to be compared.
        by_site = spec == GEV(log_scale=spec.log_scale)
        higher = censoring.floors_of_gev(values, names, step, margins._misfits() & by_site)
        margins = margins if np.array_equal(higher, floor) else fitted(higher)
    return margins


def ties_notes(obs: Observations, resolution: ties.Resolution, where: str = "") -> list[str]:
    (step, floor), notes = resolution, []
    if step.any():
        low, high = (f"{end:.3g}" for end in (step[step > 0].min(), step.max()))
        notes.append(
            f"Values are rounded, to a step of {low if low == high else f'{low} to {high}'}, for "
            f"{naming(obs.names, step > 0)}, so each counts as an interval{where}. "
            f"{option('rounding', 'None')} takes them as exact."
        )
    if (censored := np.isfinite(floor)).any():
        share = (obs.values <= floor).sum() / (~np.isnan(obs.values[:, censored])).sum()
        notes.append(
            f"The lowest {share:.0%} of the values are censored for {naming(obs.names, censored)}: "
            f"they count only as being low. {option('censor', 'None')} takes them as they are."
        )
    return notes


def maxima(obs: Observations, sites: Sites | None, options: Options) -> Maxima:
    step, notes = _steps(obs, options)
    margins, cautions = _margins(obs, sites, options, step), []
    resolution, data = margins._resolution, obs.values if options.joint else margins._standard()
    if resolution is None:
        options = dataclasses.replace(options, rounding=None, censor=None)
        return Maxima(margins, options, data, notes, [])
    options = dataclasses.replace(options, rounding=step, censor=resolution.floor)
    if options.likelihood != "pairwise" and options.joint:
        exact = maxima(obs, sites, dataclasses.replace(options, rounding=None, censor=None))
        caution = (
            f"With joint margins the {options.likelihood!r} likelihood cannot allow for the "
            "rounded or censored values in these data, which bias the margins and the dependence. "
            "Use 'pairwise'."
        )
        return exact._replace(cautions=[caution])
    if options.likelihood != "pairwise":
        cautions.append(
            f"The {options.likelihood!r} likelihood takes rounded and censored values as exact, "
            "which biases the dependence. 'pairwise' does not."
        )
    elif options.joint:
        data = np.hstack(list(resolution.bounds(obs.values)))
    else:
        data = cells(np, *margins._bounds())
    return Maxima(margins, options, data, notes + ties_notes(obs, resolution), cautions)
