import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import stdtr, stdtrit

from factorjax.fitting.student import student_cdf, student_quantile


@pytest.mark.parametrize("freedom", [1, 1.3, 4, 30, 500.5, 1e4])
def test_students_cdf_is_scipys(freedom):
    t = [-np.inf, -30, -5, -1.8, -1.7, -1, -1e-3, 0, 1e-200, 0.5, 1.75, 8, np.inf, np.nan]
    found = [student_cdf(freedom, one) for one in t]
    assert_allclose(found, stdtr(freedom, t), rtol=1e-9, atol=1e-150)


def test_the_quantile_inverts_the_cdf():
    for freedom in (1, 2.5, 29, 3e4):
        for tail in (0.4, 0.025, 1e-6, 5e-16):
            assert_allclose(student_quantile(freedom, tail), -stdtrit(freedom, tail), rtol=1e-7)
