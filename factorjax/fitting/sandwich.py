"""The Godambe (sandwich) covariance, with the margins' uncertainty, edges and flat directions."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from factorjax.engine.tasks import Request, Task
from factorjax.models.entries import entries, flatten
from factorjax.optimise.search import FLAT, Peak, Search
from factorjax.problem.objective import cross_derivatives, scores
from factorjax.problem.problem import Problem

_HALVES = 200


class Local(NamedTuple):
    """The fit near its maximum, in unconstrained coordinates and with weights of mean 1.

    `deviations` has one row for each independent block (or half-sample), and its cross-product is
    the covariance. Random `weights` on those rows simulate the estimate's error, and `row_weights`
    gives the matching weights on the rows of the series, for errors in the margins.
    """

    peak: Peak
    #: The inverse Hessian, with flat directions left out.
    inverse: Float[np.ndarray, "p p"]
    flat: Float[np.ndarray, "p k"]
    #: Score deviations, whose cross-product is the variability matrix J.
    scores: Float[np.ndarray, "b p"]
    blocks: np.ndarray
    signs: Float[np.ndarray, "b blocks"] | None

    @property
    def deviations(self) -> Float[np.ndarray, "b p"]:
        return self.scores @ self.inverse

    def row_weights(self, weights: Float[np.ndarray, "k b"]) -> Float[np.ndarray, "k n"]:
        if self.signs is not None:
            weights = weights @ self.signs / len(self.signs) ** 0.5
        return weights[:, self.blocks]


def block_sums(blocks: np.ndarray, values: np.ndarray) -> np.ndarray:
    sums = np.zeros((blocks.max() + 1, *values.shape[1:]))
    np.add.at(sums, blocks, values)
    return sums


def examine(problem: Problem, peak: Peak, with_scores: bool) -> Task[Local]:
    size, blocks = len(peak.hessian), problem.blocks
    usable = np.isfinite(peak.hessian).all() and np.isfinite(peak.place.loss)
    bends, directions = np.linalg.eigh(peak.hessian if usable else np.zeros((size, size)))
    firm = bends > max(FLAT, 1e-11 * bends.max(initial=0))
    inverse = directions[:, firm] / bends[firm] @ directions[:, firm].T
    local = Local(
        peak, inverse, directions[:, ~firm], np.full((blocks.max() + 1, size), np.nan), blocks, None
    )
    if not (with_scores and usable and size):
        return local
    if problem.by_halves:
        return (yield from _by_halves(problem, local))
    by_row = np.zeros((len(blocks), size))
    found = yield Request(scores, problem.objective, (peak.place.x,))
    by_row[problem.rows] = found.T[: len(problem.rows)]
    if problem.margins.estimated and not problem.options.joint:
        cross = yield Request(cross_derivatives, problem.objective, (peak.place.x,))
        by_row += problem.margins._carry(cross[:, : len(blocks)])
    return local._replace(scores=block_sums(blocks, by_row))


def _by_halves(problem: Problem, local: Local) -> Task[Local]:
    """The score's spread over random halves of the blocks, each with its own margins.

    An error in the margins moves values across the threshold, which no derivative sees.
    """
    count, rng = problem.blocks.max() + 1, np.random.default_rng(problem.options.seed)
    seen, signs, gradients = ~np.isnan(problem.series.values), [], []
    for _ in range(_HALVES):
        chosen = rng.permutation(count) < count // 2
        rows = np.flatnonzero(chosen[problem.blocks])
        with np.errstate(all="ignore"):
            usable = (seen[rows].sum(0) > 1).all()
            objective = problem.on_rows(rows) if usable else problem.objective
        place = yield from Search(objective, 1).visit(local.peak.place.x)
        if usable and np.isfinite(place.loss):
            signs.append(2 * chosen.astype(np.int8) - 1)
            gradients.append(place.gradient)
    if len(signs) < _HALVES // 2:
        return local
    spread = -2 * (gradients - np.mean(gradients, 0)) / np.sqrt(len(signs))
    return local._replace(scores=spread, signs=np.array(signs))


@dataclasses.dataclass(frozen=True)
class Verdict:
    """`blank` marks the entries with no standard error, and `free` those that were estimated."""

    status: str
    notes: list[str]
    free: Bool[np.ndarray, " m"]
    blank: Bool[np.ndarray, " m"]


def _listed(labels: list[str]) -> str:
    return ", ".join(labels[:8]) + (f" and {len(labels) - 8} more" if len(labels) > 8 else "")


def judge(problem: Problem, local: Local, independent: bool) -> Verdict:
    """`independent` says whether the fitted law has no dependence left."""
    peak, listing = local.peak, entries(problem.parameters)
    jacobian = flatten(problem.parameters, peak.jacobian)
    length = np.linalg.norm(jacobian, axis=0)
    free = length != 0
    if peak.failure:
        note = f"The fit has NOT converged: {peak.failure}. Do not use these numbers."
        return Verdict(
            "failed", [note + " Try other starts, more steps or a simpler model."], free, free
        )

    def involved(directions: np.ndarray, share: float) -> np.ndarray:
        return free & (np.linalg.norm(directions.T @ jacobian, axis=0) > share * length)

    def named(mask: np.ndarray) -> str:
        return _listed([entry.label for entry, chosen in zip(listing, mask, strict=True) if chosen])

    notes, blank = [], np.zeros(len(listing), bool)
    estimated = {entry.name for entry, moves in zip(listing, free, strict=True) if moves}
    for edge in problem.family.edges(peak.params):
        if estimated.issuperset(edge.names[: edge.needs]):
            notes.append(edge.sentence)
            blank |= free & np.array(
                [entry.name in edge.names and not edge.keeps_errors for entry in listing]
            )
    lost = involved(local.flat, 0.01)
    if independent and free.any():
        blank |= free & np.array([entry.name in problem.family.parameters() for entry in listing])
        notes = [
            "The fit has reached its limit of independent variables, where the values of the "
            "dependence parameters mean nothing."
        ]
    elif (lost & ~blank).any():
        notes.append(
            f"The information matrix is singular: the likelihood is flat along a combination of "
            f"{named(lost)}. These data do not identify it, or its maximum lies at infinity. Fix "
            "one of them, or use a simpler model."
        )
    status, blank = "boundary" if notes else "converged", blank | lost
    if len(peak.hessian) and np.isfinite(local.scores).all():
        variances, directions = np.linalg.eigh(local.deviations.T @ local.deviations)
        if (weak := involved(directions[:, variances > 4], 0.3) & ~blank).any():
            notes.append(f"Weakly identified, so that standard errors are rough: {named(weak)}.")
    if peak.on_kink:
        notes.append("The maximum lies on a kink of the likelihood, as where two gates are level.")
    return Verdict(status, notes, free, blank)
