"""A fit, a risk and a posterior in a fresh process, with JAX's and XLA's own settings.

The other tests turn float64 on for the whole process, and most turn XLA's optimisation down.
"""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import factorjax as fj
from factorjax.models.registry import MODELS
from tests.fits import SITES, maxima
from tests.test_layout import is_the_librarys

SCRIPT = """
import json, sys, warnings
import jax, numpy as np, factorjax as fj

warnings.simplefilter("ignore")
inputs, model = np.load(sys.argv[1]), fj.Model(**json.loads(sys.argv[2]))
fit = fj.fit_maxima(inputs["z"], model, inputs["sites"], margins="frechet")
fit.save(sys.argv[3])
risks = [fj.exceedance_probability(fit, {0: 20, 1: 20})]
if fit.law.regular:
    # Six sites barely place a source, so such chains mix slowly: 100 draws are worth about 30.
    sizes = (2000, 300, 2) if "source" in fit.params else (100, 100, 1)
    risks.append(fj.exceedance_probability(fj.sample_posterior(fit, *sizes), {0: 20, 1: 20}))
assert not jax.config.jax_enable_x64
print(json.dumps(risks))
"""
#: `make test` runs one Gaussian family, and one that is derived from a standard model.
QUICK = [{"name": "brown-resnick"}, {"name": "logistic", "inverted": True}]
# Other tests register models of their own, which a fresh process does not know.
OTHERS = [{"name": name} for name, forms in MODELS.items() if any(map(is_the_librarys, forms))]
OTHERS += [{"name": "brown-resnick", "factors": 2}]
CASES = QUICK + [pytest.param(one, marks=pytest.mark.slow) for one in OTHERS if one not in QUICK]


@pytest.mark.filterwarnings("ignore::factorjax.FactorjaxWarning")
@pytest.mark.parametrize("model", CASES, ids=lambda model: fj.Model(**model).label)
def test_a_users_process_gets_the_same_answers(model, tmp_path):
    d = 2 if model["name"] == "asymmetric-logistic" else 6
    z = maxima("nested")[:100, :d]
    np.savez(tmp_path / "inputs.npz", z=z, sites=SITES[:d])
    own = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
    arguments = tmp_path / "inputs.npz", json.dumps(model), tmp_path / "fit.fjx"
    run = subprocess.run(
        [sys.executable, "-c", SCRIPT, *arguments], env=own, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    fit, ((value, lower, upper), *posterior) = fj.load(tmp_path / "fit.fjx"), json.loads(run.stdout)
    assert fit.status != "failed"
    if fit.law.regular:
        assert_allclose(fj.pairwise_loglik(fit.law, z), fit.loglik, rtol=1e-9)
        assert lower < posterior[0][0] < upper
    both_under = fit.law.marginal([0, 1]).cdf([20.0, 20.0])
    assert_allclose(value, 1 - 2 * np.exp(-1 / 20) + both_under, rtol=1e-7)
