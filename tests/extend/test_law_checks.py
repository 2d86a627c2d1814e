"""`check_law` finds the mistakes that an author is likely to make."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import factorjax as fj
from tests.extend.negative_logistic import NegativeLogistic, NegativeLogisticPair


class TakesTheFirst(fj.extend.AbstractLaw):
    inner: fj.HuslerReiss
    dim = property(lambda self: self.inner.dim)

    def take(self, index):
        return TakesTheFirst(self.inner.take(jnp.arange(len(index))))

    def pairs(self, i, j):
        return self.inner.pairs(i, j)


class LacksAFactor(NegativeLogisticPair):
    def log_slopes(self, u):
        first, second, mixed = super().log_slopes(u)
        return first, second, mixed - jnp.log(self.r)


class WrongDensity(NegativeLogistic):
    extremal_function = fj.extend.AbstractLaw.extremal_function

    def take(self, index):
        return WrongDensity(self.r, len(index))

    def pairs(self, i, j):
        return LacksAFactor(self.r)


class NotWeighted(NegativeLogistic):
    def take(self, index):
        return NotWeighted(self.r, len(index))

    def extremal_function(self, key, anchor):
        log_w = -jax.random.gumbel(key, (self.d,)) / self.r
        return log_w - log_w[anchor]


class WrongAboveThree(fj.extend.AbstractLaw):
    inner: fj.Logistic
    dim, has_boundary_mass, closed_form_dim = property(lambda self: self.inner.dim), False, 4

    def take(self, index):
        return WrongAboveThree(self.inner.take(index))

    def pairs(self, i, j):
        return self.inner.pairs(i, j)

    def log_intensity(self, a, subset, points=None):
        return self.inner.log_intensity(a, subset) + jnp.where(subset.sum() > 3, 0.01, 0)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (
            TakesTheFirst(fj.HuslerReiss(np.array([[0, 1, 1.5], [1, 0, 1], [1.5, 1, 0]]))),
            r"changes under take\(\[2, 0\]\)",
        ),
        (WrongDensity(1.5, 2), r"log_slopes does not give the cdf's derivative in variables \[0 1"),
        (NotWeighted(1.5, 2), "Simulated"),
        (WrongAboveThree(fj.Logistic(0.6, 4)), "1 of its checks:\n- log_intensity of 4 variables"),
        (NegativeLogistic, "an instance"),
    ],
)
def test_mistakes_are_named(law, message):
    with pytest.raises(fj.InputError, match=message):
        fj.extend.check_law(law)
