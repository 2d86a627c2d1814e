"""One whole fit, as a task for the driver: search, examine, report."""

import dataclasses

import numpy as np

from factorjax.engine.tasks import Request, Task
from factorjax.fitting import sandwich, tail_check
from factorjax.fitting.result import Fit, Result
from factorjax.fitting.starts import highest_peak
from factorjax.models.entries import flatten, unflatten
from factorjax.optimise.lbfgs import lbfgs
from factorjax.problem.objective import Place, cross_derivatives, curvature, loss, scores
from factorjax.problem.problem import Problem


def foreseen(problem: Problem) -> list[Request]:
    """Requests like those that `fit_task` will make on the whole objective."""
    objective, options = problem.objective, problem.options
    x, zero = np.zeros(objective.parameterisation.size), np.zeros(())
    if not len(x):
        return [tail_check.request(problem, x)]
    descend = (Place(x, zero, x), np.eye(len(x)), np.array(0), zero, zero)
    requests = [Request(curvature, objective, (x,)), Request(lbfgs, objective, descend)]
    first_step = problem.margins.estimated and not options.joint
    if options.stderr and not problem.by_halves:
        programs = [scores, cross_derivatives] if first_step else [scores]
        requests += [Request(program, objective, (x,)) for program in programs]
    return [*requests, tail_check.request(problem, x)]


def fit_task(problem: Problem) -> Task[Fit]:
    peak, remarks = yield from highest_peak(problem)
    options, parameters, notes = (
        problem.options,
        problem.parameters,
        [*remarks, *problem.cautions, *problem.notes],
    )
    local = yield from sandwich.examine(problem, peak, options.stderr and not peak.failure)
    checked = None if peak.failure else (yield from tail_check.check(problem, peak.place.x))
    verdict = sandwich.judge(problem, local, bool(checked and checked.fitted_independent))
    if checked and checked.caveat:
        notes.insert(0, checked.caveat)
    status, loglik = verdict.status, -float(peak.place.loss)

    if (finer := problem.objective.likelihood.refined()) is not None and status != "failed":
        objective = dataclasses.replace(problem.objective, likelihood=finer)
        rough, loglik = (
            loglik,
            -float((yield Request(loss, objective, (peak.place.x,), "checking"))),
        )
        if not abs(loglik - rough) < 0.5 + 1e-3 * len(problem.rows):
            status = "failed"
            verdict.notes.insert(
                0,
                f"The fit has NOT converged: finer integration moves the log-likelihood by "
                f"{loglik - rough:.2g}. Use likelihood 'pairwise-censored' or 'spectral'.",
            )

    if options.joint and not peak.failure:
        own = {name: peak.params[name] for name in problem.margins.params}
        notes += dataclasses.replace(problem.margins, params=own)._misfit_notes()
    loglik += float(problem.objective.parameterisation.penalty(peak.params))
    spread = local.deviations @ flatten(parameters, peak.jacobian)
    spread = np.where(verdict.blank, np.nan, np.where(verdict.free, spread, 0))
    return Result(
        params={
            k: peak.params[k] if v.shape else float(peak.params[k]) for k, v in parameters.items()
        },
        stderr=unflatten(parameters, np.sqrt((spread**2).sum(0))),
        covariance=spread.T @ spread,
        loglik=np.nan if options.likelihood == "least-squares" else loglik * problem.scale,
        status=status,
        notes=(*verdict.notes, *notes),
        free=verdict.free,
        x=peak.place.x,
    ).attach(problem, local=local if options.stderr else None, premise=checked)
