"""A fit's graph, on the map of its sites."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize

from factorjax._types import Seed
from factorjax.diagnostics.graphs import edge_stability
from factorjax.fitting.result import Fit, solution_of
from factorjax.models.graphs.transform import AbstractOnGraph
from factorjax.models.matrices import contrasts, gram
from factorjax.posterior.result import Posterior, fit_in
from factorjax.report.canvas import DATA, MODEL, axes_or_new, literal
from factorjax.report.fit_plots import on_map

_MOST_NAMES = 60


def _by_dependence(fit: Fit, ax: Axes) -> np.ndarray:
    """Return places whose distances are as near to the variogram's roots as a plane allows."""
    (transform,), dim = solution_of(fit).frame.parameterisation.transforms, len(fit.data.names)
    assert isinstance(transform, AbstractOnGraph)
    variogram = transform.variogram(np, fit.params[transform.name])[:dim, :dim]
    values, vectors = np.linalg.eigh(gram(variogram))
    ax.set(xticks=[], yticks=[])
    places = contrasts(len(values) + 1) @ (vectors * np.sqrt(np.abs(values)))
    return np.pad(places[:, ::-1], ((0, 0), (0, 1)))[:, :2]


def graph(
    result: Fit | Posterior, replicates: int = 100, *, seed: Seed = 0, ax: Axes | None = None
) -> Axes:
    """Draw a fit's graph, with each edge as dark as it is stable under resampling.

    Dashes mark edges that the fit lacks, but that most resamples choose. With no sites, variables
    lie the closer together the more dependent they are.

    Args:
        result: A fit on a graph, or its posterior.
        replicates: As in `graphs.edge_stability`, and so is `seed`.
        ax: The axes to draw on; by default, new ones.

    Returns:
        The axes.

    >>> import factorjax as fj, jax
    >>> from matplotlib.figure import Figure
    >>> z = fj.HuslerReiss(0.8).sample_maxima(jax.random.key(0), 200)
    >>> fit = fj.fit_maxima(z, fj.Model("husler-reiss", graph="tree"), margins="frechet")
    >>> [text.get_text() for text in fj.plot.graph(fit, ax=Figure().subplots()).texts]
    ['V1', 'V2']
    """
    table, fit, ax = edge_stability(result, replicates, seed=seed), fit_in(result), axes_or_new(ax)
    places = np.column_stack(on_map(ax, fit.sites)) if fit.sites else _by_dependence(fit, ax)
    place = dict(zip(fit.data.names, places, strict=True))
    shown = [row for row in zip(*table.values(), strict=True) if row[3] or row[2] > 0.5]
    lines = LineCollection(
        [[place[first], place[second]] for first, second, *_ in shown],
        array=[row[2] for row in shown],
        linestyles=["solid" if row[3] else "dashed" for row in shown],
        cmap=LinearSegmentedColormap.from_list("stability", ["#f6d5c5", MODEL, "#431407"]),
        norm=Normalize(0, 1),
    )
    ax.add_collection(lines)
    ax.scatter(places[:, 0], places[:, 1], 14, DATA, zorder=3)
    for name, at in place.items() if len(place) <= _MOST_NAMES else ():
        ax.annotate(literal(name), at, (3, 3), textcoords="offset points", fontsize=7)
    ax.figure.colorbar(lines, ax=ax, label="share of resamples that have the edge")
    return ax
