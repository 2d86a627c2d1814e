"""What tied values say: that data were rounded, or that a point mass lies at the bottom."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

#: Rounding matters to the margins once a quarter of them have a step of this many standard
#: deviations, or one has twice that.
_COARSE_STEP = 0.5
#: It matters to a pair where it makes this share of the variance of their difference, which
#: raises lam by about 5%.
_NOISY_SHARE = 0.08


class Resolution(NamedTuple):
    """How finely each column is known."""

    #: The step that it was rounded to, or 0.
    step: Float[np.ndarray, " d"]
    #: Values up to this are censored: they count only as being low. −∞ for none.
    floor: Float[np.ndarray, " d"]

    @classmethod
    def exact(cls, d: int) -> "Resolution":
        return cls(np.zeros(d), np.full(d, -np.inf))

    @classmethod
    def rounded(cls, step: Float[np.ndarray, " d"]) -> "Resolution":
        return cls(step, np.full(len(step), -np.inf))

    @property
    def is_exact(self) -> bool:
        return not self.step.any() and not np.isfinite(self.floor).any()

    def bounds(self, values: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "2 n d"]:
        """The upper and lower end of what each value stands for. They are equal if it is exact."""
        low, half = values <= self.floor, self.step / 2
        # The censored part ends where the cell of its largest possible value does.
        anchor = np.where(low, values, -np.inf).max(0)
        with np.errstate(invalid="ignore", divide="ignore"):
            cells = np.floor((self.floor - anchor) / self.step + 1e-6)
            top = np.where(self.step > 0, anchor + cells * self.step + half, self.floor)
        return np.stack([np.where(low, top, values + half), np.where(low, -np.inf, values - half)])


def _run_ends(starts: Bool[np.ndarray, "n d"]) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the first row of its run, and the first row of the next."""
    row = np.arange(len(starts))[:, None]
    later = np.vstack(
        [np.where(starts, row, len(starts))[1:], np.full(starts.shape[1], len(starts))]
    )
    return np.maximum.accumulate(row * starts), np.minimum.accumulate(later[::-1])[::-1]


def steps(values: Float[np.ndarray, "n d"]) -> Float[np.ndarray, " d"]:
    """The spacing of the grid that each column lies on, or 0. A change of units may blur it."""
    found, ordered = np.zeros(values.shape[1]), np.sort(values, 0)
    if len(values) < 3:
        return found
    span = np.fmax.reduce(ordered) - ordered[0]
    starts = ~(np.diff(ordered, axis=0, prepend=-np.inf) <= 1e-9 * span)
    if starts.all():
        return found
    counts = np.where(starts & ~np.isnan(ordered), np.subtract(*_run_ends(starts)[::-1]), 0)
    # Ties at the bottom may be a point mass. A few values off the grid do not hide it.
    rounded = ((counts > 0).sum(0) > 2) & (counts[1:] > 1).any(0)
    ordered, counts = ordered[:, rounded], counts[:, rounded]
    tied, columns = counts > 1, np.arange(rounded.sum())
    mostly = (tied.sum(0) > 3) & ((counts * tied)[1:].sum(0) > 0.8 * counts[1:].sum(0))
    knots = np.sort(np.where(np.where(mostly, tied, counts > 0), ordered, np.nan), 0)
    gaps = np.sort(np.diff(knots, axis=0), 0)
    number = (gaps > 0).sum(0)
    short = gaps < 1.5 * gaps[number // 10, columns]
    median = (gaps[(short.sum(0) - 1) // 2, columns] + gaps[short.sum(0) // 2, columns]) / 2
    step = gaps.mean(0, where=short & (gaps > median / 2))
    off = np.abs(gaps / step - np.maximum(np.rint(gaps / step), 1))
    found[rounded] = np.where((off < 0.25).sum(0) / number >= 0.8, step, 0)
    return found


class Bias(NamedTuple):
    """What taking rounded values as exact would bias."""

    #: The margins, or the typical pair.
    overall: bool
    #: The most dependent pair of most columns.
    most_dependent_pairs: bool


def bias_of_rounding(values: Float[np.ndarray, "n d"], step: Float[np.ndarray, " d"]) -> Bias:
    relative, seen = step / np.nanstd(values, 0), (~np.isnan(values)).astype(float)
    if not relative.any():
        return Bias(False, False)
    z = np.nan_to_num((values - np.nanmean(values, 0)) / np.nanstd(values, 0))
    square, count = (z * z).T @ seen, seen.T @ seen
    spread = (square + square.T - 2 * z.T @ z) / np.maximum(count, 1)
    blurred = np.add.outer(relative**2, relative**2) / 12 > _NOISY_SHARE * spread
    known = (count > 9) & ~np.eye(len(step), dtype=bool)
    typical = 2 * (blurred & known).sum() > known.sum()
    coarse = max(np.quantile(relative, 0.75), relative.max() / 2) >= _COARSE_STEP
    return Bias(bool(typical or coarse), bool((blurred & known).any(1).mean() > 0.5))


def point_masses(values: Float[np.ndarray, "n d"]) -> Bool[np.ndarray, " d"]:
    """Which columns hold their least value more often than rounding would explain."""
    least = np.nanmin(values, 0)
    count = (values == least).sum(0)
    above = np.where(values > least, values, np.inf).min(0)
    # In a GEV's lower tail each step of a grid holds more values than the one below it.
    return (count >= 2 * (values == above).sum(0) + 3) | ((least == 0) & (count >= 3))


def relative_ranks(values: Float[np.ndarray, "n d"], among: Bool[np.ndarray, "n d"]) -> np.ndarray:
    """Each marked value's rank among those of its column, scaled into (0, 1). Ties share theirs."""
    found = np.full(values.shape, 0.5)
    for j in np.flatnonzero(among.any(0)):
        own = values[among[:, j], j]
        sides = [np.searchsorted(np.sort(own), own, side) for side in ("left", "right")]
        found[among[:, j], j] = (sides[0] + sides[1]) / (2 * len(own))
    return found


def spread_out(values: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n d"]:
    """For each set of equal values, evenly spaced numbers in (0, 1), in a random order."""
    shuffle, found = np.random.default_rng(0).permutation(len(values)), np.empty(values.shape)
    order = shuffle[np.argsort(values[shuffle], 0, kind="stable")]
    ordered = np.take_along_axis(values, order, 0)
    first, following = _run_ends(ordered != np.vstack([ordered[:1] + np.nan, ordered[:-1]]))
    place = (np.arange(len(values))[:, None] - first + 0.5) / (following - first)
    np.put_along_axis(found, order, place, 0)
    return found
