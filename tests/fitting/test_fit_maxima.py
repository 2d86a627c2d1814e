import json
import re

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import factorjax as fj
from tests.fits import SITES, TRUTH, D, N, assert_recovers, fit, gev_fit, maxima, plain_fit

Z = maxima("brown-resnick")


def numbers(fitted):
    return np.hstack([*fitted.params.values(), *fitted.stderr.values()])


def test_the_fit_is_the_maximum_of_the_pairwise_likelihood():
    fitted = plain_fit()
    assert_recovers(fitted, TRUTH["brown-resnick"])
    assert_allclose(fj.pairwise_loglik(fitted.law, Z), fitted.loglik)
    for factor in (0.999, 1.001):
        assert fj.pairwise_loglik(fj.HuslerReiss(factor * fitted.law.lam), Z) < fitted.loglik
    lower, upper = fitted.confint(1 - 1e-15, "wald")["smooth"]
    assert 0.05 < lower < fitted.params["smooth"] < upper < 2
    assert json.loads(json.dumps(fitted.to_dict()))["params"] == fitted.params


def test_units_origin_and_column_order_do_not_matter():
    order = np.random.default_rng(0).permutation(D)
    base = gev_fit()
    moved = fit(
        1e4 + 1e-2 * base.data.values[:, order], sites=5e6 + 1000 * SITES[order], margins="gev"
    )
    assert_allclose(numbers(moved), numbers(base) * [1000, 1, 1000, 1], rtol=1e-4)
    assert_allclose(moved.loglik, base.loglik, atol=1e-4)


def test_a_second_fit_of_the_same_shape_compiles_nothing(compilations):
    fit(Z)
    other = maxima("brown-resnick", seed=1)
    before = len(compilations)
    assert fit(other, sites=3 * SITES[:, ::-1] + 1).status == "converged"
    # From so far away the search needs L-BFGS, which the first fit did without.
    distant = fit(Z, start={"range": 300.0, "smooth": 0.1})
    assert len(compilations) == before
    assert_allclose(distant.loglik, plain_fit().loglik, rtol=0, atol=1e-6)
    assert_allclose(numbers(distant), numbers(plain_fit()), rtol=1e-4)


def test_results_are_float64_whatever_the_global_setting():
    with jax.enable_x64(False):
        single = fit(Z)
        assert single.law.lam.dtype == np.float64
        assert not jax.config.jax_enable_x64
    assert single.loglik == plain_fit().loglik


def test_rescaled_weights_change_nothing_and_duplicated_rows_divide_by_root_two():
    weights = np.linspace(0.5, 2, 15)
    one, other = fit(Z, weights=weights), fit(Z, weights=1e-6 * weights)
    assert_allclose(numbers(other), numbers(one), rtol=1e-6)
    assert_allclose(other.loglik, 1e-6 * one.loglik)
    half = Z.copy()
    half[N // 2 :] = np.nan
    once, doubled = fit(half), np.vstack([Z[: N // 2]] * 2)
    assert_allclose(numbers(fit(doubled)), numbers(once) / [1, 1, 2**0.5, 2**0.5], rtol=1e-4)
    assert_allclose(numbers(fit(doubled, blocks=np.arange(N) % (N // 2))), numbers(once), rtol=1e-4)


def test_a_cut_off_is_a_weight_of_zero():
    near = fj.read_sites(SITES).distances() <= 7
    cut = fit(Z, max_distance=7)
    assert_allclose(cut.loglik, fj.pairwise_loglik(cut.law, Z, weights=near))


def test_fixing_and_starting_by_name():
    held = fit(Z, fixed={"smooth": 1.0}, start={"range": 100})
    assert (held.params["smooth"], held.stderr["smooth"]) == (1, 0)
    assert "(fixed)" in held.summary()
    assert held.loglik < plain_fit().loglik
    everything = fit(Z, fixed=plain_fit().params)
    assert everything.status == "converged"
    assert_allclose(everything.loglik, plain_fit().loglik)


def test_a_failure_warns_and_has_no_standard_errors():
    with pytest.warns(fj.ConvergenceWarning, match="NOT converged"):
        stopped = fit(Z, start={"range": 0.01, "smooth": 0.1}, max_steps=1)
    assert stopped.status == "failed"
    assert np.isnan(list(stopped.stderr.values())).all()
    with pytest.raises(fj.InputError, match="has converged"):
        fj.return_level(stopped, 10)


def test_any_optax_optimiser():
    other = fit(Z, optimizer=optax.adam(0.02))
    assert other.status == "converged"
    assert_allclose(other.loglik, plain_fit().loglik, atol=1e-3)


@pytest.mark.filterwarnings("ignore:.* are twins")
def test_edges_are_named():
    # Three close pairs, which we place further apart: lam then grows faster than any power allows.
    centres, offsets = np.repeat(SITES[:3], 2, 0), np.tile([[0.0, 0], [1, 0]], (3, 1))
    law = fj.HuslerReiss(fj.read_sites(centres + 0.05 * offsets).distances() / 6)
    smooth, sites = np.asarray(law.sample_maxima(jax.random.key(0), N)), centres + offsets
    at_two = fit(smooth, sites=sites)
    assert (at_two.status, at_two.notes[0]) == ("boundary", "smooth has reached its limit of 2.")
    assert len(at_two.notes) == 2 and "are twins" in at_two.notes[1]
    assert np.isnan(at_two.stderr["smooth"]) and at_two.stderr["range"] > 0

    limit = fit(smooth, sites=sites, fixed={"smooth": 1.0})
    beyond = fit(smooth, "husler-reiss", sites, fixed={"smooth": 1.0})
    assert beyond.status == "boundary"
    reported = re.search(r"Brown–Resnick limit, with range (\S+)", beyond.notes[0])[1]
    assert_allclose(float(reported), limit.params["range"], rtol=1e-3)
    assert_allclose(beyond.loglik, limit.loglik, atol=1e-4)
    assert fj.compare(limit, beyond)["delta"][1] < 0.01


def test_a_singular_information_matrix_names_the_combination():
    pair = fit(Z[:, :2], sites=SITES[:2])
    assert pair.status == "boundary"
    assert "flat along a combination of range, smooth" in pair.notes[0]
    assert np.isnan(pair.confint(method="wald")["range"]).all()
    assert pair.confint()["smooth"] == (0.05, 2)
    chance = fj.exceedance_probability(pair, 20)
    assert 0 < chance.lower < chance.value < chance.upper


def test_single_precision_terms():
    single = fit(Z, precision="float32")
    assert single.status == "converged"
    assert_allclose(numbers(single), numbers(plain_fit()), rtol=2e-3)
    assert_allclose(single.loglik, plain_fit().loglik, rtol=1e-6)


def test_joint_margins_maximise_the_likelihood_on_the_datas_scale():
    y = gev_fit().data.values + SITES[:, 0]
    y[0, 0] = np.nan
    joint = fit(y, margins=fj.GEV("x", "1", "1", joint=True))
    assert_recovers(
        joint, TRUTH["brown-resnick"] | {"location": [20, 1], "scale": [3], "shape": [0.1]}
    )
    (intercept, slope), (scale,), (shape,) = joint.margins.params.values()
    z = (1 + shape * (y - intercept - slope * SITES[:, 0]) / scale) ** (1 / shape)
    jacobian = np.nansum(
        np.log(z ** (1 - shape) / scale) * (np.isfinite(y).sum(1, keepdims=True) - 1)
    )
    assert_allclose(joint.loglik, fj.pairwise_loglik(joint.law, z) + jacobian)


def spoiled(row, column, value):
    z = Z.copy()
    z[row, column] = value
    return z


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": spoiled(3, 2, -1)}, "'V3' has -1 in row 4"),
        ({"data": spoiled(3, 2, np.inf)}, "'V3'.*infinite"),
        ({"data": spoiled(slice(None), 2, 1)}, "constant in column 'V3'"),
        ({"data": spoiled(slice(None), 2, np.nan)}, "No values in column 'V3'"),
        ({"data": Z[:4]}, "Too few rows"),
        ({"sites": SITES[:5]}, "6 columns but there are 5 sites"),
        ({"sites": SITES[[0, 1, 2, 3, 4, 1]]}, "'V2'.*'V6'"),
        ({"model": "husler-reiss", "sites": None, "fixed": {"lam": np.eye(D)}}, "lam"),
        ({"model": "marshall-olkin", "likelihood": "pairwise"}, "no likelihood"),
        ({"margins": "pareto"}, "must be one of 'gev'"),
        ({"max_distance": 0.01}, "closest two sites"),
        ({"blocks": 100}, "3 blocks"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(fj.InputError, match=message):
        fit(**{"data": Z} | options)


def test_raw_data_passed_as_frechet_draw_a_warning():
    with pytest.warns(fj.FactorjaxWarning, match="do not look unit Fréchet"):
        fit(gev_fit().data.values)


def test_labelled_options_follow_their_names_and_survive_saving(tmp_path):
    pd = pytest.importorskip("pandas")
    names, weights = [11, 12, 13, 14, 15, 16], np.add.outer(np.arange(1.0, 7), np.arange(1.0, 7))
    data = pd.DataFrame(Z, columns=names)
    labelled = pd.DataFrame(weights, names, names).iloc[::-1, ::-1]
    blocks = pd.Series(np.arange(N) // 2, index=[f"row {k}" for k in range(N)])
    sites = {"site": names, "x": SITES[:, 0], "y": SITES[:, 1]}
    fitted = fit(data, sites=sites, weights=labelled, blocks=blocks)
    assert_allclose(numbers(fitted), numbers(fit(Z, weights=weights, blocks=2)), rtol=1e-6)
    fitted.save(tmp_path / "fit.fjx")
    assert fj.compare(fitted, fj.load(tmp_path / "fit.fjx"))["delta"] == [0, 0]
    assert fj.pickands_curve(fitted, (11, 13)) == fj.pickands_curve(fitted, (0, 2))


def test_a_skew_fit_whose_support_ends_at_a_row_has_no_standard_errors():
    z = fj.SkewHuslerReiss(1.5, [1.5 - 1e-9, 0.0]).sample_maxima(jax.random.key(0), 100)
    fitted = fit(z, "skew", None)
    assert fitted.status == "boundary"
    assert any("support" in note for note in fitted.notes)
    assert np.isnan([*fitted.stderr["tau"], fitted.stderr["lam"][0, 1]]).all()


def test_values_with_no_partner_inform_their_joint_margins():
    y = gev_fit().data.values[:, :2].copy()
    y[:100, 0] = y[250:, 1] = np.nan
    joint = fit(y, "husler-reiss", None, margins=fj.GEV(joint=True))
    location, scale, shape = joint.margins.params.values()
    z = (1 + shape * (y - location) / scale) ** (1 / shape)
    own = stats.genextreme.logpdf(y, -shape, location, scale)
    pairs = joint.law.logpdf(z[100:250]).sum() + np.log(z ** (1 - shape) / scale)[100:250].sum()
    assert_allclose(joint.loglik, pairs + own[:100, 1].sum() + own[250:, 0].sum())
