"""Write the example files. They are simulated: no station or measurement in them is real."""

from pathlib import Path

import jax
import numpy as np

import factorjax as fj

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder, names = Path(__file__).parent, [f"s{k:02}" for k in range(1, 13)]
    sites = np.random.default_rng(0).uniform(0, 100, (12, 2)).round(1)
    x, y = sites.T
    corr = np.exp(-((np.linalg.norm(sites[:, None] - sites, axis=-1) / 60) ** 1.2))
    law = fj.NestedFactor.from_factor(0.6, corr, c=0.012 * x - 0.004 * y)
    z = np.asarray(law.sample_maxima(jax.random.key(0), 120))
    maxima = (30 + 0.03 * x + 2 * (z**-0.1 - 1) / -0.1).round(2)
    fj.Table(site=names, x=x, y=y).to_csv(folder / "simulated_sites.csv")
    columns = dict(zip(names, maxima.T, strict=True))
    fj.Table(year=range(1901, 2021), **columns).to_csv(folder / "simulated_maxima.csv")
