"""The prior of one field over the sites: its fit to noisy values, and its value at new sites."""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import lapack

from factorjax._types import Leaf

#: What the three numbers of a field's prior are the logarithms of.
SPREADS = "own", "spatial", "range"
_MOST_STEPS, _SETTLED = 40, 0.01
#: At more new sites than this, the errors of prediction are drawn independently.
_MOST_JOINT = 1500


def distances(
    one: Float[np.ndarray, "m k"], other: Float[np.ndarray, "d k"]
) -> Float[np.ndarray, "m d"]:
    squares = sum((a[:, None] - b) ** 2 for a, b in zip(one.T, other.T, strict=True))
    return np.sqrt(np.asarray(squares))


def matern(xp: ModuleType, distance: Any, log_range: Any) -> Any:
    """Return the Matérn correlation of smoothness 3/2."""
    scaled = 3**0.5 * distance * xp.exp(-log_range)
    return (1 + scaled) * xp.exp(-scaled)


class Field(NamedTuple):
    """Noisy values of one field at the sites, with the prior of its spreads.

    The spreads are two standard deviations, with half-normal priors, and a range, with a log-normal
    one. Without sites there is no Gaussian process, and only the first spread.
    """

    values: Float[Leaf, " d"]
    noise: Float[Leaf, "d d"]
    #: The formula's terms, whose coefficients have a flat prior.
    terms: Float[Leaf, "d p"]
    distance: Float[Leaf, "d d"] | None
    #: The logarithms of the priors' scales: the spread of the values, and half the mean distance.
    usual: Float[Leaf, " k"]

    @classmethod
    def of(
        cls, values: np.ndarray, noise: np.ndarray, terms: np.ndarray, distance: np.ndarray | None
    ) -> "Field":
        left = values - terms @ np.linalg.lstsq(terms, values)[0]
        contrasts = np.median(np.diag(noise)) * (
            1 - (noise / np.outer(*[np.diag(noise) ** 0.5] * 2)).mean()
        )
        variance = max(left @ left / max(len(left) - terms.shape[1], 1), contrasts, 1e-300)
        usual = [np.log(variance) / 2]
        if distance is not None:
            usual += [usual[0], np.log(distance.mean() / 2)]
        return cls(values, noise, terms, distance, np.array(usual))

    def covariance(self, xp: ModuleType, spreads: Any) -> Any:
        """Return the covariance of the field itself about its formula."""
        own = xp.exp(2 * spreads[0]) * np.eye(len(self.values))
        if self.distance is None:
            return own
        return own + xp.exp(2 * spreads[1]) * matern(xp, self.distance, spreads[2])

    def log_prior(self, xp: ModuleType, spreads: Any) -> Any:
        moved = spreads - self.usual
        return (moved[:2] - xp.exp(2 * moved[:2]) / 2).sum() - (moved[2:] ** 2).sum() / 2

    def mode(self, start: np.ndarray | None = None) -> Float[np.ndarray, " k"]:
        """Return the likeliest log-spreads, by average-information restricted maximum likelihood.

        On the log scale the mode is never at 0, and lies close to the posterior mean.
        """
        spreads = self.usual - np.array([1, 1, 0])[: len(self.usual)] if start is None else start
        for turn in range(_MOST_STEPS):
            own = np.exp(2 * spreads[0]) * np.eye(len(self.values))
            slopes = [2 * own]
            if self.distance is not None:
                scaled = 3**0.5 * self.distance * np.exp(-spreads[2])
                decay = np.exp(2 * spreads[1] - scaled)
                slopes += [2 * (1 + scaled) * decay, scaled**2 * decay]
            precision = projected(self.noise + sum(slopes[:2]) / 2, self.terms)[0]
            pulls = np.array([slope @ (weights := precision @ self.values) for slope in slopes])
            gradient = (pulls @ weights - [np.vdot(precision, slope) for slope in slopes]) / 2
            moved = spreads - self.usual
            square = np.exp(2 * moved[:2])
            curvature = np.r_[
                2 * square + np.maximum(-2 * gradient[:2], 0.3), 1 + np.abs(gradient[2:])
            ]
            gradient += np.r_[1 - square, -moved[2:]]
            step = np.linalg.solve(pulls @ precision @ pulls.T / 2 + np.diag(curvature), gradient)
            # Later steps are shortened, so that two points cannot take turns.
            spreads = spreads + step / max(np.abs(step).max(), 1, turn / 8)
            if step @ gradient < _SETTLED:
                break
        return spreads


def projected(
    covariance: Float[np.ndarray, "d d"], terms: Float[np.ndarray, "d p"]
) -> tuple[Float[np.ndarray, "d d"], Float[np.ndarray, "p d"]]:
    """Return the precision of values whose mean is an unknown combination of `terms`.

    Also return the matrix that takes the values to the terms' coefficients.
    """
    root, failed = lapack.dpotrf(covariance)
    if failed:
        unit = np.diag(covariance) ** -0.5
        precision = np.linalg.inv(covariance * unit * unit[:, None]) * unit * unit[:, None]
    else:
        half = lapack.dtrtri(root, overwrite_c=True)[0]
        precision = half @ half.T
    weighted = precision @ terms
    coefficients = np.linalg.solve(terms.T @ weighted, weighted.T)
    return precision - weighted @ coefficients, coefficients


class Kriging(NamedTuple):
    """The prediction of a field at new sites: `weights` times its fitted values, plus an error."""

    weights: Float[np.ndarray, "m d"]
    #: The field's prior at the new sites, and how much of it the fitted ones explain, as two
    #: factors.
    spreads: Float[np.ndarray, " k"]
    points: Float[np.ndarray, "m k"]
    explained: Float[np.ndarray, "m d"]

    @classmethod
    def of(
        cls,
        field: Field,
        spreads: np.ndarray,
        terms: Float[np.ndarray, "m p"],
        points: tuple[np.ndarray, np.ndarray],
        same: Bool[np.ndarray, "m d"],
    ) -> "Kriging":
        """Build the prediction of a field at new sites, where its formula has `terms`.

        `points` holds the coordinates of the new sites and of the fitted ones. `same` marks each
        new site that is also a fitted one.
        """
        cross = np.exp(2 * spreads[0]) * same
        if field.distance is not None:
            cross += np.exp(2 * spreads[1]) * matern(np, distances(*points), spreads[2])
        covariance = field.covariance(np, spreads)
        precision, coefficients = projected(covariance, np.asarray(field.terms))
        weights = cross @ precision + terms @ coefficients
        return cls(weights, spreads, points[0], cross - weights @ covariance / 2)

    def errors(self, normal: Float[np.ndarray, "k m"]) -> Float[np.ndarray, "k m"]:
        """Turn standard normal numbers into draws of the error of prediction."""
        variances = np.exp(2 * self.spreads[:2])
        if len(self.points) > _MOST_JOINT:
            left = variances.sum() - 2 * (self.weights * self.explained).sum(1)
            return normal * np.maximum(left, 0) ** 0.5
        covariance = variances[0] * np.eye(len(self.points))
        if len(variances) > 1:
            covariance += variances[1] * matern(
                np, distances(self.points, self.points), self.spreads[2]
            )
        half = self.weights @ self.explained.T
        return normal @ root_of(covariance - half - half.T).T


def root_of(covariance: Float[np.ndarray, "p p"]) -> Float[np.ndarray, "p p"]:
    """Return a matrix R such that R Rᵀ is `covariance`, which may be singular."""
    size = np.maximum(np.diag(covariance), 0) ** 0.5
    unit = 1 / np.where(size > 1e-7 * size.max(), size, np.inf)
    correlation = covariance * unit * unit[:, None]
    try:
        return size[:, None] * np.linalg.cholesky(correlation + 1e-9 * np.eye(len(size)))
    except np.linalg.LinAlgError:
        values, axes = np.linalg.eigh(correlation)
        return size[:, None] * axes * np.maximum(values, 0) ** 0.5
