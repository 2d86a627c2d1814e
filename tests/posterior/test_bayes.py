import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import factorjax as fj

BOTH = pytest.mark.parametrize("kind", [fj.bayes.Maxima, fj.bayes.Exceedances])
LAMS = np.array([0.5, 1.0, 2.0])


@BOTH
def test_there_is_no_density_outside_the_support(kind):
    points = np.array([[2.0, 1.5], [-1.0, 2.0], [0.0, 2.0], [2.0, np.inf], [-np.inf, 2.0]])
    density = kind(fj.HuslerReiss(1.0)).log_prob
    for found in (density(points), jax.jit(density)(points)):
        assert np.isneginf(found).tolist() == [False, True, True, True, True]
    slope = jax.grad(lambda lam: kind(fj.HuslerReiss(lam)).log_prob(points[1]))(1.0)
    assert slope == 0


@BOTH
def test_distributions_work_under_vmap(kind):
    point, keys = np.array([2.0, 1.5]), jax.random.split(jax.random.key(0), 3)
    each = [kind(fj.HuslerReiss(lam)) for lam in LAMS]
    stacked = jax.vmap(lambda lam: kind(fj.HuslerReiss(lam)))(jnp.asarray(LAMS))
    found = jax.vmap(lambda one: one.log_prob(point))(stacked)
    assert_allclose(found, [one.log_prob(point) for one in each])
    draws = jax.vmap(lambda one, key: one.sample(key, (4,)))(stacked, keys)
    assert_allclose(draws, [one.sample(key, (4,)) for one, key in zip(each, keys, strict=True)])
