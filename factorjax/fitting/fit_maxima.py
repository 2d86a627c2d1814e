"""`fit_maxima` and `fit_exceedances`."""

import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import Any

from factorjax._precision import in_float64
from factorjax.data import Observations, Sites, match_sites, read_data, read_sites
from factorjax.engine import tasks
from factorjax.errors import ConvergenceWarning, FactorjaxWarning, InputError
from factorjax.fitting.result import Fit
from factorjax.fitting.stages import fit_task, foreseen
from factorjax.likelihoods.tiling import Layout
from factorjax.margins.formulas import GEV
from factorjax.models.model import Model
from factorjax.problem.objective import curvature
from factorjax.problem.options import Options
from factorjax.problem.problem import build
from factorjax.progress import progress_bar

# Under this many terms, sharing a fit among devices costs more than it saves.
_TERMS_WORTH_SHARING = 2_000_000


def read(data: Any, sites: Any) -> tuple[Observations, Sites | None]:
    obs = read_data(data)
    return obs, None if sites is None else match_sites(read_sites(sites), obs)


@in_float64
def fit_with(data: Any, sites: Any, options: Options, devices: Any, progress: bool | None) -> Fit:
    obs, sites = read(data, sites)
    mesh = tasks.mesh_of(devices, obs.values.size * len(obs.names) / 2 > _TERMS_WORTH_SHARING)
    platform = mesh.devices.flat[0].platform if mesh else None
    style = {"desc": f"{options.model.name}: compiling", "bar_format": "{desc} [{elapsed}]"}
    with progress_bar(progress, **style) as bar:

        def report(request: tasks.Request, result: Any) -> None:
            if request.program is curvature:
                loglik = -float(result[0].loss) * problem.scale
                bar.desc = f"{options.model.name}: {request.stage}, log-likelihood {loglik:.3f}"
            bar.update()

        problem = build(obs, sites, options, Layout(mesh, options.precision == "float32", platform))
        fit = tasks.run(fit_task(problem), None if bar is None else report, foreseen(problem))
    for note in problem.cautions:
        warnings.warn(note, FactorjaxWarning, stacklevel=4)
    if fit.status == "failed":
        warnings.warn(fit.notes[0], ConvergenceWarning, stacklevel=4)
    return fit


def fit_maxima(
    data: Any,
    model: str | Model,
    sites: Any = None,
    *,
    margins: str | GEV = "gev",
    likelihood: str | None = None,
    fixed: Mapping[str, Any] | None = None,
    start: Mapping[str, Any] | None = None,
    weights: Any = None,
    max_distance: float | None = None,
    triples: int | None = None,
    rounding: Any = "auto",
    censor: Any = "auto",
    blocks: Any = None,
    stderr: bool = True,
    starts: int | None = None,
    max_steps: int = 2000,
    optimizer: Any = None,
    precision: str = "float64",
    seed: int = 0,
    devices: Any = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a model to block maxima by composite likelihood (Padoan, Ribatet and Sisson, 2010).

    Args:
        data: One row for each block and one column for each variable: anything `read_data` takes.
        model: A model's name, or a `Model`. With `sites` it is the spatial form, else the free one.
        sites: Anything `read_sites` takes.
        margins: 'gev' (by site), 'ranks', 'frechet' (already unit Fréchet), or a `GEV`.
        likelihood: 'pairwise', 'triplewise', or 'least-squares' on the Pickands function. The
            default is 'pairwise' for every model that has a likelihood.
        fixed: Values to hold, by name: `{"smooth": 1, "beta[2]": 0}`.
        start: Values to start from, in the same form. The rest are taken from the data.
        weights: Pair weights: a d × d matrix, or a vector over the pairs (0, 1), (0, 2), ….
        max_distance: Leave out pairs further apart than this, and triples with such a pair.
        triples: Use this many triples, drawn at random with `seed`.
        rounding: The step that values were rounded to: one number, one for each column, or a dict
            by name. 'auto' finds it, and uses it where it matters. None takes values as exact.
        censor: Values up to this level count only as being low; in the same forms. 'auto' censors
            a point mass at the bottom, such as zeros, and the lower half of a column where the GEV
            misfits it. None censors nothing.
        blocks: For serial dependence, the rows that standard errors keep together: a number of
            consecutive rows, the name of a row label such as 'year', or a label for each row.
        stderr: False skips the standard errors.
        starts: How many starts to follow to their maxima; the default depends on the model.
        max_steps: The most evaluations of the likelihood in one search.
        optimizer: An optax optimiser in place of L-BFGS. It sees the mean loss of a term.
        precision: 'float32' computes the terms, but not their sums, in single precision.
        seed: For the choice of triples, and of half-samples.
        devices: 'all', or a list of JAX devices, to share the pairs among. By default a large fit
            uses all the devices of this process.
        progress: Whether to show progress on standard error; by default, on a terminal.

    >>> import factorjax as fj, jax
    >>> z = fj.HuslerReiss(0.8).sample_maxima(jax.random.key(0), 500)
    >>> fj.fit_maxima(z, "husler-reiss", margins="frechet").status
    'converged'
    """
    keywords = {k: v for k, v in locals().items() if k in Options.__dataclass_fields__}
    return fit_with(data, sites, Options(kind="maxima", **keywords), devices, progress)


def fit_exceedances(
    data: Any,
    model: str | Model,
    sites: Any = None,
    *,
    quantile: Any = None,
    threshold: Any = None,
    margins: str = "ranks",
    likelihood: str | None = None,
    tail: str = "upper",
    decluster: int | None = None,
    epsilon: float = 0.05,
    rounding: Any = "auto",
    fixed: Mapping[str, Any] | None = None,
    start: Mapping[str, Any] | None = None,
    weights: Any = None,
    max_distance: float | None = None,
    blocks: Any = None,
    stderr: bool = True,
    starts: int | None = None,
    max_steps: int = 2000,
    optimizer: Any = None,
    precision: str = "float64",
    seed: int = 0,
    devices: Any = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a model to the values of a series that pass high thresholds.

    The default likelihood is that of Ledford and Tawn (1996), Biometrika 83, 169–187. The others
    fit a multivariate generalized Pareto law to the extreme rows: see Rootzén and Tajvidi (2006),
    Bernoulli 12, 917–930. Other arguments are as in `fit_maxima`.

    Args:
        quantile: The thresholds as quantiles: one number, one for each column, or a dict by name.
        threshold: The thresholds by value, in the same forms. For unit Pareto data the default is
            1.
        margins: 'ranks', 'gpd' (ranks below the threshold and a fitted tail above), or 'pareto'
            (already unit Pareto).
        likelihood: 'pairwise-copula' (the default; it counts every row, and can find independence)
            or 'pairwise-censored' (the default for unit Pareto data), both for every model;
            'censored', 'full' or 'spectral' (for models with no boundary mass); or 'boundary' (two
            variables).
        tail: 'lower' fits the lower tails; a quantile of 0.95 then keeps the lowest 5%.
        decluster: Merge extreme rows that fewer than this many quiet rows separate.
        epsilon: For 'boundary': a value under epsilon times its threshold counts as on the
            boundary.

    >>> import factorjax as fj, jax
    >>> y = fj.HuslerReiss(0.8).sample_pareto(jax.random.key(0), 500)
    >>> fj.fit_exceedances(y, "husler-reiss", margins="pareto").likelihood
    'pairwise-censored'
    """
    keywords = {k: v for k, v in locals().items() if k in Options.__dataclass_fields__}
    return fit_with(data, sites, Options(kind="exceedances", **keywords), devices, progress)


def options_for(model: Any, keywords: Mapping[str, Any]) -> Options:
    """The keywords of either verb. Thresholds, or Pareto margins, mean exceedances."""
    over = any(keywords.get(k) is not None for k in ("quantile", "threshold"))
    over = over or keywords.get("margins") in ("pareto", "gpd")
    verb: Callable = fit_exceedances if over else fit_maxima
    for unknown in sorted(keywords.keys() - inspect.signature(verb).parameters.keys())[:1]:
        hint = "" if over else " For exceedances, give a quantile or a threshold."
        raise InputError(f"{unknown} is not an option of {verb.__name__}.{hint}")
    return Options(kind="exceedances" if over else "maxima", model=model, **keywords)
