"""Files that a release saved, from simulated data, against the answers that it gave for them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import factorjax as fj

RELEASE = Path(__file__).parents[1] / "fixtures/release-fa667b2"
EXPECTED = json.loads((RELEASE / "expected.json").read_text())


@pytest.mark.filterwarnings("ignore::factorjax.FactorjaxWarning")
@pytest.mark.parametrize("name", EXPECTED)
def test_a_saved_file_gives_the_releases_answers_and_saves_again(name, tmp_path):
    result, expected = fj.load(RELEASE / name), EXPECTED[name]
    result.save(tmp_path / name)
    for loaded in (result, fj.load(tmp_path / name)):
        fit = getattr(loaded, "fit", loaded)
        stored = {"params": fit.params, "stderr": fit.stderr}
        if fit is not loaded:
            stored["mean"] = {k: draws.mean((0, 1)) for k, draws in loaded.samples.items()}
        found = {f"{part} {k}": v for part, values in stored.items() for k, v in values.items()}
        found |= {"loglik": fit.loglik, "chi": fit.law.chi(), "data": np.nansum(fit.data.values)}
        for key in expected.keys() - {"probability"}:
            # The release's χ was recorded in float32.
            tolerance = 2e-6 if key == "chi" else 1e-9
            assert_allclose(np.ravel(found[key]), expected[key], rtol=tolerance, err_msg=key)
    if "probability" in expected:
        levels = dict(enumerate(np.nanquantile(fit.data.values[:, :2], 0.96, axis=0)))
        chance = fj.exceedance_probability(fit, levels)
        assert_allclose(chance.value, expected["probability"], rtol=0.01)
        assert chance.lower < chance.value < chance.upper


def test_its_checkpoint_resumes(tmp_path):
    path = Path(shutil.copy(RELEASE / "batch.jsonl", tmp_path))
    data = np.load(RELEASE / "batch.npy")
    batch = fj.fit_batch(data, "husler-reiss", margins="frechet", checkpoint=path)
    assert_allclose(batch.loglik, [-741.2876, -756.2210, -793.5261], rtol=0, atol=5e-5)
    assert path.read_bytes() == (RELEASE / "batch.jsonl").read_bytes()
