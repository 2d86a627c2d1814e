"""Simulation from a fit, and posterior predictive draws."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from factorjax._precision import in_float64
from factorjax.data import Observations
from factorjax.errors import InputError
from factorjax.fitting.result import Fit
from factorjax.posterior.result import Posterior
from factorjax.problem.options import choose, whole
from factorjax.risk.scenarios import Scenario, setting_of
from factorjax.uncertainty.resampling import passing_rows

_MOST_VALUES = 50_000_000
_MOST_LAWS = 400
_ROWS_AT_ONCE = 2**14


def _exceedances(
    scenario: Scenario, key: jax.Array, n: int, level: np.ndarray
) -> Float[np.ndarray, "n d"]:
    """Log-rates of events in which some variable has a log-rate under its `level`."""
    with np.errstate(divide="ignore"):
        sample = functools.partial(scenario.law().sample_pareto, n=n)
        y = passing_rows(sample, key, n, lambda y: (level.max() - np.log(y) < level).any(1))
        return level.max() - np.log(y)


def _extreme_rows(
    scenario: Scenario, key: jax.Array, n: int, level: np.ndarray
) -> Float[np.ndarray, "n d"]:
    """The same from the copula, whose rows can also be extreme by coincidence."""
    law, size = scenario.law(), max(n, min(int(n / np.exp(level.max())), _ROWS_AT_ONCE))

    def sample(key: jax.Array) -> np.ndarray:
        return np.log(-np.expm1(-1 / np.asarray(law.sample_maxima(key, size))))

    return passing_rows(sample, key, n, lambda a: (a < level).any(1))


@in_float64
def simulate(
    result: Fit | Posterior,
    n: int,
    *,
    seed: int = 0,
    sites: Any = None,
    at: Mapping[str, float] | None = None,
    scale: str = "data",
) -> Observations:
    """n new rows from a fit, or from a posterior's predictive law. `.values` is the [n, d] array.

    A fit to maxima gives block maxima, and a fit to exceedances gives rows in which some variable
    passes its threshold. `scale='standard'` keeps them on the unit Fréchet or Pareto scale, with
    the threshold at 1. `sites` and `at` are as in `exceedance_probability`.
    """
    choose("scale", scale, ("data", "standard"))
    setting, key = (
        setting_of(result, sites, at, scale == "standard"),
        jax.random.key(whole("seed", seed, 0)),
    )
    d, rule, margins = len(setting.names), setting.fit._problem.rule, setting.estimate.margins
    if whole("n", n) * d > _MOST_VALUES:
        raise InputError(
            f"{n:,} rows of {d} variables pass the limit of {_MOST_VALUES:,} values a call."
        )
    if margins.kind == "ranks":
        raise InputError(
            "Margins by ranks say nothing beyond the observed values. Simulate with "
            "scale='standard' (--scale standard), or fit with margins 'gev' or 'gpd'."
        )
    scenarios = (
        setting.draws(min(n + n % 2, _MOST_LAWS), seed) if setting.posterior else [setting.estimate]
    )
    each, parts = -(-n // len(scenarios)), []
    for k, scenario in enumerate(scenarios):
        subkey = jax.random.fold_in(key, k)
        if rule is None:
            a = -np.log(np.asarray(scenario.law().sample_maxima(subkey, each)))
        elif scale == "standard":
            a = _exceedances(scenario, subkey, each, np.zeros(d))
        else:
            draw = _extreme_rows if setting.fit._problem.options.by_copula else _exceedances
            a = draw(
                scenario,
                subkey,
                each,
                margins._log_rate(rule.value if sites is None else np.full(d, rule.value.max())),
            )
        parts.append(scenario.margins._level(a))
    values = np.stack(parts, 1).reshape(-1, d)[:n]
    return Observations(values * (setting.sign if scale == "data" else 1), setting.names)
