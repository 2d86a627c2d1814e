"""From a series to its exceedances: thresholds, declustering and the unit Pareto scale."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from factorjax.data import Observations
from factorjax.errors import InputError
from factorjax.margins import ties
from factorjax.margins.base import AbstractMargins
from factorjax.margins.gpd import fit_gpd, steps_of_tails, tail_share
from factorjax.margins.known import Pareto
from factorjax.margins.ranks import Ranks
from factorjax.problem.declustering import declustered
from factorjax.problem.labelled import by_column
from factorjax.problem.maxima import ties_notes
from factorjax.problem.options import Options

_LEAST_ROWS = 10
_LEAST_A_COLUMN = {"gpd": 10, "ranks": 3, "pareto": 3}


class Rule(NamedTuple):
    """Thresholds by quantile or by value, on the series as analysed: upper tails, declustered."""

    quantile: Float[np.ndarray, " d"] | None
    value: Float[np.ndarray, " d"]
    #: The step that each tail was rounded to, for generalized Pareto margins.
    step: Float[np.ndarray, " d"] | None = None


class Exceedances(NamedTuple):
    margins: AbstractMargins
    #: −log(y/s) for the rows kept, and −log(u/s), where s is the geometric mean of the thresholds.
    #: Through the copula they are log(−log F), with `level` for every value that does not pass.
    a: Float[np.ndarray, "m d"]
    level: Float[np.ndarray, " d"]
    rows: Int[np.ndarray, " m"]
    converged: np.ndarray
    #: Through the copula: for each pair, in how many of the other rows it is observed.
    quiet: Float[np.ndarray, "d d"] | None = None

    @property
    def constants(self) -> dict[str, np.ndarray]:
        """What a likelihood needs beside `a`."""
        return {"level": self.level} | ({} if self.quiet is None else {"quiet": self.quiet})


def series_and_rule(obs: Observations, options: Options) -> tuple[Observations, Rule, list[str]]:
    """The series whose upper tail is analysed, its thresholds, and notes on what was changed."""
    lower, known = options.tail == "lower", options.margins == "pareto"
    threshold, quantile, notes = options.threshold, options.quantile, []
    if known and threshold is None and quantile is None:
        threshold = 1.0
    if (threshold is None) == (quantile is None):
        raise InputError("Give either a quantile, such as 0.95, or a threshold.")
    if lower and known:
        raise InputError("Unit Pareto data have their extremes in the upper tail.")
    values = -obs.values if lower else obs.values
    if quantile is None:
        rule = Rule(None, by_column("threshold", threshold, obs.names) * (-1 if lower else 1))
    else:
        quantile = by_column("quantile", quantile, obs.names)
        if ((quantile <= 0) | (quantile >= 1)).any():
            raise InputError(f"A quantile must lie between 0 and 1, not {options.quantile}.")
        if lower and (quantile < 0.5).any():
            raise InputError(
                "The quantile counts towards the tail: with tail='lower', 0.95 keeps the lowest 5%."
            )
        rule = Rule(quantile, _quantiles(values, quantile))
    if (
        known
        and (rule.value <= np.maximum(np.nanmin(values, 0), 1)).all()
        and np.nanmin(values) >= 1
    ):
        raise InputError("Every value passes its threshold. Give a higher threshold or a quantile.")
    if known and options.by_copula and (np.nanmin(values) < 1 or (rule.value <= 1).any()):
        raise InputError(
            "The 'pairwise-copula' likelihood counts the quiet rows too, so unit Pareto data must "
            "be a whole series, with no value under 1, and thresholds above 1. For a sample of "
            "exceedances use 'pairwise-censored'."
        )
    if known and options.by_copula and options.decluster:
        raise InputError(
            "Declustered data are no longer unit Pareto, as 'pairwise-copula' needs. Use margins "
            "'ranks' or 'gpd'."
        )
    if known and (rule.value < 1).any() and options.likelihood != "spectral":
        notes.append("Thresholds under 1 were raised to 1, where the unit Pareto scale begins.")
        rule = Rule(None, np.maximum(rule.value, 1))
    obs = dataclasses.replace(obs, values=values)
    if options.decluster:
        obs, note = declustered(obs, rule.value, options.decluster, options.by_copula)
        rule, notes = Rule(None, rule.value), [*notes, note]
    if options.margins == "gpd" and options.rounding is not None:
        if isinstance(options.rounding, str):
            step = steps_of_tails(obs.values, rule.value)
        else:
            step = by_column("rounding", options.rounding, obs.names, least=0)
        rule = rule._replace(step=step if step.any() else None)
        notes += ties_notes(
            obs, ties.Resolution.exact(len(step))._replace(step=step), " in its margin"
        )
    return obs, rule, notes


def _quantiles(values: np.ndarray, quantile: np.ndarray) -> Float[np.ndarray, " d"]:
    return np.array(
        [np.quantile(v[~np.isnan(v)], q) for v, q in zip(values.T, quantile, strict=True)]
    )


def exceedances(
    values: np.ndarray, names: tuple[str, ...], rule: Rule, options: Options
) -> Exceedances:
    threshold = rule.value if rule.quantile is None else _quantiles(values, rule.quantile)
    converged = np.ones(len(names), bool)
    margins: AbstractMargins
    if options.margins == "gpd":
        margins, converged = fit_gpd(values, names, threshold, rule.step)
    else:
        margins = (
            Pareto(values, names) if options.margins == "pareto" else Ranks(values, names, False)
        )
    y = np.exp(-margins._standard())
    if options.margins == "pareto":
        y, u = values, threshold
    elif options.margins == "ranks" and rule.quantile is not None and not options.by_copula:
        # Values tied at the threshold share a rank far below the ranks that exceed it.
        highest = ((~np.isnan(values)).sum(0) + 1) / ((values > threshold).sum(0) + 1)
        u = np.maximum(_quantiles(y, rule.quantile), highest)
    else:
        u = 1 / tail_share(values, threshold)
        y = np.where(values <= threshold, np.minimum(y, u), y)

    if options.likelihood == "spectral":
        sums = y.sum(1)
        least = u.sum() if rule.quantile is None else np.nanquantile(sums, rule.quantile.mean())
        # Under d, a sample of exceedances lacks the rows in which nothing passes 1.
        rows = np.flatnonzero(sums > max(least, len(u)))
    else:
        rows = np.flatnonzero((y > u).any(1))
    if options.by_copula:
        seen = np.delete(~np.isnan(values), rows, 0).astype(float)
        with np.errstate(divide="ignore"):
            both = np.log(-np.log1p(-1 / np.vstack([u, np.maximum(y[rows], u)])))
        return Exceedances(margins, both[1:], both[0], rows, converged, seen.T @ seen)
    scale = np.log(u).mean() if (u > 0).all() else 0.0
    with np.errstate(divide="ignore"):
        return Exceedances(margins, scale - np.log(y[rows]), scale - np.log(u), rows, converged)


def check_exceedances(obs: Observations, found: Exceedances, options: Options) -> None:
    likelihood, advice = options.likelihood, "Lower the threshold."
    missing = np.isnan(obs.values)
    if not options.by_pairs:
        for row, column in np.argwhere(missing)[:1]:
            raise InputError(
                f"{missing.any(1).sum()} rows have missing values, first column "
                f"{obs.names[column]!r} in row {row + 1}, and the {likelihood!r} likelihood needs "
                "whole rows. Use 'pairwise-copula' or 'pairwise-censored', or remove those rows "
                "yourself."
            )
    if len(found.rows) < _LEAST_ROWS:
        raise InputError(
            f"The threshold leaves {len(found.rows)} of {len(missing)} rows, and at least "
            f"{_LEAST_ROWS} are needed. {advice}"
        )
    counts, least = (found.a < found.level).sum(0), _LEAST_A_COLUMN[options.margins]
    for j in np.flatnonzero((counts < least) & (likelihood != "spectral"))[:1]:
        raise InputError(
            f"The threshold leaves {counts[j]} exceedances in column {obs.names[j]!r}, and at "
            f"least {least} are needed. {advice}"
        )
    for j in np.flatnonzero(~found.converged)[:1]:
        raise InputError(
            f"No generalized Pareto law fits column {obs.names[j]!r}. Use margins 'ranks'."
        )
    if likelihood in ("full", "spectral"):
        for row, column in np.argwhere(np.isinf(found.a))[:1]:
            raise InputError(
                f"Column {obs.names[column]!r} is 0 in row {found.rows[row] + 1}, where the "
                f"{likelihood!r} likelihood has no density. Use a censored likelihood."
            )
    if likelihood == "boundary" and len(obs.names) != 2:
        raise InputError("The 'boundary' likelihood is for two variables. Use 'pairwise-censored'.")


def rounding_notes(values: Float[np.ndarray, "n d"], rule: Rule) -> list[str]:
    """Pairs of exceedances take each value as exact, however the margins treat it."""
    over = values > rule.value
    tails = np.where(over, values, np.nan)[over.any(1)][:, over.sum(0) > 9]
    tails = tails[:, np.nanstd(tails, 0) > 0]
    if tails.shape[1] < 2 or not ties.harm(tails, ties.steps(tails))[1]:
        return []
    return [
        "The exceedances are rounded so coarsely that the most dependent pairs look less so than "
        "they are: their lam is too high by 5% or more."
    ]


def strip_cautions(found: Exceedances, rule: Rule, options: Options) -> list[str]:
    """A variable that an event misses is still unit Pareto, so the strip must end far above 1."""
    if options.likelihood != "boundary":
        return []
    values = found.margins._values
    if not found.margins.estimated and np.nanmin(values) < 1:
        return []
    u = 1 / tail_share(values, rule.value).max()
    if options.epsilon * u >= 25:
        return []
    return [
        f"With a threshold of {u:.3g} on the Pareto scale, the strip under epsilon misses many of "
        "the rows that belong on the boundary, which biases the fit. Raise the threshold or "
        "epsilon until their product passes 25, or use 'pairwise-censored'."
    ]
