"""Every test on many records at once, so that a batch of fits hardly notices them."""

import functools
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Bool, Float

from factorjax.data.timeline import timeline_of
from factorjax.engine.threads import shared_map
from factorjax.margins.ranking import ranking
from factorjax.screening import twins, wording
from factorjax.screening.blocks import Blocks, blocks_of
from factorjax.screening.changes import changes_in
from factorjax.screening.findings import Finding
from factorjax.screening.outliers import EXTREME_END, MILD_END, gaps_in
from factorjax.screening.record import Record

#: Values that stand out at several stations at once are usually a real event, and must be so many
#: times rarer.
_IF_SHARED = 30
#: A value that a partner of this rank correlation does not share is rarer, by up to this factor,
#: judged by so many rows.
_CLOSE, _LEAST_LONELINESS, _TOP_ROWS = 0.5, 0.1, 12
_VALUES_AT_ONCE = 2**15

#: Findings, each with the position of its record.
Placed = Iterator[tuple[int, Finding]]


def _centred_ranks(
    blocks: Sequence[Blocks], maxima: Float[np.ndarray, "m b d"]
) -> tuple[Float[np.ndarray, "m b d"], Bool[np.ndarray, "m b d"]]:
    """Return each block's rank in its season, between −½ and ½, and whether it has one."""
    if blocks[0].covered is not None:
        maxima = np.where(np.stack([one.covered for one in blocks], 1), maxima, np.nan)  # type: ignore[misc]
    ranks = ranking(np, maxima.reshape(len(maxima) // blocks[0].seasons, -1))
    scores = (ranks.cdf - 0.5) * ranks.seen
    return scores.reshape(maxima.shape), ranks.seen.reshape(maxima.shape)


def _independent_stations(scores: Float[np.ndarray, "m d"], seen: np.ndarray) -> float:
    """Return a generous estimate of how many stations are independent in their extremes.

    It is the extremal coefficient, but at least an eighth of the number of stations.
    """
    rows, d = np.count_nonzero(seen.any(1)), scores.shape[1]
    mean = np.where(seen, scores + 0.5, 0).max(1).sum() / max(rows, 1)
    coefficient = mean / max(1 - mean - mean / (rows + 1), 1e-9)
    return float(np.clip(coefficient, max(d / 8, 1), d))


def _loneliness(scores: Float[np.ndarray, "m d"], column: int, row: int) -> float:
    """Return how often, in a column's top rows, its most correlated partner is as low as in `row`.

    The share has a floor, and is 1 if no partner is closely correlated.
    """
    alike = scores[:, column] @ scores
    alike[column] = -np.inf
    partner, top = scores[:, alike.argmax()], np.argsort(-scores[:, column])[: _TOP_ROWS + 1]
    if alike.max() < _CLOSE * scores[:, column] @ scores[:, column]:
        return 1.0
    return max(float(np.mean(partner[top] <= partner[row])), _LEAST_LONELINESS)


def _outliers(
    records: Sequence[Record],
    extremes: Float[np.ndarray, "m b d"],
    side: int,
    ranks: tuple[np.ndarray, np.ndarray],
) -> Placed:
    """Yield the outliers at the top of `extremes`, which are the values times `side`."""
    (m, _, d), tail = extremes.shape, EXTREME_END if side == 1 else MILD_END
    flat = extremes.reshape(m, -1)
    gaps = gaps_in(np.sort(flat, 0), m - np.isnan(flat).sum(0), tail)
    stations = functools.cache(lambda k: _independent_stations(ranks[0][:, k], ranks[1][:, k]))
    for place in np.flatnonzero(gaps.chance < tail.size / _LEAST_LONELINESS):
        k, j = divmod(int(gaps.columns[place]), d)
        mates = np.flatnonzero(gaps.columns // d == k)
        apart = flat[:, gaps.columns[mates]] >= gaps.above[mates]
        rows, scores = np.flatnonzero(apart[:, place - mates[0]]), ranks[0][:, k]
        tests = stations(k)
        if (apart[rows].sum(1) > 1).all():
            tests *= _IF_SHARED
        elif ranks[1][rows[0], k].mean() > 0.9:
            tests *= _loneliness(side * scores, j, int(rows[0]))
        if gaps.chance[place] * tests < tail.size:
            yield k, wording.of_outlier(records[k], j, side, gaps.above[place])


def _twins(
    records: Sequence[Record], maxima: np.ndarray, ranks: tuple[np.ndarray, np.ndarray]
) -> Placed:
    scores, seen = (np.ascontiguousarray(own.transpose(1, 2, 0)) for own in ranks)
    alike = twins.alike_pairs(scores, seen)
    for k, record in enumerate(records):
        near = twins.side_by_side(record.sites) if record.sites and not record.nugget else []
        found: dict[tuple, twins.Neighbours | twins.Copy] = {pair[:2]: pair for pair in near}
        for pair in alike.get(k, ()):
            if copy := twins.as_copy(pair, maxima[:, k], scores[k], seen[k], record.sites):
                found[copy[:2]] = copy
        yield from ((k, wording.of_twins(record, pair)) for pair in found.values())


def _of_one_shape(records: Sequence[Record], blocks: Sequence[Blocks]) -> Placed:
    maxima = np.stack([one.maxima for one in blocks], 1)
    ranks, broken = _centred_ranks(blocks, maxima), set()
    for k, changes in changes_in(*ranks).items() if blocks[0].shows_changes else ():
        for change in changes:
            yield k, (finding := wording.of_change(records[k], blocks[k], change))
            if finding.kind == "break" and change.alone:
                broken.add((k, finding.variable))
    outliers = [*_outliers(records, maxima, 1, ranks)]
    if records[0].of_blocks and blocks[0].covered is None:
        outliers += _outliers(records, -maxima, -1, ranks)
    # The shorter side of a break stands apart too.
    yield from ((k, one) for k, one in outliers if (k, one.variable) not in broken)
    yield from _twins(records, maxima, ranks)


def screen(records: Sequence[Record]) -> list[tuple[Finding, ...]]:
    """Return the findings in each record. They do not depend on the other records."""
    blocks = [blocks_of(record.values, timeline_of(record.obs)) for record in records]
    groups: dict[tuple, list[int]] = {}
    for k, (record, own) in enumerate(zip(records, blocks, strict=True)):
        kind = own.maxima.shape, own.covered is None, own.seasons, own.shows_changes
        groups.setdefault((*kind, record.of_blocks), []).append(k)
    pieces = []
    for ((m, d), *_), group in groups.items():
        at_once = max(_VALUES_AT_ONCE // max(m * d, d * d, 1), 1)
        pieces += [group[first : first + at_once] for first in range(0, len(group), at_once)]

    def screened(some: list[int]) -> list[tuple[int, Finding]]:
        with np.errstate(all="ignore"):
            return [*_of_one_shape([records[k] for k in some], [blocks[k] for k in some])]

    found: list[list[Finding]] = [[] for _ in records]
    for some, placed in zip(pieces, shared_map(screened, pieces), strict=True):
        for k, finding in placed:
            found[some[k]].append(finding)
    return [*map(tuple, found)]
