"""Simulated spatial data, as in the paper's first two studies."""

import jax
import jax.numpy as jnp
import numpy as np

import factorjax as fj

jax.config.update("jax_enable_x64", True)

TRUTH = {
    "range": 1.5,
    "smooth": 1.0,
    "alpha": 1 / 3,
    "beta": np.array([0.5, 1.5, -0.5]),
    "rho": 0.8,
}


def truth_of(model: str) -> dict:
    if model == "brown-resnick":
        return {"range": 0.8, "smooth": 1.0}
    left_out = {"husler-reiss": ("beta", "rho"), "nested": ("rho",), "equicorrelated": ()}[model]
    return {name: value for name, value in TRUTH.items() if name not in left_out}


def law_of(model: str, sites: jax.Array | np.ndarray) -> fj.AbstractLaw:
    p = truth_of(model)
    power = (jnp.linalg.norm(sites[:, None] - sites, axis=-1) / p["range"]) ** p["smooth"]
    if model == "brown-resnick":
        return fj.HuslerReiss(jnp.sqrt(2 * power))
    lam = p["alpha"] * jnp.sqrt(-2 * jnp.expm1(-power))
    if model == "husler-reiss":
        return fj.HuslerReiss(lam)
    c = p["beta"][0] + sites @ p["beta"][1:]
    return (
        fj.NestedFactor(lam, c) if model == "nested" else fj.EquicorrelatedFactor(lam, c, p["rho"])
    )


def data_sets(
    model: str, count: int, d: int, n: int, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Unit Fréchet maxima [count, n, d], each at its own random sites [count, d, 2]."""
    sites = np.random.default_rng([seed, d, n]).uniform(size=(count, d, 2))
    sample = jax.jit(lambda key, sites: law_of(model, sites).sample_maxima(key, n))
    key = jax.random.key(seed + 1000 * d + n)
    return np.array([sample(jax.random.fold_in(key, k), s) for k, s in enumerate(sites)]), sites


def as_gev(z: np.ndarray) -> np.ndarray:
    """Unit Fréchet values on GEV margins with location 20, scale 3 and shape 0.1."""
    return 20 + 30 * (z**0.1 - 1)


def at_shared_sites(model: str, count: int, d: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Unit Fréchet maxima [count, n, d], all at the same random sites."""
    sites = np.random.default_rng(d).uniform(size=(d, 2))
    z = law_of(model, sites).sample_maxima(jax.random.key(n), count * n)
    return np.asarray(z).reshape(count, n, d), sites


def at_many_sites(
    d: int, n: int, events: int = 100, bands: int = 16
) -> tuple[np.ndarray, np.ndarray]:
    """Brown–Resnick maxima [n, d] with no d × d array. Each row takes its largest `events` in the
    representation of Dieker and Mikosch (2015), and each event's field is a sum of Brownian
    motions along a few directions."""
    rng, angles = np.random.default_rng(d), np.pi * np.arange(bands) / bands
    sites = rng.uniform(size=(d, 2))
    along = np.column_stack([np.cos(angles), np.sin(angles)]) @ sites.T
    along *= np.pi / bands / truth_of("brown-resnick")["range"]
    places, steps = along.argsort(1).argsort(1), np.diff(np.sort(along, 1), prepend=-9) ** 0.5
    z = np.empty((n, d))
    for row in z:
        anchors, field = rng.integers(d, size=events), np.zeros((d, events))
        for line, place, step in zip(along, places, steps, strict=True):
            field += np.cumsum(step[:, None] * rng.standard_normal((d, events)), 0)[place]
            field -= np.abs(line[:, None] - line[anchors]) / 2
        shapes = np.exp(field - field.max(0))
        row[:] = (shapes / shapes.mean(0) / np.cumsum(rng.exponential(size=events))).max(1)
    return z, sites
