"""The forms in which names and cells are compared."""

import re
import unicodedata
from functools import lru_cache

import numpy as np

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))
# The apostrophe with which spreadsheets, and write_table, mark a cell as text.
_MARKED = re.compile(r"'['\s]*[-=+@\d]")


def clean(text: str) -> str:
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    text = text.strip()
    return text[1:] if text[:1] == "'" and _MARKED.match(text) else text


def are_clean(cells: list) -> bool:
    """A quick test that `clean` would change none of many cells, which are stripped already."""
    try:
        whole = "".join(cells)
    except TypeError:
        return False
    return whole.isascii() and "'" not in whole


def fold(text: str) -> str:
    """A name without its letter case and its spacing."""
    return " ".join(clean(text).casefold().split())


def loosen(name: str) -> str:
    """A name without what spreadsheets and R change: leading zeros, an X, punctuation."""
    # A sign stays, since it may be all that tells two grid cells apart.
    parts = re.findall(r"(?:(?<![^\W_])-(?=\d))?[^\W_]+", fold(unicodedata.normalize("NFKC", name)))
    return re.sub(r"^x?0*(?=\d)", "", ".".join(parts)) or name


@lru_cache(maxsize=4096)
def keyword(name: str) -> str:
    """The letters and digits of a column's name, without accents or a unit in brackets."""
    bare = re.sub(r"[(\[].*", "", unicodedata.normalize("NFD", name).casefold())
    return "".join(filter(str.isalnum, bare))


@lru_cache(maxsize=4096)
def words(name: str) -> tuple[str, ...]:
    """The words of a name such as dec_lat_va, geoBreite or Latitude (WGS84)."""
    plain = "".join(c for c in unicodedata.normalize("NFD", name) if not unicodedata.combining(c))
    return tuple(re.findall(r"[^\W\d_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", plain).casefold()))


def as_text(cell: object) -> str:
    if isinstance(cell, float | np.floating):
        return "" if cell != cell else repr(float(cell)).removesuffix(".0")
    return str(cell)
