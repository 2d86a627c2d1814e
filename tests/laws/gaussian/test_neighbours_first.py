"""Maxima at many sites, against the closed forms of their margins, pairs and triples."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import factorjax as fj

D, N = 40, 4000
POINTS = np.random.default_rng(0).uniform(size=(D, 2))
APART = np.linalg.norm(POINTS[:, None] - POINTS, axis=-1)
TWINS = np.r_[0, np.arange(D - 1)]
LAMS = {
    "rough": 2 * APART**0.3,
    "a field of rank two": 4 * APART,
    "twin sites": np.sqrt(3 * APART[np.ix_(TWINS, TWINS)] + 1e-12 * (1 - np.eye(D))),
    "independent": 80 * (1 - np.eye(D)),
}


@pytest.mark.parametrize("lam", LAMS.values(), ids=LAMS)
def test_each_set_of_sites_has_its_extremal_coefficient(lam):
    """The least of 1/z over a set is exponential, with that coefficient as its rate."""
    x = 1 / np.asarray(fj.HuslerReiss(lam).sample_maxima(jax.random.key(1), N))
    assert min(stats.kstest(column, "expon").pvalue for column in x.T) > 0.001 / D
    pairs = 2 * stats.norm.cdf(lam / 2) * np.minimum(x[:, None], x[..., None]).mean(0)
    assert_allclose(pairs, 1, atol=4.5 / N**0.5)
    # By its definition, the coefficient of all the sites is the mean of W's largest share, times D.
    rng, gamma = np.random.default_rng(0), lam**2
    anchor, (values, axes) = np.arange(20_000) % D, np.linalg.eigh(gamma[0] + gamma[:, :1] - gamma)
    field = rng.standard_normal((len(anchor), D)) @ (axes * np.sqrt(np.abs(values) / 2)).T
    w = np.exp(field - field[np.arange(len(anchor)), anchor, None] - gamma[anchor] / 2)
    assert_allclose(D * (w.max(1) / w.sum(1)).mean() * x.min(1).mean(), 1, atol=4.5 / N**0.5)


def draw(lam, key):
    return fj.HuslerReiss(lam).sample_maxima(key, 3)


def test_under_vmap_each_key_gives_its_own_draws_and_an_invalid_law_nan():
    lams = jnp.asarray([LAMS["rough"], -LAMS["rough"], 2 * LAMS["rough"]], jnp.float32)
    found = jax.jit(jax.vmap(draw))(lams, keys := jax.random.split(jax.random.key(0), 3))
    assert found.dtype == jnp.float32 and np.isnan(found[1]).all()
    assert_allclose(found[2], jax.jit(draw)(lams[2], keys[2]), rtol=1e-3)


@pytest.mark.optimised
def test_rounding_does_not_change_a_keys_draws():
    """Under `vmap` the compiler fuses other products, so every input differs in its last digit."""

    lam, keys = jnp.asarray(LAMS["rough"]), jax.random.split(jax.random.key(0), 20)
    together, alone = jax.jit(jax.vmap(draw))(jnp.stack([lam] * 20), keys), jax.jit(draw)
    assert_allclose(together, [alone(lam, key) for key in keys], rtol=1e-9)
