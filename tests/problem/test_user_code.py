"""A user's code that changes without being defined again is not served what was compiled."""

import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

import factorjax as fj
from factorjax.models.logistic import LogisticPair
from tests import fits

pytestmark = pytest.mark.filterwarnings("ignore::factorjax.FactorjaxWarning")
SETTINGS = {}


def test_a_correlation_function_that_reads_a_global():
    def correlation(t):
        return jnp.exp(-SETTINGS["rate"] * t)

    def range_at(rate):
        SETTINGS["rate"] = rate
        model = fj.Model("husler-reiss", correlation=correlation)
        return fits.fit(fits.maxima("husler-reiss"), model).params["range"]

    assert_allclose(range_at(3.0) / range_at(1.0), 3, rtol=1e-3)


class ScaledPair(fj.extend.AbstractMaxStablePair):
    dep: jnp.ndarray

    def log_slopes(self, u):
        return LogisticPair(SETTINGS["pair"] * self.dep).log_slopes(u)


class ScaledLaw(fj.extend.AbstractLaw):
    dep: jnp.ndarray
    has_boundary_mass = False

    @property
    def dim(self):
        return len(self.dep)

    def take(self, index):
        return ScaledLaw(self.dep[index])

    def pairs(self, i, j):
        return ScaledPair(self.dep[i])


class ScaledFamily(fj.extend.AbstractFreeFamily):
    law_type = ScaledLaw

    def parameters(self):
        return {"dep": fj.extend.Parameter(low=0.01, high=2)}

    def law(self, params):
        return ScaledLaw(jnp.full(self.dim, SETTINGS["family"] * params["dep"]))

    def starts(self, rough, given):
        return [{"dep": 0.5}]


def test_a_law_that_reads_globals():
    fj.register_model("scaled", free=ScaledFamily)

    def dep_at(columns, **settings):
        SETTINGS.update(settings)
        return fits.fit(fits.maxima("brown-resnick")[:, columns], "scaled", None).params["dep"]

    plain = dep_at([0, 1], pair=1.0, family=1.0)
    assert_allclose(dep_at([0, 1], family=0.8) * 0.8, plain, rtol=1e-4)
    # With another number of variables, only the pair's programs would be used again.
    scaled = dep_at([0, 1, 2], family=1.0, pair=0.7)
    expected = fits.fit(fits.maxima("brown-resnick")[:, :3], "logistic", None).params["dep"]
    assert_allclose(scaled * 0.7, expected, rtol=1e-4)
