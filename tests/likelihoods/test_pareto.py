"""Each likelihood against the law's own cdf and density, with unequal thresholds."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from factorjax.likelihoods.pairwise.tiles import Layout, Tiles
from factorjax.likelihoods.pareto import Boundary, Censored, Full, PairwiseCensored, Spectral
from factorjax.likelihoods.selection import all_pairs
from tests.oracle import case

U = np.array([0.8, 1.25, 1.0])
Y = np.array([[2.0, 0.3, 0.5], [0.4, 3.0, 1.5], [1.5, 2.0, 4.0], [np.nan] * 3])
rows = jax.jit(lambda likelihood, law, y: likelihood.rows(law, -jax.numpy.log(y)))


def censored_by_differences(law, y, u):
    """The density of y/u: −∂ℓ(1/y) in the exceeding components, over ℓ(1/u)."""
    over, step = y > u, 2e-3
    signs = np.array(np.meshgrid(*[[1, -1]] * len(y))).reshape(len(y), -1).T
    values = np.asarray(law.stdf(1 / (np.maximum(y, u) * (1 + step * signs * over))))
    derivative = -np.mean(np.where(over, signs, 1).prod(1) * values) / (step * y / u)[over].prod()
    return np.log(derivative / law.stdf(np.tile(1 / u, (len(signs), 1)))[0])


@pytest.mark.parametrize("name", ["husler-reiss", "skew"])
def test_likelihoods_of_whole_rows(name):
    law, level = case(name, 3).law, -np.log(U)
    censored = [censored_by_differences(law, y, U) for y in Y[:3]]
    assert_allclose(rows(Censored(level), law, Y), [*censored, 0], atol=1e-4)
    assert_allclose(rows(Full(level), law, Y)[2:], [censored[2], 0], atol=1e-4)
    scale = np.log(law.stdf(np.ones((8, 3)))[0] * Y[:3].sum(1) ** 4 / 3)
    assert_allclose(rows(Spectral(), law, Y), [*(law.pareto_logpdf(Y[:3]) + scale), 0])


def test_pairwise_censored_with_boundary_mass():
    law, y = case("equicorrelated", 3).law, np.vstack([Y[:3], [[0, 2, np.nan]]])
    likelihood = PairwiseCensored(Tiles.cut(all_pairs(3), np.ones(3), 4, Layout()), -np.log(U))
    expected = [
        sum(
            censored_by_differences(law.marginal(p), row[p], U[p])
            for p in all_pairs(3)
            if (row[p] > U[p]).any() and not np.isnan(row[p]).any()
        )
        for row in y
    ]
    assert_allclose(rows(likelihood, law, y), expected, atol=1e-4)


def test_boundary_likelihood_gives_each_strip_its_probability():
    law, y = case("nested", 2).law, np.array([[0.0, 2.0], [3.0, 0.04], [2.0, 0.5]])
    found = np.exp(rows(Boundary(np.zeros(2), np.array(0.05)), law, y))
    assert_allclose(found[:2], law.pareto_cdf([[0.05, np.inf], [np.inf, 0.05]]), rtol=1e-7)
    assert_allclose(found[2], np.exp(law.pareto_logpdf(y[2])))
    narrow = np.exp(
        rows(Boundary(np.zeros(2), np.array(1e-9)), law, np.array([[0, 2], [2, 0], [2, 2.0]]))
    )
    assert_allclose(narrow[:2], law.boundary_mass(), atol=1e-9)
