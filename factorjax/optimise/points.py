"""Tasks that evaluate a loss at one point, or with `which` at one for each of many jobs."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from factorjax.engine.tasks import Request, Task
from factorjax.optimise.lbfgs import lbfgs
from factorjax.optimise.loss import Iterate, Loss, curvature

Which = Int[np.ndarray, " jobs"]


class SearchResult(NamedTuple):
    """Where a search ended, or with a leading axis where each of many did."""

    iterate: Iterate
    hessian: Float[np.ndarray, "*jobs p p"]
    params: dict[str, np.ndarray]
    #: The derivatives of `params`, on an axis before their own.
    jacobian: dict[str, np.ndarray]
    #: Why it has not converged, or '' if it has.
    failure: Any
    on_kink: Any

    @property
    def failed(self) -> Bool[np.ndarray, "*jobs"]:
        return np.asarray(self.failure != "")

    @property
    def finite(self) -> Bool[np.ndarray, "*jobs"]:
        return np.isfinite(self.iterate.loss) & np.isfinite(self.hessian).all((-2, -1))


def loss_at(
    objective: Loss, x: np.ndarray, which: Which | None = None, stage: str = "fitting"
) -> Task[Iterate]:
    """With its gradient. One step of L-BFGS gives them with nothing more to compile."""
    zero, size = np.zeros(x.shape[:-1]), x.shape[-1]
    unknown = Iterate(x, np.full(zero.shape, np.inf), np.zeros_like(x))
    axes = np.broadcast_to(np.eye(size), (*x.shape, size))
    arguments = unknown, axes, np.ones(zero.shape, int), zero, zero
    return (yield Request(lbfgs, objective, arguments, stage, which)).iterate


def curvature_at(
    objective: Loss, x: np.ndarray, which: Which | None = None, stage: str = "fitting"
) -> Task[SearchResult]:
    iterate, hessian, params, jacobian = yield Request(curvature, objective, (x,), stage, which)
    failure, on_kink = np.full(x.shape[:-1], "", object), np.zeros(x.shape[:-1], bool)
    return SearchResult(iterate, hessian, params, jacobian, failure, on_kink)
