"""Every model assumes that dependence persists in the extremes. This checks that on the data."""

import functools
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from factorjax.engine.tasks import Request, Task
from factorjax.fitting import eta
from factorjax.fitting.sandwich import block_sums
from factorjax.likelihoods.selection import all_pairs
from factorjax.problem.objective import tail_dependence
from factorjax.problem.problem import Problem
from factorjax.tables import Table

#: The share of each column's block maxima that counts as its tail.
_TAIL_OF_MAXIMA = 0.4
_MOST_PAIRS = 600
_BANDS = 3
_LEAST_ROWS = 10
#: The chance of a false alarm over all pairs. The bands of distance share half as much again.
_SIZE = 0.025
#: However long the record, a smaller shortfall in η is not worth a warning.
_LEAST_SHORTFALL = 0.02
#: Extremes are called independent only if the data rule out this correlation between them.
_MOST_HIDDEN = 0.3
_NORMAL = NormalDist()


class Band(NamedTuple):
    """η over all pairs, or over those in a band of distances."""

    pairs: str
    eta: float
    stderr: float
    model: float
    p_value: float


class Premise(NamedTuple):
    bands: list[Band]
    #: The share of each column that counts as its tail.
    share: float
    #: What every joint risk must be read with, if anything.
    caveat: str | None
    independent: bool
    #: Whether the fitted law has no dependence left.
    fitted_independent: bool

    def table(self) -> Table:
        return Table(zip(Band._fields, map(list, zip(*self.bands, strict=True)), strict=True))


@functools.lru_cache(maxsize=8)
def _some_pairs(d: int) -> Int[np.ndarray, "m 2"]:
    pairs = all_pairs(d)
    return pairs[np.random.default_rng(0).choice(len(pairs), min(len(pairs), _MOST_PAIRS), False)]


def _examined(problem: Problem) -> tuple[Int[np.ndarray, "m 2"], Float[np.ndarray, " m"] | None]:
    """A sample of the pairs that the order of the columns does not decide, with their distances."""
    pairs = _some_pairs(len(problem.obs.names))
    if problem.sites is None:
        return np.argsort(problem.obs.names)[pairs], None
    points = problem.sites.points
    pairs = np.lexsort(points.T)[pairs]
    return pairs, np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1)


def request(problem: Problem, x: np.ndarray) -> Request:
    return Request(tail_dependence, problem.objective, (x, _examined(problem)[0]))


def _bands(problem: Problem, distance: np.ndarray | None) -> dict[str, np.ndarray | slice]:
    bands: dict[str, np.ndarray | slice] = {"all": slice(None)}
    if problem.sites is None or distance is None or len(distance) < 3 * _BANDS:
        return bands
    ends = np.unique(np.quantile(distance, np.arange(1, _BANDS) / _BANDS, method="lower"))
    band = np.searchsorted(ends * (1 + 1e-9), distance)
    for k in np.unique(band) if band.any() else ():
        within, unit = distance[band == k], " km" * problem.sites.geographic
        bands[f"{within.min():.3g} to {within.max():.3g}{unit} apart"] = band == k
    return bands


def _tails(problem: Problem) -> eta.Tails:
    if problem.rule is None:
        values, most = -problem.margins._standard(), _TAIL_OF_MAXIMA
        start = np.nanmin(values, 0)
    else:
        values, most, start = problem.series.values, 0.9, problem.rule.value
    share = min(float(((values > start).sum(0) / (~np.isnan(values)).sum(0)).min()), most)
    return eta.tails_of(values, share)


def check(problem: Problem, x: np.ndarray) -> Task[Premise]:
    """Compare η in the data with what the law at `x` would give at the same level."""
    from scipy.special import stdtr

    chi = yield request(problem, x)
    (pairs, distance), tails = _examined(problem), _tails(problem)
    seen = tails.seen.astype(float)
    together, bands = (seen.T @ seen)[tuple(pairs.T)], []
    for name, chosen in _bands(problem, distance).items():
        found, model = eta.hill(tails, pairs[chosen]), 1.0
        if problem.options.by_copula:
            model = eta.eta_of_copula(chi[chosen], together[chosen], tails.share)
        error = p_value = np.nan
        if found.rows >= _LEAST_ROWS:
            parts = block_sums(problem.blocks, found.influence)
            error = float(np.linalg.norm(parts))
            # An estimate's error grows with its size, so the test takes the model's size.
            score = (found.eta / model - 1) * found.eta / max(error, 1e-9)
            # A few storms carry most of the variance, and so give it few degrees of freedom.
            p_value = float(stdtr(max(error**4 / max((parts**4).sum(), 1e-300), 1), score))
        bands.append(Band(name, found.eta, error, model, p_value))
    unrelated = _independence(problem, tails)
    caveat = unrelated or _fading(bands)
    # A sample of the pairs may miss the few that are dependent, but `_independence` sees them all.
    fitted = chi.max() < 1e-4 and (unrelated or len(pairs) == len(all_pairs(len(seen.T))))
    return Premise(bands, tails.share, caveat, bool(unrelated), bool(fitted))


def _independence(problem: Problem, tails: eta.Tails) -> str | None:
    # A sample of exceedances has lost the rows that would show what chance alone gives.
    if problem.rule is not None and len(problem.rows) == len(tails.seen):
        return None
    overall, each = eta.coincidence(tails)
    if overall > 2 or each.max() > _NORMAL.inv_cdf(1 - 0.01 / len(each)):
        return None
    # A short record hides dependence too. Over √rows, a score is about a correlation.
    seen = tails.seen.sum(1)
    if overall + 2 > _MOST_HIDDEN * np.sqrt((seen * (seen - 1)).sum() / 2):
        return None
    if overall < -3:
        return (
            "The extremes coincide less often than independent ones would. No model here can "
            "describe that, so the risk of joint extremes is overstated."
        )
    sentence = (
        "The extremes look independent: they coincide no more often than chance allows, and any "
        "dependence in this fit is within its noise."
    )
    if not problem.options.by_copula:
        sentence = sentence.partition(", and")[0] + (
            f". The {problem.options.likelihood!r} likelihood reads such coincidences as "
            "dependence, which overstates the risk of joint extremes. Use 'pairwise-copula'."
        )
    return sentence


def _fading(bands: list[Band]) -> str | None:
    for band in bands:
        size = _SIZE if band is bands[0] else _SIZE / 2 / (len(bands) - 1)
        if band.p_value < size and band.model - band.eta > _LEAST_SHORTFALL:
            where = "" if band is bands[0] else f" for sites {band.pairs}"
            return (
                f"Dependence fades in the extremes faster than the model allows: η is "
                f"{band.eta:.2f} ± {band.stderr:.2f}{where}, where the model gives "
                f"{band.model:.2f}. The data may be asymptotically independent. The risk that "
                "several variables are very extreme together is then overstated, for rare events "
                "by orders of magnitude, and the risk that any one is, understated."
            )
    return None
