"""Fits in float32 where the likelihood is nearly flat, against those in float64."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import factorjax as fj
from factorjax.cli.device_check.agreement import compared
from factorjax.cli.device_check.trials import Trials
from factorjax.fitting import last_steps
from factorjax.fitting.verdict import ON_A_KINK
from tests.fits import fit, maxima

pytestmark = pytest.mark.filterwarnings("ignore::factorjax.FactorjaxWarning")


@pytest.mark.slow
@pytest.mark.plumbing
@pytest.mark.parametrize("accelerated", [False, True])
def test_a_ridge_to_infinity_does_not_pass_for_a_maximum(accelerated, as_accelerator, tmp_path):
    """With 50 rows at 8 sites, the intercept of the gates often runs to infinity."""
    if accelerated:
        as_accelerator()
    trials = [Trials("nested", precision, 32, tmp_path) for precision in ("float64", "float32")]
    trials[0].write_data()
    double, single = (own._batch for own in trials)
    smooth = np.array([ON_A_KINK not in notes for notes in double.notes])
    assert {*double.status[smooth]} == {"converged", "boundary"}
    assert (single.status == double.status)[smooth].all()
    assert_allclose(single.loglik, double.loglik, rtol=0, atol=1e-3)
    for work in (Trials.fit, Trials.batch):
        worst = compared(work(trials[1]), work(trials[0]), "float32")[0]
        assert worst["difference"] < worst["limit"], worst
    own = trials[1]
    k = np.flatnonzero(smooth & (double.status == "boundary"))[0]
    alone = fj.fit_maxima(own._data[k], "nested", own._sites, **own._options)
    assert alone.status == "boundary"
    assert_allclose(alone.loglik, double.loglik[k], rtol=0, atol=1e-3)


def test_a_clear_maximum_takes_no_step_in_float64(monkeypatch):
    monkeypatch.setattr(last_steps, "Search", None)
    assert fit(maxima("brown-resnick"), precision="float32").status == "converged"
