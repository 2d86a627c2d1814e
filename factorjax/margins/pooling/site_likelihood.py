"""Each site's own likelihood in its fields, and its maximum under a normal prior."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from factorjax.margins import extreme_value as ev
from factorjax.margins.likelihood import GUMBEL, SECONDS, log_density
from factorjax.margins.newton import inverted, maximise
from factorjax.margins.pooling.shared_errors import unit_information

_SECOND = np.array([[SECONDS.index((min(i, j), max(i, j))) for j in range(3)] for i in range(3)])
#: In standard errors: the step of a difference, and the longest move from a mode to a mean.
_NEARBY, _MOST_SKEW = 1e-3, 1.0


class Local(NamedTuple):
    """The sites' likelihoods about one point."""

    fields: Float[np.ndarray, "d f"]
    derivatives: tuple[np.ndarray, np.ndarray, np.ndarray]
    information: Float[np.ndarray, "d f f"]


class SiteLikelihood(NamedTuple):
    """The likelihood of each site's own data. Each site has its own rows.

    The data are maxima, or excesses with NaN for the values that do not pass.
    """

    #: The upper end of each value's cell, and the lower one if any value is not exact.
    upper: Float[np.ndarray, "d n"]
    lower: Float[np.ndarray, "d n"] | None
    #: What each field multiplies in each row. The first of each parameter is 1.
    basis: Float[np.ndarray, "#d #n f"]
    #: Which of the location, the log scale and the shape each field belongs to.
    owner: Int[np.ndarray, " f"]

    @property
    def maxima(self) -> bool:
        return bool(self.owner[0] == 0)

    def parameters(
        self, fields: Float[np.ndarray, "d f"]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the location, scale and shape of each site in each row."""
        own = fields[:, :, None] * (self.owner[:, None] == np.arange(3))
        location, log_scale, shape = (self.basis @ own).transpose(2, 0, 1)
        return location, np.exp(log_scale), shape

    def _summed(self, weights: Float[np.ndarray, "6 d n"]) -> Float[np.ndarray, "d f f"]:
        """Sum the rows' weights, given in the order of `SECONDS`, into a matrix in the fields."""
        if self.basis.shape[1] == 1:
            weights = weights.sum(-1, keepdims=True)
        basis = np.broadcast_to(self.basis, (*weights.shape[1:], len(self.owner)))
        own = weights[_SECOND[self.owner][:, self.owner]]
        return np.einsum("fgdn,dnf,dng->dfg", own, basis, basis)

    def derivatives(
        self, fields: Float[np.ndarray, "d f"]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each site's log-likelihood, its scores by row, and its Hessian."""
        location, scale, shape = self.parameters(fields)
        with np.errstate(all="ignore"):
            found = log_density(self.upper, location, scale, shape, self.maxima, self.lower)
        value = np.where(shape.min(1) > ev.LEAST_SHAPE, found.value.sum(1), -np.inf)
        return (
            value,
            found.first[self.owner].transpose(1, 2, 0) * self.basis,
            self._summed(found.second),
        )

    def information(self, fields: Float[np.ndarray, "d f"]) -> Float[np.ndarray, "d f f"]:
        """Return the expected information, which is steadier than the observed."""
        (_, scale, shape), seen = self.parameters(fields), ~np.isnan(self.upper)
        censored = (
            0 * seen.sum(1) if self.lower is None else np.isinf(self.lower).sum(1) / seen.sum(1)
        )
        unit = unit_information(shape.mean(1), censored, self.maxima).transpose(1, 2, 0)
        factors = seen / scale, seen, seen
        return self._summed(
            np.array([unit[i, j, :, None] * factors[i] * factors[j] for i, j in SECONDS])
        )

    def at(self, fields: Float[np.ndarray, "d f"]) -> Local:
        return Local(fields, self.derivatives(fields), self.information(fields))

    def start(self) -> tuple[Float[np.ndarray, "d f"], Float[np.ndarray, "d f"]]:
        """Return fields with every value in their support, and a moderate change in each."""
        mean, spread = np.nanmean(self.upper, 1), np.nanstd(self.upper, 1)
        centres = [
            mean + GUMBEL[0] * spread,
            np.log(spread) + GUMBEL[1] if self.maxima else np.log(mean),
            0 * mean,
        ]
        units = np.array([spread, 1 + 0 * mean, 0.5 + 0 * mean])[self.owner].T
        leading = np.diff(self.owner, prepend=-1) > 0
        return np.array(centres)[self.owner].T * leading, units / (self.basis**2).mean(
            (0, 1)
        ) ** 0.5

    def skew(self, mode: Local, precision: Float[np.ndarray, "d f"]) -> Float[np.ndarray, "d f"]:
        """Return the step from each site's mode to its mean, under a normal prior.

        The likelihood falls more slowly towards large scales and shapes, so pooled modes are too
        low. This is Lindley's correction, from the slope of the curvature's log-determinant.
        """
        eye, here = np.eye(len(self.owner)), mode.derivatives[2]
        covariance = inverted(np, here - precision[..., None] * eye)[0]
        expected = mode.information + precision[..., None] * eye
        steps = _NEARBY * np.diagonal(expected, 0, 1, 2) ** -0.5 * eye[:, None]
        slopes = [
            (covariance * (self.derivatives(mode.fields + step)[2] - here)).sum((1, 2))
            / step.sum(1)
            for step in steps
        ]
        found = np.nan_to_num(np.einsum("dfg,gd->df", covariance, slopes) / 2)
        length = np.einsum("df,dfg,dg->d", found, expected, found) ** 0.5
        return found / np.maximum(length / _MOST_SKEW, 1)[:, None]

    def mean(self, mode: Local, precision: Float[np.ndarray, "d f"]) -> Float[np.ndarray, "d f"]:
        """Return the mode after as much of its `skew` as keeps every value well in the support."""
        step, floor = self.skew(mode, precision), mode.derivatives[0] - 2 * len(self.owner)
        for _ in range(30):
            if (inside := self.derivatives(mode.fields + step)[0] > floor).all():
                break
            step = np.where(inside[:, None], step, step / 2)
        return mode.fields + step

    def mode(
        self,
        start: np.ndarray,
        unit: np.ndarray,
        precision: Float[np.ndarray, "d f"],
        pull: Float[np.ndarray, "d f"],
        known: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None,
    ) -> Float[np.ndarray, "d f"]:
        """Return each site's posterior mode under a normal prior.

        `pull` is the slope of the prior's log-density at `start`, and `known` has any derivatives
        there.
        """

        def derivatives(
            which: np.ndarray, x: np.ndarray
        ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            lower = None if self.lower is None else self.lower[which]
            basis = self.basis if len(self.basis) == 1 else self.basis[which]
            some = SiteLikelihood(self.upper[which], lower, basis, self.owner)
            step = unit[which] * x
            unmoved = known is not None and len(which) == len(start) and not x.any()
            value, scores, hessian = (unmoved and known) or some.derivatives(start[which] + step)
            back, own = precision[which] * step, unit[which, None]
            gradient = scores.sum(1) + pull[which] - back
            return (
                value + ((pull[which] - back / 2) * step).sum(1),
                gradient[:, None] * own,
                (hessian - precision[which, None] * np.eye(len(self.owner))) * own * own.mT,
            )

        return start + unit * maximise(derivatives, 0 * start, 1, tolerance=1e-5).x
