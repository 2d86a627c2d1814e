"""The result of a fit."""

import dataclasses
import functools
import os
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from factorjax._precision import in_float64
from factorjax.data import Observations, Sites
from factorjax.engine import tasks
from factorjax.errors import InputError
from factorjax.fitting import summary, tail_check
from factorjax.fitting.sandwich import Local, block_sums, examine
from factorjax.laws.base import AbstractLaw
from factorjax.margins.base import AbstractMargins
from factorjax.models.entries import entries, flatten, unflatten
from factorjax.models.family import AbstractFamily
from factorjax.models.model import Model
from factorjax.optimise.search import Search
from factorjax.problem.options import fraction
from factorjax.problem.problem import Problem
from factorjax.tables import Table

_law = jax.jit(lambda family, params: family.law(params))


@in_float64
def law_at(family: AbstractFamily, params: dict[str, Any]) -> AbstractLaw:
    """The law with NumPy leaves, which keep float64 whatever JAX's setting is."""
    arrays = {name: np.asarray(value, float) for name, value in params.items()}
    return jax.tree.map(np.asarray, _law(family, arrays))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """What `fit_maxima` and `fit_exceedances` return.

    Attributes:
        params: The estimates by name: floats, or arrays for vectors and matrices.
        stderr: Sandwich standard errors of the same shapes: 0 for what was fixed, and NaN for what
            lies on an edge or is not identified.
        covariance: The covariance of the entries that `labels` lists.
        loglik: The maximised log-likelihood: on the standardised scale, or on the data's own for
            joint margins. NaN for least squares.
        status: 'converged'; 'boundary', for a maximum on an edge or a flat ridge; or 'failed'.
        notes: Sentences on the status and on anything else that needs attention.
        margins: The fitted margins, with `kind` and `params`.
    """

    params: dict[str, Any]
    stderr: dict[str, Any]
    covariance: Float[np.ndarray, "m m"]
    loglik: float
    status: str
    notes: tuple[str, ...]
    margins: AbstractMargins
    _problem: Problem
    _free: Bool[np.ndarray, " m"]
    _x: Float[np.ndarray, " p"]
    _cache: dict[str, Any]

    @property
    def model(self) -> Model:
        return self._problem.options.model

    @property
    def kind(self) -> str:
        """'maxima' or 'exceedances'."""
        return self._problem.options.kind

    @property
    def likelihood(self) -> str:
        """The name of the likelihood that was used."""
        return self._problem.options.likelihood

    @property
    def data(self) -> Observations:
        return self._problem.obs

    @property
    def sites(self) -> Sites | None:
        """The sites, in the order of the data's columns."""
        return self._problem.sites

    @property
    def n_rows(self) -> int:
        """How many rows entered the likelihood."""
        return len(self._problem.rows)

    @property
    def n_parameters(self) -> int:
        """How many numbers were estimated, leaving out margins that were fitted first."""
        return len(self._x) - self._problem.objective.parameterisation.tethers

    @property
    def threshold(self) -> Float[np.ndarray, " d"] | None:
        """Each variable's threshold on the data's own scale, for exceedances."""
        rule = self._problem.rule
        return rule and rule.value * (-1 if self._problem.options.tail == "lower" else 1)

    @property
    def labels(self) -> tuple[str, ...]:
        """Each number in `params` once, such as 'range', 'beta[1]' or 'lam[0,2]'."""
        return tuple(entry.label for entry in entries(self._problem.parameters))

    @functools.cached_property
    def law(self) -> AbstractLaw:
        """The fitted law. Like any law, it computes in the precision that JAX is set to."""
        return law_at(self._problem.family, self.params)

    @property
    def margin_stderr(self) -> dict[str, np.ndarray]:
        """Standard errors of `margins.params`."""
        if self._problem.options.joint:
            return {name: self.stderr[name] for name in self.margins.params}
        blocks, influences = self._problem.blocks, self.margins._influence()
        return {k: np.linalg.norm(block_sums(blocks, v), axis=0) for k, v in influences.items()}

    def _require_converged(self) -> None:
        if self.status == "failed":
            raise InputError(f"This needs a fit that has converged. {self.notes[0]}")

    @in_float64
    def _local(self) -> Local:
        """The curvature and scores at the estimate, recomputed if this fit does not hold them."""
        self._require_converged()
        if "local" not in self._cache:
            peak = tasks.run(Search(self._problem.objective, 0).measure(self._x))
            self._cache["local"] = tasks.run(examine(self._problem, peak, True))
        return self._cache["local"]

    @in_float64
    def _premise(self) -> tail_check.Premise:
        self._require_converged()
        if "premise" not in self._cache:
            self._cache["premise"] = tasks.run(tail_check.check(self._problem, self._x))
        return self._cache["premise"]

    def _all_notes(self) -> list[str]:
        """`notes`, with any caveats that a fit saved by an earlier version lacks."""
        if self.status == "failed":
            return list(self.notes)
        caveats = [self._premise().caveat, *self.margins._misfit_notes() * self.margins.estimated]
        return [*self.notes, *(note for note in caveats if note and note not in self.notes)]

    def _result(self) -> "Result":
        numbers = self.params, self.stderr, self.covariance, self.loglik
        return Result(*numbers, self.status, self.notes, self._free, self._x)

    def confint(self, level: float = 0.95) -> dict[str, tuple[Any, Any]]:
        """Wald intervals (lower, upper) by name, on a log or logit scale where bounded."""
        parameters = self._problem.parameters
        low, high = np.array([parameters[entry.name][1:3] for entry in entries(parameters)]).T
        value, error = flatten(parameters, self.params), flatten(parameters, self.stderr)
        step = (
            np.array([[-1], [1]]) * NormalDist().inv_cdf((1 + fraction("level", level)) / 2) * error
        )
        with np.errstate(all="ignore"):
            above, below = value - low, high - value
            odds = below / above * np.exp(-step * (1 / above + 1 / below))
            bounded = [low + (high - low) / (1 + odds), low + above * np.exp(step / above)]
        ends = np.select(
            [error == 0, np.isfinite(high), np.isfinite(low)], [value, *bounded], value + step
        )
        lower, upper = (unflatten(parameters, end, self.params) for end in ends)
        return {name: (lower[name], upper[name]) for name in parameters}

    def table(self, level: float = 0.95) -> Table:
        """Columns of parameter, meaning, estimate, stderr, lower and upper."""
        return summary.table(self, level)

    def summary(self) -> str:
        """The fit as a readable table, with its notes."""
        return summary.text(self)

    def to_dict(self) -> dict[str, Any]:
        """The main results as plain values that JSON can hold; None stands for NaN."""
        return summary.plain(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with its data, atomically to a file that `factorjax.load` reads."""
        from factorjax.saving import archive

        archive.save(self, path)

    def __repr__(self) -> str:
        return f"<Fit: {self.model.name}, {self.status}, log-likelihood {self.loglik:.3f}>"

    def __str__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return summary.html(self)


class Result(NamedTuple):
    """A fit's own numbers, without its data: what batches keep, and what files store."""

    params: dict[str, Any]
    stderr: dict[str, Any]
    covariance: np.ndarray
    loglik: float
    status: str
    notes: tuple[str, ...]
    free: np.ndarray
    x: np.ndarray

    def attach(self, problem: Problem, **known: Any) -> Fit:
        """`known` holds what the fit would otherwise compute when first asked."""
        margins = problem.margins
        if problem.options.joint:
            margins = dataclasses.replace(
                margins, params={k: self.params[k] for k in margins.params}
            )
        return Fit(
            params=self.params,
            stderr=self.stderr,
            covariance=self.covariance,
            loglik=self.loglik,
            status=self.status,
            notes=tuple(self.notes),
            margins=margins,
            _problem=problem,
            _free=self.free,
            _x=self.x,
            _cache={name: value for name, value in known.items() if value is not None},
        )
