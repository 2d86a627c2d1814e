"""How the errors of two sites' estimates are correlated, because the sites share their storms.

The correlation of the sites' values is estimated from the data. A max-stable law then gives that of
their scores, as a polynomial in it with positive definite coefficients, so the whole is valid.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from factorjax.margins import extreme_value as ev
from factorjax.margins.likelihood import log_density
from factorjax.margins.pooling.fields import matern

#: Cells of the standard Gumbel scale, for integrals over one value; and the first so many, for two.
_EDGES, _PAIR_CELLS = np.arange(-2.8, 24, 0.2), 64
POWERS = np.array([1, 2, 4, 10])
_DEPENDENCE = np.linspace(0.1, 0.97, 10)
#: The information is taken at no lower shape, because it is infinite at −0.5.
_LEAST_SHAPE = -0.35
#: Without censoring it is interpolated between these, which are closest where it bends most.
_SHAPES = np.geomspace(0.5 + _LEAST_SHAPE, 0.5 + ev.MOST_SHAPE, 200) - 0.5
#: Each site's error has at least this share to itself, so that no contrast is taken as exact.
_OWN = 0.03
_MOST_WEIGHT, _MOST_PAIRS = 0.8, 4000


def _scores(
    edges: np.ndarray, shape: np.ndarray, share: float | None
) -> Float[np.ndarray, "3 d cells"]:
    """Return the scores at each cell's middle, for maxima or for the top `share` of a series."""
    log_rate = -(edges[1:] + edges[:-1]) / 2
    if share is not None:
        log_rate = np.log(-np.expm1(-np.exp(log_rate)) / share)
    shape = np.maximum(shape, _LEAST_SHAPE)[:, None]
    y = ev.level(np, log_rate if share is None else np.minimum(log_rate, 0), 0.0, 1.0, shape)
    scores = log_density(y, 0.0, 1.0, shape, share is None, None).first
    return scores if share is None else np.where(log_rate < 0, scores, 0)


def unit_information(
    shape: Float[np.ndarray, " d"], censored: Float[np.ndarray, " d"], maxima: bool
) -> Float[np.ndarray, "d 3 3"]:
    """Return the expected information of one value at a scale of 1.

    For maxima, `censored` is the share of each site's values that are censored.
    """
    if not maxima:
        xi = np.maximum(shape, _LEAST_SHAPE)[:, None, None]
        return (np.array([[0, 0, 0], [0, 1, 1], [0, 1, 2]]) + np.diag([0, 1, 0]) * xi) / (
            (1 + xi) * (1 + 2 * xi)
        )
    if censored.any():
        return _integrated(shape, censored)
    place = np.interp(shape, _SHAPES, np.arange(len(_SHAPES)))
    below, table = np.minimum(place.astype(int), len(_SHAPES) - 2), _tabulated()
    return table[below] + (place - below)[:, None, None] * (table[below + 1] - table[below])


@functools.cache
def _tabulated() -> Float[np.ndarray, "shapes 3 3"]:
    return _integrated(_SHAPES, 0 * _SHAPES)


def _integrated(shape: np.ndarray, censored: np.ndarray) -> Float[np.ndarray, "d 3 3"]:
    cdf, scores = np.exp(-np.exp(-_EDGES)), _scores(_EDGES, shape, None)
    chances, low = np.diff(cdf), cdf[1:] <= censored[:, None]
    mean = (scores * low) @ chances / np.maximum(low @ chances, 1e-300)
    scores = np.where(low, mean[..., None], scores)
    return np.einsum("adc,c,bdc->dab", scores, chances, scores)


def summary_of(log_rate: np.ndarray, log_share: np.ndarray | None) -> np.ndarray:
    """Return the transformed values whose correlation measures the dependence.

    These are Gumbel values for maxima, and exponential excesses for a series.
    """
    return np.clip(-log_rate, -2.5, 7) if log_share is None else np.clip(log_share - log_rate, 0, 7)


@functools.lru_cache(4)
def _cells(share: float | None) -> tuple[np.ndarray, Float[np.ndarray, "laws cells cells"]]:
    """Return the edges of a grid, and its cells' chances under logistic laws of `_DEPENDENCE`."""
    # For a series, the first cell holds all the values under the threshold.
    start = _EDGES[1] if share is None else -np.log(-np.log1p(-min(share, 0.99)))
    edges = start + _EDGES[: _PAIR_CELLS + 1] - _EDGES[1]
    ends = np.r_[-9, edges[1:-1], 40][None] / _DEPENDENCE[:, None]
    cdf = np.exp(
        -np.exp(_DEPENDENCE[:, None, None] * np.logaddexp(-ends[:, None], -ends[..., None]))
    )
    return edges, np.diff(np.diff(cdf, axis=1), axis=2)


def polynomial(shape: float, share: float | None) -> Float[np.ndarray, "powers 3 3"]:
    """Return the coefficients of `POWERS` in the covariance of two sites' standardised scores."""
    edges, cells = _cells(share)
    middle = -(edges[1:] + edges[:-1]) / 2
    own = (
        summary_of(middle, None)
        if share is None
        else summary_of(np.log(-np.expm1(-np.exp(middle))), np.asarray(np.log(share)))
    )
    functions = np.vstack([_scores(edges, np.array([max(shape, -0.2)]), share)[:, 0], own])
    functions -= (functions @ (chances := cells[0].sum(0)))[:, None]
    functions /= np.maximum(functions**2 @ chances, 1e-300)[:, None] ** 0.5
    found = np.concatenate([functions @ cells @ functions.T, [functions * chances @ functions.T]])
    return _semidefinite_fit(found[:, 3, 3], found[:, :3, :3])


def _semidefinite_fit(
    x: Float[np.ndarray, " k"], y: Float[np.ndarray, "k 3 3"]
) -> Float[np.ndarray, "powers 3 3"]:
    """Return the least-squares coefficients that are positive semidefinite, by projected steps."""
    design, target = x[:, None] ** POWERS, y.reshape(-1, 9)
    gram, pull = design.T @ design, design.T @ target
    size, (now, ahead) = 1 / np.linalg.norm(gram, 2), np.zeros((2, len(POWERS), 3, 3))
    for turn in range(60):
        moved = ahead + size * (pull - gram @ ahead.reshape(-1, 9)).reshape(-1, 3, 3)
        values, axes = np.linalg.eigh(moved)
        before, now = now, axes * np.maximum(values, 0)[:, None] @ axes.mT
        ahead = now + turn / (turn + 3) * (now - before)
    return now


def _by_distance(
    sample: np.ndarray, weight: np.ndarray, distance: np.ndarray | None
) -> Float[np.ndarray, "d d"]:
    """Return the constant plus decaying correlation that is closest to the sample's."""
    i, j = np.triu_indices(len(sample), 1)
    i, j = (own[:: -(-len(own) // _MOST_PAIRS)] for own in (i, j))
    y, w = sample[i, j], weight[i, j] + 1e-12
    mean = float(np.clip(np.average(y, weights=w), 0, 1))
    if distance is None or len(y) <= 5:
        return np.full_like(sample, mean)
    w, log_ranges = w / w.sum(), np.log(distance.mean()) + np.linspace(-3, 2, 11)
    x = np.vstack([_decay(distance[i, j], log_ranges[:, None], smooth) for smooth in (False, True)])
    centred = x - (middle := x @ w)[:, None]
    slope = np.clip(centred @ (w * y) / np.maximum(centred**2 @ w, 1e-300), 0, 1)
    floor = np.clip(mean - slope * middle, 0, 1 - slope)
    k = ((y - floor[:, None] - slope[:, None] * x) ** 2 @ w).argmin()
    smooth, at = divmod(k, len(log_ranges))
    return floor[k] + slope[k] * _decay(distance, log_ranges[at], bool(smooth))


def _decay(distance: np.ndarray, log_range: Any, smooth: bool) -> np.ndarray:
    return matern(np, distance, log_range) if smooth else np.exp(-distance * np.exp(-log_range))


def powers_of(
    summary: Float[np.ndarray, "n d"], distance: Float[np.ndarray, "d d"] | None
) -> Float[np.ndarray, "powers d d"]:
    """Return `POWERS` of the correlation of the columns' sums, in which NaN is a gap.

    It is the sample's, shrunk towards a function of distance by as much as its noise explains.
    """
    seen = (~np.isnan(summary)).astype(float)
    z = np.nan_to_num(summary - np.nanmean(summary, 0))
    z /= np.maximum(np.linalg.norm(z, axis=0), 1e-300)
    counts = seen.T @ seen
    overlap, gram = counts / np.outer(*[np.diag(counts) ** 0.5] * 2), z.T @ z
    target = overlap * _by_distance(gram / np.maximum(overlap, 1e-9), counts, distance)
    apart = ~np.eye(len(gram), dtype=bool)
    squares = z * z
    noise = (squares.T @ squares - gram**2 / np.maximum(counts, 1)) * (1 - target**2)
    weight = np.clip(
        1 - noise[apart].sum() / max(((gram - target)[apart] ** 2).sum(), 1e-300), 0, _MOST_WEIGHT
    )
    return np.where(
        apart, (1 - _OWN) * (target + weight * (gram - target)) ** POWERS[:, None, None], 1
    )


def _inverse_root(matrix: Float[np.ndarray, "*s f f"]) -> Float[np.ndarray, "*s f f"]:
    unit = np.diagonal(matrix, 0, -2, -1)[..., None] ** -0.5
    values, axes = np.linalg.eigh(matrix * unit * unit.mT)
    return unit * (axes * np.maximum(values, 1e-8)[..., None, :] ** -0.5 @ axes.mT)


class SharedErrors(NamedTuple):
    """The joint errors of the sites' own estimates.

    Each site's covariance is its inverse information.
    """

    information: Float[np.ndarray, "d f f"]
    #: The covariance of two sites' scores is these coefficients times these powers.
    coefficients: Float[np.ndarray, "powers f f"]
    powers: Float[np.ndarray, "powers d d"]

    def _halves(self) -> Float[np.ndarray, "powers f d f"]:
        white = _inverse_root(self.coefficients.sum(0))
        values, axes = np.linalg.eigh(white.T @ self.coefficients @ white)
        roots = axes * np.maximum(values, 0)[:, None] ** 0.5
        return (_inverse_root(self.information) @ roots[:, None]).swapaxes(1, 2)

    def covariance(self) -> Float[np.ndarray, "f d f d"]:
        both = zip(self._halves(), self.powers, strict=True)
        return sum(np.tensordot(half, half, (2, 2)) * power[:, None] for half, power in both)  # type: ignore[return-value]

    def for_smoothing(
        self, owner: np.ndarray, counts: np.ndarray
    ) -> Iterator[Float[np.ndarray, "d d"]]:
        """Yield the covariance under which each field is smoothed, for sites with `counts` values.

        A shared error is larger where the scale and the shape are. A smoother that knew this would
        read true differences between the sites as such an error, and lower every site to make up
        for it, by 20% at the 100-year level. So here errors differ only with the lengths of the
        records, and the locations' are taken as independent.
        """
        for k, halves in enumerate(self._halves().swapaxes(0, 1)):
            true = (halves @ halves.mT * self.powers).sum(0)
            correlation = true / np.outer(*[(variance := np.diag(true)) ** 0.5] * 2)
            if owner[k] > 0:
                yield correlation * np.median(variance * counts) / np.outer(*[counts**0.5] * 2)
            else:
                yield true if k else np.diag(variance * (1 - correlation.mean()))
