"""Writing more rows than fit in memory, to Parquet or NetCDF."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int64

from factorjax.data.messages import require
from factorjax.data.netcdf_files import CONVENTIONS, NO_UNIT, axis_attributes, guarded
from factorjax.data.sites import Sites


class Stream(NamedTuple):
    #: The rows, a part at a time, and how many they are in all.
    parts: Iterable[Float[np.ndarray, "m d"]]
    rows: int
    names: tuple[str, ...]
    sites: Sites | None
    #: Numbers and text that describe them.
    facts: Mapping[str, Any]
    unit: str
    #: From the positions of rows to their years, if they have any.
    year_of: Callable[[Int64[np.ndarray, " m"]], Int64[np.ndarray, " m"]] | None = None

    def placed(self) -> Iterator[tuple[slice, np.ndarray, np.ndarray | None]]:
        """Yield each part between its positions in the whole and its years."""
        first = 0
        for part in self.parts:
            last = first + len(part)
            years = self.year_of(np.arange(first, last)) if self.year_of else None
            yield slice(first, last), part, years
            first = last


def _parquet(path: Path, stream: Stream) -> None:
    arrow, parquet = (require(name, "parquet") for name in ("pyarrow", "pyarrow.parquet"))
    fields = [("year", arrow.int64())] * bool(stream.year_of)
    fields += [(name, arrow.float64()) for name in stream.names]
    schema = arrow.schema(fields, {"factorjax": json.dumps(stream.facts)})
    # Simulated values never repeat, so a dictionary would only cost time.
    with parquet.ParquetWriter(path, schema, use_dictionary=False) as writer:
        for _, part, years in stream.placed():
            columns = [years] * bool(stream.year_of) + [*np.ascontiguousarray(part.T)]
            writer.write_table(arrow.table(columns, schema=schema))


def _describe_netcdf(file: Any, stream: Stream) -> None:
    """Create the variables, and write all but the values and their years."""
    text, coordinates = require("h5py", "netcdf").string_dtype(), list[str]()
    file.dimensions = {"event": stream.rows, "site": len(stream.names)}
    file.attrs.update({**CONVENTIONS, **stream.facts})
    file.create_variable("site", ("site",), text)[:] = np.array(stream.names, object)
    if sites := stream.sites:
        coordinates += ("lon", "lat") if sites.geographic else "xyz"[: len(sites.coordinate_names)]
        axes = zip(coordinates, sites.coordinates.T, axis_attributes(sites), strict=True)
        for name, column, attributes in axes:
            file.create_variable(name, ("site",), data=column).attrs.update(attributes)
    if stream.year_of:
        years = file.create_variable("year", ("event",), np.int32)
        years.attrs.update({"long_name": "simulated year", "units": NO_UNIT})
        coordinates.append("year")
    values = file.create_variable("value", ("event", "site"), float)
    values.attrs.update({"long_name": "simulated value", "units": stream.unit})
    if coordinates:
        values.attrs["coordinates"] = " ".join(coordinates)


def _netcdf(path: Path, stream: Stream) -> None:
    with guarded(path) as disk, require("h5netcdf", "netcdf").File(disk, "w") as file:
        _describe_netcdf(file, stream)
        for rows, part, years in stream.placed():
            file["value"][rows] = part
            if years is not None:
                file["year"][rows] = years
            disk.check()


#: By the suffix of a file's name.
WRITERS: dict[str, Callable[[Path, Stream], None]] = {".parquet": _parquet, ".nc": _netcdf}
