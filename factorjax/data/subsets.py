"""Some of the variables of observations, or some of the sites."""

import dataclasses
from collections.abc import Sequence

from factorjax.data.observations import Observations
from factorjax.data.sites import Sites


def some_columns(obs: Observations, index: Sequence[int]) -> Observations:
    names = tuple(obs.names[j] for j in index)
    return dataclasses.replace(obs, values=obs.values.take(index, 1), names=names)


def some_sites(sites: Sites, index: Sequence[int]) -> Sites:
    return dataclasses.replace(
        sites,
        names=tuple(sites.names[j] for j in index),
        coordinates=sites.coordinates.take(index, 0),
        covariates={name: column.take(index) for name, column in sites.covariates.items()},
    )
