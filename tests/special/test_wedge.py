import mpmath as mp
import numpy as np
from numpy.testing import assert_allclose

from factorjax.special.bivariate import bvn_cdf
from factorjax.special.wedge import wedge


def shadow(e, b):
    """V(e, b) over the density at the corner, as an integral along the edge."""
    unit = 1 / (1 + b)  # mpmath's tolerance is absolute, so the integral must be of order 1.

    def along(x):
        t = unit * x
        return mp.exp(-b * t - t * t / 2) * (e * e + b * b) / (e * e + (b + t) ** 2)

    return mp.quad(along, [0, min(e + b, 0.5), 1, 8, mp.inf]) * unit * e / (e * e + b * b)


def test_the_approximation_holds_at_every_distance_and_angle():
    rng = np.random.default_rng(0)
    radius = np.r_[np.exp(rng.uniform(-3, 4, 50)), 1e-9, 1e3, 1e6, 1e12]
    first, second = rng.uniform(0, np.pi / 2, (2, len(radius)))
    first[:3] = 1e-6, np.pi / 4, np.pi / 2 - 1e-6
    (e1, e2), (b1, b2) = radius * np.sin([first, second]), radius * np.cos([first, second])
    with mp.workdps(25):
        rows = zip(*(map(mp.mpf, v) for v in (e1, b1, e2, b2)), strict=True)
        expected = [float(shadow(*row[:2]) + shadow(*row[2:])) for row in rows]
    assert_allclose(wedge(-e1, -e2, -b1, -b2, first + second - np.pi / 2), expected, rtol=1e-14)


def test_limits_whose_squares_underflow():
    h, k = np.meshgrid(*[[-1e-200, -1e-32, 0, 1e-300, 1e-31]] * 2)
    assert_allclose(bvn_cdf(h, k, 0.5), 1 / 3, rtol=1e-14)
