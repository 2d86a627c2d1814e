"""Data, sites and options, checked and assembled into a `Problem`."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from factorjax.data import Observations, Sites, check_observations
from factorjax.errors import InputError
from factorjax.likelihoods.base import AbstractLikelihood
from factorjax.likelihoods.objective import Objective
from factorjax.likelihoods.overlap import packed_rows, rows_in_common
from factorjax.likelihoods.pairwise.tiles import Layout
from factorjax.margins.catalogue import REGRESSION
from factorjax.models.family import AbstractFamily
from factorjax.models.graphs.laplacian import Edges
from factorjax.problem.close_ranks import close_ranks_cautions
from factorjax.problem.exceedances import Exceedances
from factorjax.problem.extremes import AbstractExtremes
from factorjax.problem.frame import Frame, Framer
from factorjax.problem.graph import graph_of
from factorjax.problem.groups import groups_notes, with_groups
from factorjax.problem.joint_margins import coefficients_of, joint_margins
from factorjax.problem.margins_alone import frame_alone
from factorjax.problem.maxima import Maxima
from factorjax.problem.options import Options
from factorjax.problem.problem import Problem, padded, widened
from factorjax.problem.regression_exceedances import RegressionExceedances
from factorjax.problem.row_covariates import with_calendar, without_gaps
from factorjax.problem.row_groups import row_groups
from factorjax.problem.user_code import forget_if_margin_changed
from factorjax.problem.varying import slopes_of, varying_of

LEAST_ROWS = 5
_FEW_GROUPS = 30
_PAIRS_AT_ONCE = 4096


class Padding(NamedTuple):
    """The numbers of rows to which a batch pads each data set's likelihood and whole series."""

    rows: int = 0
    series: int = 0
    #: Whether every series is of that length already.
    even: bool = True


def _extremes_type(options: Options) -> type[AbstractExtremes]:
    if options.kind == "maxima":
        return Maxima
    return RegressionExceedances if options.margin_kind is REGRESSION else Exceedances


def count_rows(obs: Observations, options: Options) -> int:
    """Return how many rows of these data a fit's likelihood would have."""
    options = options.for_columns(obs.names)
    usable = without_gaps(with_calendar(obs, options), options)[0]
    return _extremes_type(options).count_rows(usable, options)


def _prepared(obs: Observations, sites: Sites | None, options: Options) -> AbstractExtremes:
    usable, notes = without_gaps(obs, options)
    if notes:
        check_observations(usable, min_rows=LEAST_ROWS, min_columns=1)
    extremes = _extremes_type(options).prepare(usable, sites, options)
    return dataclasses.replace(extremes, notes=notes + extremes.notes) if notes else extremes


def _of_margins(obs: Observations, sites: Sites | None, options: Options) -> Problem:
    extremes, frame = _prepared(obs, sites, options), frame_alone(obs.names, sites)
    margins, likelihood = extremes.margins, extremes.options.likelihood_type
    empty = likelihood.build(tiles=None, **extremes.constants)
    return Problem(
        obs=obs,
        frame=frame,
        extremes=extremes,
        row_groups=row_groups(extremes.options, extremes.series),
        objective=Objective(frame.family, frame.parameterisation, empty, extremes.data),
        notes=tuple(extremes.notes),
        cautions=(*margins.notes, *extremes.cautions, *margins.misfit_notes()),
    )


def _likelihood_type(
    extremes: AbstractExtremes, family: AbstractFamily
) -> type[AbstractLikelihood]:
    chosen, law_type = extremes.options.likelihood_type, family.law_type
    if extremes.constants.get("rounded") and not (law_type.max_stable or law_type.has_rectangles):
        raise InputError(
            f"These values are rounded, and {law_type.__name__} cannot allow for that, "
            "because it is not max-stable. rounding=None takes them as exact."
        )
    return (chosen.for_cells() or chosen) if "rounded" in extremes.constants else chosen


def has_overlap(values: Float[np.ndarray, "n d"], frame: Frame) -> bool:
    """Return whether any pair in the likelihood is observed together in some row."""
    if frame.tiles is None or (seen := ~np.isnan(values)).all():
        return True
    packed, index = packed_rows(np, seen), frame.tiles.used()[0]
    return any(
        rows_in_common(np, packed, index[first : first + _PAIRS_AT_ONCE]).any()
        for first in range(0, len(index), _PAIRS_AT_ONCE)
    )


def few_groups_notes(options: Options, groups: Int[np.ndarray, " m"]) -> list[str]:
    """Return a note if there are too few independent groups of rows for sound intervals.

    `groups` gives the group of each row in the likelihood.
    """
    if not options.stderr or (count := np.count_nonzero(np.bincount(groups))) >= _FEW_GROUPS:
        return []
    return [f"With only {count} independent rows or blocks, intervals may be too narrow."]


def build(
    obs: Observations,
    sites: Sites | None,
    options: Options,
    framer: Framer | None = None,
    padding: Padding = Padding(),  # noqa: B008
    edges: Edges | None = None,
) -> Problem:
    """Check the data, fit the margins, and assemble the `Problem`.

    `sites` must match `obs`, and a saved fit passes its graph's `edges`. By default the terms are
    computed in float64, on one device.
    """
    check_observations(obs, min_rows=LEAST_ROWS, min_columns=1 if options.alone else 2)
    obs, options = with_calendar(obs, options), options.for_columns(obs.names)
    if options.alone:
        return _of_margins(obs, sites, options)
    framer = framer or Framer(Layout())
    # The family comes first, so that a law that cannot serve is refused before anything compiles.
    asked, options = options, with_groups(obs, options)
    family = framer.family(obs.names, sites, options)
    extremes = _prepared(obs, sites, options)
    options, margins, constants = extremes.options, extremes.margins, dict(extremes.constants)
    # Joint margins may vary over the rows, so they cannot be padded.
    data = padded(extremes.data, max(0 if options.joint else padding.rows, len(extremes.data)))
    if constants.get("quiet") is not None:
        constants["quiet"] = widened(constants["quiet"], -(-padding.series // 8))

    likelihood_type, joint, varying = _likelihood_type(extremes, family), None, None
    cells, rounded = data.shape[1] > len(obs.names), bool(constants.get("rounded"))
    frame = framer.frame(obs.names, sites, options, len(data), cells, rounded)
    if not has_overlap(extremes.series.values, frame):
        raise InputError("No pair of columns is observed in the same row.")
    groups, notes = row_groups(options, extremes.series), list[str]()
    if options.model.graph:
        transform, notes = graph_of(extremes, groups, edges)
        frame = frame.on_graph(transform)
    if options.model.varying:
        varying = varying_of(extremes.series, frame, options, len(data))
    added = slopes_of(varying) if varying else {}
    if options.joint and frame.tiles is not None:
        added |= coefficients_of(margins)
        joint = joint_margins(margins, frame.tiles, options)
        forget_if_margin_changed(joint, margins.params, data)
    frame = frame.with_coefficients(added, options.fixed) if added else frame
    likelihood = likelihood_type.build(tiles=frame.tiles, **constants)

    misfits = margins.misfit_notes() if margins.estimated and not options.joint else []
    threshold = extremes.thresholds.value if isinstance(extremes, Exceedances) else -np.inf
    close = close_ranks_cautions(extremes.series.values, threshold, frame, options)
    notes += groups_notes(asked, options, len(obs.values))
    notes += few_groups_notes(options, groups[extremes.rows]) + (varying.notes() if varying else [])
    return Problem(
        obs=obs,
        frame=frame,
        extremes=extremes,
        row_groups=groups,
        objective=Objective(family, frame.parameterisation, likelihood, data, joint, varying),
        notes=(*extremes.notes, *frame.notes, *notes),
        cautions=(*margins.notes, *extremes.cautions, *misfits, *close),
    )
