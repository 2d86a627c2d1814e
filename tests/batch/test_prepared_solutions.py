"""A batch's intervals, found together, against those of each fit alone."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import factorjax as fj
from factorjax.batch import outline, prepared_solutions
from tests.fits import SITES, maxima

pytestmark = pytest.mark.filterwarnings("ignore::factorjax.FactorjaxWarning")
slow = pytest.mark.slow


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"margins": "ranks", "blocks": 3}, marks=slow),
        pytest.param({"margins": "frechet"}, marks=slow),
        pytest.param({"quantile": 0.7}, marks=slow),
        pytest.param({"quantile": 0.7, "blocks": 2}, marks=slow),
    ],
    ids=str,
)
def test_each_data_set_gets_the_intervals_that_it_would_alone(options, monkeypatch):
    """With gaps, a shorter record, rounded values, a wild row, and sites of each one's own."""
    z = maxima("brown-resnick", 3000)[:420].reshape(7, 60, 6)
    data = list(z if options.get("margins") == "frechet" else 30 * z**0.1)
    data[1][::9, 2], data[2] = np.nan, data[2][:45]
    data[3] = np.ceil(data[3] / 3) * 3
    data[4][0, :2] = data[4].max(), data[4].min()
    sites = [SITES * (1 + k / 10) for k in range(7)]
    monkeypatch.setattr(outline, "_LEAST_FOR_DEVICE", 1)
    batch = fj.fit_batch(data, "brown-resnick", sites, **options)
    built, build = [], prepared_solutions.build
    monkeypatch.setattr(prepared_solutions, "build", lambda *job: built.append(1) or build(*job))
    alone, each = [], fj.BatchFit.__getitem__
    monkeypatch.setattr(fj.BatchFit, "__getitem__", lambda *a: alone.append(1) or each(*a))
    found = batch.table()
    assert len(built) + len(alone) < 7
    for name in ("estimate", "lower", "upper"):
        expected = np.ravel([batch[k].table()[name] for k in range(7)])
        assert_allclose(found[name], expected, rtol=1e-5)
