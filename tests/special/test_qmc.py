import numpy as np
import pytest
from scipy.special import ndtri

from factorjax.errors import InputError
from factorjax.special.qmc import uniforms


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_coordinate_is_the_midpoint_rule(dtype):
    u = uniforms(256, 4096, dtype)
    assert u.dtype == dtype
    midpoints = (np.arange(256)[:, None] + 0.5) / 256
    assert np.abs(np.sort(u, axis=0) - midpoints).max() < 1e-7


@pytest.mark.parametrize("points", [1, 1000, 2**17])
def test_points_are_inside_the_cube(points):
    u = np.asarray(uniforms(points, 20, np.float32))
    assert u.shape == (points, 20)
    assert u.min() > 0
    assert u.max() < 1


@pytest.mark.parametrize(("points", "dim"), [(1000, 10), (4096, 1000), (2**17, 50)])
def test_points_beat_monte_carlo(points, dim):
    weights = np.random.default_rng(0).normal(size=(dim, 40)) / np.arange(1, dim + 1)[:, None]
    weights *= 0.5 / np.linalg.norm(weights, axis=0)
    values = np.exp(ndtri(np.asarray(uniforms(points, dim))) @ weights - 0.125)
    monte_carlo = np.sqrt(np.expm1(0.25) / points)
    assert np.sqrt(np.mean((values.mean(0) - 1) ** 2)) < monte_carlo / 3


@pytest.mark.parametrize(("points", "dim"), [(0, 2), (2.5, 2), (True, 2), (8, -1), (8, 4097)])
def test_bad_sizes(points, dim):
    with pytest.raises(InputError):
        uniforms(points, dim)
