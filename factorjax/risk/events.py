"""One joint event, and its probability under a fit and under draws of the fit's error."""

import functools
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
from jaxtyping import Bool, Float, Int

from factorjax.laws.base import AbstractLaw
from factorjax.risk import intervals
from factorjax.risk.chances import chance, has_closed_form
from factorjax.risk.scenarios import Scenario, Setting

_DRAWS = 400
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

    def interval(self, value: float, tail: float) -> tuple[float, float, float]:
        """`value`, or the posterior median, and the ends that leave `tail` out on each side."""
        setting, estimate = self.setting, self.setting.estimate
        scenarios = setting.draws(_DRAWS, self.seed)
        log_rates = setting.log_rates(scenarios, self.levels, self.chosen)
        # The draws share their random numbers with this rough value, and so most of its error.
        rough = self._probability(estimate, self._log_rate)[0]
        draws, correction = np.full(len(scenarios), rough), value / rough if rough else 1
        if setting.fit.margins.estimated or setting.posterior:
            pairs = zip(scenarios, log_rates, strict=True)
            draws = np.array([self._probability(*pair)[0] for pair in pairs])
        if setting.posterior:
            median, *ends = np.nanquantile(draws * correction, [0.5, tail, 1 - tail])
            return min(median, 1), min(ends[0], 1), min(ends[1], 1)

        centre = np.quantile(log_rates, 0.5, axis=0, method="lower")
        middle, even = self._probability(estimate, centre)[0], draws
        if len(self.chosen) > 1:
            # If the middle lies beyond a margin's upper end, the dependence is judged above it.
            at = centre if middle > 0 else np.quantile(log_rates, 0.95, axis=0, method="lower")
            even, draws = draws * self._by_dependence(np.array([s.move for s in scenarios]), at)
        below = 0.5 + np.sign(np.nan_to_num(middle - even)).mean() / 2
        ends = [value, *np.nanquantile(draws * correction, intervals.corrected_shares(below, tail))]
        if self._weakness is not None and self._weakness.max() < -NormalDist().inv_cdf(tail):
            # Independence cannot be rejected, so its own interval is a part of this one.
            ends += [*np.quantile([self._limits(a)[0] for a in log_rates], [tail, 1 - tail])]
        return value, min(ends), min(max(ends), 1)

    def _limits(self, log_rate: LogRates) -> tuple[float, float]:
        """The probability under independence, and under complete dependence."""
        rate = self._rate(log_rate)
        own = -np.expm1(-rate) if self._by_copula else np.minimum(rate, 1)
        share = 1 if self.required.any() else self.setting.share(self.setting.estimate)
        apart, together = intervals.limits(own, self.required, self.k)
        return share * apart, share * together

    @functools.cached_property
    def _error_of_chi(self) -> float:
        """Near independence the likelihood is flat in the parameters, though it is not in χ. A
        pair's count of joint extremes gives χ about this standard error there, at any threshold."""
        seen = (~np.isnan(self.setting.fit._problem.series.values)).sum(0)
        return float(np.median(seen) if self.setting.fit.sites else seen[self.chosen].min()) ** -0.5

    @functools.cached_property
    def _weakness(self) -> Float[np.ndarray, " pairs"] | None:
        """Each pair's χ over that error. None if other pairs pin it down, through the sites."""
        fit = self.setting.fit
        if len(self.chosen) < 2 or not (self._by_copula and len(fit._x)):
            return None
        if fit.sites and not (fit._premise().independent or fit._premise().fitted_independent):
            return None
        return (
            np.asarray(self._law.chi())[np.triu_indices(len(self.chosen), 1)] / self._error_of_chi
        )

    def _by_dependence(
        self, moves: Float[np.ndarray, "draws p"], log_rate: LogRates
    ) -> Float[np.ndarray, "2 draws"]:
        """The factor by which each move of the dependence changes the probability: evenly up and
        down, and after allowing for the limit of independence."""
        if not (value := self._probability(self.setting.estimate, log_rate)[0]) > 0:
            return np.ones((2, len(moves)))
        limits, others = self._limits(log_rate), int((~self.required).sum())
        most = max(limits[1], value) if self.k == others and self.required.sum() < 2 else 1

        def moved(steps: np.ndarray) -> np.ndarray:
            found = [self._probability(s, log_rate)[0] for s in self.setting.moved(steps)]
            return np.array(found) / most

        method = moves, self.setting.fit._local().deviations, has_closed_form(self._law)
        even = draws = most * intervals.linearised(moved, value / most, *method)
        if self._by_copula and self.k in (1, others):
            # No max-stable law gives less than both independence and complete dependence do.
            draws = np.maximum(draws, min(*limits, value))
        if self._weakness is not None and (weakest := self._weakness.min()) < 2:
            error = self._error_of_chi
            draws = intervals.widened(draws, value, limits, weakest * error, error)
        return np.stack([even, draws]) / value
