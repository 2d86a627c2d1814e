"""The censored copula likelihood against differences of the law's own copula."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from factorjax.likelihoods.copula import PairwiseCopula
from factorjax.likelihoods.overlap import packed_rows
from factorjax.likelihoods.pairwise.tiles import Layout, Tiles
from factorjax.likelihoods.selection import all_pairs
from tests.oracle import case

THRESHOLD = np.array([0.8, 0.7, 0.9])
U = np.array([[0.9, 0.2, 0.5], [0.4, 0.95, 0.97], [0.85, 0.75, 0.99], [0.99, np.nan, 0.1]])
#: Where each variable is observed in the other rows. The pairs have 7, 5 and 3 of them.
SEEN = np.repeat(np.array([[1, 1, 1], [1, 1, 0], [1, 0, 1], [0, 1, 0]], bool), [3, 4, 2, 1], 0)
QUIET = packed_rows(np, SEEN)
WEIGHTS = np.array([1.0, 0.5, 2.0])


def by_differences(law, u, threshold, step=1e-4):
    over, signs = u > threshold, np.array(list(itertools.product([1, -1], repeat=2)))
    values = np.asarray(law.copula(np.maximum(u, threshold) + step * signs * over))
    return np.log(np.mean(np.where(over, signs, 1).prod(1) * values) / step ** over.sum())


@pytest.mark.parametrize("name", ["husler-reiss", "nested", "equicorrelated", "skew", "general"])
def test_every_row_counts(name):
    law, a = case(name, 3).law, np.log(-np.log(np.vstack([THRESHOLD, np.maximum(U, THRESHOLD)])))
    likelihood = PairwiseCopula(Tiles.cut(all_pairs(3), WEIGHTS, 4, Layout()), a[0], QUIET)
    expected = 0
    for pair, weight in zip(all_pairs(3), WEIGHTS, strict=True):
        rows = [*U[:, pair], *np.zeros((SEEN[:, pair].all(1).sum(), 2))]
        terms = [by_differences(law.marginal(pair), u, THRESHOLD[pair]) for u in rows]
        expected += weight * np.nansum(terms)
    total = jax.jit(lambda law: likelihood.total(law, a[1:]))
    assert_allclose(total(law), expected, atol=1e-4)
    if name != "general":

        def scaled(factor):
            return total(jax.tree.map(lambda leaf: leaf * factor, law))

        slope = (scaled(1 + 1e-6) - scaled(1 - 1e-6)) / 2e-6
        assert_allclose(jax.jit(jax.grad(scaled))(1.0), slope, rtol=1e-6)
