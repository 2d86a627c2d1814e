"""Cells to numbers: decimal marks, digit grouping and the spellings of a missing value."""

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Float64

from factorjax.data.messages import option
from factorjax.data.raw_table import Cell, RawTable, clean
from factorjax.errors import InputError

Missing = str | float | Iterable[str | float] | None

MISSING_WORDS = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "none"}
    | {"missing", "\\n", ".", "..", "...", "-", "--", "---", "–", "—", "?"}
)

_GROUP = "' \u2019\u00a0\u2009\u202f"
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}{_GROUP}]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:e[+-]?\d+)?|[+-]?inf(?:inity)?"
    )
    for mark, other in (".,", ",.")
}
_TO_PYTHON = {mark: str.maketrans(mark, ".", other + _GROUP) for mark, other in (".,", ",.")}
_TYPOGRAPHIC = str.maketrans("−－．０１２３４５６７８９", "--.0123456789")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def _spelling(cell: str) -> str:
    return clean(cell).lower().translate(_TYPOGRAPHIC)


def is_missing(cell: Cell) -> bool:
    return _spelling(cell) in MISSING_WORDS if isinstance(cell, str) else cell != cell


def is_number(cell: Cell) -> bool:
    """Whether a cell is a number under either decimal mark."""
    if not isinstance(cell, str):
        return cell == cell
    text = _spelling(cell)
    return any(pattern.fullmatch(text) for pattern in _NUMBER.values())


class MissingCodes:
    """The words and numbers that stand for a missing value, the caller's included."""

    def __init__(self, missing: Missing) -> None:
        if missing is None:
            missing = ()
        codes = (
            missing if isinstance(missing, Iterable) and not isinstance(missing, str) else [missing]
        )
        spelled = [_spelling(str(code)) for code in codes]
        self.words = MISSING_WORDS.union(spelled)
        self.numbers = []
        for text in spelled:
            for mark, pattern in _NUMBER.items():
                if pattern.fullmatch(text):
                    self.numbers.append(float(text.translate(_TO_PYTHON[mark])))
                    break

    def covers(self, cell: Cell) -> bool:
        return _spelling(cell) in self.words if isinstance(cell, str) else cell != cell

    def blank(self, values: np.ndarray) -> None:
        for code in self.numbers:
            # A code such as -99.9 is another number once it has been stored in single precision.
            single = float(np.float32(code)) if abs(code) < 3e38 else code
            values[(values == code) | (values == single)] = np.nan


def read_numbers(
    table: RawTable,
    columns: Sequence[int],
    codes: MissingCodes,
    decimal: str | None,
    hint: str = "",
) -> Float64[np.ndarray, "n d"]:
    """The given columns as numbers, all read with one decimal mark."""
    if decimal not in (None, ".", ","):
        raise InputError(f"{option('decimal')} must be '.' or ',', not {decimal!r}.")
    written = [j for j in columns if isinstance(table.columns[j], list)]
    mark = decimal or _decimal_mark(table, written, codes)
    values = np.empty((len(table.columns[0]), len(columns)))
    for k, j in enumerate(columns):
        cells = table.columns[j]
        values[:, k] = _parse(table, j, mark, codes, hint) if isinstance(cells, list) else cells
    codes.blank(values)
    return values


def _joined(cells: Iterable[Cell]) -> str:
    return "\n".join([cell for cell in cells if isinstance(cell, str)])


def _parse(table: RawTable, column: int, mark: str, codes: MissingCodes, hint: str) -> list[float]:
    cells = table.columns[column]
    # float() also accepts 1_000, which in a table is a code and not a number.
    joined = _joined(cells)
    plain = "_" not in joined and (mark == "." or "." not in joined)
    values = []
    for i, cell in enumerate(cells):
        if plain or not isinstance(cell, str):
            try:
                values.append(float(cell if mark == "." else str(cell).replace(",", ".")))
                continue
            except ValueError:
                pass
        text = _spelling(str(cell))
        if text in codes.words:
            values.append(math.nan)
        elif _NUMBER[mark].fullmatch(text):
            values.append(float(text.translate(_TO_PYTHON[mark])))
        elif is_number(cell):
            raise InputError(f"{table.cell(i, column)} is not a number with decimal mark {mark!r}.")
        else:
            raise InputError(
                f"{table.cell(i, column)} is not a number. If it marks a missing value, "
                f"declare it with {option('missing')}.{hint}"
            )
    return values


def _decimal_mark(table: RawTable, columns: Sequence[int], codes: MissingCodes) -> str:
    """The decimal mark that the cells prove. 1,234 and 1.234 alone prove nothing."""
    commas = any("," in _joined(table.columns[j]) for j in columns)
    if not commas and table.delimiter == ",":
        return "."
    points = any("." in _joined(table.columns[j]) for j in columns)
    proof: dict[str, tuple[int, int]] = {}
    doubt: dict[str, tuple[int, int]] = {}
    grouped = has_integers = False
    for j in columns:
        for i, cell in enumerate(table.columns[j]):
            if not isinstance(cell, str) or (text := _spelling(cell)) in codes.words:
                continue
            marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]
            if _EITHER.fullmatch(text):
                doubt.setdefault(text[-4], (i, j))
            elif len(marks) == 1:
                if not ((commas and points) or ("," if marks == ["."] else ".") in text):
                    return marks[0]
                proof.setdefault(marks[0], (i, j))
                grouped |= ("," if marks == ["."] else ".") in text
            elif marks:
                has_integers = True
    if len(proof) == 2:
        raise InputError(
            f"{table.cell(*proof[','])} has a decimal comma, but {table.cell(*proof['.'])} has "
            "a decimal point. Use one of them throughout."
        )
    mark = next(iter(proof), ".")
    unsure = None if grouped else doubt.get("," if mark == "." else ".")
    if not proof and unsure is None and (has_integers or table.delimiter == ";"):
        unsure = doubt.get(".")
    if unsure is not None:
        raise InputError(
            f"{table.cell(*unsure)} could have three decimals or a thousands separator. "
            f"Give the file's decimal mark, '.' or ',', with {option('decimal')}."
        )
    return mark
