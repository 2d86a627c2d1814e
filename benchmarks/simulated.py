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
