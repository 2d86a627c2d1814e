"""The Monte Carlo oracle: every law from its definition, in NumPy, with no closed form."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

import factorjax as fj

REGULAR = ["husler-reiss", "nested", "equicorrelated", "independent", "skew", "general"]
LAWS = [*REGULAR, "marshall-olkin"]


@dataclass
class Case:
    """A law, and the factor model that it comes from."""

    law: fj.AbstractLaw
    alpha: np.ndarray
    c: np.ndarray
    corr: np.ndarray

    def spectral(self, n=200_000, seed=0):
        """Draws of W, with ℓ(x) = E max xW."""
        d = len(self.c)
        rng = np.random.default_rng(seed)
        draws = rng.multivariate_normal(np.zeros(2 * d), self.corr, n, method="eigh")
        alpha = self.alpha if self.law.regular else 0 * self.alpha
        zeta = ndtr(alpha * np.diag(self.corr, d) - self.c)
        return np.exp(alpha * draws[:, :d] - alpha**2 / 2) * (draws[:, d:] > self.c) / zeta


def mean_and_error(values):
    return values.mean(0), values.std(0) / np.sqrt(len(values))


def random_corr(rng, size):
    rows = rng.normal(size=(size, size + 3)) + 0.5
    return rows @ rows.T / np.outer(*[np.linalg.norm(rows, axis=1)] * 2)


def case(name, d, seed=0):
    rng = np.random.default_rng([seed, d])
    alpha, c, corr = rng.uniform(0.6, 1.1, d), rng.uniform(-0.8, 0.6, d), random_corr(rng, 2 * d)
    field = corr[:d, :d]
    if name == "skew":
        law = fj.SkewHuslerReiss.from_factor(alpha, corr[: d + 1, : d + 1], 0.7)
        shared = np.minimum(np.arange(2 * d), d)
        return Case(law, alpha, np.full(d, 0.7), corr[np.ix_(shared, shared)])
    if name == "general":
        return Case(fj.GeneralFactor(alpha, c, corr), alpha, c, corr)
    corr[:d, d:] = corr[d:, :d] = 0
    if name == "husler-reiss":
        law, c = fj.HuslerReiss.from_factor(alpha, field), np.full(d, -np.inf)
    elif name == "nested":
        law, corr[d:, d:] = fj.NestedFactor.from_factor(alpha, field, c), 1
    elif name == "equicorrelated":
        law = fj.EquicorrelatedFactor.from_factor(alpha, field, c, 0.6)
        corr[d:, d:] = 0.6 + 0.4 * np.eye(d)
    elif name == "independent":
        law = fj.IndependentFactor.from_factor(alpha, field, c, corr[d:, d:])
    else:
        law = fj.MarshallOlkin(c, corr[d:, d:])
    return Case(law, alpha, c, corr)
