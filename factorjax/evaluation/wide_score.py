"""The score of a Hüsler–Reiss law at many sites, with one factorisation for each point.

Differentiating a factorisation costs several more, and as many matrices. So here the derivatives
of the log-intensity are solutions of one linear system, and are differentiated as such: the
precision Θ changes by Θ dΓ Θ / 2. The variogram Γ and its derivatives are computed a block at a
time. The trace of Θ comes from probes, each of which sums sites that are too far apart for Θ to
link them. The terms are then `Score.of_slopes`, as for any law.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax.linalg import cholesky, triangular_solve
from jaxtyping import Array, Float, Int

from factorjax.engine.derivatives import jacobian
from factorjax.engine.programs import compiled, executable, on_host
from factorjax.engine.runner import Runner, Which, each_job
from factorjax.evaluation.whole import WholeEvaluator, joint_survival
from factorjax.laws.gaussian.husler_reiss import HuslerReiss, HuslerReissPair
from factorjax.likelihoods.objective import Objective
from factorjax.likelihoods.score import Score
from factorjax.models.family import AbstractLocalFamily
from factorjax.models.network import distances_of
from factorjax.models.parameters import Values
from factorjax.optimise.lbfgs import LONGEST_STEP, Descent
from factorjax.optimise.loss import Iterate
from factorjax.optimise.search import whitening

#: With fewer sites, the whole objective is differentiated as it is written.
_LEAST_SITES = 200
#: With so many sites, the search saves factorisations by stopping sooner.
_DEAR_SITES = 300
_LEAST_PROBES, _ENTRIES_AT_ONCE = 64, 2**20


def is_wide_score(objective: Objective) -> bool:
    family = objective.family
    local = isinstance(family, AbstractLocalFamily) and family.law_type is HuslerReiss
    return (
        local
        and isinstance(objective.likelihood, Score)
        and objective.data.shape[1] >= _LEAST_SITES
    )


def probes_of(points: Float[np.ndarray, "d m"], count: int) -> Float[np.ndarray, "count d"]:
    """Return vectors of signs whose supports partition the sites, each as spread as possible."""
    if count >= (d := len(points)):
        return np.eye(d)
    rng = np.random.default_rng(0)
    probes, nearest = np.zeros((count, d)), np.full((count, d), np.inf)
    for site, sign in zip(np.lexsort(points.T), rng.choice([-1.0, 1.0], d), strict=True):
        probes[k := nearest[:, site].argmax(), site] = sign
        np.minimum(nearest[k], distances_of(points, site, slice(None)), out=nearest[k])
    return probes


def _variogram(objective: Objective, x: Array, sites: Int[Array, " b"]) -> Float[Array, "b d"]:
    """Return the rows of Γ for `sites`. A row past the last site is 0."""
    d, params = objective.data.shape[1], objective.parameterisation.constrain(x)
    i, j = jnp.broadcast_arrays(sites[:, None], jnp.arange(d))
    blank = (i == j) | (i >= d)
    pair = objective.family.pairs_at(params, jnp.where(blank, (j + 1) % d, i), j)
    return jnp.where(blank, 0, cast(HuslerReissPair, pair).lam ** 2)


def _blocks(d: int) -> Int[np.ndarray, "blocks b"]:
    count = -(-d * d // _ENTRIES_AT_ONCE)
    return np.arange(count * -(-d // count)).reshape(count, -1)


def _factor(objective: Objective, x: Float[Array, " p"]) -> Float[Array, "d d"]:
    """Return the Cholesky factor of the covariance of the differences from the first site."""
    d, (first,) = objective.data.shape[1], _variogram(objective, x, jnp.zeros(1, int))

    def fill(matrix: Array, sites: Any) -> tuple[Array, None]:
        # The last block overlaps the one before it.
        sites = sites - jnp.maximum(sites[-1] + 1 - d, 0)
        rows = (first[sites, None] + first - _variogram(objective, x, sites)) / 2
        rows = jnp.where((sites[:, None] == 0) & (jnp.arange(d) == 0), 1, rows)
        return jax.lax.dynamic_update_slice_in_dim(matrix, rows, sites[0], 0), None

    return cholesky(
        jax.lax.scan(fill, jnp.zeros((d, d)), _blocks(d))[0].T, symmetrize_input=False
    ).T


def _times_precision(root: Float[Array, "d d"], rows: Float[Array, "*s d"]) -> Float[Array, "*s d"]:
    found = (rows - rows[..., :1]).reshape(-1, len(root)).T
    for transposed in False, True:
        found = triangular_solve(root.T, found, left_side=True, lower=True, transpose_a=transposed)
    found = found.T.reshape(rows.shape)
    return found.at[..., 0].set(-found.sum(-1))


class Expansion(NamedTuple):
    """Each row's term with its derivatives, and the loss's curvature."""

    terms: Float[Array, " n"]
    scores: Float[Array, "p n"]
    hessian: Float[Array, "p p"]
    #: The part of it that treats the solutions as linear in x.
    information: Float[Array, "p p"]
    named: tuple


def _expansion(objective: Objective, root: Array, probes: Array, x: Array) -> Expansion:
    (n, d), score = objective.data.shape, cast(Score, objective.likelihood)
    padding = jnp.isnan(objective.data).all(1)
    a, (first,) = (
        jnp.where(padding[:, None], -1, objective.data),
        _variogram(objective, x, jnp.zeros(1, int)),
    )

    def terms(solved: Array) -> Array:
        return jnp.where(padding, 0, score.of_slopes(a, solved[:n], -(solved[n:] * probes).sum()))

    solved = _times_precision(root, jnp.vstack([first / 2 - a, probes])).at[:n, 0].add(1)
    by_rows, by_trace = jax.grad(
        lambda *own: -jnp.where(padding, 0, score.of_slopes(a, *own)).sum(), (0, 1)
    )(solved[:n], 0.0)
    pulled = _times_precision(root, by_rows)
    adjoint = jnp.vstack([pulled, -by_trace * solved[n:]])
    columns = jnp.vstack([solved, pulled]).T

    def of_block(sites: Array) -> tuple[Array, Array]:
        def slopes(x: Array) -> Array:
            return jacobian(lambda x: _variogram(objective, x, sites), x)[1]

        along, bent = jacobian(slopes, x)
        weights = adjoint.T.take(sites, 0, mode="clip") @ solved
        return along @ columns, bent.reshape(len(x), len(x), -1) @ weights.ravel()

    moved, bent = jax.lax.map(of_block, _blocks(d))
    moved = moved.transpose(1, 3, 0, 2).reshape(len(x), len(columns.T), -1)[..., :d] / 2
    change = _times_precision(root, moved[:, : len(solved)])
    moved_adjoint = jnp.concatenate(
        [moved[:, len(solved) :], -by_trace * moved[:, n : len(solved)]], 1
    )
    crossed = jnp.einsum("knd,lnd->kl", moved_adjoint, change)

    def with_scores(step: Array) -> tuple[Array, Array]:
        return jacobian(lambda step: terms(solved + jnp.tensordot(step, change, 1)), step)

    (own, scores), (_, curved) = jacobian(with_scores, jnp.zeros_like(x))
    information = -curved.sum(-1)
    hessian = information + bent.sum(0) / 2 + crossed + crossed.T
    return Expansion(
        own, scores, hessian, information, jacobian(objective.parameterisation.constrain, x)
    )


class WideScoreEvaluator(WholeEvaluator):
    """An evaluator of the gradient score at many sites. It keeps the latest Cholesky factor."""

    most_halves = 40

    def __init__(self, objective: Objective, runner: Runner, report: Callable | None) -> None:
        super().__init__(objective, runner, report)
        geometry, (n, d) = (
            cast(AbstractLocalFamily, objective.family).geometry,
            objective.data.shape,
        )
        # A search that stops early near an edge leaves a slope, which bends the Hessian. So it goes
        # on where steps are cheap. The more sites, the more one standard error raises the loss.
        self.tolerance = 1e-8 if d < _DEAR_SITES else 1e-3 * min(d / 2500, 1)
        # With as many probes as rows, their error is under the data's own however Θ is spread.
        count = max(n, _LEAST_PROBES) if geometry.own is None else d
        self._probes, self._kept = probes_of(geometry.points, count), dict[str, Any]()

    def _expanded(self, objective: Objective, x: np.ndarray) -> Expansion:
        if not np.array_equal((kept := self._kept).get("x", ()), x) or not kept:
            kept.clear()
            kept.update(x=x.copy(), root=compiled(_factor)(self._without_rows(objective), x))
        if kept.get("data") is not objective.data:
            found = compiled(_expansion)(objective, kept["root"], self._probes, x)
            kept.update(data=objective.data, found=on_host(found))
        return kept["found"]

    @staticmethod
    def _without_rows(objective: Objective) -> Objective:
        return dataclasses.replace(objective, data=objective.data[:0])

    def _iterate(self, objective: Objective, x: np.ndarray) -> Iterate:
        found = self._expanded(objective, x)
        if np.isfinite(found.terms).all() and np.isfinite(found.scores).all():
            return Iterate(x, -found.terms.sum(), -found.scores.sum(1))
        return Iterate(x, np.float64(np.inf), np.zeros_like(x))

    def prepare_fit(self, x: np.ndarray, *chances: Any) -> None:
        objective, d = self.objective, self._probes.shape[1]
        executable(_factor, self._without_rows(objective), x)
        executable(_expansion, objective, np.broadcast_to(0.0, (d, d)), self._probes, x)
        self.prepare(joint_survival, *chances)

    def prepare_scores(self, x: np.ndarray, cross: bool) -> None:
        """Do nothing, because the search's programs give the scores too."""

    def descend(self, *arguments: Any, which: Which | None = None) -> Descent:
        with np.errstate(all="ignore"):
            return each_job(self._gauss_newton, self.objective, arguments, which)

    def _gauss_newton(
        self, objective: Objective, at: Iterate, axes: np.ndarray, most: Any, gain: Any, noise: Any
    ) -> Descent:
        """Take Gauss–Newton steps within the span of `axes`. Each evaluation gives their matrix."""
        steps = int(np.isinf(at.loss))
        at = self._iterate(objective, at.x) if steps else at
        while steps < most and np.isfinite(at.loss):
            found = self._expanded(objective, at.x)
            # Where a coordinate folds, its information vanishes and the Hessian alone curves.
            linear, whole = np.diag(found.information), np.diag(found.hessian)
            folds = np.diag(np.where(np.abs(whole) > 4 * linear, np.abs(whole), 0))
            information = axes.T @ (found.information + folds) @ axes
            along = axes @ whitening(information[None])[0]
            step = -along @ (along.T @ at.gradient)
            step /= max(np.abs(step).max(initial=0) / LONGEST_STEP, 1)
            while steps < most and -(step @ at.gradient) / 2 > max(gain, noise):
                steps, trial = steps + 1, self._iterate(objective, at.x + step)
                if trial.loss < at.loss:
                    at = trial
                    break
                step /= 3
            else:
                break
        return Descent(at, np.asarray(steps))  # type: ignore[arg-type]

    def _curvature(self, x: np.ndarray, which: Which | None) -> tuple:
        def one(objective: Objective, x: np.ndarray) -> tuple:
            found = self._expanded(objective, x)
            return self._iterate(objective, x), (found.hessian + found.hessian.T) / 2, *found.named

        return each_job(one, self.objective, (x,), which)

    def scores(self, x: np.ndarray, cross: bool, which: Which | None = None) -> tuple[Any, Any]:
        return each_job(lambda *job: self._expanded(*job).scores, self.objective, (x,), which), None

    def by_row(self, params: Values) -> tuple[Any, Any]:
        terms = self._expanded(
            self.objective, self.objective.parameterisation.unconstrain(params)
        ).terms
        return terms.sum(), terms

    def information(self, x: np.ndarray) -> Float[np.ndarray, "p p"]:
        return np.asarray(self._expanded(self.objective, x).information)
