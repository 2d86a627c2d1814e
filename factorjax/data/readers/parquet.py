"""Parquet files, opened by pyarrow."""

from pathlib import Path
from typing import Any

from factorjax.data import limits
from factorjax.data.messages import require


def read_parquet(path: Path) -> Any:
    parquet = require("pyarrow.parquet", "parquet")
    with path.open("rb") as stream, parquet.ParquetFile(stream) as file:
        size = file.metadata.num_rows * file.metadata.num_columns
        limits.check_size(str(path), size, limits.MAX_VALUES, "values")
        return file.read(use_pandas_metadata=True).to_pandas()
