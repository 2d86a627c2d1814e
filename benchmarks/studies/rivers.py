"""Graphs and distances along a river: the Danube, learned graphs beside eglearn, and coverage."""

import argparse
import time
import warnings

import jax
import numpy as np

import factorjax as fj
from benchmarks import rivals
from benchmarks.machine import data_folder, describe
from factorjax.uncertainty.cross_validate import held_out_scores
from factorjax.uncertainty.row_scores import error_of_sum

QUANTILE, DIM = 0.9, 100
#: Each graph has so many variables, and its series so many rows.
SETTINGS = [("tree", 1000), ("hubs", 1000), ("hubs", 3000), ("lattice", 1000)]
EGLEARN_PENALTIES = 0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.45, 0.5, 0.55, 0.6
#: Their six fits to the Danube take many minutes.
DEAR = "general", "skew-t"
#: `general` creeps along a ridge for as long as it is allowed, at a third of a second a step.
SEARCHES = {"general": {"starts": 1, "max_steps": 200}}
RIVER_TRUTHS = {
    "brown-resnick": {"range": 40.0, "smooth": 0.7},
    "nested": {"range": 40.0, "smooth": 0.7, "beta": np.array([-1.0, 0.012, -0.008])},
}


def _danube_models(flow: str) -> dict[str, tuple[fj.Model, bool]]:
    """Return each model by name, with whether it takes the sites."""
    spatial = "brown-resnick", "husler-reiss", "extremal-t", "gaussian", "nested", "equicorrelated"
    spatial += "independent", "skew", "conditioned", "general", "smith", "schlather", "skew-t"
    models = [*map(fj.Model, spatial), fj.Model("brown-resnick", inverted=True)]
    models += [fj.Model("brown-resnick", factors=2), fj.Model("brown-resnick", network=flow)]
    for name, field in ("brown-resnick", {}), ("nested", {"correlation": "power"}):
        models.append(fj.Model(name, **field, network=flow, straight_line=True))
    models += [fj.Model(name, "power", network=flow) for name in ("nested", "equicorrelated")]
    free = [
        fj.Model(name, graph=graph, inverted=inverted)
        for graph in ("learn", flow, "tree")
        for name, inverted in (("gaussian", False), ("husler-reiss", True), ("husler-reiss", False))
    ]
    free += map(fj.Model, ("gaussian", "husler-reiss", "logistic", "asymmetric-logistic"))
    free += [fj.Model(name, inverted=True) for name in ("husler-reiss", "extremal-t")]
    free += map(fj.Model, ("extremal-t", "schlather", "skew", "nested", "equicorrelated"))
    free += map(fj.Model, ("independent", *DEAR))
    named = {model.label + ", no sites" * (not model.graph): (model, False) for model in free}
    return named | {model.label: (model, True) for model in models}


def _joined_by_flow(names: tuple[str, ...], flow: str) -> np.ndarray:
    """Return which gauges lie downstream of each."""
    reach = np.eye(len(names), dtype=int)
    for upstream, downstream in fj.Model("husler-reiss", graph=flow).graph:
        reach[names.index(upstream), names.index(downstream)] = 1
    reach = np.linalg.matrix_power(reach.astype(float), len(names)) > 0
    return reach & ~np.eye(len(names), dtype=bool)


def danube(only: list[str] | None) -> None:
    """Print each model's log-likelihood on held-out floods, less that of the first."""
    data, flow = fj.read_data(data_folder() / "danube.csv"), str(data_folder() / "danube_flow.csv")
    sites, first = fj.read_sites(data_folder() / "danube_sites.csv"), None
    for name, (model, spatial) in _danube_models(flow).items():
        if first is None or (name in only if only else model.name not in DEAR):
            began = time.perf_counter()
            options = {"quantile": QUANTILE, "stderr": False, **SEARCHES.get(model.name, {})}
            fit = fj.fit_exceedances(data, model, sites if spatial else None, **options)
            with warnings.catch_warnings(record=True, action="always") as caught:
                (scores,) = held_out_scores({name: fit}, 5, False)
            gaps = scores - (first := scores if first is None else first)
            failures = [str(own.message) for own in caught if "refits" in str(own.message)]
            print(
                f"{name}: {gaps.sum():.0f} ± {error_of_sum(gaps):.0f}; {fit.status}, "
                f"{fit.n_parameters} parameters, {time.perf_counter() - began:.0f} s",
                *failures,
                flush=True,
            )


def scales() -> None:
    """Print how each likelihood's Γ, and its χ at the threshold, stand to the data's."""
    data, flow = fj.read_data(data_folder() / "danube.csv"), str(data_folder() / "danube_flow.csv")
    over = (data.values > np.quantile(data.values, QUANTILE, 0)).astype(float)
    chi = 2 * over.T @ over / (over.sum(0)[:, None] + over.sum(0))
    along, pairs = _joined_by_flow(data.names, flow), ~np.eye(len(chi), dtype=bool)
    gamma = fj.graphs.empirical_variogram(data, QUANTILE)

    def report(name: str, law: fj.AbstractLaw, by_copula: bool = False) -> None:
        ratio = np.nan
        if isinstance(law, fj.HuslerReiss):
            own, ratio = np.asarray(law.chi()), np.asarray(law.variogram())[pairs] / gamma[pairs]
        else:
            a = np.full(chi.shape, np.log(-np.log(QUANTILE)))
            both = law.pairs(*np.indices(chi.shape)).joint_survival(a, a)
            own = np.asarray(both) / (1 - QUANTILE)
        if by_copula:
            # Two gauges can also pass this quantile in separate events.
            own = 2 - (1 - QUANTILE ** (2 - own)) / (1 - QUANTILE)
        gaps = own - chi
        print(
            f"{name}: Γ is {np.median(ratio):.2f} of the empirical variogram. χ is off by "
            f"{np.abs(gaps[along]).mean():.3f} along the river (bias {gaps[along].mean():+.3f}), "
            f"and by {np.abs(gaps[pairs]).mean():.3f} over all pairs",
            flush=True,
        )

    report("empirical variogram", fj.HuslerReiss.from_variogram(gamma))
    for graph in flow, "learn":
        for likelihood in "pairwise-copula", "pairwise-censored", "spectral", "score":
            model, options = fj.Model("husler-reiss", graph=graph), {"likelihood": likelihood}
            fit = fj.fit_exceedances(data, model, quantile=QUANTILE, stderr=False, **options)
            report(f"{model.label}, {likelihood}, {fit.status}", fit.law, "copula" in likelihood)
    for name, inverted in ("husler-reiss", True), ("gaussian", False):
        model = fj.Model(name, graph="learn", inverted=inverted)
        fit = fj.fit_exceedances(data, model, quantile=QUANTILE, stderr=False)
        report(f"{model.label}, {fit.status}", fit.law)


def true_graph(kind: str, rng: np.random.Generator) -> tuple[np.ndarray, fj.HuslerReiss]:
    """Return edges and their law. Trees and hubs grow by preferential attachment."""
    edges = [(k, k + step) for k in range(DIM) for step in (1, 10)]
    edges = [(i, j) for i, j in edges if j < DIM and (j - i == 10 or j % 10)]
    if kind != "lattice":
        edges = [(0, 1)]
        for k in range(2, DIM):
            shares = np.bincount(np.ravel(edges)) / (2 * len(edges))
            edges += [(j, k) for j in rng.choice(k, 1 + (kind == "hubs"), False, shares)]
    weights = np.zeros((DIM, DIM))
    weights[tuple(np.transpose(edges))] = rng.uniform(2, 5, len(edges))
    weights += weights.T
    return np.array(edges), fj.HuslerReiss.from_precision(np.diag(weights.sum(1)) - weights)


def _f1(truth: np.ndarray, found: np.ndarray) -> float:
    one, other = ({*map(frozenset, own.reshape(-1, 2).tolist())} for own in (truth, found))
    return 2 * len(one & other) / (len(one) + len(other))


def learning(sets: int, seed: int) -> None:
    rng = np.random.default_rng(seed)
    for kind, rows in SETTINGS:
        for k in range(sets):
            edges, law = true_graph(kind, rng)
            z = np.asarray(law.sample_maxima(jax.random.key(1000 * seed + k), rows))
            began, found = time.perf_counter(), fj.graphs.learn_graph(z, QUANTILE)
            took = time.perf_counter() - began
            ours = _f1(edges, np.array([[int(v[1:]) - 1 for v in edge] for edge in found.edges]))
            line = f"{kind}, {rows} rows: F1 {ours:.3f} in {took:.2f} s"
            if peer := rivals.graph_peer(
                "graphicalExtremes", "eglearn", z, QUANTILE, *EGLEARN_PENALTIES
            ):
                scores = [_f1(edges, own.astype(int)) for own in peer[1:]]
                best, (theirs,) = EGLEARN_PENALTIES[np.argmax(scores)], peer[0]
                line += (
                    f"; eglearn {max(scores):.3f} at {best}, in {theirs / took:.0f} times as long"
                )
            print(line, flush=True)


def completion(seed: int) -> None:
    """Complete the variogram of a sample on graphs that have many cycles with no chord."""
    rng, errors, times = np.random.default_rng(seed), [], []
    for _ in range(20):
        ring = np.column_stack([order := rng.permutation(DIM), np.roll(order, 1)])
        edges = np.vstack([ring, [rng.choice(DIM, 2, False) for _ in range(2 * DIM)]])
        rows = rng.standard_normal((2 * DIM, DIM)).cumsum(1)
        gamma, began = (rows[:, None] - rows[..., None]).var(0), time.perf_counter()
        found, on = fj.graphs.complete_variogram(gamma, edges), np.eye(DIM, dtype=bool)
        times.append(time.perf_counter() - began)
        on[tuple(edges.T)] = on[tuple(edges.T[::-1])] = True
        centre = np.eye(DIM) - 1 / DIM
        precision = np.linalg.pinv(-centre @ found @ centre / 2, 1e-11, True)
        errors.append([np.abs(found - gamma)[on].max(), np.abs(precision[~on]).max()])
    on_edges, off = np.max(errors, 0)
    print(f"20 graphs: {np.median(times):.3f} s each; Γ within {on_edges:.0e}, Θ within {off:.0e}")


def _river(rng: np.random.Generator, gauges: int) -> tuple[np.ndarray, list[tuple], np.ndarray]:
    """Return places, winding reaches, and the distances along them, which add up a tree."""
    places, reaches, along = np.zeros((gauges, 2)), [], np.zeros((gauges, gauges))
    for k in range(1, gauges):
        below, step = rng.integers(max(k - 4, 0), k), rng.normal([6, 0], 12)
        places[k], length = places[below] + step, np.hypot(*step) * rng.uniform(1, 2)
        along[k, :k] = along[:k, k] = along[below, :k] + length
        reaches.append((k, below, length))
    return places - places.mean(0), reaches, along


def on_a_river(name: str, seed: int) -> tuple[fj.Model, np.ndarray, fj.AbstractLaw]:
    """Return a model along a random river, the places of its 20 gauges, and the true law."""
    (places, reaches, along), truth = _river(np.random.default_rng(seed), 20), RIVER_TRUTHS[name]
    lam = np.sqrt(2 * (along / truth["range"]) ** truth["smooth"])
    if name == "brown-resnick":
        return fj.Model(name, network=reaches), places, fj.HuslerReiss(lam)
    law = fj.NestedFactor(lam, np.column_stack([np.ones(20), places]) @ truth["beta"])
    return fj.Model(name, "power", network=reaches), places, law


def coverage(sets: int, seed: int) -> None:
    for name, truth in RIVER_TRUTHS.items():
        model, places, law = on_a_river(name, seed)
        covered, flat = [], np.hstack([*truth.values()])
        for k in range(sets):
            z = np.asarray(law.sample_maxima(jax.random.key(1000 * seed + k), 200))
            table = fj.fit_maxima(z, model, places, margins="frechet").table()
            covered.append((table["lower"] <= flat) & (flat <= table["upper"]))
        shares = zip(table["parameter"], np.mean(covered, 0), strict=True)
        print(f"{name}, {sets} sets: " + ", ".join(f"{k} {v:.1%}" for k, v in shares), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["danube", "scales", "learning", "completion", "coverage"])
    parser.add_argument("--sets", type=int, help="default: 2 for learning, and 300 for coverage")
    parser.add_argument("--seed", type=int, default=2027)
    parser.add_argument("--only", nargs="+", help="for danube, the models; by default all but DEAR")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", fj.FactorjaxWarning)
    print(describe())
    {
        "danube": lambda: danube(args.only),
        "scales": scales,
        "learning": lambda: learning(args.sets or 2, args.seed),
        "completion": lambda: completion(args.seed),
        "coverage": lambda: coverage(args.sets or 300, args.seed),
    }[args.study]()
