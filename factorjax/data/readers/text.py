"""Delimited text to rows of cells: the encoding and the delimiter."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterator

from factorjax.data import limits
from factorjax.data.messages import option, quote, warn
from factorjax.data.raw_table import RawTable
from factorjax.data.readers.grid import Row, grid_table
from factorjax.errors import InputError

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_DECLARED = re.compile(r'"?sep=([^\n])"?[^\w\n]*\n', re.IGNORECASE)
_CONTROL = re.compile("[\x00-\x08\x0e-\x1f]")


def text_table(
    content: bytes | str,
    origin: str,
    encoding: str | None,
    delimiter: str | None,
    header: int | None,
) -> RawTable:
    text = content if isinstance(content, str) else _decode(content, origin, encoding)
    text = text.lstrip("\ufeff").rstrip("\x1a\x00").replace("\r\n", "\n").replace("\r", "\n")
    if _CONTROL.search(text):
        raise InputError(
            f"{origin} is not a text table. factorjax reads CSV, TSV, Excel, Parquet, NetCDF and "
            "R data files."
        )
    if declared := _DECLARED.match(text):
        delimiter, text = delimiter or declared[1], text[declared.end() - 1 :]
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter or "", delimiter)
    delimiter = delimiter or _find_delimiter(text[:2_000_000])
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f"{option('delimiter')} must be one character, 'tab' or 'space'.")
    if delimiter == " ":
        text = re.sub(r"(?<![ \t])[ \t]+$", "", text, flags=re.MULTILINE).replace("\t", " ")
    if len(text) > limits.MAX_CELLS:
        gaps = re.subn(" +", "", text)[1] if delimiter == " " else text.count(delimiter)
        limits.check_size(origin, gaps + text.count("\n"), limits.MAX_CELLS, "cells")
    try:
        rows = list(_rows(text, delimiter))
    except csv.Error as error:
        raise InputError(f"{origin} has a quotation mark that is never closed.") from error
    return grid_table(rows, origin, header, delimiter)


def _decode(content: bytes, origin: str, encoding: str | None) -> str:
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    encoding = marked or encoding
    if encoding is None:
        even, odd = content[:2000:2].count(0), content[1:2000:2].count(0)
        if abs(even - odd) > len(content[:2000]) / 4:
            encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        return content.decode(encoding or "utf-8")
    except LookupError as error:
        raise InputError(f"{option('encoding')}: {encoding!r} is not a text encoding.") from error
    except UnicodeError as error:
        if encoding is not None:
            raise InputError(
                f"{origin} is not valid {encoding} text ({error}). Check {option('encoding')}."
            ) from error
        lenient = content.decode("utf-8", errors="replace")
        # Text in a legacy code page seldom happens to be valid UTF-8.
        if len(re.findall("[^\x00-\x7f]", lenient)) > 3 * lenient.count("\ufffd"):
            line = lenient.count("\n", 0, lenient.index("\ufffd")) + 1
            raise InputError(
                f"{origin}, line {line} has a byte that is not UTF-8, unlike the rest of the "
                f"file. Correct it, or give the code page with {option('encoding')}."
            ) from error
    text = content.decode("cp1252", errors="replace")
    word = re.search(r"\w{0,30}[^\x00-\x7f]+\w*", text)
    if word and not _CONTROL.search(text):
        line = text.count("\n", 0, word.start()) + 1
        warn(
            f"{origin} is not UTF-8, so it was read as Windows-1252: line {line} has "
            f"{quote(word[0])}. If that is misspelt, give the code page with {option('encoding')}."
        )
    return text


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    for cells in reader:
        yield line, list(map(str.strip, cells))
        line = reader.line_num + 1


def _find_delimiter(sample: str) -> str:
    # The comma is last because it is also a decimal mark.
    for delimiter in "\t;|,":
        filled = (cells for _, cells in _rows(sample, delimiter) if any(cells))
        try:
            rows = list(itertools.islice(filled, 400))
        except csv.Error:
            continue
        body = [cells for cells in rows if not str(cells[0]).startswith("# ")]
        body = body[len(body) // 3 :]
        if 2 * sum(len(cells) > 1 for cells in body) > len(body):
            return delimiter
    return " "
