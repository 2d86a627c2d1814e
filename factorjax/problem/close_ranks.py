"""Whether ranks are too coarse for the near pairs that a fit has been limited to."""

from typing import Any

import numpy as np
from jaxtyping import Float

from factorjax.margins.ranking import ranking
from factorjax.problem.frame import Frame
from factorjax.problem.options import Options

_MOST_PAIRS, _LEAST_PAIRS = 2000, 30
#: Once this share of the extremes have equal ranks, beyond chance, `smooth` is about a tenth low.
_TOO_MANY = 0.07


def close_ranks_cautions(
    values: Float[np.ndarray, "n d"], threshold: Any, frame: Frame, options: Options
) -> list[str]:
    """Two sites that differ by less than a rank look the same. Extremes pass `threshold`."""
    by_ranks = not options.margin_kind.margins_type.extrapolates
    if not (by_ranks and options.by_distance and frame.tiles is not None):
        return []
    if len(index := frame.tiles.used()[0]) < _LEAST_PAIRS:
        return []
    i, j = index[:: -(-len(index) // _MOST_PAIRS), :2].T
    cdf, over = ranking(np, values).cdf, values > threshold
    both = over[:, i] & over[:, j]
    equal = np.abs(cdf[:, i] - cdf[:, j]) < 0.5 / len(values)
    share = np.sum(equal & both) / max(both.sum(), 1)
    if share - 1 / over.sum(0).mean() < _TOO_MANY:
        return []
    return [
        f"These pairs are so dependent that {share:.0%} of their extremes have equal ranks. That "
        "biases the fit, often by more than its standard errors: smooth comes out too low. Keep "
        f"more distant pairs, or use margins {'gev' if options.kind == 'maxima' else 'gpd'!r}."
    ]
