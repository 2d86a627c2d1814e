"""Pooled generalized Pareto tails, and their fit. Each site keeps its own threshold."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from jaxtyping import Float, Int

from factorjax.errors import InputError
from factorjax.margins import extreme_value as ev
from factorjax.margins.base import Arrays, Covariates, points_of
from factorjax.margins.pooling.fields import Field, Kriging, distances
from factorjax.margins.pooling.layout import layouts_of
from factorjax.margins.pooling.network import Network, kriged
from factorjax.margins.pooling.pool import first_fields, fit_pool
from factorjax.margins.pooling.shared_errors import summary_of
from factorjax.margins.pooling.site_likelihood import SiteLikelihood
from factorjax.margins.regression.formulas import GPD
from factorjax.margins.regression.margins import RegressionMargins

_LEAST_EXCESSES = 10


@dataclass(frozen=True, eq=False, repr=False)
class PooledGpd(RegressionMargins):
    """Fitted generalized Pareto tails that are pooled between the sites.

    At a new site the threshold is kriged too, and the nearest site's residuals lie under it.
    """

    description: ClassVar[str] = "pooled GPD tails"
    _network: Network
    #: The margins as fitted, if these are at other sites.
    _fitted: "PooledGpd | None" = None

    @property
    def network(self) -> Network:
        return self._network

    @property
    def pools_variables(self) -> bool:
        return True

    def covariates(self) -> set[str]:
        of_tails = (one.design.formula.variables for one in self._network.layouts)
        return self.designs[0].formula.variables.union(*of_tails)

    def at(self, by_site: Covariates, by_row: Covariates, new_sites: bool) -> Self:
        names, network = tuple(map(str, by_site["site"])), self._network
        threshold = self.formulas.design_of("threshold", by_row, self.designs[0])
        designs = threshold, *(one.by_site(("",), by_row) for one in network.layouts)
        if not new_sites:
            return dataclasses.replace(self, designs=designs)
        network = network.at(by_site)
        nearest = distances(points_of(by_site), points_of(network.sites)).argmin(1)  # type: ignore[arg-type]
        ranks = dataclasses.replace(self._ranks, steps=[self._ranks.steps[j] for j in nearest])
        moved = dataclasses.replace(
            self, names=names, designs=designs, _network=network, _ranks=ranks, _fitted=self
        )
        return dataclasses.replace(moved, params=moved._here(self.params, False))  # noqa: SLF001

    def _own_fields(self, params: Arrays) -> Float[np.ndarray, "*k d q+1"]:
        """Return each site's threshold at the covariates' mean, its slopes, and its log share."""
        share = params["log_share"][..., None]
        return np.concatenate(
            [params["threshold"].reshape(*share.shape[:-1], -1) @ self._to_fields.T, share], -1
        )

    @property
    def _to_fields(self) -> Float[np.ndarray, "q q"]:
        means = (self._fitted or self).designs[0].basis.values.mean((0, 1))
        return np.vstack([means, np.eye(len(means))[1:]])

    @functools.cached_property
    def _krigings(self) -> list[Kriging]:
        fitted, distance, found = self._fitted or self, self._network.pool.fields[0].distance, []
        errors = self._own_fields(fitted.influence())
        for values, error in zip(self._own_fields(fitted.params).T, errors.T, strict=True):
            noise = np.diag((error**2).sum(1) + 1e-12 * (1 + values**2))
            field = Field.of(values, noise, np.ones((len(values), 1)), distance)  # type: ignore[arg-type]
            found.append(self._network.kriging(field, field.mode(), np.ones((len(self.names), 1))))
        return found

    def _here(self, params: Arrays, uncertain: bool) -> Arrays:
        tails = self._network.here(params, uncertain)
        if self._fitted is None:
            return {name: params[name] for name in self.params}
        fields = kriged(self._krigings, self._own_fields(params), uncertain)
        threshold = fields[..., :-1] @ np.linalg.inv(self._to_fields).T
        log_share = np.minimum(fields[..., -1], 0)
        return {
            "threshold": threshold.reshape(*fields.shape[:-2], -1),
            **tails,
            "log_share": log_share,
        }

    def drawn(self, steps: Arrays) -> list[Self]:
        fitted = (self._fitted or self).params
        return self.with_draws(
            {k: v + steps[k] for k, v in fitted.items()} | self._network.draws(steps)
        )

    def with_draws(self, params: Arrays) -> list[Self]:
        return super().with_draws(self._here(params, True))


def pooled_tails(
    excess: Float[np.ndarray, "n d"],
    spec: GPD,
    by_site: Covariates,
    by_row: Covariates,
    groups: Int[np.ndarray, " n"],
) -> tuple[Network, Arrays]:
    """Return the pooled tails of each column's positive values, and each row's influence on them.

    `groups` are the independent groups of rows.
    """
    layouts = layouts_of(("scale", "shape"), "GPD", spec, by_site, by_row)
    if any(one.design.formula.roughness(one.design.terms) for one in layouts):
        raise InputError(
            "A pooled GPD takes no spline in its scale or shape. Try harmonics or poly."
        )
    over, (n, d) = excess > 0, excess.shape
    if listed := ev.naming(tuple(map(str, by_site["site"])), over.sum(0) < _LEAST_EXCESSES):
        raise InputError(
            f"The threshold leaves fewer than {_LEAST_EXCESSES} exceedances in {listed}. Lower it."
        )
    # Only the largest rows of each column matter.
    rows, columns = np.argsort(~over, 0, stable=True)[: over.sum(0).max()].T, np.arange(d)[:, None]
    bases = [np.broadcast_to(one.basis() @ one.centring, (n, len(one.centring))) for one in layouts]
    owner = np.repeat([1, 2], [own.shape[1] for own in bases])
    sites = SiteLikelihood(
        np.where(over, excess, np.nan)[rows, columns], None, np.hstack(bases)[rows], owner
    )

    def in_series(own: np.ndarray) -> np.ndarray:
        found = np.zeros((d, n, *own.shape[2:]))
        found[columns, rows] = np.nan_to_num(own)
        return found

    first, seen = first_fields(sites), ~np.isnan(excess)
    log_rate = in_series(ev.log_rate(np, sites.upper, *sites.parameters(first))).T
    summary = np.where(seen, summary_of(log_rate, np.zeros(1)), np.nan)
    scores = in_series(sites.derivatives(first)[1][..., 0]).T
    grouped = np.array([np.bincount(groups, own) for own in scores.T])
    inflation = max(float((grouped**2).sum() / (scores**2).sum()), 1)
    terms = [own for one in layouts for own in one.terms()]
    pool = fit_pool(
        sites, first, terms, points_of(by_site), summary, over.sum() / seen.sum(), inflation
    )
    network = Network(pool, layouts, by_site)
    return network, network.changes(pool.influence(in_series(pool.own_influence)))
