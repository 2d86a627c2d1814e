import json
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import factorjax as fj
from factorjax.cli import main
from factorjax.problem.half_samples import sharing_halves
from factorjax.uncertainty import choice, shortlist
from tests.fits import SITES, maxima, true_law

pytestmark = pytest.mark.filterwarnings("ignore::factorjax.FactorjaxWarning")
FADING = fj.Inverted(true_law("brown-resnick"))


@pytest.fixture
def two_models(monkeypatch):
    """Each further model would compile for some seconds."""
    models = [fj.Model("brown-resnick"), fj.Model("brown-resnick", inverted=True)]
    monkeypatch.setattr(shortlist, "models_for", lambda *_: models)


def test_the_command_says_which_to_keep(two_models, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    z = np.asarray(FADING.sample_maxima(jax.random.key(0), 1000))
    fj.Table(zip("abcdef", z.T, strict=True)).to_csv("data.csv")
    fj.Table(site=list("abcdef"), x=SITES[:, 0], y=SITES[:, 1]).to_csv("sites.csv")
    command = ["compare", "data.csv", "--sites", "sites.csv", "--margins", "frechet", "--json"]
    assert main(command) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["kept"] == found["model"][0] == "inverted brown-resnick"
    assert (
        "beyond noise. It clearly beats the shortlist's models in which dependence persists"
        in (found["sentence"])
    )
    assert main([*command, "--model", "brown-resnick", "inverted-brown-resnick"]) == 0
    assert_allclose(json.loads(capsys.readouterr().out)["CLIC"], found["CLIC"])


def test_a_short_record_does_not_tell_the_kinds_apart(two_models):
    found = fj.shortlist(maxima("brown-resnick")[:12], SITES, margins="frechet")
    assert "within noise. These data do not tell whether dependence fades" in found.sentence


@pytest.mark.slow
def test_fits_with_joint_margins_are_told_apart(two_models):
    y = np.log(maxima("brown-resnick")[:50])
    found = fj.shortlist(y, SITES, margins=fj.GEV("1", "1", "1", joint=True))
    assert found.kept.model.label == "brown-resnick" and "inverted" in found.sentence


def test_a_model_that_the_likelihood_refuses_is_left_out(two_models):
    options = {"quantile": 0.9, "likelihood": "pairwise-censored", "stderr": False}
    found = fj.shortlist(maxima("brown-resnick"), SITES, **options)
    assert list(found.fits) == ["brown-resnick"]


def test_shared_half_samples_give_the_same_errors():
    def errors():
        fit = fj.fit_exceedances(maxima("brown-resnick"), "brown-resnick", SITES, quantile=0.8)
        return fit.stderr

    alone = errors()
    with sharing_halves():
        assert errors() == errors() == alone


@pytest.mark.slow
@pytest.mark.parametrize("folds", [None, 3])
@pytest.mark.parametrize("sites", [SITES, None], ids=["spatial", "free"])
@pytest.mark.parametrize("law", [FADING, FADING.law], ids=["fading", "persisting"])
def test_the_whole_shortlist_finds_the_kind_of_dependence(law, sites, folds):
    z = law.sample_maxima(jax.random.key(0), 1000)
    found = fj.shortlist(z, sites, margins="ranks", folds=folds)
    assert found.kept.law.max_stable == law.max_stable
    assert "clearly beats" in found.sentence


def choice_among(monkeypatch, gains, singular=(), misfit=()):
    """Of fits with these parameter counts and scores, each lead having an error of 1."""
    fits = {
        name: SimpleNamespace(
            n_parameters=count,
            name=name,
            notes=["The information matrix is singular: flat."] * (name in singular),
        )
        for name, (count, _) in gains.items()
    }
    monkeypatch.setattr(choice, "_persists", lambda fit: fit.name != "fading")
    monkeypatch.setattr(choice, "doubted_by_eta", lambda fit: False)
    monkeypatch.setattr(choice, "misfit_note", lambda fit: "It misfits." * (fit.name in misfit))
    found = choice.Choice(fits, lambda a, b: choice.Lead(gains[a][1] - gains[b][1], 1))
    return found.kept, [found.verdict(name) for name in fits]


@pytest.mark.parametrize(
    ("lead", "options", "kept", "verdicts"),
    [
        (1.5, {}, "simple", ["as good", "as good", "kept"]),
        (2.5, {}, "rich", ["kept", "worse", "worse"]),
        (2.5, {"singular": ["rich"]}, "simple", ["singular", "as good", "kept"]),
        (5, {"singular": ["rich"]}, "rich", ["kept", "worse", "worse"]),
        (1.5, {"misfit": ["simple"]}, "fading", ["as good", "kept", "misfits"]),
    ],
)
def test_the_simplest_sound_model_within_noise_is_kept(monkeypatch, lead, options, kept, verdicts):
    gains = {"rich": (5, lead), "fading": (2, 0.01), "simple": (2, 0)}
    assert choice_among(monkeypatch, gains, **options) == (kept, verdicts)


def test_the_best_of_a_bad_lot_says_so_everywhere(two_models, tmp_path):
    """The third and the last site share a river, which their distance does not show."""
    z = maxima("brown-resnick")
    z[:, 5] = np.maximum(0.9 * z[:, 2], 0.1 * z[:, 5])
    found = fj.shortlist(
        z + np.random.default_rng(0).uniform(0, 0.3, z.shape), SITES, margins="ranks"
    )
    assert "misfits these data: for 'V" in (note := found.kept.notes[-1]) and "'V6'" in note
    assert note in found.sentence and found.table["verdict"][0] == "kept, but misfits"
    found.fits[found.table["model"][0]].save(tmp_path / "kept.fjx")
    assert note in fj.load(tmp_path / "kept.fjx").notes


@pytest.mark.slow
def test_the_danube_misfits_along_its_rivers(real_data):
    files = real_data / "danube.csv", real_data / "danube_sites.csv"
    assert (
        "misfits these data: for 'X" in fj.shortlist(*files, quantile=0.9, margins="gpd").sentence
    )


@pytest.mark.filterwarnings("ignore::factorjax.FactorjaxWarning")
def test_models_that_fit_as_well_and_disagree_widen_a_risk(monkeypatch):
    models = [fj.Model("logistic"), fj.Model("logistic", inverted=True)]
    monkeypatch.setattr("factorjax.uncertainty.shortlist.models_for", lambda *_: models)
    z = fj.GaussianCopula(0.7).sample_maxima(jax.random.key(0), 60)
    found = fj.shortlist(z, margins="frechet")
    assert found.table["verdict"][1] == "as good"
    with pytest.warns(fj.FactorjaxWarning, match="disagree by more than"):
        risk = fj.exceedance_probability(found, 1e8)
    each = [fj.exceedance_probability(fit, 1e8) for fit in found.fits.values()]
    assert risk.value == fj.exceedance_probability(found.kept, 1e8).value
    assert risk[1:] == (min(own.lower for own in each), max(own.upper for own in each))
    assert risk.by_model == dict(zip(found.fits, each, strict=True))
    assert "disagree" in risk.notes[-1]
    assert not fj.exceedance_probability(found, {"V1": 10}).notes
    table = fj.regional_risk(found, 1e4)
    assert table["lower"][1] == min(
        fj.regional_risk(f, 1e4)["lower"][1] for f in found.fits.values()
    )


@pytest.mark.filterwarnings("ignore::factorjax.FactorjaxWarning")
def test_a_whole_pareto_series_may_be_found_to_fade(monkeypatch):
    models = [fj.Model("logistic"), fj.Model("logistic", inverted=True)]
    monkeypatch.setattr("factorjax.uncertainty.shortlist.models_for", lambda *_: models)
    z = np.asarray(fj.Inverted(fj.Logistic(0.6)).sample_maxima(jax.random.key(0), 10_000))
    series, options = -1 / np.expm1(-1 / z), {"quantile": 0.95, "margins": "pareto"}
    assert fj.shortlist(series, **options).kept.model.inverted
    with pytest.warns(fj.FactorjaxWarning, match="whether dependence fades"):
        fj.return_period(fj.shortlist(series, likelihood="pairwise-censored", **options), 1e4)
