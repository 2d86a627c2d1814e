"""Writing more rows than fit in memory, to Parquet or NetCDF."""

import json
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from factorjax.data.messages import require
from factorjax.data.sites import Sites


class Stream(NamedTuple):
    #: The rows, a part at a time, and how many they are in all.
    parts: Iterable[Float[np.ndarray, "m d"]]
    rows: int
    names: tuple[str, ...]
    sites: Sites | None
    #: Numbers and text that describe them.
    facts: Mapping[str, Any]


def _parquet(path: Path, stream: Stream) -> None:
    arrow, parquet = (require(name, "parquet") for name in ("pyarrow", "pyarrow.parquet"))
    fields = [(name, arrow.float64()) for name in stream.names]
    schema = arrow.schema(fields, {"factorjax": json.dumps(stream.facts)})
    # Simulated values never repeat, so a dictionary would only cost time.
    with parquet.ParquetWriter(path, schema, use_dictionary=False) as writer:
        for part in stream.parts:
            writer.write_table(arrow.table([*np.ascontiguousarray(part.T)], schema=schema))


def _netcdf(path: Path, stream: Stream) -> None:
    text = require("h5py", "netcdf").string_dtype()
    with require("h5netcdf", "netcdf").File(path, "w") as file:
        file.dimensions = {"event": stream.rows, "site": len(stream.names)}
        file.attrs.update(stream.facts)
        file.create_variable("site", ("site",), text)[:] = np.array(stream.names, object)
        values, first = file.create_variable("value", ("event", "site"), float), 0
        if sites := stream.sites:
            axes = ("lon", "lat") if sites.geographic else "xyz"[: len(sites.coordinate_names)]
            for name, column in zip(axes, sites.coordinates.T, strict=True):
                file.create_variable(name, ("site",), data=column)
            values.attrs["coordinates"] = " ".join(axes)
        for part in stream.parts:
            values[first : first + len(part)] = part
            first += len(part)


#: By the suffix of a file's name.
WRITERS: dict[str, Callable[[Path, Stream], None]] = {".parquet": _parquet, ".nc": _netcdf}
