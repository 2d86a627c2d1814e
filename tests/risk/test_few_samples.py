"""Intervals of risks that take sampling, from few samples a draw; and risks with no interval."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import factorjax as fj
from factorjax.risk.events import Event
from tests.fits import fit, gev_fit, plain_fit

pytestmark = pytest.mark.filterwarnings("ignore::factorjax.FactorjaxWarning")


@pytest.mark.optimised
def test_few_samples_give_the_interval_that_whole_rounds_do(monkeypatch):
    short, used, real = fit(gev_fit().data.values[:60], margins="gev"), [], Event._from_few_samples
    monkeypatch.setattr(Event, "_from_few_samples", lambda *a: used.append(real(*a)) or used[0])
    found = fj.exceedance_probability(short, 32, 3)
    assert used[0] is not None
    monkeypatch.setattr(Event, "_from_few_samples", lambda *_: None)
    expected = fj.exceedance_probability(short, 32, 3)
    assert found.value == expected.value
    assert_allclose(found, expected, rtol=0.1)


def test_no_level_gives_the_value_alone(monkeypatch):
    levels = {"V1": 30, "V2": 50}
    expected = fj.return_period(plain_fit(), levels, rows_per_year=4)
    monkeypatch.delattr(Event, "interval")
    found = fj.return_period(plain_fit(), levels, rows_per_year=4, level=None)
    assert found.value == expected.value and np.isnan(found[1:]).all()
    assert str(found) == str(expected).partition(" (")[0]
    assert found.reciprocal().value == 1 / found.value
