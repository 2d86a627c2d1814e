"""Results pickle with the standard library alone, and their copies share the originals' programs.

The crossing test pickles every kind of fit, and every verb's answer.
"""

import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import factorjax as fj
from factorjax.models import registry
from factorjax.models.correlation import CORRELATIONS
from factorjax.problem.build import build
from factorjax.problem.options import Options
from tests.extend.negative_logistic import FreeNegativeLogistic
from tests.fits import SITES, gev_fit, maxima, surface_fit

MODELS = [
    *(fj.Model(name) for name in registry.MODELS),
    *(fj.Model("husler-reiss", correlation=name, anisotropy=True) for name in CORRELATIONS),
    fj.Model("nested", factors=2, nugget=True),
    fj.Model("extremal-t", inverted=True),
]


def copied(thing):
    return pickle.loads(pickle.dumps(thing))


@pytest.mark.parametrize("model", MODELS, ids=lambda model: f"{model.label} {model.correlation}")
def test_each_models_problem_pickles_to_the_same_structure(model):
    options = Options(kind="maxima", model=model, margins="frechet")
    d = 2 if model.name == "asymmetric-logistic" else 4
    data = fj.read_data(maxima("brown-resnick")[:40, :d])
    plain = model == fj.Model(model.name) and options.forms.free
    for sites in [fj.read_sites(SITES[:d]), *[None] * bool(plain)]:
        problem = build(data, sites, options)
        assert jax.tree.structure(copied(problem).objective) == jax.tree.structure(
            problem.objective
        )


@pytest.mark.parametrize("fitted", [gev_fit, surface_fit])
def test_a_fit_that_has_been_used_pickles_and_its_copy_compiles_nothing(fitted, compilations):
    levels = dict(zip(fitted().data.names, [40, 41], strict=False))
    expected = fitted().summary(), fj.exceedance_probability(fitted(), levels)
    fit, before = copied(fitted()), len(compilations)
    assert (fit.summary(), fj.exceedance_probability(fit, levels)) == expected
    assert len(compilations) == before
    assert copied(expected[1]).unit == "per row"


def test_a_batch_takes_its_data_along(tmp_path):
    paths = [tmp_path / f"{k}.csv" for k in range(3)]
    for k, path in enumerate(paths[:2]):
        np.savetxt(path, maxima("brown-resnick", seed=k), delimiter=",")
    with pytest.warns(fj.ConvergenceWarning, match="1 of 3"):
        fits = fj.fit_batch(paths, "brown-resnick", SITES, margins="frechet")
    saved = pickle.dumps(fits)
    assert len(pickle.dumps(fits[:1])) < 0.7 * len(saved)
    expected = fits.table()
    for path in paths[:2]:
        path.unlink()
    found = pickle.loads(saved)
    assert repr(found.table()) == repr(expected)
    assert_array_equal(found[1].data.values, maxima("brown-resnick", seed=1))


def test_a_users_model_becomes_known_where_its_pickle_is_opened(monkeypatch):
    monkeypatch.setattr(registry.MODELS, "data", dict(registry.MODELS.data))
    monkeypatch.setattr(registry, "_registered", set())
    fj.register_model("travelling", free=FreeNegativeLogistic)
    saved = pickle.dumps(Options(kind="maxima", model="travelling"))
    del registry.MODELS["travelling"]
    registry._registered.clear()
    assert pickle.loads(saved).model == fj.Model("travelling")
    assert registry.is_users("travelling")
