"""Normal probabilities by brute-force quadrature in NumPy, sharing no code with the library."""

import numpy as np
from scipy.special import log_ndtr, logsumexp

NODES, WEIGHTS = np.polynomial.legendre.leggauss(10)


def log_integral(log_f, low=-2000.0, high=2000.0, panels=400):
    """log ∫ φ(x) f(x) dx for a log-concave f, on a fine grid that closes in on the mass."""
    for _ in range(6):
        x = np.linspace(low, high, 101)
        height = log_f(x) - x * x / 2
        kept = np.flatnonzero(height >= height.max() - 45)
        low, high = x[max(kept[0] - 1, 0)], x[min(kept[-1] + 1, 100)]
    half = (high - low) / (2 * panels)
    x = (low + half * (2 * np.arange(panels)[:, None] + 1 + NODES)).ravel()
    weights = np.tile(WEIGHTS, panels) * half / np.sqrt(2 * np.pi)
    return logsumexp(log_f(x) - x * x / 2, b=weights)


def one_factor_corr(loadings):
    """The correlation matrices with these loadings on one common factor."""
    loadings = np.asarray(loadings)
    outer = loadings[..., :, None] * loadings[..., None, :]
    return np.where(np.eye(loadings.shape[-1], dtype=bool), 1.0, outer)


def one_factor_logcdf(upper, loadings, panels=400):
    """log Φ_d under `one_factor_corr`: given the factor, the variables are independent."""
    loadings = np.asarray(loadings)
    sd = np.sqrt((1 - loadings) * (1 + loadings))
    return log_integral(
        lambda x: log_ndtr((upper - x[:, None] * loadings) / sd).sum(1), panels=panels
    )


def random_corr(rng, count, d, columns):
    """Random correlation matrices, of rank `columns` at most."""
    root = rng.normal(size=(count, d, columns))
    root /= np.linalg.norm(root, axis=-1, keepdims=True)
    return np.where(np.eye(d, dtype=bool), 1.0, root @ root.mT)
