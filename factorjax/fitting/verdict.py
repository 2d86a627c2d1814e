"""A fit's status: whether it converged, lies on an edge, or has parameters it cannot identify."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from factorjax.errors import InputError
from factorjax.fitting.sandwich import Sandwich, Sandwiches
from factorjax.models.defaults import Edge
from factorjax.models.entries import entries, flatten, one_by_one
from factorjax.models.parameters import Values
from factorjax.problem.frame import Frame
from factorjax.problem.problem import Problem

#: A variance above this, in the optimiser's coordinates, makes a direction weakly identified.
_WEAK = 4
_SINGULAR = "The information matrix is singular"
ON_A_KINK = (
    "The maximum lies on a kink of the likelihood, as where two gates are level. The curvature "
    "differs on its two sides, so standard errors are rough."
)


def is_singular(notes: Sequence[str]) -> bool:
    """Return whether the verdict in these notes is that the data do not identify the fit."""
    return any(note.startswith(_SINGULAR) for note in notes)


class Verdict(NamedTuple):
    status: str
    notes: list[str]
    #: Which entries were estimated, and which of those get no standard error.
    free: Bool[np.ndarray, " m"]
    no_error: Bool[np.ndarray, " m"]


def _listed(labels: list[str]) -> str:
    return ", ".join(labels[:8]) + (f" and {len(labels) - 8} more" if len(labels) > 8 else "")


def _named_by(edge: Edge, frame: Frame, count: int | None = None) -> Bool[np.ndarray, " m"]:
    """Return a mask of the entries on an edge; with `count`, of its first `count` names only."""
    if isinstance(edge.names, str) or not set(edge.names) <= frame.parameters.keys():
        raise InputError(f"An Edge's names must be a tuple of parameters, not {edge.names!r}.")
    return np.array(
        [
            name in edge.names[:count] and (edge.where is None or bool(edge.where[place]))
            for name, place in entries(frame.parameters)
        ]
    )


def with_infinities(
    frame: Frame, params: Values, free: Bool[np.ndarray, " m"]
) -> Float[np.ndarray, " m"]:
    """Return the entries of `params`, with ±∞ for those that have run there."""
    values = flatten(frame.parameters, params)
    for edge in frame.family.edges(params):
        if edge.runs_to and free[named := _named_by(edge, frame, edge.n_required)].all():
            values[named] = edge.runs_to
    return values


class _Signs(NamedTuple):
    """What a verdict rests on, for each entry of the parameters."""

    values: Float[np.ndarray, "*jobs m"]
    free: Bool[np.ndarray, "*jobs m"]
    #: The variance that the Hessian alone gives.
    naive_variance: Float[np.ndarray, "*jobs m"]
    #: Whether it lies along a flat direction, and whether along one that the data barely fix.
    unidentified: Bool[np.ndarray, "*jobs m"]
    weak: Bool[np.ndarray, "*jobs m"]


def _signs(frame: Frame, parts: Sandwiches) -> _Signs:
    jacobian = flatten(frame.parameters, parts.optimum.jacobian)
    length = np.linalg.norm(jacobian, axis=1)

    def involved(directions: np.ndarray, share: float) -> np.ndarray:
        """Return which entries have more than `share` of their gradient in the directions."""
        return np.linalg.norm(directions.mT @ jacobian, axis=1) > share * length

    influence = parts.influence
    covariance, loose = influence.mT @ influence, np.zeros_like(parts.flat)
    total = np.trace(covariance, axis1=1, axis2=2)
    if (wide := np.isfinite(total) & (total > _WEAK)).any():
        variances, directions = np.linalg.eigh(covariance[wide])
        loose[wide] = directions * (variances > _WEAK)[:, None]
    return _Signs(
        flatten(frame.parameters, parts.optimum.params),
        length != 0,
        (parts.inverse_hessian @ jacobian * jacobian).sum(1),
        involved(parts.flat, 0.01),
        involved(loose, 0.3),
    )


def _on_edge(edge: Edge, frame: Frame, signs: _Signs) -> Bool[np.ndarray, " m"]:
    named, variance = _named_by(edge, frame), signs.naive_variance
    if edge.limit is None:
        return named
    # Between wide limits an estimate may be close to one, and yet many standard errors from it.
    return named & ~((variance > 0) & ((signs.values - edge.limit) ** 2 > 0.1**2 * variance))


def _failed(failure: str, free: Bool[np.ndarray, " m"]) -> Verdict:
    note = (
        f"The fit has NOT converged: {failure}. Do not use these numbers. Try other starts, more "
        "steps or a simpler model."
    )
    return Verdict("failed", [note], free, free)


def _in_words(
    frame: Frame, signs: _Signs, edges: list[Edge], independent: bool, on_kink: bool
) -> Verdict:
    listing, free, unidentified = entries(frame.parameters), signs.free, signs.unidentified

    def named(mask: np.ndarray) -> str:
        return _listed([entry.label for entry, chosen in zip(listing, mask, strict=True) if chosen])

    notes, no_error = [], np.zeros(len(listing), bool)
    for edge in edges:
        reached = free & _on_edge(edge, frame, signs)
        if {listing[k].name for k in np.flatnonzero(reached)}.issuperset(
            edge.names[: edge.n_required]
        ):
            notes.append(edge.sentence)
            no_error |= reached & (not edge.keeps_errors)
    if independent and free.any():
        dependence = frame.family.parameters()
        no_error |= free & np.array([entry.name in dependence for entry in listing])
        notes = [
            "The fit has reached its limit of independent variables, where the values of the "
            "dependence parameters mean nothing."
        ]
    elif (unidentified & ~no_error).any():
        notes.append(
            f"{_SINGULAR}: the likelihood is flat along a combination of "
            f"{named(unidentified)}. These data do not identify it, or its maximum lies at "
            "infinity. Fix one of them, or use a simpler model."
        )
    status, no_error = "boundary" if notes else "converged", no_error | unidentified
    if (weak := signs.weak & ~no_error).any():
        notes.append(f"Weakly identified, so that standard errors are rough: {named(weak)}.")
    if on_kink:
        notes.append(ON_A_KINK)
    return Verdict(status, notes, free, no_error)


def verdicts(
    frames: Sequence[Frame], parts: Sandwiches, independent: Sequence[bool]
) -> list[Verdict]:
    """Return each fit's status and notes. `independent` marks the laws with no dependence left."""
    with np.errstate(all="ignore"):
        optimum, signs = parts.optimum, _signs(frames[0], parts)
    notable = (signs.unidentified | signs.weak).any(1) | optimum.on_kink | independent
    params, none = one_by_one(frames[0].parameters, optimum.params), np.zeros_like(signs.free[0])
    found = []
    for job, (frame, free, failure) in enumerate(
        zip(frames, signs.free, optimum.failure, strict=True)
    ):
        if failure:
            found.append(_failed(failure, free))
        elif (edges := frame.family.edges(params[job])) or notable[job]:
            own = _Signs(*(part[job] for part in signs))
            found.append(_in_words(frame, own, edges, independent[job], optimum.on_kink[job]))
        else:
            found.append(Verdict("converged", [], free, none))
    return found


def verdict(problem: Problem, sandwich: Sandwich, independent: bool) -> Verdict:
    return verdicts([problem.frame], sandwich.as_stack(), [independent])[0]
