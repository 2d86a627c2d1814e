"""Information criteria."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from factorjax.errors import InputError
from factorjax.fitting.result import Fit
from factorjax.tables import Table


def _same(first: np.ndarray, second: np.ndarray) -> bool:
    return np.shape(first) == np.shape(second) and np.allclose(first, second, 1e-7, 1e-7, True)


def _terms(fit: Fit) -> list[np.ndarray]:
    """What, beside the data, decides which terms the likelihood sums."""
    likelihood, found = fit._problem.objective.likelihood, []
    if tiles := getattr(likelihood, "tiles", None):
        used = tiles.weight > 0
        found += [tiles.index[used], tiles.weight[used], np.log(fit._problem.scale)]
    joint = fit._problem.objective.joint
    found.append(np.zeros(()) if joint is None or joint.lone is None else joint.lone)
    return found + [getattr(likelihood, name, np.zeros(())) for name in ("level", "epsilon")]


def check_comparable(fits: Mapping[str, Fit]) -> None:
    (base_name, base), *_ = fits.items()
    for name, fit in fits.items():
        if not isinstance(fit, Fit):
            raise InputError(f"{name} is not a fit.")
        fit._require_converged()
        if fit.likelihood == "least-squares":
            raise InputError(f"{name} has no likelihood. Compare it by pickands_rmse instead.")
        mine, theirs = fit._problem, base._problem
        if fit.data.names != base.data.names or not np.array_equal(
            fit.data.values, base.data.values, True
        ):
            difference = "data"
        elif fit.likelihood != base.likelihood:
            difference = f"likelihoods ({base.likelihood} and {fit.likelihood})"
        elif mine.options.joint != theirs.options.joint or not _same(
            mine.objective.data, theirs.objective.data
        ):
            difference = "margins, thresholds, rounding or censoring"
        elif not all(map(_same, _terms(fit), _terms(base))):
            difference = "pairs, weights, thresholds or use of unpaired values"
        elif not np.array_equal(mine.blocks, theirs.blocks):
            difference = "blocks"
        else:
            continue
        raise InputError(
            f"{base_name} and {name} cannot be compared: they have different {difference}."
        )


def effective_parameters(fit: Fit) -> float:
    """tr(H⁻¹J), on the scale of the fit's log-likelihood."""
    local = fit._local()
    return float((local.deviations * local.scores).sum()) * fit._problem.scale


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
    if members[0]._problem.composite:
        penalty = np.array([effective_parameters(fit) if len(fit._x) else 0.0 for fit in members])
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
