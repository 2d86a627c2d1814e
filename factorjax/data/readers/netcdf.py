"""NetCDF files, opened by xarray."""

from importlib.util import find_spec
from pathlib import Path
from typing import Any

from factorjax.data.messages import require
from factorjax.errors import InputError


def open_netcdf(path: Path) -> Any:
    xarray = require("xarray", "netcdf")
    with path.open("rb") as file:
        classic = file.read(3) == b"CDF"
    if not classic and not find_spec("netCDF4"):
        require("h5netcdf", "netcdf")
        require("h5py", "netcdf")
    try:
        # A variable in "days", such as the length of a dry spell, is a number to us.
        return xarray.open_dataset(path.resolve(), decode_timedelta=False)
    except ValueError as error:
        if "decode time" not in str(error):
            raise
        raise InputError(
            f"{path}: its dates cannot be decoded. For a model calendar, pip install cftime; "
            "otherwise open it with xarray (decode_times=False) and pass the dataset."
        ) from error
