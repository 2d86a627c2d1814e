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
    max_stable, extremal_function = True, fj.extend.AbstractLaw.extremal_function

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


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (
            TakesTheFirst(fj.HuslerReiss(np.array([[0, 1, 1.5], [1, 0, 1], [1.5, 1, 0]]))),
            r"changes under take\(\[2, 0\]\)",
        ),
        (WrongDensity(1.5, 2), r"log_slopes does not give the cdf's derivative in variables \[0 1"),
        (NotWeighted(1.5, 2), "Simulated"),
        (NegativeLogistic, "an instance"),
    ],
)
def test_mistakes_are_named(law, message):
    with pytest.raises(fj.InputError, match=message):
        fj.extend.check_law(law)
