"""One joint event, and its probability under a fit and under draws of the fit's error."""

import functools
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from factorjax.diagnostics import intervals
from factorjax.diagnostics.chances import chance, has_closed_form
from factorjax.diagnostics.scenarios import Scenario, Setting
from factorjax.laws.base import AbstractLaw

LogRates = Float[np.ndarray, " m"]


@dataclass(frozen=True)
class Event:
    """That k variables pass their levels, given that the `required` ones do."""

    setting: Setting
    #: Towards the upper tail, and ∞ for the variables that have none.
    levels: Float[np.ndarray, " d"]
    #: Among the variables that have a level.
    required: Bool[np.ndarray, " m"]
    k: int
    seed: int

    @functools.cached_property
    def chosen(self) -> Int[np.ndarray, " m"]:
        return np.flatnonzero(np.isfinite(self.levels))

    @functools.cached_property
    def _law(self) -> AbstractLaw:
        return self.setting.estimate.law().marginal(self.chosen)

    @functools.cached_property
    def _log_rate(self) -> LogRates:
        return self.setting.estimate.margins._log_rate(self.levels)[self.chosen]

    @property
    def _by_copula(self) -> bool:
        return self.setting.fit._problem.options.by_copula

    def _rate(self, log_rate: LogRates) -> Float[np.ndarray, " m"]:
        rate = np.exp(log_rate)
        if self._by_copula and self.setting.fit.kind == "exceedances":
            return -np.log1p(-np.minimum(rate, 1 - 1e-16))
        return rate

    def _probability(
        self, scenario: Scenario, log_rate: LogRates, precise: bool = False
    ) -> tuple[float, float]:
        unmoved = scenario.params is self.setting.estimate.params
        law = self._law if unmoved else scenario.law().marginal(self.chosen)
        rate, required = self._rate(log_rate), self.required
        method = self._by_copula, self.seed, precise
        top, error = chance(law, rate, required, self.k, *method)
        error = error / top if top else np.inf if error else 0.0
        if not required.any():
            return min(top * self.setting.share(scenario), 1.0), error
        inner = law.marginal(np.flatnonzero(required))
        bottom, more = chance(inner, rate[required], required[required], 0, *method)
        return (min(top / bottom, 1.0), error + more / bottom) if bottom else (np.nan, 0.0)

    def probability(self) -> tuple[float, float]:
        """With its relative numerical error. NaN if the required variables cannot pass."""
        return self._probability(self.setting.estimate, self._log_rate, True)

    def draws(self, value: float, count: int) -> tuple[Float[np.ndarray, " draws"], float]:
        """The probability under the posterior, or under draws of the error of the estimate,
        `value`; and the share of draws that fall below the probability at their middle."""
        setting, estimate = self.setting, self.setting.estimate
        scenarios = setting.draws(count, self.seed)
        log_rates = setting.log_rates(scenarios, self.levels, self.chosen)
        # The draws share their random numbers with this rough value, and so most of its error.
        rough = self._probability(estimate, self._log_rate)[0]
        if setting.fit.margins.estimated or setting.posterior:
            pairs = zip(scenarios, log_rates, strict=True)
            draws = np.array([self._probability(*pair)[0] for pair in pairs])
        else:
            draws = np.full(len(scenarios), rough)
        centre = np.quantile(log_rates, 0.5, axis=0, method="lower")
        middle = self._probability(estimate, centre)[0]
        factors = np.ones((2, len(draws)))
        if not setting.posterior and len(self.chosen) > 1:
            # If the middle lies beyond a margin's upper end, the dependence is judged above it.
            at = centre if middle > 0 else np.quantile(log_rates, 0.95, axis=0, method="lower")
            factors = self._by_dependence(np.array([s.move for s in scenarios]), at)
        even, draws = (draws * factors)[:, ~np.isnan(draws)]
        below = 0.5 + np.sign(np.nan_to_num(middle - even)).mean() / 2
        return np.minimum(draws * (value / rough if rough else 1), 1), float(below)

    def _by_dependence(
        self, moves: Float[np.ndarray, "draws p"], log_rate: LogRates
    ) -> Float[np.ndarray, "2 draws"]:
        """The factor by which each move of the dependence changes the probability: evenly up and
        down, and after allowing for the limit of independence."""
        fit, estimate = self.setting.fit, self.setting.estimate
        if not (value := self._probability(estimate, log_rate)[0]) > 0:
            return np.ones((2, len(moves)))

        rate, others = self._rate(log_rate), int((~self.required).sum())
        own = -np.expm1(-rate) if self._by_copula else np.minimum(rate, 1)
        share = 1 if self.required.any() else self.setting.share(estimate)
        apart, together = share * np.array(intervals.limits(own, self.required, self.k))
        most = max(together, value) if self.k == others and self.required.sum() < 2 else 1

        def moved(steps: np.ndarray) -> np.ndarray:
            found = [self._probability(s, log_rate)[0] for s in self.setting.moved(steps)]
            return np.array(found) / most

        method = moves, fit._local().deviations, has_closed_form(self._law)
        even = draws = most * intervals.linearised(moved, value / most, *method)
        if self._by_copula and self.k in (1, others):
            # No max-stable law gives less than both independence and complete dependence do.
            draws = np.maximum(draws, min(apart, together, value))
        # At independence the likelihood is flat in the parameters, though it is not in χ. A pair's
        # count of joint extremes gives χ a standard error of about 1/√n there, at any threshold.
        seen = (~np.isnan(fit._problem.series.values)).sum(0)
        error = 1 / np.sqrt(seen[self.chosen].min() if fit.sites is None else np.median(seen))
        unpinned = (
            fit.sites is None or fit._premise().independent or fit._premise().fitted_independent
        )
        if self._by_copula and unpinned and len(fit._x):
            if (chi := float(np.min(self._law.chi()))) < 2 * error:
                draws = intervals.widened(draws, value, (apart, together), chi, error)
        return np.stack([even, draws]) / value
