import numpy as np
import pytest
from numpy.testing import assert_array_equal

import factorjax as fj
from factorjax.likelihoods import selection
from factorjax.likelihoods.overlap import packed_rows, rows_in_common

GRID = np.indices((9, 8)).reshape(2, -1).T * 0.1
SCATTERED = np.random.default_rng(0).normal(size=(150, 3))


@pytest.mark.parametrize("points", [GRID, SCATTERED])
@pytest.mark.parametrize(("reach", "count"), [(0.3, None), (None, 3), (0.3, 5), (None, 500)])
def test_near_pairs_are_those_of_the_whole_matrix(points, reach, count):
    distance = np.linalg.norm(points[:, None] - points, axis=-1).round(9)
    last = np.sort(distance, 1)[:, min(count or len(points), len(points) - 1)]
    near = (distance <= np.maximum.outer(last, last)) & (distance <= (reach or np.inf))
    assert_array_equal(selection.near_pairs(points, reach, count), np.argwhere(np.triu(near, 1)))


@pytest.mark.parametrize("d", [2, 3, 64, 131])
def test_pairs_by_number_and_in_compact_form(d):
    pairs, numbers = selection.all_pairs(d), np.arange(selection.count_pairs(d))
    assert_array_equal(selection.pair_numbers(d, pairs), numbers)
    assert_array_equal(selection.numbered_pairs(d, numbers), pairs)
    assert_array_equal(np.sort(selection.pair_numbers(d, selection._all_of_many(d))), numbers)


def test_rows_in_common():
    seen, pairs = np.random.default_rng(0).random((3001, 5)) < 0.7, selection.all_pairs(5)
    assert_array_equal(
        rows_in_common(np, packed_rows(np, seen), pairs), seen[:, pairs].all(2).sum(0)
    )


def test_too_many_pairs_or_none():
    with pytest.raises(fj.InputError, match=r"too many.*neighbours="):
        selection.select_pairs(20_000, None, None)
    with pytest.raises(fj.InputError, match=r"closest two sites are 0\.1 apart"):
        selection.near_pairs(GRID, 0.05, None)
