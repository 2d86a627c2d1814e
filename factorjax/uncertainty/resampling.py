"""New data sets like a fit's own: simulated from it, or drawn from its rows."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from factorjax.data import Observations
from factorjax.errors import FactorjaxWarning
from factorjax.fitting.result import Fit
from factorjax.problem.options import Options

#: The k-th data set, and a function that adapts a fit's options to it.
Resampler = Callable[[int], tuple[Observations, Callable[[Options], Options]]]
_AS_A_SERIES = {"tail": "upper", "decluster": None, "blocks": None}


def by_rows(fit: Fit, seed: int) -> Resampler:
    """Whole blocks of the series, with replacement."""
    problem = fit._problem
    series, rule, order = problem.series, problem.rule, np.argsort(problem.blocks, kind="stable")
    blocks = np.split(order, np.flatnonzero(np.diff(problem.blocks[order])) + 1)
    changes: dict = dict(_AS_A_SERIES)
    if rule is not None:
        changes |= {
            "quantile": rule.quantile,
            "threshold": rule.value if rule.quantile is None else None,
        }

    def draw(k: int) -> tuple[Observations, Callable]:
        chosen = np.random.default_rng([seed, k]).integers(len(blocks), size=len(blocks))
        rows = np.concatenate([blocks[b] for b in chosen])
        covariates = {name: column[rows] for name, column in series.covariates.items()}
        obs = Observations(series.values[rows], series.names, series.named, covariates=covariates)
        return obs, lambda options: dataclasses.replace(options, **changes)

    return draw


def parametric(fit: Fit, seed: int) -> Resampler:
    """Independent rows from the fitted law, with the data's own pattern of missing values."""
    problem, key = fit._problem, jax.random.key(seed)
    series, changes = problem.series, dict[str, Any](_AS_A_SERIES)
    values = _maxima(fit) if fit.kind == "maxima" else _exceedances(fit, changes)

    def draw(k: int) -> tuple[Observations, Callable]:
        simulated = values(jax.random.fold_in(key, k))
        covariates = series.covariates if fit.kind == "maxima" else {}
        obs = Observations(simulated, series.names, series.named, covariates=covariates)
        return obs, lambda options: dataclasses.replace(options, **changes)

    return draw


def _maxima(fit: Fit) -> Callable[[jax.Array], np.ndarray]:
    data, missing = fit.data.values, np.isnan(fit.data.values)

    def values(key: jax.Array) -> np.ndarray:
        z = np.asarray(fit.law.sample_maxima(key, len(missing)))
        z = np.where(missing, np.nan, z)
        if fit.margins.kind == "ranks":
            # The data's own values in the simulated order, which keeps their ties.
            return np.take_along_axis(np.sort(data, 0), np.argsort(np.argsort(z, 0), 0), 0)
        y = fit.margins._level(-np.log(z))
        if (step := fit._problem.options.rounding) is not None:
            origin, unit = np.nanmax(data, 0), np.where(step > 0, step, 1)
            rounded = (step > 0) & (y > fit._problem.options.censor)
            y = np.where(rounded, origin + unit * np.rint((y - origin) / unit), y)
        return y

    return values


def passing_rows(
    sample: Callable[[jax.Array], ArrayLike],
    key: jax.Array,
    n: int,
    passes: Callable[[np.ndarray], Any],
) -> Float[np.ndarray, "n d"]:
    """n of the sampler's rows, from among those that `passes` marks."""
    kept, count = [], 0
    while count < n:
        key, subkey = jax.random.split(key)
        y = np.asarray(sample(subkey))
        kept.append(y[passes(y)])
        count += len(kept[-1])
    return np.vstack(kept)[:n]


def _exceedances(fit: Fit, changes: dict) -> Callable[[jax.Array], np.ndarray]:
    """A sampler of series. It records in `changes` how they are to be fitted."""
    problem = fit._problem
    assert problem.rule is not None
    changes["rounding"] = None
    missing, rows = np.isnan(problem.series.values), problem.rows
    share = (problem.series.values > problem.rule.value).sum(0) / (~missing).sum(0)
    if problem.options.by_copula:
        if fit.margins.estimated:
            changes |= {"quantile": 1 - share, "threshold": None}

        def series(key: jax.Array) -> np.ndarray:
            z = np.asarray(fit.law.sample_maxima(key, len(missing)))
            return np.where(missing, np.nan, -1 / np.expm1(-1 / z))

        return series

    censored = fit.likelihood.endswith("censored") and fit.margins.estimated
    if censored and share.max() * float(fit.law.extremal_coefficient()) < 0.8:
        # Exact exceedances are exact above any higher threshold too, so a whole series of them can
        # go through the same estimation of the margins.
        changes |= {"quantile": 1 - share, "threshold": None}
        return lambda key: np.where(missing, np.nan, fit.law.sample_pareto(key, len(missing)))

    if fit.margins.estimated:
        message = (
            "The simulated data sets treat the margins as known, because this likelihood or "
            "threshold allows no exact whole series. The row bootstrap carries their uncertainty."
        )
        warnings.warn(message, FactorjaxWarning, stacklevel=5)
    level = getattr(problem.objective.likelihood, "level", np.zeros(len(share)))
    u = np.exp(level.max() - level)
    changes |= {"margins": "pareto", "quantile": None, "threshold": u}

    def passes(y: np.ndarray) -> np.ndarray:
        return y.mean(1) > 1 if fit.likelihood == "spectral" else (y > u).any(1)

    sample = functools.partial(fit.law.sample_pareto, n=len(rows))
    return lambda key: np.where(missing[rows], np.nan, passing_rows(sample, key, len(rows), passes))
