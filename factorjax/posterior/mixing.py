"""Rank-normalised R-hat and bulk effective sample size (Vehtari et al., 2021)."""

import numpy as np
from jaxtyping import Float
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy.special import ndtri
from scipy.stats import rankdata


def _normalised(draws: Float[np.ndarray, "chains draws m"]) -> Float[np.ndarray, "halves half m"]:
    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, -half:]])
    ranks = rankdata(split.reshape(-1, split.shape[-1]), axis=0)
    return ndtri((ranks - 0.375) / (len(ranks) + 0.25)).reshape(split.shape)


def mixing(draws: Float[np.ndarray, "chains draws m"]) -> tuple[np.ndarray, np.ndarray]:
    """R-hat and bulk ESS of each entry; NaN for one that never moves."""
    bulk, folded = _normalised(draws), _normalised(np.abs(draws - np.median(draws, (0, 1))))
    with np.errstate(all="ignore"):
        size = effective_sample_size(bulk)
        most = bulk[..., 0].size * np.log10(bulk[..., 0].size)
        return np.maximum(gelman_rubin(bulk), gelman_rubin(folded)), np.where(
            (size < 0) | (size > most), most, size
        )
