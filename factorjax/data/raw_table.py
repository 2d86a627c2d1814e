"""Named columns of uninterpreted cells: what every source becomes first."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from factorjax.data.messages import listing, quote
from factorjax.errors import InputError

Cell = str | float
Column = np.ndarray | list[Cell]
Names = str | Sequence[str]

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))
# The apostrophe with which spreadsheets, and write_table, mark a cell as text.
_MARKED = re.compile(r"'['\s]*[-=+@\d]")

SITE_WORDS = frozenset(
    {"site", "station", "gauge", "gage", "location", "stn", "name", "id", "code"}
    | {
        place + suffix
        for place in ("site", "station", "gauge", "location", "stn")
        for suffix in ("s", "id", "name", "code", "no", "number")
    }
)


@dataclass(frozen=True)
class RawTable:
    """The first `index` columns came from a frame's index, so they describe the rows.

    So does a first column whose name is empty: R and pandas write row names that way.
    """

    origin: str
    names: list[str]
    columns: list[Column]
    named: bool = True
    lines: Sequence[int] | None = None
    delimiter: str | None = None
    index: int = 0

    def row(self, row: int) -> str:
        if self.lines is None:
            return f"row {row + 1}"
        return f"{'line' if self.delimiter else 'row'} {self.lines[row]}"

    def cell(self, row: int, column: int) -> str:
        """Where a cell is and what it holds, to open a message."""
        name = quote(self.names[column]) if self.names[column] else column + 1
        value = quote(as_text(self.columns[column][row]))
        return f"{self.origin}, {self.row(row)}, column {name}: {value}"

    def text(self, column: int) -> list[str]:
        return [clean(as_text(cell)) for cell in self.columns[column]]

    def find(self, name: str) -> int:
        if name in self.names:
            return self.names.index(name)
        for spell in (clean, fold):
            found = [j for j, own in enumerate(self.names) if spell(own) == spell(str(name))]
            if len(found) == 1:
                return found[0]
        raise InputError(
            f"{self.origin} has no column {quote(name)}. Its columns are {listing(self.names)}."
        )

    def find_all(self, names: Names) -> list[int]:
        """The columns in a list of names, or in one string of names with commas between."""
        if isinstance(names, str):
            names = [names] if names in self.names else names.split(",")
        found = [self.find(name) for name in names]
        refuse_repeats((self.names[j] for j in found), "The same column is asked for twice")
        return found


def clean(text: str) -> str:
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    text = text.strip()
    return text[1:] if _MARKED.match(text) else text


def fold(text: str) -> str:
    """A name without its letter case and its spacing."""
    return " ".join(clean(text).casefold().split())


def loosen(name: str) -> str:
    """A name without what spreadsheets and R change: leading zeros, an X, punctuation."""
    # A sign stays, since it may be all that tells two grid cells apart.
    parts = re.findall(r"(?:(?<![^\W_])-(?=\d))?[^\W_]+", fold(unicodedata.normalize("NFKC", name)))
    return re.sub(r"^x?0*(?=\d)", "", ".".join(parts)) or name


def keyword(name: str) -> str:
    """The letters and digits of a column's name, without accents or a unit in brackets."""
    bare = re.sub(r"[(\[].*", "", unicodedata.normalize("NFD", name).casefold())
    return "".join(filter(str.isalnum, bare))


def as_text(cell: object) -> str:
    if isinstance(cell, float | np.floating):
        return "" if cell != cell else repr(float(cell)).removesuffix(".0")
    return str(cell)


@lru_cache(maxsize=16)
def invented_names(count: int) -> tuple[str, ...]:
    return tuple(f"V{j}" for j in range(1, count + 1))


def is_counter(texts: Sequence[str]) -> bool:
    """Whether cells run 0, 1, 2, ... or 1, 2, 3, ..."""
    return any(all(text == str(i) for i, text in enumerate(texts, start)) for start in (0, 1))


def refuse_repeats(names: Iterable[str], problem: str) -> None:
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise InputError(f"{problem}: {listing(repeated)}.")
