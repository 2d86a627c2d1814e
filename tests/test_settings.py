"""The library's JAX code under a caller's settings. Most of these tests only trace."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import factorjax as fj
from tests.fits import fit, plain_fit

CORR = 0.5 + 0.5 * np.eye(4)
LAM, C = np.sqrt(2 - 2 * CORR), np.linspace(-1, 1, 4)
LAWS = {
    "husler-reiss": lambda t: fj.HuslerReiss.from_factor(t * C**2, CORR),
    "equicorrelated": lambda t: fj.EquicorrelatedFactor(t * LAM, C, 0.5),
    "skew": lambda t: fj.SkewHuslerReiss(t * LAM, C / 4),
    "extremal-t": lambda t: fj.ExtremalT(CORR, 3 * t),
    "gaussian": lambda t: fj.GaussianCopula(CORR**t),
}
SPECIAL = {
    "mvn_cdf": lambda x: fj.special.mvn_cdf(x, CORR),
    "tvn_cdf": lambda x: fj.special.tvn_cdf(x[:, :3], CORR[:3, :3]),
    "esn_logpdf": lambda x: fj.special.esn_logpdf(x, CORR, C, 0.1),
    "bvn_cdf": lambda x: fj.special.bvn_cdf(x, x[0], 0.3),
    "bvt_cdf": lambda x: fj.special.bvt_cdf(x, x[0], 0.3, x[0] + 2),
}


def check(function, *arguments):
    """In float32, it promotes no rank that it has not allowed, and each product is in full."""
    with jax.enable_x64(False), jax.numpy_rank_promotion("raise"):
        text = jax.jit(function).lower(*arguments).as_text()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert all("HIGHEST, HIGHEST" in product for product in products)
    return len(products)


@pytest.mark.parametrize("name", LAWS)
def test_laws_and_their_derivatives(name):
    def loglik(t, z):
        return fj.pairwise_loglik(LAWS[name](t), z)

    def uses(t, z):
        law = LAWS[name](t)
        draws = law.sample_maxima(jax.random.key(0), 5)
        return jax.grad(loglik)(t, z), law.marginal([0, 1]).cdf(z[:, :2]), draws

    assert check(uses, 1.0, np.ones((6, 4), np.float32))


def test_second_derivatives_and_intensities():
    def loglik(t, z):
        law = LAWS["husler-reiss"](t)
        return fj.pairwise_loglik(law, z) + law.pareto_logpdf(z).sum()

    assert check(jax.hessian(loglik), 1.0, np.ones((6, 4), np.float32))


@pytest.mark.parametrize("name", SPECIAL)
def test_special_functions_and_their_derivatives(name):
    check(jax.grad(lambda x: jnp.sum(SPECIAL[name](x))), np.ones((3, 4), np.float32))


def test_a_fit_and_its_risk():
    with jax.numpy_rank_promotion("raise"):
        found = fit(plain_fit().data.values)
        risk = fj.exceedance_probability(found, 10.0)
        assert jax.config.jax_numpy_rank_promotion == "raise"
    assert_allclose(found.loglik, plain_fit().loglik)
    assert_allclose(risk.value, fj.exceedance_probability(plain_fit(), 10.0).value)
