"""There is one likelihood: a term that is added to it moves everything that is built on it."""

import pytest
from numpy.testing import assert_allclose
from numpyro.infer.util import log_density

import factorjax as fj
from factorjax.engine import programs
from factorjax.evaluation import staged
from factorjax.likelihoods.objective import Objective
from tests.fits import SITES, fit, maxima


@pytest.fixture
def add_term(monkeypatch):
    """Call it to pull `smooth` hard towards 0.5. No compiled code outlives the change."""
    plain = Objective.loglik

    def add():
        monkeypatch.setenv("FACTORJAX_NO_CACHE", "1")
        monkeypatch.setattr(Objective, "loglik", lambda self, p: plain(self, p) + term(p))
        programs.forget()

    yield add
    programs.forget()


def term(params):
    return -1e4 * (params["smooth"] - 0.5) ** 2


def test_a_term_moves_the_fit_the_batch_the_posterior_and_the_users_objective(
    add_term, monkeypatch
):
    z = maxima("brown-resnick")
    before = fit(z)
    add_term()
    after = fit(z)
    assert before.params["smooth"] > 1 and 0.5 < after.params["smooth"] < 0.53
    assert_allclose(after.objective.loglik(before.params), before.loglik + term(before.params))
    assert_allclose(after.objective.loglik(after.params), after.loglik)

    batch = fj.fit_batch([z], "brown-resnick", SITES, margins="frechet", stderr=False)
    assert_allclose([*batch[0].params.values()], [*after.params.values()], rtol=1e-4)

    posterior = fj.sample_posterior(after, 100, 200, 1, method="variational", adjustment="none")
    assert_allclose(posterior.samples["smooth"].mean(), after.params["smooth"], atol=0.01)

    def model():
        fj.bayes.factor("pairs", after.objective, before.params, power=0.5)

    assert_allclose(log_density(model, (), {}, {})[0], (before.loglik + term(before.params)) / 2)

    # The term counts once, however many chunks the pairs are cut into.
    monkeypatch.setattr(staged, "most_pairs", lambda *_: 4)
    assert_allclose(fit(z).loglik, after.loglik, rtol=1e-10)
