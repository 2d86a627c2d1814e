"""Models on a graph. The Danube's values are from graphicalExtremes 0.3.4."""

import functools
import itertools
import json
import zipfile

import jax
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import factorjax as fj
from factorjax.cli import main
from factorjax.models.graphs import learning
from factorjax.models.graphs.transform import GraphCorrelation, GraphVariogram

pytestmark = pytest.mark.filterwarnings("ignore::factorjax.FactorjaxWarning")

NAMES = [*"abcde"]
#: A cycle of four with no chord, one of whose weights is negative, and a tail.
WEIGHTS = {(0, 1): 6.0, (1, 2): 5.0, (2, 3): 7.0, (0, 3): -1.0, (3, 4): 3.0}
EDGES = sorted((NAMES[i], NAMES[j]) for i, j in WEIGHTS)
TREE = (
    "1-2 1-13 2-3 2-14 3-4 4-5 4-26 5-6 5-8 6-7 6-20 8-9 9-10 11-12 11-20 13-30 14-15 15-16 16-19 "
    "17-18 18-19 20-21 21-22 23-24 24-26 25-26 25-27 28-29 29-31 30-31"
)


def law_of(weights, dim):
    matrix = np.zeros((dim, dim))
    for (i, j), weight in weights.items():
        matrix[i, j] = matrix[j, i] = weight
    return fj.HuslerReiss.from_precision(np.diag(matrix.sum(1)) - matrix)


def precision_by_pinv(variogram):
    centre = np.eye(len(variogram)) - 1 / len(variogram)
    return np.linalg.pinv(-centre @ np.asarray(variogram) @ centre / 2, 1e-11, True)


@functools.cache
def series(seed=0):
    z = law_of(WEIGHTS, 5).sample_maxima(jax.random.key(seed), 3000)
    return pd.DataFrame(np.asarray(z), columns=NAMES)


def on(graph, **options):
    return fj.Model("husler-reiss", graph=graph, **options)


@functools.cache
def fitted(graph=tuple(EDGES)):
    return fj.fit_exceedances(series(), on(graph), quantile=0.9)


def test_the_danube_matches_graphical_extremes(real_data):
    data = pd.read_csv(real_data / "danube.csv").drop(columns="year")
    gamma = fj.graphs.empirical_variogram(data, 0.9, ties="first")
    tree = fj.graphs.minimum_spanning_tree(gamma)
    assert " ".join(f"{i + 1}-{j + 1}" for i, j in tree) == TREE
    named = pd.DataFrame(gamma, columns=data.columns)
    y = 0.1 / (1 - data.rank(method="first").to_numpy() / (len(data) + 1))
    a = -np.log(y[y.max(1) > 1])
    for edges, entries, total in [
        (real_data / "danube_flow.csv", [0.5388643652, 1.7676346992, 1.5890525193], -526.120135283),
        (tree, [0.5388643652, 0.9758052261, 1.6565757748], -538.826127607),
        (~np.eye(31, dtype=bool), [0.6860163583, 0.7870455775, 2.0694854013], 10.1310536122),
    ]:
        whole = fj.graphs.complete_variogram(named, edges)
        assert_allclose(whole[[0, 11, 4], [30, 21, 27]], entries, atol=1e-8)
        law = fj.HuslerReiss.from_variogram(whole)
        found = jax.vmap(functools.partial(law.log_intensity, subset=np.ones(31, bool)))(a)
        assert_allclose(found.sum() + a.sum(), total, atol=1e-6)


def test_the_empirical_variogram_with_gaps_is_its_definition():
    x = series().to_numpy()[:400].copy()
    x[np.random.default_rng(0).random(x.shape) < 0.2] = np.nan
    ranks = pd.DataFrame(x).rank().to_numpy()
    z = np.log(0.2 / (1 - ranks / (np.nanmax(ranks, 0) + 1)))
    each = [np.nanvar(z[rows, :, None] - z[rows, None], 0, ddof=1) for rows in (z > 1e-9).T]
    assert_allclose(fj.graphs.empirical_variogram(x, 0.8), np.mean(each, 0), atol=1e-12)


@pytest.mark.parametrize("seed", range(20))
def test_completion_converges_on_graphs_that_are_not_chordal(seed):
    graph = nx.connected_watts_strogatz_graph(30, 4, 0.5, seed=seed)
    assert not nx.is_chordal(graph)
    rows = np.random.default_rng(seed).standard_normal((60, 30)).cumsum(1)
    gamma = (rows[:, None] - rows[..., None]).var(0) * 10.0 ** (seed % 7 - 3)
    found, linked = (
        fj.graphs.complete_variogram(gamma, graph),
        nx.to_numpy_array(graph, range(30)) > 0,
    )
    assert_allclose(found[linked], gamma[linked], 1e-7)
    precision = precision_by_pinv(found)
    assert np.abs(precision[~linked & ~np.eye(30, dtype=bool)]).max() < 1e-9 * precision.max()


def test_the_conversions_undo_each_other():
    law = law_of(WEIGHTS, 5)
    assert_allclose(law.precision(), precision_by_pinv(law.variogram()), atol=1e-10)
    assert_allclose([-law.precision()[edge] for edge in WEIGHTS], [*WEIGHTS.values()])
    assert_allclose(fj.HuslerReiss.from_variogram(law.variogram()).lam, law.lam)


@pytest.mark.parametrize(
    ("form", "law"), [(GraphVariogram, fj.HuslerReiss), (GraphCorrelation, fj.GaussianCopula)]
)
def test_every_point_of_the_coordinates_is_valid_and_has_exact_derivatives(form, law):
    rng, edges = np.random.default_rng(0), np.array([*WEIGHTS])
    transform = form(5, edges, rng.uniform(0.1, 1, 5))
    value = jax.jit(lambda x: transform.constrain(x, {})[form.name])
    for x in 2 * rng.standard_normal((10, 5)):
        law(np.asarray(value(x)))
        assert_allclose(transform.unconstrain({form.name: value(x)}), x, atol=1e-7)
    x, steps, slopes = rng.standard_normal(5), 1e-5 * np.eye(5), jax.jit(jax.jacrev(value))
    for function, derivative in (value, slopes), (slopes, jax.jit(jax.jacfwd(slopes))):
        differences = np.stack([function(x + h) - function(x - h) for h in steps], -1) / 2e-5
        assert_allclose(derivative(x), differences, atol=1e-7)
    expected = np.linalg.slogdet(np.asarray(slopes(x))[tuple(edges.T)])[1]
    assert_allclose(transform.log_jacobian(x, value(x)), expected)


def normal_series(seed, weights=WEIGHTS, rows=3000):
    """A normal sample whose precision matrix has the graph's zeros, and its correlations."""
    matrix = np.zeros((5, 5))
    matrix[tuple(np.transpose([*weights]))] = [*weights.values()]
    covariance = np.linalg.inv(np.diag(2 + np.abs(matrix + matrix.T).sum(1)) - matrix - matrix.T)
    corr = covariance / np.outer(*[np.diag(covariance) ** 0.5] * 2)
    x = np.random.default_rng(seed).multivariate_normal(np.zeros(5), corr, rows)
    return pd.DataFrame(np.exp(x), columns=NAMES), corr


def test_a_gaussian_graph_is_learned_and_recovered_and_saved(tmp_path):
    data, corr = normal_series(0, WEIGHTS | {(0, 3): -3.0})
    data.iloc[::17, 1] = np.nan
    fit = fj.fit_exceedances(data, fj.Model("gaussian", graph="learn"), quantile=0.8)
    assert (fit.status, fit.edges, fit.n_parameters) == ("converged", EDGES, 5)
    assert (np.abs(fit.params["corr"] - corr) <= 3.5 * fit.stderr["corr"] + 1e-12).all()
    precision = np.linalg.inv(fit.params["corr"])
    assert {(i, j) for i, j in np.argwhere(np.triu(np.abs(precision) > 1e-8, 1))} == {*WEIGHTS}
    assert "a / c" not in fit.summary("wald")
    assert fj.graphs.edge_stability(fit, 10)["stability"][:5] == [1] * 5
    fit.save(path := tmp_path / "fit.fjx")
    assert_allclose(fj.load(path).objective.loglik(fit.params), fit.loglik)


def test_a_gaussian_tree_keeps_an_edge_of_negative_correlation():
    data, corr = normal_series(0, {(0, 1): 6.0, (1, 2): -6.0, (2, 3): 7.0, (3, 4): 3.0}, 300)
    fit = fj.fit_maxima(data, fj.Model("gaussian", graph="tree"), margins="ranks", stderr=False)
    assert fit.edges == [*zip("abcd", "bcde", strict=True)]
    assert_allclose(fit.params["corr"], corr, atol=0.12)


def test_only_weights_that_cancel_are_penalised():
    assert fitted().objective.penalty(fitted().params) == 0
    # The middle of three points lies almost on the line between the others.
    near = np.array([[0, 1.001, 4], [1.001, 0, 1.001], [4, 1.001, 0]])
    transform = GraphVariogram(3, np.array([[0, 1], [0, 2], [1, 2]]), np.ones(3))
    sizes = np.abs(precision_by_pinv(near) * near)[tuple(transform.edges.T)]
    assert_allclose(transform.penalty({"lam": near**0.5}), (((sizes - 2) / 10) ** 3).sum())


@pytest.mark.slow
def test_a_dense_graph_on_the_danube_converges(real_data):
    """Its likelihood keeps rising towards a singular matrix."""
    data = pd.read_csv(real_data / "danube.csv").drop(columns="year")
    dense = fj.graphs.learn_graph(data, 0.9).graphs[-1]
    fit = fj.fit_exceedances(data, on(dense, inverted=True), quantile=0.9, stderr=False)
    assert fit.objective.penalty(fit.params) > 0
    assert fit.status == "converged"


def test_a_graph_is_recovered_and_its_precision_is_zero_off_the_edges():
    fit, truth = fitted(), np.asarray(law_of(WEIGHTS, 5).lam)
    assert (fit.status, fit.edges, fit.n_parameters) == ("converged", EDGES, 5)
    assert (np.abs(fit.params["lam"] - truth) <= 3.5 * fit.stderr["lam"]).all()
    precision = precision_by_pinv(fit.params["lam"] ** 2)
    assert {(i, j) for i, j in np.argwhere(np.triu(np.abs(precision) > 1e-8, 1))} == {*WEIGHTS}
    assert precision[0, 3] > 0
    assert "5 edges" in fit.summary("wald")
    assert "a / c" not in fit.summary("wald")


def test_a_complete_graph_is_the_free_model():
    data = series()[NAMES[:3]]
    one, other = (
        fj.fit_exceedances(data, model, quantile=0.9)
        for model in (on(nx.complete_graph(3)), "husler-reiss")
    )
    assert_allclose(one.loglik, other.loglik, atol=1e-4)
    assert_allclose(one.stderr["lam"], other.stderr["lam"], 2e-3)


def test_a_learned_graph_has_every_true_edge_and_seldom_another():
    found = [fj.graphs.learn_graph(series(seed), 0.9).edges for seed in range(20)]
    assert all({*EDGES} <= {*edges} for edges in found)
    assert found.count(EDGES) >= 15


def test_true_edges_are_the_most_stable():
    table = pd.DataFrame(fj.graphs.edge_stability(fitted("learn"), 20))
    true = np.array([edge in EDGES for edge in zip(table["first"], table["second"], strict=True)])
    assert table["stability"][true].min() == 1 > table["stability"][~true].max()


def test_a_saved_fit_keeps_its_graph_if_the_method_changes(tmp_path, monkeypatch):
    fit = fitted("learn")
    assert fit.edges == fj.graphs.learn_graph(series(), 0.9).edges
    fit.save(path := tmp_path / "fit.fjx")
    monkeypatch.setattr(learning, "PENALTIES", np.array([9.0]))
    assert len(fj.graphs.learn_graph(series(), 0.9).edges) == 4
    assert fj.load(path).edges == fit.edges
    assert_allclose(fj.load(path).confint()["lam"], fit.confint()["lam"], 1e-5)


def test_a_lattice_is_learned_from_maxima_and_from_a_series_with_gaps():
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(4, 4))
    z = np.array(law_of(dict.fromkeys(graph.edges, 3.0), 16).sample_maxima(jax.random.key(1), 4000))
    truth = {(f"V{i + 1}", f"V{j + 1}") for i, j in graph.edges}
    of_maxima = fj.fit_maxima(z[:1000], on("learn"), margins="ranks", stderr=False).edges
    z[np.random.default_rng(0).random(z.shape) < 0.02] = np.nan
    for found in of_maxima, fj.graphs.learn_graph(z, 0.9).edges:
        assert len(truth ^ {*found}) <= 4


def test_held_out_rows_are_scored_on_the_graph_that_the_others_chose():
    data, folds = series()[:600].copy(), np.arange(600) // 300
    data.iloc[300:] = data.iloc[300:, [2, 0, 4, 1, 3]].to_numpy()
    y = -1 / np.expm1(-1 / data)
    options = {"margins": "pareto", "threshold": 5, "likelihood": "pairwise-censored"}
    halves = [fj.fit_exceedances(y[folds == k], on("tree"), **options) for k in (0, 1)]
    assert halves[0].edges != halves[1].edges
    expected = sum(halves[k].objective.loglik(halves[1 - k].params) for k in (0, 1))
    table = fj.cross_validate(fj.fit_exceedances(y, on("tree"), **options), folds=folds)
    assert_allclose(table["held_out"], expected, 1e-5)


def test_each_member_of_a_batch_has_its_own_tree():
    members = [series(), series().set_axis([*"bcaed"], axis=1)[NAMES]]
    batch = fj.fit_batch(members, on("tree"), quantile=0.9, stderr=False)
    assert batch[0].edges != batch[1].edges
    for k, data in enumerate(members):
        alone = fj.fit_exceedances(data, on("tree"), quantile=0.9, stderr=False)
        assert_allclose(batch.params["lam"][k], alone.params["lam"], 1e-3)


@pytest.mark.slow
def test_a_posterior_stays_on_the_graph_and_has_the_sandwichs_spread():
    lam = fj.sample_posterior(fitted(), draws=400, chains=2).samples["lam"].reshape(-1, 5, 5)
    assert max(abs(precision_by_pinv(one**2)[0, 2]) for one in lam[::40]) < 1e-8
    assert_allclose(lam.std(0), fitted().stderr["lam"], 0.25)


def test_the_shortlist_tries_graphs_and_with_sites_keeps_a_model_that_maps(monkeypatch):
    from factorjax.uncertainty import shortlist

    monkeypatch.setattr(shortlist, "models_for", lambda *_: [fj.Model("logistic")])
    assert fj.shortlist(series(), quantile=0.9).kept.edges is not None
    monkeypatch.setattr(shortlist, "models_for", lambda *_: [fj.Model("brown-resnick")])
    found = fj.shortlist(series(), {"site": NAMES, "x": [0, 9, 1, 7, 0.3]}, quantile=0.9)
    assert found.kept.edges is None
    assert "better at the sites" in found.table["verdict"]
    assert "use fits['husler-reiss on a" in found.sentence
    assert "gaussian on a learned graph" not in found.fits


def test_the_shortlist_tries_a_gaussian_graph_where_dependence_fades(monkeypatch):
    from factorjax.uncertainty import shortlist

    monkeypatch.setattr(shortlist, "models_for", lambda *_: [fj.Model("logistic")])
    chain = fj.GaussianCopula(0.7 ** np.abs(np.subtract.outer(range(5), range(5))))
    kept = fj.shortlist(chain.sample_maxima(jax.random.key(0), 3000), quantile=0.9).kept
    assert kept.model.label == "gaussian on a learned graph"
    assert kept.edges == [*itertools.pairwise(kept.data.names)]


@pytest.mark.parametrize(
    "text",
    [
        "from,to\n{}",
        "{}",
        "gauge,flows into\n{}",
        "upstream;downstream\n{}",
        '"","V1","V2"\n{}',
        "length,source,target\n{}",
    ],
)
def test_a_file_of_edges_loses_none(text, tmp_path):
    lead, mark = "1," * (text.count(",") == 2), ";" if ";" in text else ","
    (path := tmp_path / "edges.csv").write_text(
        text.format("".join(f"{lead}{i}{mark}{j}\n" for i, j in EDGES))
    )
    assert on(path) == on(str(path)) == on(EDGES) == on(pd.DataFrame(EDGES))


def test_the_command_line_fits_a_graph(tmp_path, capsys):
    series().to_csv(data := tmp_path / "data.csv", index=False)
    flags = "--model husler-reiss --graph learn --quantile 0.9 --intervals wald --json"
    assert main(["fit", str(data), *flags.split()]) == 0
    assert json.loads(capsys.readouterr().out)["edges"] == [*map(list, fitted("learn").edges)]


def test_a_large_covariance_is_saved_small_and_whole(tmp_path, monkeypatch):
    from factorjax.saving import schema

    monkeypatch.setattr(schema, "_MOST_IN_FULL", 5)
    fitted().save(path := tmp_path / "fit.fjx")
    assert "root" in json.loads(zipfile.ZipFile(path).read("factorjax.json"))["fit"]["covariance"]
    assert_allclose(fj.load(path).covariance, fitted().covariance, atol=1e-14)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: fitted((("a", "b"), ("b", "c"), ("d", "e"))), "no path leads .* to 'd', 'e'"),
        (lambda: fitted((("a", "z"),)), "names 'z', but the variables"),
        (lambda: on([("a", "a")]), "joins 'a' to itself"),
        (lambda: on(["ab", "bc"]), "pairs of names"),
        (lambda: on(3), "pairs of names"),
        (lambda: on("forest"), "forest"),
        (lambda: on("tree", factors=2), "leave out factors"),
        (lambda: fj.Model("nested", graph="tree"), "Only 'husler-reiss'"),
        (lambda: fj.fit_maxima(series()[:9], on("learn"), margins="frechet"), "takes 10 indep"),
        (
            lambda: fj.graphs.complete_variogram(
                [[0, 1, 9], [1, 0, 1], [9, 1, 0]], nx.cycle_graph(3)
            ),
            "No valid variogram",
        ),
        (lambda: fj.HuslerReiss.from_precision(np.eye(3)), "rows that sum to 0"),
        (lambda: fj.HuslerReiss.from_precision(np.zeros((3, 3))), "must be connected"),
    ],
)
def test_bad_graphs_are_refused(call, words):
    with pytest.raises(fj.InputError, match=words):
        call()


def test_coordinates_far_from_their_unit_are_still_valid():
    edges = np.array([*np.transpose(np.triu_indices(6, 1))])
    transform = GraphVariogram(6, edges, np.ones(len(edges)))
    x = np.random.default_rng(0).choice([-2.0, 8.0], len(edges))
    lam = np.asarray(transform.constrain(jax.numpy.asarray(x), {})["lam"])
    assert_allclose(transform.unconstrain({"lam": lam}), x, atol=1e-4)
