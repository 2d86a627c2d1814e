"""Data, sites and options, checked and turned into an objective."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from factorjax.data import Observations, Sites, check_observations
from factorjax.errors import InputError
from factorjax.likelihoods.base import AbstractLikelihood
from factorjax.likelihoods.cells import PairwiseCoarse
from factorjax.likelihoods.composite import Pairwise, Triplewise
from factorjax.likelihoods.copula import PairwiseCopula
from factorjax.likelihoods.least_squares import LeastSquares
from factorjax.likelihoods.pareto import Boundary, Censored, Full, PairwiseCensored, Spectral
from factorjax.likelihoods.selection import all_pairs, pair_weights, select_triples
from factorjax.likelihoods.tiling import Layout, Tiles
from factorjax.margins.base import AbstractMargins
from factorjax.margins.gev import Gev
from factorjax.models.family import AbstractFamily
from factorjax.models.model import free_family, spatial_family
from factorjax.models.transforms import (
    AbstractBlock,
    Parameter,
    Parameterisation,
    check_values,
)
from factorjax.problem import thresholds
from factorjax.problem.joint_margins import joint_margins
from factorjax.problem.labelled import by_pair
from factorjax.problem.maxima import maxima
from factorjax.problem.objective import Objective
from factorjax.problem.options import Options, whole

_LEAST_ROWS = 5
_FEW_BLOCKS = 30
_TILED: dict[str, Any] = {
    kind.name: kind
    for kind in (Pairwise, Triplewise, LeastSquares, PairwiseCensored, PairwiseCopula)
}


@dataclass(frozen=True, eq=False)
class Problem:
    obs: Observations
    sites: Sites | None
    options: Options
    #: The series as analysed: for exceedances, with the tail turned upwards and clusters merged.
    series: Observations
    rule: thresholds.Rule | None
    margins: AbstractMargins
    #: The rows of the series that the objective holds. Any further rows of it are padding.
    rows: Int[np.ndarray, " m"]
    #: The block of each row of the series.
    blocks: Int[np.ndarray, " n"]
    parameters: dict[str, Parameter]
    fixed: dict[str, np.ndarray]
    objective: Objective
    #: The mean of the pair weights, by which the objective has been divided.
    scale: float
    #: Sentences on what was done to the data, and on what deserves a warning.
    notes: tuple[str, ...]
    cautions: tuple[str, ...]

    @property
    def composite(self) -> bool:
        """Whether the likelihood ignores some dependence, between its terms or between rows."""
        return self.objective.likelihood.composite or self.options.blocks is not None

    @property
    def by_halves(self) -> bool:
        """Whether the scores' spread needs half-samples, because no sum over the rows shows it."""
        return self.rule is not None and (self.margins.estimated or self.options.by_copula)

    @property
    def family(self) -> AbstractFamily:
        return self.objective.family

    def on_rows(self, rows: Int[np.ndarray, " k"]) -> Objective:
        """The objective of these rows of exceedance data, margins and thresholds estimated anew."""
        assert self.rule is not None
        found = thresholds.exceedances(
            self.series.values[rows], self.series.names, self.rule, self.options
        )
        likelihood: Any = self.objective.likelihood
        if hasattr(likelihood, "level"):
            likelihood = dataclasses.replace(likelihood, **found.constants)
        size = len(self.objective.data)
        return dataclasses.replace(
            self.objective, likelihood=likelihood, data=_padded(found.a[:size], size)
        )


def _padded(a: Float[np.ndarray, "m d"], size: int) -> Any:
    return np.concatenate([a, np.full((size - len(a), a.shape[1]), np.nan)])


def _blocks(choice: Any, series: Observations) -> Int[np.ndarray, " n"]:
    n = len(series.values)
    if choice is None:
        return np.arange(n)
    if isinstance(choice, str):
        labels = series.labels if choice == series.label_name else series.covariates.get(choice)
        if labels is None:
            raise InputError(
                f"blocks names {choice!r}, which is not a label or covariate of the rows."
            )
        choice = np.floor(labels) if choice == "year" != series.label_name else labels
    elif np.ndim(choice) == 0:
        choice = np.arange(n) // whole("blocks", choice)
    if np.shape(choice) != (n,):
        raise InputError(
            f"blocks must be a length, a column's name, or a label for each of {n} rows."
        )
    blocks = np.unique(choice, return_inverse=True)[1]
    if blocks.max() + 1 < _LEAST_ROWS:
        raise InputError(
            f"blocks leaves {blocks.max() + 1} blocks; standard errors need {_LEAST_ROWS}."
        )
    return blocks


def _tiles(
    options: Options,
    sites: Sites | None,
    names: tuple[str, ...],
    shape: tuple[int, ...],
    layout: Layout,
    keep_all: bool,
) -> tuple[Tiles, float]:
    """For data of this `shape`."""
    d, (rows, columns) = len(names), shape
    distances = sites.distances() if sites and options.max_distance is not None else None
    weights = by_pair(options.weights, names)
    index, weight = all_pairs(d), pair_weights(d, weights, distances, options.max_distance)
    if options.likelihood == "triplewise":
        index, weight = select_triples(d, weight, options.triples, options.seed)
    elif not keep_all:
        index, weight = index[weight > 0], weight[weight > 0]
    if columns > d:
        index = np.hstack([index, index + d])
    scale = float(weight[weight > 0].mean())
    return Tiles.cut(index, weight / scale, rows * _TILED[options.likelihood].cost, layout), scale


def _likelihood(options: Options, tiles: Tiles | None, constants: dict) -> AbstractLikelihood:
    name = options.likelihood
    if "rounded" in constants:
        assert tiles is not None
        return PairwiseCoarse(tiles, **constants)
    if name in _TILED:
        return _TILED[name](tiles, **constants)
    level = constants["level"]
    if name == "boundary":
        return Boundary(level, np.array(options.epsilon))
    return Spectral() if name == "spectral" else {"full": Full, "censored": Censored}[name](level)


def build(
    obs: Observations,
    sites: Sites | None,
    options: Options,
    layout: Layout,
    size: int | None = None,
    like: Problem | None = None,
) -> Problem:
    """`sites` must match `obs`. A batch pads to `size` rows, and reuses what it can of `like`."""
    check_observations(obs, min_rows=_LEAST_ROWS)
    constants: dict[str, Any] = {}
    if options.kind == "maxima":
        series, rule, rows = obs, None, np.arange(len(obs.values))
        margins, options, data, notes, cautions = maxima(obs, sites, options)
        if data.shape[1] > len(obs.names):
            constants = {"rounded": (rounded := bool(options.rounding.any()))}
            # A rectangle is a difference of nearly equal numbers.
            layout = layout._replace(single=layout.single and not rounded)
    else:
        series, rule, notes = thresholds.series_and_rule(obs, options)
        options = dataclasses.replace(options, rounding=rule.step, censor=None)
        found = thresholds.exceedances(series.values, series.names, rule, options)
        thresholds.check_exceedances(series, found, options)
        margins, data, rows, constants = found.margins, found.a, found.rows, found.constants
        notes += thresholds.rounding_notes(series.values, rule)
        cautions = thresholds.strip_cautions(found, rule, options)
    if not options.joint and margins.estimated:
        cautions += margins._misfit_notes()
    data = _padded(data, max(size or 0, len(data)))

    like = (
        like
        if like
        and like.sites is sites
        and like.objective.data.shape == data.shape
        and not constants.get("rounded")
        else None
    )
    tiles, scale = None, 1.0
    if like:
        family, tiles, scale = (
            like.family,
            getattr(like.objective.likelihood, "tiles", None),
            like.scale,
        )
    else:
        model, d = options.model, len(obs.names)
        family = spatial_family(model, sites) if sites else free_family(model, d, options.by_pairs)
        if options.likelihood in _TILED:
            tiles, scale = _tiles(
                options, sites, obs.names, data.shape, layout, keep_all=size is not None
            )
    if tiles is not None and np.isnan(series.values).any():
        seen = ~np.isnan(series.values)
        index = np.asarray(tiles.index)[np.asarray(tiles.weight) > 0]
        if not (seen.T.astype(float) @ seen)[index[:, 0], index[:, 1]].any():
            raise InputError("No pair of columns is observed in the same row.")

    parameters = family.parameters()
    if options.joint:
        parameters |= {name: Parameter(value.shape) for name, value in margins.params.items()}
    fixed = check_values("fixed", options.fixed, parameters)
    joint, extra = None, list[AbstractBlock]()
    if options.joint:
        assert isinstance(margins, Gev) and tiles is not None
        order = 2 if options.by_pairs else 3
        joint, extra = joint_margins(margins, tiles, order, fixed, options.lone_values)
    if like and not options.joint:
        parameterisation = like.objective.parameterisation
    else:
        parameterisation = Parameterisation((*family.blocks(fixed), *extra))
    objective = Objective(
        family, parameterisation, _likelihood(options, tiles, constants), data, joint
    )
    notes += family.conventions(fixed)
    blocks = _blocks(options.blocks, series)
    if options.stderr and (count := len(np.unique(blocks[rows]))) < _FEW_BLOCKS:
        notes.append(
            f"With only {count} independent rows or blocks, intervals tend to be too narrow."
        )
    return Problem(
        obs,
        sites,
        options,
        series,
        rule,
        margins,
        rows,
        blocks,
        parameters,
        fixed,
        objective,
        scale,
        tuple(notes),
        (*margins.notes, *cautions),
    )
