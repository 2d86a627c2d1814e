"""One joint event, and its probability under a fit and under draws of the fit's error."""

import functools
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from factorjax.diagnostics import intervals
from factorjax.diagnostics.chances import chance, has_closed_form
from factorjax.diagnostics.scenarios import Scenario, Setting
from factorjax.laws.base import AbstractLaw


@dataclass(frozen=True)
class Event:
    """That k variables pass their levels, given that the `required` ones do."""

    setting: Setting
    #: Towards the upper tail, and NaN for the variables that have none.
    levels: Float[np.ndarray, " d"]
    #: Among the variables that have a level.
    required: Bool[np.ndarray, " m"]
    k: int
    seed: int

    @functools.cached_property
    def chosen(self) -> Int[np.ndarray, " m"]:
        return np.flatnonzero(~np.isnan(self.levels))

    @functools.cached_property
    def _law(self) -> AbstractLaw:
        return self.setting.estimate.law().marginal(self.chosen)

    @property
    def _by_copula(self) -> bool:
        return self.setting.fit._problem.options.by_copula

    def _rates(self, scenario: Scenario) -> Float[np.ndarray, " m"]:
        levels = np.where(np.isnan(self.levels), np.inf, self.levels)
        rate = np.exp(scenario.log_rate(levels))[self.chosen]
        if self._by_copula and self.setting.fit.kind == "exceedances":
            return -np.log1p(-np.minimum(rate, 1 - 1e-16))
        return rate

    def probability(self, scenario: Scenario, precise: bool = False) -> tuple[float, float]:
        """With its relative numerical error. NaN if the required variables cannot pass."""
        unmoved = scenario.params is self.setting.estimate.params
        law = self._law if unmoved else scenario.law().marginal(self.chosen)
        rate, required = self._rates(scenario), self.required
        method = self._by_copula, self.seed, precise
        top, error = chance(law, rate, required, self.k, *method)
        error = error / top if top else np.inf if error else 0.0
        if not required.any():
            return min(top * self.setting.share(scenario), 1.0), error
        inner = law.marginal(np.flatnonzero(required))
        bottom, more = chance(inner, rate[required], required[required], 0, *method)
        return (min(top / bottom, 1.0), error + more / bottom) if bottom else (np.nan, 0.0)

    def _rough(self, scenarios: list[Scenario]) -> Float[np.ndarray, " k"]:
        return np.array([self.probability(scenario)[0] for scenario in scenarios])

    def draws(self, value: float, count: int) -> Float[np.ndarray, " draws"]:
        """The probability under the posterior, or under draws of the error of `value`."""
        scenarios = self.setting.draws(count, self.seed)
        # The draws share their random numbers with this rough value, and so most of its error.
        rough = self.probability(self.setting.estimate)[0]
        known = not self.setting.fit.margins.estimated and not self.setting.posterior
        draws = np.full(len(scenarios), rough) if known else self._rough(scenarios)
        draws = draws * (value / rough if rough else 1)
        if not self.setting.posterior and len(self.chosen) > 1 and value and rough:
            moves = np.array([scenario.move for scenario in scenarios])
            moved = intervals.linearised(
                lambda steps: self._rough(self.setting.moved(steps)),
                rough,
                moves,
                has_closed_form(self._law),
            )
            draws = draws * self._within_reach(moved * value / rough, value) / value
        return np.minimum(draws[~np.isnan(draws)], 1)

    def _within_reach(self, draws: np.ndarray, value: float) -> Float[np.ndarray, " draws"]:
        """Draws kept above the least that any dependence gives, and widened near independence."""
        fit, estimate = self.setting.fit, self.setting.estimate
        rate = self._rates(estimate)
        own = -np.expm1(-rate) if self._by_copula else np.minimum(rate, 1)
        share = 1 if self.required.any() else self.setting.share(estimate)
        apart, together = share * np.array(intervals.limits(own, self.required, self.k))
        if self.k in (1, (~self.required).sum()):
            draws = np.maximum(draws, min(apart, together, value))
        # At independence the likelihood is flat in the parameters, though it is not in χ. A pair's
        # count of joint extremes gives χ a standard error of about 1/√n there, at any threshold.
        seen = (~np.isnan(fit._problem.series.values)).sum(0)
        error = 1 / np.sqrt(seen[self.chosen].min() if fit.sites is None else np.median(seen))
        unpinned = fit.sites is None or fit._premise().fitted_independent
        if self._by_copula and unpinned and len(fit._x) and np.min(self._law.chi()) < error / 2:
            return intervals.widened(draws, value, together, error)
        return draws
