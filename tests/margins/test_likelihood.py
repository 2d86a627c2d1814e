"""The margins' written-out derivatives, against JAX's of the plain density."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from factorjax.margins import extreme_value as ev
from factorjax.margins import likelihood


@pytest.mark.parametrize("maxima", [True, False])
def test_derivatives_of_points_cells_and_censored_values(maxima):
    y = np.array([0.3, 0.9, 2.0, 2.5, 0.6, np.nan, 3.4])
    lower = np.array([0.3, 0.9, 1.5, 2.5, -np.inf if maxima else 0.1, np.nan, 2.9])

    def value(x):
        return ev.log_density(jnp, y, x[0], jnp.exp(x[1]), x[2], maxima, lower)

    derivatives = jax.jit(lambda x: (value(x), jax.jacfwd(value)(x), jax.hessian(value)(x)))
    # At the first shape, the last cell reaches past the upper end of the support.
    for shape in (-0.4, -0.004, 0.0, 1e-9, 0.02, 0.7):
        values, first, second = map(np.asarray, derivatives(np.array([0.1, 0.2, shape])))
        with np.errstate(all="ignore"):
            found = likelihood.log_density(y, 0.1, np.exp(0.2), shape, maxima, lower)
        assert_allclose(found.value, values, rtol=1e-12)
        assert_allclose(found.first, first.T, rtol=1e-9, atol=1e-12)
        assert_allclose(found.second, [second[:, i, j] for i, j in likelihood.SECONDS], atol=1e-9)
