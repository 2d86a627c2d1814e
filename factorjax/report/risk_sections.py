"""The sections of a report on risks. Every figure in them carries its unit."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from factorjax.errors import InputError
from factorjax.fitting.result import Fit
from factorjax.posterior.result import Posterior
from factorjax.report import html, risk_plots
from factorjax.risk.conditional.of_fit import row_called
from factorjax.risk.exceedance_probability import joint_risk, levels_of
from factorjax.risk.maps import conditional_map, return_level_map
from factorjax.risk.regional.regional_loss import regional_loss
from factorjax.risk.regional.regional_risk import regional_risk
from factorjax.risk.return_level import return_level
from factorjax.risk.setting import Setting, fit_in, setting_of
from factorjax.risk.simulate import simulate
from factorjax.risk.time_unit import TimeUnit
from factorjax.tables import Table

_MOST_VARIABLES, _MOST_CURVES, _MOST_EXTENTS, _MOST_NAMED = 500, 4, 12, 6
_DRAWS = 1000
_BRACKETS = "In brackets are 95% intervals."


def _number(value: float) -> str:
    if not np.isfinite(value):
        return "–" if np.isnan(value) else "∞" if value > 0 else "−∞"
    return f"{value:,.0f}" if 999.5 <= abs(value) < 1e12 else f"{value:.4g}"


def _with_interval(value: float, lower: float, upper: float) -> str:
    """With the digits that the interval's width makes worth reading."""
    width = upper - lower
    if not (np.isfinite(width) and width > 0 and 1e-3 < abs(value) < 1e12) or width > 5 * abs(
        value
    ):
        return "{} ({} to {})".format(*(_number(float(f"{v:.3g}")) for v in (value, lower, upper)))
    places = max(1 - int(np.floor(np.log10(min(width / 3, abs(value))))), 0)
    return f"{value:,.{places}f} ({lower:,.{places}f} to {upper:,.{places}f})"


def _with_intervals(values: Sequence, lower: Sequence, upper: Sequence) -> list[str]:
    return [_with_interval(*three) for three in zip(values, lower, upper, strict=True)]


@dataclass(frozen=True)
class RiskSections:
    result: Fit | Posterior
    time: TimeUnit
    #: Of the data.
    unit: str | None
    at: Mapping[str, float]
    periods: Sequence[float]
    #: None for no maps.
    grid: Any

    @functools.cached_property
    def _setting(self) -> Setting:
        return setting_of(self.result, None, self.at)

    @property
    def _per(self) -> dict[str, Any]:
        return {"per": "row"} if self.time.name == "row" else {"rows_per_year": self.time.rows}

    @property
    def _in_unit(self) -> str:
        return f"in {self.unit}" if self.unit else "in the data's unit"

    def _passing(self, levels: Any) -> str:
        """Such as 'a above 30 m/s, b above 28 m/s'."""
        sign, names = self._setting.extremes.sign, self._setting.names
        found, side = sign * levels_of(self._setting, levels), "above" if sign == 1 else "below"
        parts = [
            f"{names[j]} {side} {found[j]:g} {self.unit or ''}".strip()
            for j in np.flatnonzero(~np.isnan(found))
        ]
        more = f" and {len(parts) - _MOST_NAMED} more" * (len(parts) > _MOST_NAMED)
        return ", ".join(parts[:_MOST_NAMED]) + more

    def _map(self, found: Any, caption: str, name: str | None = None, **select: Any) -> str:
        draw = functools.partial(risk_plots.risk_map, found, name, unit=self.unit, **select)
        return html.figure(lambda ax: draw(ax=ax), caption)

    def return_levels(self) -> str:
        setting, time, d = self._setting, self.time, len(self._setting.names)
        if d > _MOST_VARIABLES:
            raise InputError(f"A page holds those of up to {_MOST_VARIABLES} variables.")
        periods = [*self.periods, *risk_plots.curve_periods(setting, time)]
        whole = return_level(self.result, periods, at=self.at, **self._per)
        table = Table(variable=list(setting.names))
        for k, period in enumerate(self.periods):
            ends = (whole[name][k * d : (k + 1) * d] for name in ("level", "lower", "upper"))
            table[f"{period:,g} {time.plural}"] = _with_intervals(*ends)
        if "warning" in whole:
            table["warning"] = whole["warning"][:d]
        curves = Table({name: column[len(self.periods) * d :] for name, column in whole.items()})
        drawn = [
            html.figure(
                functools.partial(
                    risk_plots.draw_return_levels,
                    setting=setting,
                    time=time,
                    table=curves,
                    j=j,
                    unit=self.unit,
                ),
                f"Return levels of {setting.names[j]}, beside its record.",
            )
            for j in np.unique(np.linspace(0, d - 1, min(d, _MOST_CURVES)).astype(int))
        ]
        side = "passes" if setting.extremes.sign == 1 else "falls below"
        when = "".join(f", at {name} = {value:g}" for name, value in self.at.items())
        sentence = (
            f"The level that each variable {side} once in each period, on average, {self._in_unit}"
            f"{when}. {_BRACKETS}"
        )
        return html.paragraphs(sentence) + html.table(table) + html.figures(drawn)

    def level_maps(self) -> str:
        found = return_level_map(self.result, self.periods, self.grid, at=self.at, **self._per)
        caption = "The level of {:,g} {} between the sites, which the dots mark."
        return html.figures(
            self._map(found, caption.format(period, self.time.plural), period=period)
            for period in self.periods
        )

    def _joint_event(self, risk: Mapping[str, Any]) -> str:
        known = {"levels", "at_least", "given"}
        if not isinstance(risk, Mapping) or not {"levels"} <= risk.keys() <= known:
            raise InputError("Each risk must be a dict of levels, and perhaps at_least and given.")
        found = joint_risk(self.result, **risk, at=self.at, **self._per)
        count = risk.get("at_least", "all")
        many = {"all": "All", "any": "Any"}.get(count, f"At least {count}")
        event, chance = f"{many} of: {self._passing(risk['levels'])}", found.probability()
        if found.time is None:
            event += f"; given {self._passing(risk['given'])}"
            return html.lines([event, f"Conditional chance: {_with_interval(*chance)}."])
        period = f"Return period in {found.time.plural}: {_with_interval(*found.period())}."
        return html.lines([event, period, f"Chance {chance.unit}: {_with_interval(*chance)}."])

    def _joint_plot(self, pair: tuple[str, ...]) -> str:
        options: dict[str, Any] = {"unit": self.unit, "at": self.at, **self._per}
        return html.figure(
            lambda ax: risk_plots.joint_return_periods(self.result, pair, ax=ax, **options),
            "Each line joins the levels that {} and {} pass together once in its period.".format(
                *pair
            ),
        )

    def joint(self, risks: Sequence[Mapping[str, Any]]) -> str:
        setting, events = self._setting, "".join(map(self._joint_event, risks))
        named = (np.flatnonzero(~np.isnan(levels_of(setting, risk["levels"]))) for risk in risks)
        pairs = [tuple(setting.names[j] for j in own.tolist()) for own in named if len(own) == 2]
        drawn = map(self._joint_plot, dict.fromkeys(pairs * setting.estimate.margins.extrapolates))
        opening = f"Together means in the same {self.time.occasion}. {_BRACKETS}"
        return html.paragraphs(opening) + events + html.figures(drawn)

    def regional(self, period: float, areas: Any) -> str:
        found = regional_risk(self.result, period, areas=areas, **self._per)
        name, time = next(iter(found)), self.time
        rows = np.unique(np.geomspace(1, len(found[name]), _MOST_EXTENTS).round().astype(int)) - 1
        rows = rows if len(found[name]) > 2 * _MOST_EXTENTS else np.arange(len(found[name]))
        column = {head: np.take(values, rows).tolist() for head, values in found.items()}
        table = Table(
            {"sites, at least" if areas is None else "share of the area, at least": column[name]}
        )
        table[f"chance per {time.name}"] = _with_intervals(
            *(column[k] for k in ("probability", "lower", "upper"))
        )
        table[f"return period in {time.plural}"] = [
            _number(float(f"{v:.3g}")) for v in column["return_period"]
        ]
        sentence = (
            f"How much of the region passes its own level of {period:,g} {time.plural} in the "
            f"same {time.occasion}. {_BRACKETS}"
        )
        plot = html.figure(
            lambda ax: risk_plots.regional_risk(found, ax), "The same, with its interval."
        )
        return html.paragraphs(sentence) + html.table(table) + html.figures([plot])

    def loss(self, loss: Any) -> str:
        found = regional_loss(self.result, loss, self.periods, at=self.at, **self._per)
        what = "loss" if callable(loss) else "weighted sum"
        table = Table({f"return period in {self.time.plural}": found["period"]})
        table[what] = _with_intervals(found["loss"], found["lower"], found["upper"])
        unit = "in the loss's own unit" if callable(loss) else f"of values {self._in_unit}"
        sentence = f"The {what} of one {self.time.occasion}, {unit}. {_BRACKETS}"
        return html.paragraphs(sentence) + html.table(table)

    def conditional(self, given: Mapping[Any, float] | str) -> str:
        setting, fit = self._setting, fit_in(self.result)
        values = row_called(fit.data, given) if isinstance(given, str) else given
        draws = simulate(self.result, _DRAWS, given=values, at=self.at).values
        low, middle, high = np.quantile(draws, [0.05, 0.5, 0.95], axis=0)
        known, drawn = ~np.isnan(levels_of(setting, values)), _with_intervals(middle, low, high)
        cells = [f"{middle[j]:g} (given)" if known[j] else drawn[j] for j in range(len(drawn))]
        when = f" of {given}" if isinstance(given, str) else ""
        sentence = (
            f"What happened elsewhere, given these values{when}: the median of {_DRAWS:,} draws, "
            f"{self._in_unit}, and in brackets the range of the middle 90%."
        )
        section = html.paragraphs(sentence) + html.table(
            Table(variable=list(setting.names), value=cells)
        )
        if self.grid is None:
            return section
        period = max(self.periods)
        found = conditional_map(
            self.result, values, self.grid, period=period, at=self.at, **self._per
        )
        level = f"its level of {period:,g} {self.time.plural}"
        captions = {
            "level": "The median value between the sites.",
            "return_period": "How rare the median value is at each place.",
            "probability": f"The chance that each place passed {level}.",
        }
        drawn = [self._map(found, text, name) for name, text in captions.items() if name in found]
        return section + html.figures(drawn)
