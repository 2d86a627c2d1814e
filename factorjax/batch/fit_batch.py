"""`fit_batch`: one model on many data sets."""

import functools
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from factorjax._precision import in_float64
from factorjax.batch.checkpoint import options_of_format_1, version_of
from factorjax.batch.chunks import DEFAULT_MEMORY, Job, fit_many
from factorjax.data import match_sites, read_data, read_sites, warn
from factorjax.errors import ConvergenceWarning, InputError
from factorjax.fitting.fit_maxima import options_for
from factorjax.fitting.result import Fit, Result
from factorjax.likelihoods.tiling import Layout
from factorjax.models.entries import entries, flatten
from factorjax.models.model import Model
from factorjax.models.transforms import Parameter
from factorjax.problem.problem import build
from factorjax.tables import Table


@dataclass(frozen=True, eq=False, repr=False)
class BatchFit:
    """Results with a leading axis over the data sets. `batch[k]` is data set k's whole `Fit`.

    A data set that could not be used has status 'failed', NaN for its numbers, and the reason in
    its notes.
    """

    names: tuple[str, ...]
    _results: list[Result | str]
    _parameters: dict[str, Parameter]
    _job_at: Callable[[int], Job]

    def _stacked(self, field: str) -> dict[str, np.ndarray]:
        return {
            name: np.array(
                [
                    np.full(spec.shape, np.nan) if isinstance(r, str) else getattr(r, field)[name]
                    for r in self._results
                ]
            )
            for name, spec in self._parameters.items()
        }

    @functools.cached_property
    def params(self) -> dict[str, np.ndarray]:
        return self._stacked("params")

    @functools.cached_property
    def stderr(self) -> dict[str, np.ndarray]:
        return self._stacked("stderr")

    @property
    def loglik(self) -> Float[np.ndarray, " batch"]:
        return np.array([np.nan if isinstance(r, str) else r.loglik for r in self._results])

    @property
    def status(self) -> np.ndarray:
        return np.array(["failed" if isinstance(r, str) else r.status for r in self._results])

    @property
    def notes(self) -> list[tuple[str, ...]]:
        return [(r,) if isinstance(r, str) else tuple(r.notes) for r in self._results]

    def __len__(self) -> int:
        return len(self.names)

    @in_float64
    def __getitem__(self, k: int) -> Fit:
        result = self._results[k]
        if isinstance(result, str):
            raise InputError(f"Data set {self.names[k]} has no fit. {result}")
        return result.attach(build(*self._job_at(k % len(self)), Layout()))

    def table(self) -> Table:
        """One row for each data set and parameter."""
        labels = [entry.label for entry in entries(self._parameters)]

        def each(values: Any) -> list:
            return np.repeat(values, len(labels)).tolist()

        return Table(
            dataset=each(self.names),
            parameter=labels * len(self),
            estimate=flatten(self._parameters, self.params).ravel().tolist(),
            stderr=flatten(self._parameters, self.stderr).ravel().tolist(),
            loglik=each(self.loglik),
            status=each(self.status),
            notes=each([" ".join(notes) for notes in self.notes]),
        )

    def __repr__(self) -> str:
        counts = zip(*np.unique(self.status, return_counts=True), strict=True)
        return f"<BatchFit: {', '.join(f'{count} {status}' for status, count in counts)}>"


def _is_many(sites: Any) -> bool:
    if isinstance(sites, Sequence) and not isinstance(sites, str) and len(sites):
        first = sites[0]
        return not isinstance(first, list | tuple | np.ndarray | float | int) or np.ndim(first) > 1
    return getattr(sites, "ndim", 0) == 3


@in_float64
def fit_batch(
    data: Any,
    model: str | Model,
    sites: Any = None,
    *,
    memory: float = DEFAULT_MEMORY,
    checkpoint: str | os.PathLike[str] | None = None,
    devices: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> BatchFit:
    """Fit one model to many data sets, compiling once. Each gets the fit it would get alone.

    Args:
        data: An array [B, n, d], a list of data sets, or a dict of them by name. Row counts may
            differ.
        sites: One table of sites for all, or one for each: an array [B, d, k] or a list.
        memory: About how many bytes a chunk of data sets may take on each device.
        checkpoint: A file that keeps finished results. The same call resumes from it.
        devices: 'all', or a list of JAX devices, to share the data sets among. By default, all
            the devices of this process.
        options: Keywords of `fit_maxima`, or with `quantile`, `threshold` or Pareto margins those
            of `fit_exceedances`.

    >>> import factorjax as fj, jax
    >>> z = fj.HuslerReiss(0.8).sample_maxima(jax.random.key(0), 600).reshape(3, 200, 2)
    >>> fj.fit_batch(z, "husler-reiss", margins="frechet").params["lam"].shape
    (3, 2, 2)
    """
    settings = options_for(model, options)
    if version_of(checkpoint) == 1:
        current, settings = settings.likelihood, options_of_format_1(settings, options)
        if settings.likelihood != current:
            warn(
                f"This checkpoint was begun with the likelihood {settings.likelihood!r}, and goes "
                f"on with it. Delete it to fit by {current!r}, which can find independence."
            )
    if getattr(data, "ndim", 0) == 3:
        data = data if hasattr(data, "dims") else np.asarray(data)
    elif not isinstance(data, Mapping | Sequence) or isinstance(data, str):
        raise InputError("A batch must be an array [B, n, d], or a list or dict of data sets.")
    names = tuple(map(str, data if isinstance(data, Mapping) else range(len(data))))
    sources = list(data.values()) if isinstance(data, Mapping) else data
    many = _is_many(sites)
    if not names or (many and len(sites) != len(names)):
        raise InputError(
            f"The batch has {len(names)} data sets"
            + (f" but {len(sites)} sets of sites." if many else ".")
        )
    shared = None if many or sites is None else read_sites(sites)
    matched: dict[tuple, Any] = {}

    def job_at(k: int) -> Job:
        obs = read_data(sources[k])
        if shared is None:
            return Job(obs, match_sites(read_sites(sites[k]), obs) if many else None, settings)
        if (obs.names, obs.named) not in matched:
            matched[obs.names, obs.named] = match_sites(shared, obs)
        return Job(obs, matched[obs.names, obs.named], settings)

    results, first = fit_many(
        len(names), job_at, memory=memory, checkpoint=checkpoint, devices=devices, progress=progress
    )
    batch = BatchFit(names, results, first.parameters, job_at)
    if len(failed := np.flatnonzero(batch.status == "failed")):
        message = f"{len(failed)} of {len(batch)} fits failed. The first, {names[failed[0]]}: "
        warnings.warn(message + " ".join(batch.notes[failed[0]]), ConvergenceWarning, stacklevel=3)
    return batch
