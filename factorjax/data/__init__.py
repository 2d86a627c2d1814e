"""Files, frames and arrays in; checked, labelled NumPy arrays out."""

from factorjax.data.annual_maxima import block_maxima
from factorjax.data.export import write_bytes, write_table
from factorjax.data.layout import Layout
from factorjax.data.matching import match_sites
from factorjax.data.messages import option, require, warn
from factorjax.data.observations import Observations, check_observations
from factorjax.data.readers.read_data import read_data
from factorjax.data.readers.read_sites import read_sites
from factorjax.data.sites import Sites

__all__ = [
    "Layout",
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
