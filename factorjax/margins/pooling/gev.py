"""Pooled GEV margins, and their fit."""

import dataclasses
from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Bool, Float

from factorjax.margins import extreme_value as ev
from factorjax.margins import ties
from factorjax.margins.base import Arrays, Covariates, points_of
from factorjax.margins.formulas import GEV, NAMES
from factorjax.margins.gev import GevMargins, low_values
from factorjax.margins.pooling.layout import layouts_of
from factorjax.margins.pooling.network import Network
from factorjax.margins.pooling.pool import first_fields, fit_pool
from factorjax.margins.pooling.shared_errors import summary_of
from factorjax.margins.pooling.site_likelihood import SiteLikelihood
from factorjax.margins.signs import Sign


@dataclass(frozen=True, eq=False, repr=False)
class PooledGev(GevMargins):
    """Fitted GEV margins that are pooled between the sites.

    `params` lists each site's coefficients in turn: with no row covariates, one value a site.
    """

    _network: Network
    #: The formulas as they were given, and the covariates of the fitted rows.
    _given: GEV
    _rows: Covariates

    @property
    def network(self) -> Network:
        return self._network

    @property
    def description(self) -> str:
        return f"pooled {super().description}"

    def for_tail(self, sign: Sign) -> Self:
        network = dataclasses.replace(self._network, sign=sign)
        return dataclasses.replace(super().for_tail(sign), _network=network)

    def at(self, by_site: Covariates, by_row: Covariates, new_sites: bool = True) -> Self:
        names, network = tuple(map(str, by_site["site"])), self._network
        designs = tuple(one.by_site(names, by_row) for one in network.layouts)
        network = network.at(by_site) if new_sites else network
        params = network.here(self.params, uncertain=False)
        return dataclasses.replace(
            self, names=names, designs=designs, params=params, _network=network
        )

    def drawn(self, steps: Arrays) -> list[Self]:
        return self.with_draws(self._network.draws(steps))

    def with_draws(self, params: Arrays) -> list[Self]:
        return super().with_draws(self._network.here(params))

    def information(self) -> None:  # type: ignore[override]
        return None

    def _refits(self, kept: Bool[np.ndarray, "b n"], quick: bool) -> list[np.ndarray]:
        """Return the location, scale and shape from each choice of rows.

        A quick refit only moves the estimates by the rows' influence.
        """
        if quick:
            left_out = ~kept / kept.mean(1, keepdims=True)
            own = super().drawn({name: -left_out @ self._influence[name] for name in NAMES})
        else:
            given = self._given, self._network.sites, self._rows, self.resolution
            own = [
                fit_pooled(np.where(rows[:, None], self.values, np.nan), *given) for rows in kept
            ]  # type: ignore[misc]
        return [
            np.array([np.atleast_2d(cells) for cells in each])
            for each in zip(*(one.gev_parameters() for one in own), strict=True)
        ]


def fit_pooled(
    values: Float[np.ndarray, "n d"],
    spec: GEV,
    by_site: Covariates,
    by_row: Covariates,
    resolution: ties.Resolution | None,
) -> PooledGev:
    names = tuple(map(str, by_site["site"]))
    layouts = layouts_of(NAMES, "GEV", spec, by_site, by_row)
    resolution = None if resolution is None or resolution.is_exact else resolution
    upper, lower = (values, None) if resolution is None else resolution.bounds(values)
    bases = [one.basis() @ one.centring for one in layouts]
    bases = [np.broadcast_to(own, (max(map(len, bases)), own.shape[1])) for own in bases]
    owner = np.repeat(np.arange(3), [own.shape[1] for own in bases])
    sites = SiteLikelihood(
        upper.T, None if lower is None else lower.T, np.hstack(bases)[None], owner
    )
    summary = summary_of(
        ev.log_rate(np, sites.upper, *sites.parameters(first := first_fields(sites))).T, None
    )
    terms = [own for one in layouts for own in one.terms()]
    pool = fit_pool(sites, first, terms, points_of(by_site), summary)
    # A scale that changes from row to row does so in its logarithm.
    in_logs = spec.log_scale or len(layouts[1].centring) > 1
    network = Network(pool, layouts, by_site, not in_logs)
    return PooledGev(
        values,
        names,
        dataclasses.replace(spec, log_scale=in_logs),
        tuple(one.by_site(names) for one in layouts),
        network.changes(pool.influence(pool.own_influence)),
        low_values(values, names, resolution),
        network,
        spec,
        by_row,
        params=network.params(pool.estimate),
        notes=ev.shape_notes(sites.parameters(pool.estimate)[2].min(1), names),
        resolution=resolution,
    )
