"""A fit's status: whether it converged, lies on an edge, or has parameters it cannot identify."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from factorjax.errors import InputError
from factorjax.fitting.sandwich import Sandwich
from factorjax.models.defaults import Edge
from factorjax.models.entries import entries, flatten
from factorjax.models.parameters import Values
from factorjax.problem.problem import Problem


class Verdict(NamedTuple):
    status: str
    notes: list[str]
    #: Which entries were estimated, and which of those get no standard error.
    free: Bool[np.ndarray, " m"]
    no_error: Bool[np.ndarray, " m"]


def _listed(labels: list[str]) -> str:
    return ", ".join(labels[:8]) + (f" and {len(labels) - 8} more" if len(labels) > 8 else "")


def _named_by(edge: Edge, problem: Problem, count: int | None = None) -> Bool[np.ndarray, " m"]:
    """The entries on this edge; with `count`, those of its first so many names."""
    if isinstance(edge.names, str) or not set(edge.names) <= problem.parameters.keys():
        raise InputError(f"An Edge's names must be a tuple of parameters, not {edge.names!r}.")
    return np.array(
        [
            name in edge.names[:count] and (edge.where is None or bool(edge.where[place]))
            for name, place in entries(problem.parameters)
        ]
    )


def with_infinities(
    problem: Problem, params: Values, free: Bool[np.ndarray, " m"]
) -> Float[np.ndarray, " m"]:
    """The entries of `params`, with ±∞ for those that have run there."""
    values = flatten(problem.parameters, params)
    for edge in problem.family.edges(params):
        if edge.runs_to and free[named := _named_by(edge, problem, edge.n_required)].all():
            values[named] = edge.runs_to
    return values


def _on_edge(edge: Edge, problem: Problem, sandwich: Sandwich) -> Bool[np.ndarray, " m"]:
    named = _named_by(edge, problem)
    if edge.limit is None:
        return named
    # Between wide limits an estimate may be close to one, and yet many standard errors from it.
    optimum = sandwich.optimum
    jacobian = flatten(problem.parameters, optimum.jacobian)
    naive_variance = (sandwich.inverse_hessian @ jacobian * jacobian).sum(0)
    gap = flatten(problem.parameters, optimum.params) - edge.limit
    return named & ~((naive_variance > 0) & (gap**2 > 0.1**2 * naive_variance))


def verdict(problem: Problem, sandwich: Sandwich, independent: bool) -> Verdict:
    """`independent` says whether the fitted law has no dependence left."""
    optimum, listing = sandwich.optimum, entries(problem.parameters)
    jacobian = flatten(problem.parameters, optimum.jacobian)
    length = np.linalg.norm(jacobian, axis=0)
    free = length != 0
    if optimum.failure:
        note = (
            f"The fit has NOT converged: {optimum.failure}. Do not use these numbers. Try other "
            "starts, more steps or a simpler model."
        )
        return Verdict("failed", [note], free, free)

    def involved(directions: np.ndarray, share: float) -> np.ndarray:
        """The entries that have more than this share of their gradient in these directions."""
        return free & (np.linalg.norm(directions.T @ jacobian, axis=0) > share * length)

    def named(mask: np.ndarray) -> str:
        return _listed([entry.label for entry, chosen in zip(listing, mask, strict=True) if chosen])

    notes, no_error = [], np.zeros(len(listing), bool)
    for edge in problem.family.edges(optimum.params):
        reached = free & _on_edge(edge, problem, sandwich)
        if {listing[k].name for k in np.flatnonzero(reached)}.issuperset(
            edge.names[: edge.n_required]
        ):
            notes.append(edge.sentence)
            no_error |= reached & (not edge.keeps_errors)
    unidentified = involved(sandwich.flat, 0.01)
    if independent and free.any():
        dependence = problem.family.parameters()
        no_error |= free & np.array([entry.name in dependence for entry in listing])
        notes = [
            "The fit has reached its limit of independent variables, where the values of the "
            "dependence parameters mean nothing."
        ]
    elif (unidentified & ~no_error).any():
        notes.append(
            f"The information matrix is singular: the likelihood is flat along a combination of "
            f"{named(unidentified)}. These data do not identify it, or its maximum lies at "
            "infinity. Fix one of them, or use a simpler model."
        )
    status, no_error = "boundary" if notes else "converged", no_error | unidentified
    if len(optimum.hessian) and np.isfinite(sandwich.scores).all():
        variances, directions = np.linalg.eigh(sandwich.influence.T @ sandwich.influence)
        if (weak := involved(directions[:, variances > 4], 0.3) & ~no_error).any():
            notes.append(f"Weakly identified, so that standard errors are rough: {named(weak)}.")
    if optimum.on_kink:
        notes.append("The maximum lies on a kink of the likelihood, as where two gates are level.")
    return Verdict(status, notes, free, no_error)
