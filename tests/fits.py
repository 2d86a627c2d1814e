"""Simulated data and fits that several tests share. One shape means one compilation."""

import functools

import jax
import numpy as np

import factorjax as fj
from factorjax.fitting.result import law_at
from factorjax.models.entries import flatten
from factorjax.models.model import spatial_family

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
    return law_at(spatial_family(fj.Model(model), fj.read_sites(sites)), TRUTH[model])


def maxima(model, n=N, seed=0, sites=SITES):
    return np.array(true_law(model, sites).sample_maxima(jax.random.key(seed), n))


def fit(data, model="brown-resnick", sites=SITES, **options):
    return fj.fit_maxima(data, model, sites, **{"margins": "frechet"} | options)


@functools.cache
def plain_fit():
    return fit(maxima("brown-resnick"))


@functools.cache
def gev_fit():
    return fit(20 + 3 * (maxima("brown-resnick") ** 0.1 - 1) / 0.1, margins="gev")


def assert_recovers(fitted, truth):
    """Every estimate lies within four of its standard errors of the truth."""
    assert fitted.status == "converged", fitted.notes
    found, error, expected = (
        flatten(fitted._problem.parameters, v) for v in (fitted.params, fitted.stderr, truth)
    )
    assert (np.abs(found - expected) <= 4 * error).all(), fitted.summary()
