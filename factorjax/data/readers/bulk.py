"""The bulk of a large text file, split by pandas. What it might misread is left to `csv`."""

import functools
import importlib
import io
import sys
from collections.abc import Callable

import numpy as np

from factorjax.data.columns import Coded, Column
from factorjax.data.readers.body import Body
from factorjax.data.readers.decoding import Chunk, cut, end_of_row
from factorjax.data.readers.header import Row
from factorjax.data.readers.numbers import PLAIN, is_missing, proves_decimal_point
from factorjax.data.readers.vocabulary import may_name_stations, names_dates

#: Text shorter than these does not repay a call of pandas, or its import.
WORTH_A_CALL, WORTH_THE_IMPORT = 20_000, 2_000_000
_PARTS = 16
_MISSING = ["", "NA", "NaN", "nan", "N/A", "null"]


def get_ready() -> None:
    """For many files that are each too small to repay the import."""
    importlib.import_module("pandas")


def measured_columns(body: Body, sample: list[Row]) -> set[int]:
    """The columns of decimals that seldom recur, for which a dictionary would save nothing."""
    found = set()
    rows = [cells for _, cells in sample if len(cells) >= body.width]
    for j in range(1, body.width):
        name = body.names[j] if body.names else ""
        cells = [cell for cell in {str(row[j]) for row in rows} if not is_missing(cell)]
        if (
            2 * len(cells) > len(rows)
            and not (may_name_stations(name) or names_dates(name))
            and any(map(proves_decimal_point, cells))
            and all(map(PLAIN.fullmatch, cells))
        ):
            found.add(j)
    return found


def add_chunk(
    body: Body,
    chunk: Chunk,
    delimiter: str,
    measured: set[int],
    split: Callable[[Chunk], list[Row]],
) -> None:
    """Where a chunk is irregular, its parts are tried, and `split` gets the last small ones."""
    line, text = chunk
    if len(text) < (WORTH_A_CALL if "pandas" in sys.modules else WORTH_THE_IMPORT):
        body.add_rows(split(chunk))
        return
    columns = _columns(text, delimiter, body.width, measured)
    if columns is not None and body.add_columns(columns, line):
        return
    size = len(text) // _PARTS
    while chunk[1]:
        end = end_of_row(chunk[1][: 2 * size], size) or end_of_row(chunk[1], len(chunk[1]) // 2)
        part, chunk = cut(chunk, end or len(chunk[1]))
        if len(part[1]) == len(text):
            body.add_rows(split(part))
        else:
            add_chunk(body, part, delimiter, measured, split)


@functools.cache
def _exact_parsing() -> dict[str, str]:
    """Older versions of pandas lose the last bit of a number unless they are told not to."""
    import pandas as pd

    numbers = np.sqrt(np.arange(1000.0))
    text = "\n".join(map(repr, numbers.tolist()))
    exact = (pd.read_csv(io.StringIO(text), header=None)[0] == numbers).all()
    return {} if exact else {"float_precision": "round_trip"}


def _columns(text: str, delimiter: str, width: int, measured: set[int]) -> list[Column] | None:
    """None unless every line is one row of `width` cells."""
    import pandas as pd

    if not delimiter.isascii():
        return None
    try:
        frame = pd.read_csv(
            io.BytesIO(text.encode()),
            sep=r"\s+" if delimiter == " " else delimiter,
            header=None,
            dtype={j: np.float64 if j in measured else object for j in range(width)},
            keep_default_na=False,
            na_filter=bool(measured),
            na_values=dict.fromkeys(measured, _MISSING),
            skipinitialspace=True,
            low_memory=False,
            **_exact_parsing(),
        )
    except (ValueError, IndexError):
        return _columns(text, delimiter, width, set()) if measured else None
    if frame.shape != (text.count("\n"), width):
        return None
    columns: list[Column] = []
    quoted = 0
    for j in range(width):
        if j in measured:
            columns.append(frame[j].to_numpy(copy=True))
            continue
        codes, distinct = pd.factorize(frame[j].to_numpy())
        cells = distinct.tolist()
        if codes.min() < 0:
            return None
        if delimiter in "".join(cells):
            quoted += np.bincount(codes) @ [cell.count(delimiter) for cell in cells]
        columns.append(Coded(list(map(str.strip, cells)), codes))
    # pandas fills up a short row without a word.
    if delimiter == " ":
        last = columns[-1]
        whole = "" not in last.cells if isinstance(last, Coded) else not np.isnan(last).any()
    else:
        whole = text.count(delimiter) - quoted == len(frame) * (width - 1)
    return columns if whole else None
