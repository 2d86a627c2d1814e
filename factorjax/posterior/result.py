"""`Posterior`: the result of `sample_posterior`."""

import os
import textwrap
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
from jaxtyping import Bool

from factorjax.checks import tail_of
from factorjax.console import printable
from factorjax.data import require, warn
from factorjax.fitting.result import Fit, not_a_fit, solution_of
from factorjax.models.entries import flatten
from factorjax.saving import archive
from factorjax.tables import Table, jsonable

#: A posterior whose median is so many standard deviations from the estimate has left its fit.
_FAR_FROM_FIT = 3


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Posterior:
    """Draws from the posterior of a fit's parameters.

    Attributes:
        samples: The draws by name, each [chain, draw, ...].
        rhat: Rank-normalised split R-hat, shaped like the parameters; NaN where it does not apply.
        ess: Bulk effective sample sizes, likewise.
        diverging: Whether each transition diverged.
        method: 'nuts' or 'variational'.
        adjustment: 'curvature', 'magnitude' or 'none'.
        priors: A description of each prior.
        status: 'converged', or 'failed' if the diagnostics are bad.
        notes: Sentences on what needs attention.
    """

    fit: Fit
    samples: dict[str, np.ndarray]
    rhat: dict[str, Any]
    ess: dict[str, Any]
    diverging: Bool[np.ndarray, "chain draw"]
    method: str
    adjustment: str
    priors: dict[str, str]
    status: str
    notes: tuple[str, ...]

    @property
    def divergences(self) -> int:
        return int(self.diverging.sum())

    def table(self, level: float = 0.95) -> Table:
        """Each entry's mean, standard deviation, equal-tailed interval and diagnostics."""
        parameters, known = solution_of(self.fit).parameters, self.fit.table(method="wald")
        draws = flatten(parameters, self.samples).reshape(self.diverging.size, -1)
        tail = tail_of(level)
        lower, upper = np.quantile(draws, [tail, 1 - tail], axis=0)
        numbers = {"mean": draws.mean(0), "sd": draws.std(0), "lower": lower, "upper": upper}
        numbers |= {
            "rhat": flatten(parameters, self.rhat),
            "ess": flatten(parameters, self.ess).round(),
        }
        columns = {name: column.tolist() for name, column in numbers.items()}
        return Table(parameter=known["parameter"], meaning=known["meaning"], **columns)

    def _facts(self) -> dict[str, str]:
        chains, draws = self.diverging.shape
        sampler = f"NUTS, {chains} chains of {draws} draws, {self.divergences} divergences"
        return {
            "Model": f"{self.fit.model.label}, {self.fit.likelihood} likelihood",
            "Sampler": sampler if self.method == "nuts" else f"variational, {chains * draws} draws",
            "Adjustment": self.adjustment,
            "Priors": "; ".join(f"{name}: {prior}" for name, prior in self.priors.items()),
            "Status": self.status,
        }

    def summary(self) -> str:
        head = "\n".join(f"{name:<12}{value}" for name, value in self._facts().items())
        notes = (textwrap.fill(note, 96) for note in self.notes)
        return printable("\n\n".join([head, repr(self.table()), *notes]))

    def to_dict(self) -> dict[str, Any]:
        """The summary as plain values that JSON can hold."""
        names = ("method", "adjustment", "priors", "status", "notes", "divergences")
        return jsonable({name: getattr(self, name) for name in names} | {"table": self.table()})

    def to_arviz(self) -> Any:
        """The draws as ArviZ holds them, with the names of sites and terms as coordinates."""
        arviz = require("arviz", "arviz")
        meanings: dict[str, list[str]] = {}
        for label, meaning in zip(
            self.fit.labels, self.fit.table(method="wald")["meaning"], strict=True
        ):
            meanings.setdefault(label.partition("[")[0], []).append(meaning)
        sites = list(self.fit.data.names)
        coords, dims = {"site": sites, "other_site": sites}, {}
        for name, draws in self.samples.items():
            if draws.shape[2:] == (len(sites),) * 2:
                dims[name] = ["site", "other_site"]
            elif draws.ndim == 3 and all(meanings[name]):
                dims[name] = ["site" if meanings[name] == sites else f"{name}_term"]
                coords[dims[name][0]] = meanings[name]
        groups = {"posterior": self.samples, "sample_stats": {"diverging": self.diverging}}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, coords=coords, dims=dims)
        return arviz.from_dict(groups, coords=coords, dims=dims)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the draws, with their fit, atomically to a file that `factorjax.load` reads."""
        solution = solution_of(self.fit)
        archive.write(path, solution.problem, solution.estimates, self)

    def __repr__(self) -> str:
        return f"<Posterior: {self.fit.model.label}, {self.diverging.size} draws, {self.status}>"

    def __str__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        head = "<br>".join(
            f"<b>{name}:</b> {escape(value)}" for name, value in self._facts().items()
        )
        return f"<p>{head}</p>{self.table()._repr_html_()}" + "".join(
            f"<p>{escape(n)}</p>" for n in self.notes
        )


def fit_in(result: Fit | Posterior) -> Fit:
    """Return a fit as it is, or the fit that a posterior was sampled from."""
    if isinstance(result, Posterior):
        return result.fit
    if not isinstance(result, Fit):
        raise not_a_fit(result, "a fit or a posterior")
    return result


def fit_standing_for(result: Fit | Posterior) -> Fit:
    """Return the fit, for work that takes one value of the parameters.

    A prior can move a posterior away from its fit, and then this warns.
    """
    fit = fit_in(result)
    if isinstance(result, Posterior):
        flat = solution_of(fit).flatten
        draws = flat(result.samples).reshape(result.diverging.size, -1)
        spread = np.maximum(draws.std(0), 1e-9 * np.abs(draws).max(0))
        moved = np.abs(np.median(draws, 0) - flat(fit.params)) > _FAR_FROM_FIT * spread
        if moved.any():
            warn(
                "This takes the estimates of the posterior's fit, but the posterior of "
                f"{fit.labels[moved.argmax()]} lies far from its estimate."
            )
    return fit
