import numpy as np
import pytest

from tests.fits import fit, maxima


@pytest.mark.filterwarnings("ignore::factorjax.FactorjaxWarning")
def test_a_free_models_summary_is_a_matrix_or_a_digest():
    z = maxima("brown-resnick", 60, sites=np.random.default_rng(0).uniform(0, 10, (20, 2)))
    few, many = (fit(z[:, :d], "husler-reiss", None) for d in (6, 20))
    last_row = "".join(f" {lam:.3g}" for lam in few.params["lam"][5, :5])
    assert f"V6{last_row}" in " ".join(few.summary("wald").split())
    lines = many.summary("wald").splitlines()
    (largest,) = (line for line in lines if "largest of 190" in line)
    assert f"{many.params['lam'].max():.5g}" in largest and len(lines) < 50
    assert len(many.table(method="wald")["parameter"]) == 190
