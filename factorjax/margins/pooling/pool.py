"""`Pool`: the fields of all the sites, estimated together.

Each site's likelihood is linearised at the present estimate. That gives noisy values of the fields,
whose errors are normal and correlated between the sites. Each field is smoothed under its prior,
and each site is then refitted to its own likelihood and to what the other sites say of it, which
keeps every value inside its margin's support. A few such rounds settle.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from factorjax.errors import InputError
from factorjax.margins.pooling import shared_errors
from factorjax.margins.pooling.fields import Field, distances, projected, root_of
from factorjax.margins.pooling.site_likelihood import SiteLikelihood

MOST_FIELDS = 6000
#: The rounds end once the root mean square of the moves is so many standard errors.
_MOST_ROUNDS, _SETTLED = 6, 0.15
#: The first round holds each shape near 0 by this much, and the other fields by a little.
_FIRST_SHAPE, _FIRST_PRECISION = 0.15, 0.3
#: A common shift stands whole up to the root of this, in its standard errors.
_EXPLAINED = 4


def _undue_shift(
    field: Field, shrinkage: Float[np.ndarray, "d d"], covariance: Float[np.ndarray, "d d"]
) -> Float[np.ndarray, "p d"]:
    """Return the part of the smoother's shift of all the sites together that noise cannot explain.

    The smoother leans on the sites that share fewest storms. If those truly differ from the rest,
    as coasts do from plains, it moves the whole network towards them. `covariance` is the values'.
    """
    weighted = np.asarray(field.terms).T / np.diag(field.noise)
    shift = np.linalg.solve(weighted @ field.terms, weighted @ shrinkage)
    seen = shift @ field.values
    statistic = seen @ np.linalg.lstsq(shift @ covariance @ shift.T, seen)[0] / len(seen)
    return shift * (1 - _EXPLAINED / max(statistic, _EXPLAINED))


class Smoother(NamedTuple):
    """The normal prior on each site's fields that is implied, linearly, by the other sites."""

    precision: Float[np.ndarray, "d f"]
    #: Times the noisy values, this gives that prior's mean times its precision.
    weights: Float[np.ndarray, "f d d"]

    @classmethod
    def of(cls, fields: Sequence[Field], spreads: Sequence[np.ndarray]) -> "Smoother":
        precisions, weights = [], []
        for field, own in zip(fields, spreads, strict=True):
            noise, terms = np.asarray(field.noise), np.asarray(field.terms)
            shrinkage = noise @ projected(whole := noise + field.covariance(np, own), terms)[0]
            left = np.diag(noise) - (shrinkage * noise).sum(1)
            precisions.append(np.maximum(1 / left - 1 / np.diag(noise), 0))
            shrinkage -= terms @ _undue_shift(field, shrinkage, whole)
            weights.append(np.diag(precisions[-1]) - shrinkage / left[:, None])
        return cls(np.transpose(precisions), np.array(weights))

    def pulls(self, values: Float[np.ndarray, "k d f"]) -> Float[np.ndarray, "k d f"]:
        """Return the slope of each prior's log-density at the site's own noisy values."""
        return (self.weights @ values.T).T - self.precision * values

    def moves(
        self, values: Float[np.ndarray, "k d f"], information: Float[np.ndarray, "d f f"]
    ) -> Float[np.ndarray, "k d f"]:
        """Return how far pooling moves the noisy `values`."""
        whole = information + self.precision[..., None] * np.eye(values.shape[2])
        return np.linalg.solve(whole, self.pulls(values).transpose(1, 2, 0)).transpose(2, 0, 1)


@dataclass(frozen=True, eq=False)
class Pool:
    estimate: Float[np.ndarray, "d f"]
    fields: list[Field]
    spreads: list[np.ndarray]
    smoother: Smoother
    errors: shared_errors.SharedErrors
    #: What each of a site's rows adds to the error of its noisy values.
    own_influence: Float[np.ndarray, "d n f"]
    #: How many independent values a typical site has.
    length: float

    def _moves(self, values: np.ndarray, smoother: Smoother | None = None) -> np.ndarray:
        return (smoother or self.smoother).moves(values, self.errors.information)

    @property
    def freedom(self) -> float:
        """Return the effective number of parameters."""
        own, eye = np.diagonal(self.smoother.weights, 0, 1, 2).T, np.eye(len(self.fields))
        prior, information = self.smoother.precision[..., None] * eye, self.errors.information
        return float(
            np.linalg.solve(information + prior, information + own[..., None] * eye)
            .trace(0, 1, 2)
            .sum()
        )

    def influence(self, own: Float[np.ndarray, "d n f"]) -> Float[np.ndarray, "n d f"]:
        """Return each row's influence on the pooled fields.

        `own` is `own_influence`, arranged in rows that are common to all the sites.
        """
        return own.swapaxes(0, 1) + self._moves(own.swapaxes(0, 1))

    @functools.cached_property
    def _noise_root(self) -> Float[np.ndarray, "fd fd"]:
        return root_of(self.errors.covariance().reshape(self.estimate.size, -1))

    def draws(
        self, count: int, rng: np.random.Generator, spreads: Sequence[np.ndarray] | None = None
    ) -> Float[np.ndarray, "count d f"]:
        """Return draws of the true fields, at the fitted spreads or at others.

        The size of the noise is itself estimated, from few values of which the largest count most.
        So it is drawn as Student's t, with a degree of freedom for every two values of a site.
        """
        normal = rng.standard_normal((count, 2, *self.estimate.shape[::-1]))
        freedom, fitted = max(self.length / 2, 4), min(len(self.fields) / self.length, 0.5)
        normal[:, 0] *= (freedom / rng.chisquare(freedom, (count, 1, 1)) / (1 - fitted)) ** 0.5
        return self.estimate + self.deviations(normal, spreads)

    def deviations(
        self, normal: Float[np.ndarray, "k 2 f d"], spreads: Sequence[np.ndarray] | None = None
    ) -> Float[np.ndarray, "k d f"]:
        """Return draws of the true fields less the estimate, from standard normal numbers.

        The estimate errs by the noise that the smoother passes, and by the true differences between
        the sites that it does not. Other `spreads` than the fitted ones also move the centre.
        """
        noise = (
            (normal[:, 0].reshape(len(normal), -1) @ self._noise_root.T)
            .reshape(normal[:, 0].shape)
            .mT
        )
        priors = map(
            Field.covariance,
            self.fields,
            [np] * len(self.fields),
            self.spreads if spreads is None else spreads,
        )
        truth = (np.array([*map(root_of, priors)]) @ normal[:, 1].transpose(1, 2, 0)).T
        if spreads is None:
            return -noise - self._moves(noise + truth)
        values = np.transpose([field.values for field in self.fields])[None]
        return (
            self._moves(values - noise - truth, Smoother.of(self.fields, spreads))
            - self._moves(values)
            - noise
        )


def _first_precision(sites: SiteLikelihood) -> Float[np.ndarray, "d f"]:
    firmness = np.where(sites.owner == 2, (0.5 / _FIRST_SHAPE) ** 2, _FIRST_PRECISION)
    return firmness / sites.start()[1] ** 2


def first_fields(sites: SiteLikelihood) -> Float[np.ndarray, "d f"]:
    """Return each site's own fit, under a prior that is just firm enough for any record."""
    start, unit = sites.start()
    return sites.mode(start, unit, _first_precision(sites), 0 * start)


def fit_pool(
    sites: SiteLikelihood,
    estimate: Float[np.ndarray, "d f"],
    terms: Sequence[Float[np.ndarray, "d p"]],
    points: Float[np.ndarray, "d k"] | None,
    summary: Float[np.ndarray, "n d"],
    share: float | None = None,
    inflation: float = 1.0,
) -> Pool:
    """Fit the fields of all the sites together, starting from the `estimate` of `first_fields`.

    `terms` are those of each field's formula, and `summary` is from `shared_errors.summary_of`. For
    a series, `share` of the values pass, and serial dependence multiplies variances by `inflation`.
    """
    (d, f), unit, seen = estimate.shape, sites.start()[1], ~np.isnan(sites.upper)
    if d < 2 or d * f > MOST_FIELDS:
        raise InputError(
            f"Pooling needs at least two sites, and takes up to {MOST_FIELDS // f:,} under these "
            f"formulas. The data have {d:,}."
        )
    distance = None if points is None or not np.ptp(points, 0).any() else distances(points, points)
    columns = np.broadcast_to(sites.basis, (len(sites.basis), seen.shape[1], f)).reshape(-1, f)
    shape = np.median(sites.parameters(estimate)[2].mean(1))
    coefficients = shared_errors.polynomial(float(shape), share)[:, sites.owner][:, :, sites.owner]
    sharing = coefficients * (columns.T @ columns), shared_errors.powers_of(summary, distance)
    spreads: list = [None] * f
    precision = _first_precision(sites)
    for _ in range(_MOST_ROUNDS):
        here = sites.at(estimate)
        information = here.information + 1e-3 * np.eye(f) / unit[..., None] ** 2
        errors = shared_errors.SharedErrors(information / inflation, *sharing)
        influence = here.derivatives[1] @ np.linalg.inv(information)
        skew = sites.skew(here, precision)
        values = estimate + influence.sum(1) + skew
        values += np.linalg.solve(information, (precision * skew)[..., None])[..., 0]
        noises = errors.for_smoothing(sites.owner, seen.sum(1))
        fields = [*map(Field.of, values.T, noises, terms, [distance] * f)]
        spreads = [*map(Field.mode, fields, spreads)]
        smoother, before = Smoother.of(fields, spreads), estimate
        pull = smoother.pulls(values[None])[0] + smoother.precision * (values - estimate)
        precision = inflation * smoother.precision
        estimate = sites.mode(estimate, unit, precision, inflation * pull, here.derivatives)
        moved = (estimate - before) ** 2 * (np.diagonal(information, 0, 1, 2) + smoother.precision)
        if moved.mean() < _SETTLED**2:
            break
    estimate = sites.mean(sites.at(estimate), precision)
    influence -= (seen / seen.sum(1, keepdims=True))[..., None] * influence.sum(1, keepdims=True)
    return Pool(
        estimate,
        fields,
        spreads,
        smoother,
        errors,
        influence,
        float(np.median(seen.sum(1))) / inflation,
    )
