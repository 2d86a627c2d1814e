"""The coefficient of tail dependence η (Ledford and Tawn, 1996), from ranks.

Two variables are both among their top shares p with a chance that falls like p^(1/η). So η is 1
where dependence persists in the extremes, and ½ under independence. Hill's estimator is the mean
depth in the tail of a pair's less extreme value, over the rows in which both are in the tail.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

_CELLS_AT_ONCE = 2**18
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


class Tails(NamedTuple):
    """About the top share of each column: tied values are all in it or all out."""

    #: On the unit exponential scale above the start of the tail, and 0 outside it.
    depth: Float[np.ndarray, "n d"]
    inside: Float[np.ndarray, "n d"]
    seen: Bool[np.ndarray, "n d"]

    @property
    def share(self) -> float:
        return float(np.mean(self.inside.sum(0) / self.seen.sum(0)))


def tails_of(values: Float[np.ndarray, "n d"], share: float) -> Tails:
    n, seen = len(values), ~np.isnan(values)
    size = np.maximum(np.rint(share * seen.sum(0)), 1).astype(int)
    order = np.argsort(-values, axis=0)
    ordered, place = np.take_along_axis(values, order, 0), np.arange(n + 1)[:, None]
    breaks = np.ones((n + 1, values.shape[1]), bool)
    breaks[1:-1] = ordered[1:] != ordered[:-1]
    start = np.maximum.accumulate(np.where(breaks, place, 0))[:-1]
    end = np.minimum.accumulate(np.where(breaks, place, n)[::-1])[::-1][1:]
    # The tail ends before the ties that its share would split, unless they are the largest values.
    columns = np.arange(values.shape[1])
    before, after = start[size - 1, columns], end[size - 1, columns]
    size = np.where((after == size) | (before == 0), after, before)
    harmonic = np.append(0, np.cumsum(1 / np.arange(1, n + 1)))

    def depth_of_top(count: np.ndarray) -> np.ndarray:
        """The expected sum of the `count` largest of `size` unit exponentials."""
        return count * (harmonic[size] - harmonic[count] + 1)

    first, last = np.minimum(start, size), np.minimum(end, size)
    depth, inside = np.empty((2, *values.shape))
    np.put_along_axis(depth, order, (depth_of_top(last) - depth_of_top(first)) / (end - start), 0)
    np.put_along_axis(inside, order, end <= size, 0)
    return Tails(depth, inside, seen)


class Hill(NamedTuple):
    eta: float
    #: What each row adds to the estimate's error, through the ranks as well as directly.
    influence: Float[np.ndarray, " n"]
    #: In how many rows some pair is in the tail together.
    rows: int


def hill(tails: Tails, pairs: Int[np.ndarray, "m 2"]) -> Hill:
    """One estimate for all these pairs."""
    n, d = tails.depth.shape
    rows = np.flatnonzero(np.count_nonzero(tails.inside, axis=1) > 1)
    depth, inside = tails.depth[rows].T.copy(), tails.inside[rows].T.copy()
    sums, counts, lesser = np.zeros(n), np.zeros(n), np.zeros(d)
    for piece in np.array_split(pairs, 1 + len(pairs) * len(rows) // _CELLS_AT_ONCE):
        i, j = piece.T
        both, one, other = np.minimum(inside[i], inside[j]), depth[i], depth[j]
        sums[rows] += np.minimum(one, other).sum(0)
        counts[rows] += both.sum(0)
        total, lean = both.sum(1), np.einsum("mn,mn->m", both, np.sign(other - one))
        lesser += np.bincount(i, total + lean, d) / 2 + np.bincount(j, total - lean, d) / 2
    if not counts.any():
        return Hill(np.nan, np.zeros(n), 0)
    eta = sums.sum() / counts.sum()
    # A large value also pushes the smaller values of its column out of the tail. That moves η in
    # proportion to `lesser`: how often the column holds the less extreme value of a pair.
    fade = max(1 / eta - 1, 1e-9)
    pushed = -np.expm1(-fade * tails.depth) / fade - eta * tails.inside
    pushed = (pushed - pushed.sum(0) / tails.seen.sum(0)) * tails.seen
    through_ranks = pushed @ (lesser / (eta * tails.inside.sum(0)))
    influence = (sums - eta * counts - through_ranks) / counts.sum()
    return Hill(float(eta), influence, int(np.count_nonzero(counts)))


def model_shares(share: float) -> Float[np.ndarray, " k"]:
    """The top shares at which `eta_of_model` needs a model: quadrature nodes, then `share`."""
    return share * np.append((_NODES + 1) / 2, 1)


def eta_of_model(both: Float[np.ndarray, "k m"], rows: np.ndarray, share: float) -> float:
    """What `hill` expects of pairs that are each observed in so many `rows`.

    `both` is the chance that both of a pair are in each of `model_shares(share)`. Even for a
    max-stable law the result is below 1, because some joint extremes are coincidences.
    """
    given = both @ rows / model_shares(share)
    return float(given[:-1] @ _WEIGHTS / 2 / given[-1]) if given[-1] > 0 else np.nan


def coincidence(tails: Tails) -> tuple[float, Float[np.ndarray, " pairs"]]:
    """How many standard deviations more often than under independence extremes coincide: over
    all pairs, and for each. Square roots make the counts close to normal."""
    seen, pairs = tails.seen.astype(float), np.triu_indices(tails.seen.shape[1], 1)
    found, own = (tails.inside.T @ tails.inside)[pairs], tails.inside.T @ seen
    expected = (own * own.T / np.maximum(seen.T @ seen, 1))[pairs]

    def score(found: np.ndarray, expected: np.ndarray) -> np.ndarray:
        return 2 * (np.sqrt(found + 3 / 8) - np.sqrt(expected + 3 / 8)) / (1 - tails.share)

    return float(score(found.sum(), expected.sum())), score(found, expected)
