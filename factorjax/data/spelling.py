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
    """Return True if a quick test shows that `clean` would change none of many stripped cells."""
    try:
        whole = "".join(cells)
    except TypeError:
        return False
    return whole.isascii() and "'" not in whole


def fold(text: str) -> str:
    """Return a name in lower case, with single spaces between its words."""
    return " ".join(clean(text).casefold().split())


def loosen(name: str) -> str:
    """Return a name without what spreadsheets and R change: leading zeros, an X, punctuation."""
    # A sign stays, since it may be all that tells two grid cells apart.
    parts = re.findall(r"(?:(?<![^\W_])-(?=\d))?[^\W_]+", fold(unicodedata.normalize("NFKC", name)))
    return re.sub(r"^x?0*(?=\d)", "", ".".join(parts)) or name


@lru_cache(maxsize=4096)
def keyword(name: str) -> str:
    """Return a name's letters and digits in lower case, without accents or a unit in brackets."""
    bare = re.sub(r"[(\[].*", "", unicodedata.normalize("NFKD", name).casefold())
    return "".join(filter(str.isalnum, bare))


@lru_cache(maxsize=4096)
def words(name: str) -> tuple[str, ...]:
    """Return the words, in lower case, of a name such as dec_lat_va or geoBreite."""
    plain = "".join(c for c in unicodedata.normalize("NFD", name) if not unicodedata.combining(c))
    return tuple(re.findall(r"[^\W\d_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", plain).casefold()))


def as_text(cell: object) -> str:
    if isinstance(cell, float | np.floating):
        return "" if cell != cell else repr(float(cell)).removesuffix(".0")
    return str(cell)
