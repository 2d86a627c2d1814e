import numpy as np
import pytest
from numpy.testing import assert_allclose

import factorjax as fj
from factorjax.margins.fit_gev import fit_gev
from factorjax.margins.ranks import RankMargins
from factorjax.margins.ties import Resolution

N, NAMES = 40, ("a", "b", "c")
RNG = np.random.default_rng(0)
YEAR = np.arange(1980.0, 1980 + N)
Y = 20 + 0.03 * (YEAR - 2000)[:, None] + 2 * RNG.gumbel(size=(N, 3))
Y[RNG.random(Y.shape) < 0.1] = np.nan
KEPT = np.vstack([np.arange(N) != np.arange(0, N, 7)[:, None], np.arange(N) % 5 > 0])
COARSE = Resolution(np.array([1.0, 0, 0]), np.array([-np.inf, 19, -np.inf]))
ROUNDED = np.column_stack([Y[:, 0].round(), Y[:, 1:]])


def gev(**formulas):
    def fit(values, resolution):
        by_site = {"site": np.array(NAMES), "x": np.array([0.0, 1, 3])}
        return fit_gev(values, fj.GEV(**formulas), by_site, {"year": YEAR}, resolution)

    return fit


@pytest.mark.parametrize("coarse", [False, True])
@pytest.mark.parametrize(
    ("fit", "tolerance"),
    [
        (lambda values, resolution: RankMargins(values, NAMES, True, resolution=resolution), 1e-12),
        (gev(), 0.01),
        (gev(log_scale=True), 0.01),
        (gev(location="x + year", shape="1"), 0.01),
    ],
)
def test_quick_refits_match_fits_from_scratch(fit, tolerance, coarse):
    values, resolution = (ROUNDED, COARSE) if coarse else (Y, None)
    found = fit(values, resolution).refitted_rates(KEPT, coarse)
    for k, kept in enumerate(KEPT):
        again = fit(np.where(kept[:, None], values, np.nan), resolution)
        expected = again.cell_log_rates() if coarse else again.standardised()[None]
        assert_allclose(found[:, k, kept], expected[:, kept], atol=tolerance)
