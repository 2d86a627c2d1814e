"""`compare`: information criteria, and the check that fits can be compared at all."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from factorjax.errors import InputError
from factorjax.fitting.result import Fit, solution_of
from factorjax.fitting.solution import Solution
from factorjax.problem.problem import Problem
from factorjax.tables import Table


def _same(first: np.ndarray, second: np.ndarray) -> bool:
    return np.shape(first) == np.shape(second) and np.allclose(first, second, 1e-7, 1e-7, True)


def _difference(one: Problem, other: Problem) -> str | None:
    """What keeps the two problems' log-likelihoods from being compared, if anything."""
    mine, theirs = one.options, other.options
    if one.obs.names != other.obs.names or not np.array_equal(
        one.obs.values, other.obs.values, True
    ):
        return "data"
    if mine.likelihood != theirs.likelihood:
        return f"likelihoods ({mine.likelihood} and {theirs.likelihood})"
    if mine.joint != theirs.joint or not _same(one.objective.data, other.objective.data):
        return "margins, thresholds, rounding or censoring"
    if not all(map(_same, one.terms(), other.terms())):
        return "pairs, weights, thresholds or use of unpaired values"
    return None if np.array_equal(one.row_groups, other.row_groups) else "blocks"


def check_comparable(fits: Mapping[str, Fit]) -> None:
    (base_name, base), *_ = fits.items()
    for name, fit in fits.items():
        if not isinstance(fit, Fit):
            raise InputError(f"{name} is not a fit.")
        solution = solution_of(fit)
        solution.require_converged()
        if not solution.options.likelihood_type.is_likelihood:
            raise InputError(f"{name} has no likelihood. Compare it by pickands_rmse instead.")
        if difference := _difference(solution_of(base).problem, solution.problem):
            raise InputError(
                f"{base_name} and {name} cannot be compared: they have different {difference}."
            )


def _effective_parameters(solution: Solution) -> float:
    """tr(H⁻¹J), on the scale of the fit's log-likelihood."""
    if not solution.n_coordinates:
        return 0.0
    sandwich = solution.sandwich()
    return float((sandwich.influence * sandwich.scores).sum()) * solution.problem.mean_weight


def compare(*fits: Fit | Sequence[Fit] | Mapping[str, Fit]) -> Table:
    """Rank fits to the same data, best first. Give fits, a list of them, or a dict by name.

    Full likelihoods get AIC and BIC. Composite ones get CLIC = −2 loglik + 2 tr(H⁻¹J) (Varin and
    Vidoni, 2005, Biometrika 92, 519–528).
    """
    given: Any = fits[0] if len(fits) == 1 and not isinstance(fits[0], Fit) else fits
    if not isinstance(given, Mapping | Sequence) or not given:
        raise InputError("compare needs fits.")
    if isinstance(given, Mapping):
        named = {str(name): fit for name, fit in given.items()}
    else:
        names = [
            fit.model.name if isinstance(fit, Fit) else f"Item {k + 1}"
            for k, fit in enumerate(given)
        ]
        names = [
            f"{name} ({k + 1})" if names.count(name) > 1 else name for k, name in enumerate(names)
        ]
        named = dict(zip(names, given, strict=True))
    check_comparable(named)
    members = list(named.values())
    loglik, count = (
        np.array([fit.loglik for fit in members]),
        np.array([fit.n_parameters for fit in members]),
    )
    columns = {"model": np.array(list(named)), "loglik": loglik, "parameters": count}
    if solution_of(members[0]).problem.composite:
        penalty = np.array([_effective_parameters(solution_of(fit)) for fit in members])
        criterion = 2 * (penalty - loglik)
        columns |= {"penalty": penalty, "CLIC": criterion}
    else:
        criterion = 2 * (count - loglik)
        columns |= {"AIC": criterion, "BIC": count * np.log(members[0].n_rows) - 2 * loglik}
    columns |= {
        "delta": criterion - criterion.min(),
        "status": np.array([fit.status for fit in members]),
    }
    return Table({name: column[np.argsort(criterion)].tolist() for name, column in columns.items()})
