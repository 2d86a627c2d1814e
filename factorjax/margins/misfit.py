"""Which margins plainly misfit, from each value's fitted probability."""

import numpy as np
from jaxtyping import Bool, Float

#: Anderson–Darling statistics that a right model passes less than once in a thousand: for a law
#: fitted to the column alone, and for one that the column has little say in.
FITTED, GIVEN = 2.0, 6.0
#: However long the record, a smaller gap between the two cdfs is not a plain misfit.
_LEAST_GAP = 0.03
_RARE = 1e-4


def anderson_darling(cdf: Float[np.ndarray, "n d"]) -> tuple[np.ndarray, np.ndarray]:
    """For each column, that statistic and the largest gap from the uniform cdf. NaN is left out."""
    u, count = np.clip(np.sort(cdf, 0), 1e-300, 1 - 1e-16), (~np.isnan(cdf)).sum(0)
    place = (np.arange(len(u))[:, None] + 0.5) / np.maximum(count, 1)
    statistic = -count - 2 * np.nansum(place * np.log(u) + (1 - place) * np.log1p(-u), 0)
    return statistic, np.nan_to_num(np.abs(u - place)).max(0)


def misfits(cdf: Float[np.ndarray, "n d"], limit: float) -> Bool[np.ndarray, " d"]:
    """Columns whose values, or whose largest value, the fitted law could hardly have given."""
    statistic, gap = anderson_darling(cdf)
    none_larger = np.nan_to_num(cdf).max(0) ** (~np.isnan(cdf)).sum(0)
    return ((statistic > limit) & (gap > _LEAST_GAP)) | (np.abs(none_larger - 0.5) > 0.5 - _RARE)
