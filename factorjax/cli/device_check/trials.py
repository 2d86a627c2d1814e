"""The work of each check, as one side does it. It uses the library as a user's program would."""

import functools
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

import factorjax as fj
from factorjax.cli.device_check.agreement import Measure
from factorjax.cli.device_check.cases import CASES
from factorjax.engine.devices import default_device
from factorjax.fitting.result import solution_of
from factorjax.fitting.solution import law_at
from factorjax.fitting.verdict import ON_A_KINK
from factorjax.models.entries import flatten
from factorjax.models.model import family_of
from factorjax.models.registry import MODELS

_ROWS_A_SET, _SETS_A_FIT, _SETS_SAMPLED, _ROWS_DRAWN = 50, 4, 4, 20_000
_SAMPLING: dict[str, Any] = {"draws": 300, "warmup": 100, "chains": 2}
#: A probability with a larger relative error than this has been sampled.
_SAMPLED = 1e-4
Measures = dict[str, Measure]


def _of_chains(table: fj.Table) -> Measures:
    mean, spread, size = (np.array(table[name]) for name in ("mean", "sd", "ess"))
    # Each side has an error of its own, and a spread mixes more slowly than a mean.
    error = spread * np.sqrt(2 / size)
    return {
        "means, in Monte Carlo errors": Measure(mean, error),
        "spreads, in Monte Carlo errors": Measure(spread, 1.5 * error),
    }


class Trials:
    """The checks of one model in one precision. Each method returns the numbers to compare.

    Args:
        sets: How many data sets the batch has.
        folder: Where both sides find their data.
    """

    def __init__(self, name: str, precision: str, sets: int, folder: Path) -> None:
        self._case, self._precision = CASES[name], precision
        self._sets, self._file = max(sets, _SETS_A_FIT), folder / f"{name}.npy"
        self._model = fj.Model(**self._case.model)
        self._sites = np.random.default_rng(0).uniform(size=(self._case.variables, 2))

    def _drawn(self, rows: int) -> Float[np.ndarray, "n d"]:
        sites, forms = fj.read_sites(self._sites), MODELS[self._model.name]
        family = family_of(self._model, forms, sites, len(self._sites), True)
        law = law_at(family, self._case.truth)
        with jax.enable_x64(self._precision == "float64"):
            return np.asarray(law.sample_maxima(jax.random.key(0), rows), float)

    def write_data(self) -> None:
        """Give both sides this side's draws, on GEV margins."""
        np.save(self._file, 20 + 30 * (self._drawn(self._sets * _ROWS_A_SET) ** 0.1 - 1))

    @functools.cached_property
    def _data(self) -> Float[np.ndarray, "sets n d"]:
        if not self._file.exists():
            raise RuntimeError("There are no data, because the simulation failed on the CPU.")
        return np.load(self._file).reshape(self._sets, _ROWS_A_SET, -1)

    @property
    def _options(self) -> dict[str, Any]:
        truth, free = self._case.truth, self._case.free
        options = {
            "fixed": {name: value for name, value in truth.items() if name not in free},
            "start": {name: truth[name] for name in free},
        }
        has_terms = MODELS[self._model.name].law_type.regular
        return options | {"starts": 1, "precision": self._precision if has_terms else "float64"}

    def _fitted(self) -> fj.Fit:
        rows = np.concatenate(self._data[:_SETS_A_FIT])
        return fj.fit_maxima(rows, self._model, self._sites, **self._options)

    @functools.cached_property
    def _fit(self) -> fj.Fit:
        return self._fitted()

    @functools.cached_property
    def _batch(self) -> fj.BatchFit:
        return fj.fit_batch(self._data, self._model, self._sites, **self._options)

    def _of_fits(self, found: fj.Fit | fj.BatchFit) -> Measures:
        parameters, status = solution_of(self._fit).parameters, np.asarray(found.status)
        params, errors = (flatten(parameters, own) for own in (found.params, found.stderr))
        errors = np.where(status[..., None] == "converged", errors, np.nan)
        # On a kink, rounding decides which side's curvature gives the standard errors.
        notes = found.notes if isinstance(found, fj.BatchFit) else [found.notes]
        kinked = np.reshape([ON_A_KINK in own for own in notes], (*status.shape, 1))
        measures = {
            "log-likelihood": Measure(np.where(status == "failed", np.nan, found.loglik)),
            "estimates, in standard errors": Measure(params, errors),
            "standard errors, relative": Measure(
                np.where(kinked, np.nan_to_num(errors), errors), np.where(kinked, np.inf, errors)
            ),
        }
        if not solution_of(self._fit).options.likelihood_type.is_likelihood:
            return {"estimates, relative": Measure(params, np.abs(params))}
        return measures

    def simulation(self) -> Measures:
        """Compare the draws in law, as the signs of eigenvectors change them between devices."""
        x = 1 / self._drawn(_ROWS_DRAWN)
        least = np.minimum(*(x[:, side] for side in np.triu_indices(x.shape[1])))
        error = least.std(0) * np.sqrt(2 / len(x))
        return {"draws, in Monte Carlo errors": Measure(least.mean(0), error)}

    def fit(self) -> Measures:
        self._fit = self._fitted()
        return self._of_fits(self._fit)

    reload = fit

    def batch(self) -> Measures:
        vars(self).pop("_batch", None)
        return self._of_fits(self._batch)

    def risk(self) -> Measures:
        levels = dict.fromkeys(range(min(len(self._sites), 3)), 30.0)
        value, *ends = risk = fj.exceedance_probability(self._fit, levels)
        if risk.error > _SAMPLED:
            # Each side has draws, and so an error, of its own.
            own = {
                "probability, in Monte Carlo errors": Measure(value, 2**0.5 * risk.error * value)
            }
        else:
            own = {"probability, relative": Measure(value, value)}
        return own | {"its interval, relative": Measure(ends, ends[1])}

    def posterior(self) -> Measures:
        """Sample on the device, where a larger fit's chains would run."""
        with jax.default_device(default_device()):
            return _of_chains(fj.sample_posterior(self._fit, **_SAMPLING).table())

    def posteriors(self) -> Measures:
        return _of_chains(fj.sample_posterior(self._batch[:_SETS_SAMPLED], **_SAMPLING).table())
