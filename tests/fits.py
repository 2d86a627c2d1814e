"""Simulated data and fits that several tests share. One shape means one compilation."""

import functools

import jax
import numpy as np
from numpy.testing import assert_allclose

import factorjax as fj
from factorjax.fitting.result import solution_of
from factorjax.fitting.solution import law_at
from factorjax.models.entries import unflatten
from factorjax.models.model import spatial_family
from factorjax.models.registry import MODELS

D, N = 6, 300
SITES = np.random.default_rng(0).uniform(0, 10, (D, 2))
FIELD = {"alpha": 0.9, "range": 5.0, "smooth": 1.2}
BETA = {"beta": np.array([-0.5, 0.15, -0.05])}
TRUTH = {
    "brown-resnick": {"range": 8.0, "smooth": 1.1},
    "husler-reiss": FIELD,
    "nested": FIELD | BETA,
    "equicorrelated": FIELD | BETA | {"rho": 0.7},
    "independent": FIELD | BETA | {"gate_range": 20.0},
    "general": FIELD | BETA | {"rho": 0.7, "link": 0.4},
    "skew": FIELD | {"source": np.array([4.0, 6.0]), "c0": 0.8},
    "conditioned": FIELD | {"source": np.array([4.0, 6.0])},
    "marshall-olkin": BETA | {"gate_range": 20.0},
}


def true_law(model, sites=SITES):
    return law_at(
        spatial_family(fj.Model(model), MODELS[model], fj.read_sites(sites)), TRUTH[model]
    )


_drawn = {}


def maxima(model, n=N, seed=0, sites=SITES):
    """Drawn once: the last digits depend on how XLA optimises, which differs between tests."""
    key = model, n, seed, np.asarray(sites).tobytes()
    if key not in _drawn:
        _drawn[key] = np.array(true_law(model, sites).sample_maxima(jax.random.key(seed), n))
    return _drawn[key].copy()


def fit(data, model="brown-resnick", sites=SITES, **options):
    return fj.fit_maxima(data, model, sites, **{"margins": "frechet"} | options)


@functools.cache
def plain_fit():
    return fit(maxima("brown-resnick"))


@functools.cache
def gev_fit():
    return fit(20 + 3 * (maxima("brown-resnick") ** 0.1 - 1) / 0.1, margins="gev")


@functools.cache
def surface_fit():
    """With margins that reach new sites, at longitudes and latitudes, over 300 years."""
    sites = {"site": list("abcdef"), "lon": SITES[:, 0] / 5, "lat": 55 + SITES[:, 1] / 10}
    values = (gev_fit().data.values + SITES[:, 0]).T
    data = {"year": np.arange(1701, 2001), **dict(zip("abcdef", values, strict=True))}
    return fit(data, sites=sites, margins=fj.GEV("lon", "1", "1"))


@functools.cache
def daily_fit(likelihood=None):
    """Exceedances of exponential columns, with gaps."""
    y = -np.log(-np.expm1(-1 / maxima("brown-resnick", 3000)))
    y[::7, 2] = np.nan
    options = {"quantile": 0.9, "margins": "gpd", "likelihood": likelihood}
    return fj.fit_exceedances(y, "brown-resnick", SITES, **options)


def sandwich_by_differences(fitted):
    """Standard errors from the values of each row's log-likelihood, in the named parameters.

    It shares no derivative, transform or covariance code with the fit. The fit's covariance only
    picks the directions and the lengths of the differences.
    """
    solution, step = solution_of(fitted), 0.0001
    errors = solution.flatten(fitted.stderr)
    free = errors > 0
    axes = np.zeros((free.sum(), len(free)))
    axes[:, free] = np.linalg.cholesky(fitted.covariance[np.ix_(free, free)]).T
    centre, objective = solution.flatten(fitted.params), solution.problem.objective

    def rows(move):
        params = unflatten(solution.parameters, centre + step * move, fitted.params)
        return np.asarray(_rows(objective, {k: np.asarray(v) for k, v in params.items()}))

    def scores(move):
        return np.array([rows(move + axis) - rows(move - axis) for axis in axes]) / (2 * step)

    hessian = [(scores(axis) - scores(-axis)).sum(1) / (2 * step) for axis in axes]
    return np.linalg.norm(np.linalg.solve(hessian, scores(0)).T @ axes, axis=0)


_rows = jax.jit(lambda objective, params: objective.by_row(params))


def assert_recovers(fitted, truth, spread=None):
    """Every estimate lies within four standard errors of the truth, and those errors are right.

    Where margins are fitted first, no sum over rows gives the errors: `spread` is then the standard
    deviation of the estimate over many simulated data sets, compared in relative terms.
    """
    assert fitted.status == "converged", fitted.notes
    found, error, expected = map(solution_of(fitted).flatten, (fitted.params, fitted.stderr, truth))
    assert (np.abs(found - expected) <= 4 * error).all(), fitted.summary()
    if spread is None:
        assert_allclose(error, sandwich_by_differences(fitted), rtol=0.05)
    else:
        assert_allclose(error / found, spread / expected, rtol=0.25)
