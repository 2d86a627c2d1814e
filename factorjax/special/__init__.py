"""Normal and extended skew-normal distribution functions, differentiable and safe in the tails."""

from factorjax.special.bivariate import bvn_cdf, bvn_logcdf
from factorjax.special.multivariate import mvn_cdf, mvn_cdf_with_error, mvn_logcdf, tvn_cdf
from factorjax.special.normal import norm_cdf, norm_logcdf
from factorjax.special.skew_normal import esn_cdf, esn_logcdf, esn_logpdf

__all__ = [
    "bvn_cdf",
    "bvn_logcdf",
    "esn_cdf",
    "esn_logcdf",
    "esn_logpdf",
    "mvn_cdf",
    "mvn_cdf_with_error",
    "mvn_logcdf",
    "norm_cdf",
    "norm_logcdf",
    "tvn_cdf",
]
