"""The kinds of fit that the crossing test meets, and a small data set for each."""

import functools
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import factorjax as fj
from tests.extend.gumbel import Gumbel

NAMES = "a", "b", "c"
SITES = {"site": NAMES, "x": [0.0, 4.0, 1.0], "y": [0.0, 1.0, 5.0]}
FOLDER = tempfile.TemporaryDirectory()
SEASONAL = fj.GPD("season + year", "season")
SCALING = fj.GEV.scaling("year")
FORMULAS = {
    "formulas": fj.GEV("x", "1", "1"),
    "trend": fj.GEV("site + year"),
    "joint": fj.GEV("1", "1", "1", joint=True),
}


class Kind(NamedTuple):
    extremes: str
    time: str
    margins: str
    form: str
    tails: str


KINDS = [
    Kind("maxima", "dated", "own", "spatial", "persisting"),
    Kind("maxima", "undated", "ranks", "free", "inverted"),
    Kind("maxima", "dated", "known", "spatial", "inverted"),
    Kind("maxima", "undated", "formulas", "spatial", "inverted"),
    Kind("maxima", "dated", "trend", "free", "persisting"),
    Kind("maxima", "undated", "joint", "spatial", "persisting"),
    Kind("minima", "undated", "own", "free", "inverted"),
    Kind("minima", "dated", "ranks", "spatial", "persisting"),
    Kind("minima", "dated", "formulas", "spatial", "persisting"),
    Kind("minima", "dated", "trend", "spatial", "inverted"),
    Kind("minima", "dated", "joint", "free", "inverted"),
    Kind("exceedances", "dated", "own", "spatial", "persisting"),
    Kind("exceedances", "dated", "ranks", "spatial", "inverted"),
    Kind("exceedances", "undated", "known", "free", "persisting"),
]
#: These rule out many choices, so each meets only the verbs and the origins.
FURTHER = [
    Kind("maxima", "dated", "outside", "spatial", "persisting"),
    Kind("maxima", "dated", "own", "spatial", "varying"),
    Kind("maxima", "dated", "scaling", "spatial", "persisting"),
    Kind("maxima", "dated", "pooled", "spatial", "persisting"),
    Kind("exceedances", "dated", "pooled", "spatial", "persisting"),
    Kind("exceedances", "dated", "seasonal", "spatial", "persisting"),
    Kind("exceedances", "dated", "own", "spatial", "varying"),
    Kind("exceedances", "dated", "own", "spatial", "learned"),
    Kind("maxima", "dated", "own", "free", "graph"),
    Kind("exceedances", "dated", "own", "free", "normal-graph"),
    Kind("maxima", "dated", "formulas", "spatial", "river"),
    Kind("exceedances", "dated", "own", "spatial", "score"),
    Kind("exceedances", "dated", "own", "free", "groups"),
    Kind("maxima", "dated", "own", "spatial", "groups"),
    Kind("exceedances", "dated", "own", "spatial", "mixed"),
    Kind("maxima", "dated", "own", "free", "mixed"),
]
#: Pairs of choices that no fit has.
IMPOSSIBLE = [
    *({"exceedances", margins} for margins in FORMULAS),
    {"minima", "known"},
    {"undated", "trend"},
    {"free", "formulas"},
]
ORIGINS = "fitted", "loaded", "batch", "posterior"


def edges_file():
    fj.Table(upstream=["a", "c"], downstream=["b", "b"]).to_csv(path := Path(FOLDER.name, "e.csv"))
    return path


def model_of(kind):
    if kind.tails in ("graph", "learned"):
        return fj.Model("husler-reiss", graph=edges_file() if kind.tails == "graph" else "learn")
    if kind.tails == "normal-graph":
        return fj.Model("gaussian", graph="learn")
    if kind.tails == "river":
        return fj.Model("brown-resnick", network=edges_file())
    name = "brown-resnick" if kind.form == "spatial" else "logistic"
    varying = {"range": "year"} if kind.tails == "varying" else None
    groups = [["a", "b"], ["c"]] if kind.tails == "groups" else None
    return fj.Model(name, inverted=kind.tails == "inverted", varying=varying, groups=groups)


def signs_of(kind):
    return np.array([1, -1, 1] if kind.tails == "mixed" else [1 - 2 * ("minima" in kind)] * 3)


def options_of(kind):
    if kind.tails == "mixed":
        return options_of(kind._replace(tails="persisting")) | {"tail": {"b": "lower"}}
    if kind.tails == "groups" and kind.form == "spatial":
        # One pair cannot tell two parameters apart.
        return options_of(kind._replace(tails="persisting")) | {"fixed": {"smooth_1": 1.0}}
    if kind.margins == "pooled":
        return {"margins": "pooled"} | ({"quantile": 0.9} if kind.extremes == "exceedances" else {})
    if kind.extremes == "exceedances":
        margins = {"own": "gpd", "known": "pareto", "seasonal": SEASONAL}.get(kind.margins, "ranks")
        return {"margins": margins, "quantile": 0.9} | (
            {"functional": "max"} if kind.tails == "score" else {}
        )
    named = {"own": "gev", "known": "frechet", "outside": Gumbel(), "scaling": SCALING}
    margins = (named | FORMULAS).get(kind.margins, "ranks")
    return {"margins": margins, "tail": "lower" if kind.extremes == "minima" else "upper"}


def flags_of(kind):
    flags = ["--inverted"] * (kind.tails == "inverted")
    flags += ["--vary=range=year"] * (kind.tails == "varying")
    flags += ["--groups=a,b/c"] * (kind.tails == "groups")
    own = {"graph": f"--graph={edges_file()}", "river": f"--network={edges_file()}"}
    own |= dict.fromkeys(("learned", "normal-graph"), "--graph=learn")
    flags += filter(None, [own.get(kind.tails)])
    for name, value in options_of(kind).items():
        if isinstance(value, dict):
            flags += [f"--{name.removesuffix('ed')}={k}={v}" for k, v in value.items()]
        elif value is SCALING:
            flags.append("--scaling=year")
        elif value is SEASONAL:
            flags += [f"--threshold-formula={value.threshold}", f"--scale={value.scale}"]
        elif isinstance(value, fj.GEV):
            given = {k: getattr(value, k) for k in ("location", "scale", "shape")}
            flags += [f"--{k}={v}" for k, v in given.items() if v] + ["--joint"] * value.joint
        else:
            flags.append(f"--{name}={value}")
    return flags


@functools.cache
def frechet(tails, rows):
    points = np.column_stack([SITES["x"], SITES["y"]])
    law = fj.HuslerReiss(np.sqrt(np.linalg.norm(points[:, None] - points, axis=-1) / 4))
    law = fj.Inverted(law) if tails == "inverted" else law
    return np.asarray(law.sample_maxima(jax.random.key(0), rows))


def data_of(kind):
    """A dict of columns, with one gap in an extreme row, unless the fit needs whole rows."""
    daily = kind.extremes == "exceedances"
    z = frechet(kind.tails, 1500)[: None if daily else 60]
    values = -1 / np.expm1(-1 / z) if daily else z.copy()
    if kind.margins != "known":
        values = 20 + 30 * (values**0.1 - 1)
    if kind.tails != "score":
        values[np.argsort(z[:, 0])[-5], 1] = np.nan
    columns = dict(zip(NAMES, (signs_of(kind) * values).T, strict=True))
    if kind.time == "undated":
        return columns
    if daily:
        days = np.datetime64("2001-01-01") + np.arange(len(z)).astype("m8[D]")
        return {"date": days.astype(str), **columns}
    return {"year": 1961 + np.arange(len(z)), **columns}


def sites_of(kind):
    return SITES if kind.form == "spatial" else None


def path_of(kind, name):
    return Path(FOLDER.name) / f"{(KINDS + FURTHER).index(kind)}-{name}"


def sampled(fit):
    return fj.sample_posterior(fit, method="variational", draws=50, chains=2)


@functools.cache
def result_of(kind, origin):
    """The fit as it comes from a fitter, a file or a batch; or its posterior."""
    arguments, options = (model_of(kind), sites_of(kind)), options_of(kind)
    with warnings.catch_warnings(action="ignore", category=fj.FactorjaxWarning):
        if origin == "fitted":
            fitter = fj.fit_exceedances if kind.extremes == "exceedances" else fj.fit_maxima
            return fitter(data_of(kind), *arguments, **options)
        if origin == "batch":
            return fj.fit_batch({"only": data_of(kind)}, *arguments, **options)["only"]
        if origin == "posterior":
            return sampled(result_of(kind, "fitted"))
        result_of(kind, "fitted").save(path := path_of(kind, "fit.fjx"))
        return fj.load(path, margins=Gumbel())
