"""What a family gets from its parameters' limits alone."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import factorjax as fj
from factorjax.extend import AbstractFreeFamily, Parameter
from factorjax.models.defaults import default_edges, default_transform
from tests.fits import assert_recovers


class Mixed(AbstractFreeFamily):
    """Hüsler–Reiss on a right angle, with sides of −fall and 0.3 + share[0] + share[1]."""

    law_type = fj.HuslerReiss

    def parameters(self):
        return {"fall": Parameter(high=0), "share": Parameter((2,), 0, 1)}

    def law(self, params):
        first, second = -params["fall"], 0.3 + params["share"].sum()
        both = (first**2 + second**2) ** 0.5
        return fj.HuslerReiss([[0, first, both], [first, 0, second], [both, second, 0]])

    def starts(self, rough, given):
        return [{"fall": -rough.lam[0, 1], "share": 0.5}]


def test_an_upper_limit_alone_and_an_entry_held_on_its_limit():
    fj.register_model("mixed", free=Mixed)
    law = Mixed(3, True).law({"fall": -0.6, "share": np.array([0, 0.5])})
    z = law.sample_maxima(jax.random.key(0), 300)
    fit = fj.fit_maxima(z, "mixed", margins="frechet", fixed={"share[0]": 0})
    assert_recovers(fit, {"fall": -0.6, "share": [0, 0.5]})
    factor = np.exp(1.959964 * fit.stderr["fall"] / fit.params["fall"])
    assert_allclose(
        fit.confint(method="wald")["fall"], fit.params["fall"] * np.array([1 / factor, factor])
    )
    assert fit.table()["meaning"] == [""] * 3


@pytest.mark.parametrize(
    ("spec", "value", "edge"),
    [
        (Parameter(scale=1e6), 3e6, False),
        (Parameter(low=2), 2.5, False),
        (Parameter((2,), -1, 3), [3, 0.5], True),
        (Parameter(period=360.0), 80.0, False),
        (Parameter((3, 3), -1, 1, symmetric=True), 0.5 + 0.5 * np.eye(3), False),
        (Parameter((3, 3), -1, 1, symmetric=True), np.ones((3, 3)), True),
        (Parameter((3, 3), 0, symmetric=True), 1 - np.eye(3), False),
        (Parameter((3, 3), 0, symmetric=True), [[0, 1, 2], [1, 0, 1], [2, 1, 0]], True),
    ],
)
def test_each_kind_of_parameter(spec, value, edge):
    transform, values = default_transform("p", spec, {}), {"p": np.array(value, float)}
    x = transform.unconstrain(values)
    assert np.abs(x).max() < 5
    assert_allclose(transform.constrain(x, {})["p"], value, atol=1e-12)
    assert bool(default_edges("p", spec, values["p"])) == edge
    assert np.allclose(transform.start(values), x) != edge
