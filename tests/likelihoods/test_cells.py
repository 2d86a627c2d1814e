import jax
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

from factorjax.laws.gaussian.husler_reiss import HuslerReissPair
from factorjax.likelihoods.cells import PairwiseCells, cells, log_rectangle
from factorjax.likelihoods.pairwise.tiles import Layout, Tiles
from tests.oracle import case


def precise(lam, a1, a2, b1, b2):
    def cdf(u, v):
        u, v = mpmath.mpf(u), mpmath.mpf(v)
        parts = [mpmath.exp(s) * mpmath.ncdf((s - t) / lam + lam / 2) for s, t in ((u, v), (v, u))]
        return mpmath.exp(-sum(parts))

    with mpmath.workdps(400):
        return float(mpmath.log(cdf(a1, a2) - cdf(b1, a2) - cdf(a1, b2) + cdf(b1, b2)))


def test_rectangles_against_mpmath_far_off_the_diagonal():
    rng = np.random.default_rng(0)
    lam, upper = np.exp(rng.uniform(-1.5, 2.5, 200)), rng.uniform(-6, 1.5, (200, 2))
    ends = cells(np, upper, upper + rng.choice([0.02, 0.5, 2, np.inf], (200, 2)))
    expected = np.array([precise(*row) for row in np.column_stack([lam, ends])])

    def found(lam):
        return log_rectangle(HuslerReissPair(lam), ends.T[::2], ends.T[1::2])

    values, likely = np.asarray(jax.jit(found)(lam)), expected > -12
    assert likely.sum() > 100 and expected.min() < -200
    assert_allclose(values[likely], expected[likely], rtol=0, atol=1e-5)
    assert_allclose(values, expected, rtol=0, atol=0.04)
    assert np.isfinite(jax.jit(jax.grad(lambda lam: found(lam).sum()))(lam)).all()


@pytest.mark.parametrize("name", ["equicorrelated", "skew"])
def test_cells_censored_and_exact_values_against_the_laws_cdf(name):
    law, tiles = case(name, 2).law, Tiles.cut(np.array([[0, 1, 2, 3]]), np.ones(1), 4, Layout())

    def rows(upper, lower, rounded):
        with np.errstate(divide="ignore"):
            a = cells(np, -np.log(upper), -np.log(lower))
        return np.exp(jax.jit(PairwiseCells.rows)(PairwiseCells(tiles, rounded), law, a))

    def rectangle(upper, lower):
        crossed = [np.column_stack([p[:, 0], q[:, 1]]) for p, q in ((upper, lower), (lower, upper))]
        both = [law.cdf(np.maximum(z, 1e-9)) for z in (upper, lower, *crossed)]
        return np.asarray(both[0] + both[1] - both[2] - both[3])

    upper, lower = np.array([[2, 3], [9, 1], [1, 2.0]]), np.array([[1, 0.5], [4, 0], [0, 0.0]])
    assert_allclose(rows(upper, lower, True), rectangle(upper, lower), rtol=1e-9)
    lower = np.array([[2, 3], [9, 0], [0, 0.0]])
    step = 1e-4 * (lower > 0)
    density = rectangle(upper + step, lower - step) / np.where(step, 2 * step, 1).prod(1)
    assert_allclose(rows(upper, lower, False), density, rtol=1e-5)
    assert_allclose(rows(upper, lower, True), density, rtol=1e-3)
