"""Any supported source to a table."""

import gzip
import io
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any, Literal, cast

from factorjax.data import limits
from factorjax.data.messages import option
from factorjax.data.raw_table import RawTable, refuse_repeats
from factorjax.data.readers import frames
from factorjax.data.readers.text import text_table
from factorjax.errors import InputError

_TEXT_OPTIONS = ("encoding", "delimiter", "header")
_APPLIES_TO = {
    "encoding": "text files",
    "delimiter": "text files",
    "header": "text files and spreadsheets",
    "sheet": "spreadsheets",
    "variable": "NetCDF files, R data files and xarray datasets",
}


@dataclass(frozen=True)
class Request:
    """What is wanted from a source, and the caller's help in finding it."""

    role: Literal["data", "sites"]
    encoding: str | None = None
    delimiter: str | None = None
    header: int | None = None
    sheet: str | int | None = None
    variable: str | None = None

    def allow(self, origin: str, *names: str) -> None:
        """An option that would be ignored is a mistake."""
        for name, kinds in _APPLIES_TO.items():
            if name not in names and getattr(self, name) is not None:
                raise InputError(f"{origin}: {option(name)} applies only to {kinds}.")


def load_table(source: Any, request: Request) -> RawTable:
    if isinstance(source, str | os.PathLike):
        table = _file_table(Path(source).expanduser(), request)
    elif isinstance(source, io.IOBase):
        request.allow("The stream", *_TEXT_OPTIONS)
        content = cast(IO[Any], source).read(limits.MAX_BYTES + 1)
        table = _text(content, "The stream", request)
    else:
        table = object_table(source, f"The {request.role}", request)
    if not table.columns or not len(table.columns[0]):
        raise InputError(f"{table.origin}: there are no values.")
    # pandas calls a column without a name "Unnamed: 0", and readr "...1".
    names = [re.sub(r"^(Unnamed: \d+|\.\.\.\d+)$", "", name) for name in table.names]
    refuse_repeats(filter(None, names), f"{table.origin}: several columns have the same name")
    return replace(table, names=names)


def object_table(source: Any, origin: str, request: Request) -> RawTable:
    packages = {kind.__module__.partition(".")[0] for kind in type(source).__mro__}
    if "xarray" in packages:
        from factorjax.data.readers.xarray import xarray_table

        request.allow(origin, "variable")
        return xarray_table(source, origin, request.role, request.variable)
    request.allow(origin)
    if "pandas" in packages and hasattr(source, "iloc"):
        return frames.pandas_table(source, origin)
    if "polars" in packages:
        return frames.polars_table(source, origin)
    if isinstance(source, Mapping):
        return frames.mapping_table(source, origin)
    return frames.array_table(frames.as_array(source, origin), origin)


def _text(content: bytes | str, origin: str, request: Request) -> RawTable:
    limits.check_size(origin, len(content), limits.MAX_BYTES, "bytes or more")
    return text_table(content, origin, request.encoding, request.delimiter, request.header)


def _file_table(path: Path, request: Request) -> RawTable:
    origin = str(path)
    try:
        with path.open("rb") as file:
            content = file.read(8)
            kind = _kind(content, path.suffix.lower())
            # NetCDF and Parquet are read in part, so their limit is on the values.
            if kind not in ("netcdf", "parquet"):
                limits.check_size(origin, path.stat().st_size, limits.MAX_BYTES, "bytes")
            if kind == "text":
                content += file.read(limits.MAX_BYTES)
    except OSError as error:
        raise InputError(f"Cannot read {origin}: {error.strerror}.") from error
    if kind == "text":
        request.allow(origin, *_TEXT_OPTIONS)
        return _text(content, origin, request)
    try:
        return _binary_table(path, kind, request)
    except InputError:
        raise
    except Exception as error:
        # Each library fails on a damaged file in its own ways.
        raise InputError(
            f"{origin} is damaged, or is not the {kind} file that it seems to be ({error})."
        ) from error


def _kind(start: bytes, suffix: str) -> str:
    if suffix in (".rda", ".rdata", ".rds"):
        return "R"
    signatures = {
        "xlsx": (b"PK\x03\x04",),
        "xls": (b"\xd0\xcf\x11\xe0",),
        "parquet": (b"PAR1\x15",),
        "netcdf": (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"),
        "gzip": (b"\x1f\x8b",),
    }
    return next((kind for kind, marks in signatures.items() if start.startswith(marks)), "text")


def _binary_table(path: Path, kind: str, request: Request) -> RawTable:
    from factorjax.data.readers import excel, netcdf, parquet, rdata

    origin = str(path)
    if kind == "gzip":
        request.allow(origin, *_TEXT_OPTIONS)
        with gzip.open(path) as file:
            return _text(file.read(limits.MAX_BYTES + 1), origin, request)
    if kind in ("xlsx", "xls"):
        request.allow(origin, "sheet", "header")
        return excel.excel_table(path, kind, request.role, request.sheet, request.header)
    if kind == "parquet":
        return object_table(parquet.read_parquet(path), origin, request)
    if kind == "netcdf":
        with netcdf.open_netcdf(path) as dataset:
            return object_table(dataset, origin, request)
    name, chosen = rdata.choose_r_object(rdata.read_r(path), origin, request.variable)
    return object_table(chosen, f"{origin} ({name})", replace(request, variable=None))
