"""A kind of margin, in one file outside the package."""

import jax.numpy as jnp
import numpy as np

from factorjax.extend import AbstractMargin


class Gumbel(AbstractMargin):
    def log_rate(self, params, y, covariates=None):
        return (params["location"] - y) / jnp.exp(params["log_scale"])

    def level(self, params, log_rate, covariates=None):
        return params["location"] - log_rate * jnp.exp(params["log_scale"])

    def start(self, values):
        return {"location": np.nanmedian(values, 0), "log_scale": np.log(np.nanstd(values, 0))}
