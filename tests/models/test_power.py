import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import factorjax as fj
from factorjax.fitting.solution import law_at
from factorjax.models.model import spatial_family
from factorjax.models.registry import MODELS
from tests.fits import SITES, TRUTH, assert_recovers, fit, plain_fit


def law(model, params):
    return law_at(spatial_family(model, MODELS[model.name], fj.read_sites(SITES)), params)


@pytest.mark.parametrize("name", ["husler-reiss", "nested", "equicorrelated", "independent"])
def test_it_is_the_limit_as_alpha_and_range_grow(name):
    params = {k: v for k, v in TRUTH[name].items() if k != "alpha"}
    limit = law(fj.Model(name, correlation="power"), params)
    near = law(fj.Model(name), params | {"alpha": 1e4, "range": 5.0 * 1e8 ** (1 / 1.2)})
    distances = np.linalg.norm(SITES[:, None] - SITES, axis=-1)
    assert_allclose(limit.lam, np.sqrt(2 * (distances / 5) ** 1.2))
    assert_allclose(limit.chi(), near.chi(), rtol=1e-6)


def test_husler_reiss_becomes_brown_resnick():
    same = fit(plain_fit().data, fj.Model("husler-reiss", correlation="power"))
    assert_allclose(same.table()["stderr"], plain_fit().table()["stderr"], rtol=1e-5)
    assert "power correlation" in same.summary()


def test_a_nested_model_is_recovered_and_saved(tmp_path):
    model, truth = fj.Model("nested", correlation="power"), TRUTH["nested"] | {"range": 20.0}
    del truth["alpha"]
    fitted = fit(law(model, truth).sample_maxima(jax.random.key(0), 1500), model)
    assert_recovers(fitted, truth)
    fitted.save(tmp_path / "fit.fjx")
    assert_allclose(fj.load(tmp_path / "fit.fjx").law.lam, fitted.law.lam)


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("skew", "it is 'brown-resnick'"),
        ("conditioned", "it is 'brown-resnick'"),
        ("general", "it is 'equicorrelated'"),
        ("marshall-olkin", "no Brown–Resnick form"),
        ("logistic", "no correlation function"),
    ],
)
def test_models_with_no_limit_of_their_own_refuse_it(name, advice):
    with pytest.raises(fj.InputError, match=advice):
        fj.Model(name, correlation="power")


@pytest.mark.parametrize(
    ("name", "limit"), [("skew", "husler-reiss"), ("general", "equicorrelated")]
)
def test_those_models_do_tend_to_the_one_that_is_named(name, limit):
    field, link = {"range": 5.0, "smooth": 1.2}, 1e-4 * 0.4
    params = TRUTH[name] | {"alpha": 1e4, "range": 5.0 * 1e8 ** (1 / 1.2), "link": link}
    near = law(fj.Model(name), params | {"c0": 1e4})
    shifted = TRUTH["general"] | field | {"beta": TRUTH["general"]["beta"] - [0.4, 0, 0]}
    del shifted["alpha"]
    assert_allclose(near.chi(), law(fj.Model(limit, correlation="power"), shifted).chi(), atol=1e-3)
