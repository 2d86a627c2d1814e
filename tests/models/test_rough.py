import jax
import numpy as np
from numpy.testing import assert_allclose

import factorjax as fj
from factorjax.models.rough import lam_of_maxima


def test_rough_estimates_are_consistent_from_strong_dependence_to_weak():
    line = np.array([0, 0.03, 0.5, 2.0])
    lam = np.abs(line[:, None] - line)
    a = -np.log(np.array(fj.HuslerReiss(lam).sample_maxima(jax.random.key(0), 20_000)))
    a[::3, 1] = np.nan
    assert_allclose(lam_of_maxima(np, a), np.where(lam > 0, lam, np.nan), rtol=0.03)
