"""Files, frames and arrays in; checked, labelled NumPy arrays out."""

from factorjax.data._blocks import block_maxima
from factorjax.data._export import write_bytes, write_table
from factorjax.data._match import match_sites
from factorjax.data._messages import option, require, warn
from factorjax.data._observations import Observations, check_observations
from factorjax.data._read_data import read_data
from factorjax.data._read_sites import read_sites
from factorjax.data._sites import Sites

__all__ = [
    "Observations",
    "Sites",
    "block_maxima",
    "check_observations",
    "match_sites",
    "option",
    "read_data",
    "read_sites",
    "require",
    "warn",
    "write_bytes",
    "write_table",
]
