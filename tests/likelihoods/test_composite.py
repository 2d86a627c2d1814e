import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose

import factorjax as fj
from factorjax.likelihoods.composite import Pairwise
from factorjax.likelihoods.pairwise.tiles import Layout, Tiles
from factorjax.likelihoods.selection import all_pairs, pair_weights, select_triples
from factorjax.likelihoods.tabulated import TOLERANCE, Tabulated, tabulate
from tests.oracle import case

D, N = 5, 30
WEIGHTS = np.arange(10.0)


def data():
    """With missing values, ties within rows, and a row that is wholly missing."""
    z = 1 / np.random.default_rng(0).exponential(size=(N, D))
    z[:4, 1] = z[:4, 0]
    z[5, 2] = z[7, [0, 4]] = z[9] = np.nan
    return z


def plain_formula(lam, c, z):
    """The nested law's pairwise likelihood as printed; equal c gives Hüsler–Reiss."""
    i, j = np.triu_indices(D, 1)
    seen = ~np.isnan(data()[:, i] + data()[:, j])
    x, y, lam = 1 / jnp.where(seen, z[:, i], 1), 1 / jnp.where(seen, z[:, j], 1), lam[i, j]
    ratio = norm.cdf(-c[j]) / norm.cdf(-c[i])
    p, q = jnp.where(ratio < 1, ratio, 1), jnp.where(ratio < 1, 1, 1 / ratio)
    w = lam / 2 + jnp.log(x / y * ratio) / lam
    first, second = 1 - p + p * norm.cdf(w), 1 - q + q * norm.cdf(lam - w)
    density = (first * second + p * norm.pdf(w) / (lam * y)) * (x * y) ** 2
    return jnp.where(seen, jnp.log(density) - x * first - y * second, 0) @ WEIGHTS


@pytest.mark.parametrize("name", ["husler-reiss", "nested"])
@pytest.mark.parametrize("moves_data", [False, True])
def test_tiled_derivatives_match_the_plain_formula(name, moves_data):
    base, z, symmetric = case("nested", D).law, data(), name == "husler-reiss"
    likelihood = Pairwise(Tiles.cut(all_pairs(D), WEIGHTS, 2500, Layout()))
    assert likelihood.tiles.weight.shape == (4, 3)

    def pieces(p):
        stretch = jnp.exp(p[2] * jnp.arange(1.0, D + 1)) if moves_data else 1
        return (
            base.lam ** p[0],
            base.c * (0 if symmetric else p[1]),
            np.nan_to_num(z, nan=1) * stretch,
        )

    def ours(method, p):
        lam, c, scaled = pieces(p)
        law = fj.HuslerReiss(lam) if symmetric else fj.NestedFactor(lam, c)
        return method(law, jnp.where(np.isnan(z), np.nan, -jnp.log(scaled)))

    def everything(total, rows):
        return jax.jit(
            lambda p: (total(p), jax.grad(total)(p), jax.hessian(total)(p), jax.jacfwd(rows)(p))
        )(jnp.array([0.9, 1.1, 0.0]))

    found = everything(lambda p: ours(likelihood.total, p), lambda p: ours(likelihood.rows, p))
    expected = everything(
        lambda p: plain_formula(*pieces(p)).sum(), lambda p: plain_formula(*pieces(p))
    )
    for value, reference in zip(found, expected, strict=True):
        assert_allclose(value, reference, rtol=1e-9, atol=1e-9)


def test_pairwise_loglik_drops_only_the_pairs_of_a_missing_value():
    law, z = case("skew", D).law, data()
    densities = [np.nansum(law.marginal(pair).logpdf(z[:, pair])) for pair in all_pairs(D)]
    stack = np.stack([z, np.where(np.isnan(z), -1, z)])
    found = jax.vmap(lambda z: fj.pairwise_loglik(law, z, weights=WEIGHTS))(stack)
    assert_allclose(found, [WEIGHTS @ densities, -np.inf])


def test_triplewise_loglik_and_its_gradient():
    law, z = case("nested", D).law, data()
    triples = map(list, itertools.combinations(range(D), 3))
    expected = sum(np.nansum(law.marginal(t).logpdf(z[:, t])) for t in triples)
    both = jax.jit(
        jax.value_and_grad(
            lambda s: fj.triplewise_loglik(fj.NestedFactor(law.lam * s, law.c * s), z)
        )
    )
    value, slope = both(1.0)
    assert_allclose(value, expected)
    assert_allclose(slope, (both(1 + 1e-6)[0] - both(1 - 1e-6)[0]) / 2e-6, rtol=1e-6)


def test_choosing_triples():
    distances = np.abs(np.arange(6.0)[:, None] - np.arange(6))
    near, _ = select_triples(6, pair_weights(6, distances <= 2))
    assert near.tolist() == [[k, k + 1, k + 2] for k in range(4)]
    some, weight = select_triples(6, np.full(15, 2.0), 7, seed=1)
    assert len(set(map(tuple, some)) & set(itertools.combinations(range(6), 3))) == 7
    assert_allclose(weight, 2)


def test_the_table_is_accurate_inside_its_range_and_exact_outside():
    law = case("husler-reiss", D).law
    a = -np.log(np.asarray(law.sample_maxima(jax.random.key(0), 60)))
    exact = Pairwise(Tiles.cut(all_pairs(D), np.ones(10), 60, Layout()))
    table = tabulate(exact, law, a)
    assert isinstance(table, Tabulated)
    difference = jax.jit(
        lambda s: (
            table.total(fj.HuslerReiss(s * law.lam), a)
            - exact.total(fj.HuslerReiss(s * law.lam), a)
        )
    )
    assert 0 < max(abs(difference(s)) for s in (0.7, 0.9, 1.45)) < TOLERANCE
    assert abs(difference(0.2)) < 1e-10
    assert tabulate(exact, case("nested", D).law, a) is exact


@pytest.mark.parametrize(
    ("z", "weights", "message"),
    [
        ([[1.0, 0.0]], None, "Column 1 of z has 0 in row 0"),
        ([[1.0, 2.0, 3.0]], None, r"shape \[n, 2\]"),
        ([[1.0, 2.0]], [-1.0], r"pair \(0, 1\)"),
        ([[1.0, 2.0]], [[0, 1], [2, 0]], "symmetric"),
    ],
)
def test_bad_input(z, weights, message):
    with pytest.raises(fj.InputError, match=message):
        fj.pairwise_loglik(fj.HuslerReiss(1.0), z, weights=weights)
