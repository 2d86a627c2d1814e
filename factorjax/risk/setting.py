"""`Setting`: a fit or a posterior at chosen sites and times. Every risk starts from one."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from factorjax.data import Sites
from factorjax.data.timeline import timeline_of
from factorjax.errors import ConvergenceWarning, InputError
from factorjax.fitting.result import Fit, solution_of
from factorjax.fitting.solution import Solution, law_at
from factorjax.laws.base import AbstractLaw
from factorjax.margins.base import AbstractMargins
from factorjax.margins.known import ParetoMargins
from factorjax.models.family import AbstractFamily
from factorjax.posterior.result import Posterior, fit_in
from factorjax.problem.extremes import AbstractExtremes
from factorjax.problem.maxima import site_covariates
from factorjax.risk.doubt import Doubt
from factorjax.risk.extrapolation import doubts_on_sites, doubts_on_time
from factorjax.risk.new_sites import at_new_sites


@dataclass(frozen=True)
class Scenario:
    """One value of the dependence and the margins: the estimate, or a draw of its error."""

    family: AbstractFamily
    params: Mapping[str, Any]
    margins: AbstractMargins
    #: How much this draw takes of the influence of each group of rows, or each half-sample.
    weights: Float[np.ndarray, " b"] | None = None
    #: For a fit's draw, its error in the optimiser's coordinates. `params` do not include it.
    move: Float[np.ndarray, " p"] | None = None
    #: From `params` to the family's own at the setting's time.
    at_time: Callable[[Mapping[str, Any]], Mapping[str, Any]] = dict

    def law(self, among: np.ndarray | None = None) -> AbstractLaw:
        return law_at(self.family, self.at_time(self.params), among)


@dataclass(frozen=True)
class Setting:
    solution: Solution
    posterior: Posterior | None
    #: The fit's variables, or the new sites.
    names: tuple[str, ...]
    estimate: Scenario
    sites: Sites | None
    #: On a time or on new sites that lie far outside the data.
    doubts: tuple[Doubt, ...] = ()

    @property
    def extremes(self) -> AbstractExtremes:
        return self.solution.extremes

    @property
    def at_fitted_sites(self) -> bool:
        return self.names == self.solution.names

    @functools.cached_property
    def observed(self) -> Float[np.ndarray, "n d"]:
        """The series' values. Under a trend, they are as they would be at this setting's time."""
        fitted = self.solution.margins
        if fitted.without_row_effects() is None:
            return self.extremes.series.values
        return self.estimate.margins.level(fitted.standardised())

    def moved(self, moves: Float[np.ndarray, "k p"]) -> list[Scenario]:
        """The estimate with its dependence moved, and its margins as they are."""
        found = self.solution.params_at(moves)
        return [dataclasses.replace(self.estimate, params=params) for params in found]

    def rank_errors(self, levels: Float[np.ndarray, " d"]) -> Float[np.ndarray, "b d"]:
        """A draw's `weights` times this is the error that ranks cause in the levels' log-rates."""
        return self.solution.jackknife.gathered(self.estimate.margins.rate_influence(levels))

    def levels_of_periods(self, rows: Float[np.ndarray, " k"]) -> Callable[[Scenario], np.ndarray]:
        """From a scenario to the levels [k, d] of these periods, on the series' scale."""
        margins, ones = self.estimate.margins, np.ones(len(self.names))
        log_rates = np.outer(self.extremes.log_rate_of_period(rows), ones)

        @functools.cache
        def errors() -> Float[np.ndarray, "k b d"]:
            return np.array([self.rank_errors(own) for own in levels(self.estimate)])

        def levels(scenario: Scenario) -> Float[np.ndarray, "k d"]:
            own = log_rates - np.log(self.share(scenario))
            if margins.uses_ranks and scenario.weights is not None:
                own = own - scenario.weights @ errors()
            return scenario.margins.level(own)

        return levels

    def share(self, scenario: Scenario) -> float:
        """What turns a rate on the margins' own scale into a rate for each row of the data."""
        values, known = (
            self.extremes.series.values,
            isinstance(self.solution.margins, ParetoMargins),
        )
        if known and (values < 1).any() and (values > 1).any(1).all():
            # Every row is an exceedance, so only 1/ℓ(1) of them exceed in any one variable.
            if values.shape[1] > 3 or not self.at_fitted_sites:
                return self._fitted_share
            return 1 / float(scenario.law().extremal_coefficient())
        return self.extremes.row_share

    @functools.cached_property
    def _fitted_share(self) -> float:
        return 1 / float(self.solution.law.extremal_coefficient())


def _require_time(fit: Fit, given: Mapping[str, float], needed: set[str], subject: str) -> None:
    if missing := needed - given.keys():
        name = min(missing)
        example = f"{fit.data.covariates[name][timeline_of(fit.data).order[-1]]:g}"
        raise InputError(
            f"{subject} with {name}: say when, as in at={{{name!r}: {example}}} "
            f"(--at {name}={example})."
        )


def _row_covariates(fit: Fit, given: Mapping[str, float], standard: bool) -> dict[str, np.ndarray]:
    used = solution_of(fit).problem.covariates()
    if not standard:
        if unused := given.keys() - used:
            raise InputError(f"The margins of this fit do not depend on {min(unused)!r}.")
        _require_time(fit, given, fit.margins.covariates() & used, "The margins change")
    used = {*dict(fit.model.varying or ()).values()} if standard else used
    return {name: np.array([float(given[name])]) for name in given if name in used}


def _params_at_time(fit: Fit, given: Mapping[str, float], params: Mapping[str, Any]) -> Any:
    """Return the family's parameters. Only what needs the law needs a time for it."""
    if (varying := solution_of(fit).problem.objective.varying) is None:
        return params
    _require_time(fit, given, {one.covariate for one in varying.trends}, "The dependence changes")
    return varying.by_name(params, given)


def _identities(fit: Fit, place: Sites | None) -> tuple[str, ...]:
    """A new site takes a fitted site's own margins only if it has both its name and its place."""
    if fit.sites is None or place is None or place is fit.sites:
        return fit.data.names
    known = dict(zip(fit.data.names, fit.sites.coordinates, strict=True))
    return tuple(
        name if name not in known or np.array_equal(known[name], at) else f"{name} (new)"
        for name, at in zip(place.names, place.coordinates, strict=True)
    )


def setting_of(
    result: Fit | Posterior, sites: Any, at: Mapping[str, float] | None, standard: bool = False
) -> Setting:
    """With `standard`, the margins are unit Fréchet or unit Pareto."""
    fit, posterior = fit_in(result), result if isinstance(result, Posterior) else None
    solution = solution_of(fit)
    solution.require_converged()
    if posterior and posterior.status == "failed":
        warnings.warn(
            f"The posterior is NOT reliable. {posterior.notes[0]}", ConvergenceWarning, stacklevel=4
        )
    names, family, margins, place = solution.names, solution.family, fit.margins, fit.sites
    if sites is not None:
        place, family = at_new_sites(solution, sites)
        names = place.names
    by_row = _row_covariates(fit, at or {}, standard)
    if standard or not margins.estimated:
        # Known margins check their data, so they get one row at the Fréchet median.
        margins = solution.extremes.standard_margins(np.full((1, len(names)), 1.44), names)
    else:
        by_site = site_covariates(_identities(fit, place), place)
        margins = margins.at(by_site, by_row, new_sites=sites is not None)
    doubts = [*doubts_on_time(fit, by_row)]
    if sites is not None and place is not None:
        doubts += doubts_on_sites(fit, place, margins.covariates() | {*(fit.model.gates or ())})
    at_time = functools.partial(_params_at_time, fit, at or {})
    estimate = Scenario(family, fit.params, margins, at_time=at_time)
    return Setting(solution, posterior, names, estimate, place, tuple(doubts))
