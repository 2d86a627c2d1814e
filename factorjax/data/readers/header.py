"""The first rows of a file or sheet: titles, the names of the columns, and their units."""

from collections import Counter
from dataclasses import replace

import numpy as np

from factorjax.data.columns import Cell
from factorjax.data.messages import listing, option
from factorjax.data.raw_table import is_counter
from factorjax.data.readers.dates import is_date
from factorjax.data.readers.labels import are_years
from factorjax.data.readers.numbers import is_missing, is_number
from factorjax.data.readers.stacked_header import (
    FORMAT,
    UNIT,
    Header,
    Row,
    above_dates,
    as_names,
    filled,
    is_comment,
    is_word,
    units_of,
)
from factorjax.data.readers.vocabulary import FREE_TEXT, TIME_WORDS, may_name_stations, names_dates
from factorjax.data.spelling import as_text, clean, keyword
from factorjax.errors import InputError

_HEADER_HELP = f"Give the line of the names, or 0 if there are none, with {option('header')}."
_MOST_TITLES = 10


def find_header(
    rows: list[Row], origin: str, header: int | None, lines: dict[int, str]
) -> tuple[Header, list[Row]]:
    """Return the header, and the rows below it.

    `header` is the line of the names, or 0 for none. `lines` has the text of each line, if spaces
    split the cells.
    """
    rows = [row for row in rows if filled(row[1])]
    if not rows:
        raise InputError(f"{origin} is empty.")
    if header is None and (found := _rearranged(rows) or _stacked(rows, lines)):
        return found
    names, body = _split(rows, origin, header)
    line, units = rows[-len(body) - 1][0] if names else None, dict[str, str]()
    while names and body and _is_units(names, body[0][1], body[1:20]):
        if not FORMAT.fullmatch(as_text(body[0][1][0])):
            units = units or units_of(names, body[0][1])
        body = body[1:]
    return Header(names, None, line, units), body


def _stacked(rows: list[Row], lines: dict[int, str]) -> tuple[Header, list[Row]] | None:
    """Return a header that may have several lines, and the dated rows below it, or None."""
    for start in range(min(len(rows) - 3, _MOST_TITLES)):
        if levels := _two_levels([cells for _, cells in rows[start : start + 4]]):
            body = rows[start + (3 if filled(rows[start + 2][1]) == 1 else 2) :]
            return replace(levels, line=rows[start][0]), body
        if filled(rows[start][1]) > 2 or any(map(is_number, rows[start][1])):
            break
    return above_dates(rows, lines)


def _rearranged(rows: list[Row]) -> tuple[Header, list[Row]] | None:
    """Return `_stacked` for a header with groups whose last column is of remarks or of dates."""
    width = len(rows[len(rows) // 2][1])
    ends = [cells for _, cells in rows if len(cells) == width > 2 and cells[-1] != ""]
    if not ends or any(is_number(cells[-1]) for cells in ends):
        return None
    name = as_text(ends[0][-1])
    remarks = keyword(name).removesuffix("s") in FREE_TEXT and ends[0].count(name) == 1
    if not remarks and (is_date(as_text(ends[-1][0])) or not is_date(as_text(ends[-1][-1]))):
        return None
    usual = slice(width - 1) if remarks else slice(None, None, -1)
    found = _stacked([(line, c[usual]) for line, c in rows if filled(c[usual])], {})
    if not found or not (names := found[0].names) or not (groups := found[0].groups):
        return None
    # Remarks are a group of their own, which `reshape.by_group` leaves out.
    names, groups = ([*names, name], [*groups, name]) if remarks else (names[::-1], groups[::-1])
    body = [row for row in rows if row[0] >= found[1][0][0]]
    return replace(found[0], names=names, groups=groups), body


def _two_levels(rows: list[list[Cell]]) -> Header | None:
    """Return a header of two levels, or None if the rows do not begin with one.

    pandas writes two lines of names, and then the name of the index alone on a line.
    """
    if len(rows) < 4 or len(rows[0]) != len(rows[1]) or len(rows[0]) < 2:
        return None
    upper, lower = as_names(rows[0]), as_names(rows[1])
    while len(upper) > 2 and upper[-1] == lower[-1] == "":
        del upper[-1], lower[-1]
    index = filled(rows[2]) == 1 and is_word(rows[2][0])
    tickers = "ticker" in (keyword(upper[0]), keyword(lower[0]))
    if not (index or tickers) or not all(upper[1:] + lower[1:]) or any(map(is_number, upper[1:])):
        return None
    if (
        not (is_date(as_text(rows[3][0])) or is_number(rows[3][0]))
        or is_date(lower[0])
        or is_number(lower[0])
    ):
        return None
    if may_name_stations(upper[0]):
        upper, lower = lower, upper
    return Header([clean(as_text(rows[2][0])) if index else "date", *upper[1:]], ["", *lower[1:]])


def _is_units(names: list[str], cells: list[Cell], below: list[Row]) -> bool:
    """Return whether a row under the names holds units, formats or a ruled line."""
    texts = [as_text(cell) for cell in cells if cell != ""]
    if all(map(FORMAT.fullmatch, texts)):
        return len(texts) > 1
    if any(is_number(text) or is_date(text) for text in texts):
        return False
    if not any(is_number(cell) for _, row in below for cell in row):
        return False
    timed = any(map(names_dates, names))
    # A row of dashes is missing values, unless it also lacks the label that other rows have.
    if all(map(is_missing, texts)) or "$" in texts:
        return timed or any(map(may_name_stations, names))
    return any(map(UNIT.fullmatch, texts)) and (
        timed or 2 * sum(map(bool, map(UNIT.fullmatch, texts))) >= len(texts)
    )


def _split(rows: list[Row], origin: str, header: int | None) -> tuple[list[str] | None, list[Row]]:
    """Return the columns' names, or None if there are none, and the rows below them."""
    lines = [line for line, _ in rows]
    if header is not None and (isinstance(header, bool) or header not in [0, *lines]):
        raise InputError(f"{origin} has nothing on line {header!r}. {_HEADER_HELP}")
    if header:
        start = lines.index(header)
        return as_names(rows[start][1]), rows[start + 1 :]

    lower = [cells for _, cells in rows[len(rows) // 2 :][:200]]
    length = Counter(map(len, lower)).most_common(1)[0][0]
    width = max(map(filled, lower))
    start = 0
    while start < len(rows) - 1 and _is_title(rows[start][1], rows[start + 1][1], length, width):
        start += 1
    if len(rows[start][1]) != length:
        start = _after_preamble(rows, length) or start
    if header == 0:
        return None, rows[start:]
    line, first = rows[start]
    if _is_header(first, [cells for _, cells in rows[start + 1 : start + 200]], origin, line):
        return as_names(first), rows[start + 1 :]
    if start:
        line, above = rows[start - 1]
        if not is_comment(above):
            raise InputError(
                f"{origin}, line {line}: {listing(above, 4)} does not name each of the {length} "
                f"columns below it. {_HEADER_HELP}"
            )
        # NumPy writes the names as a comment.
        names = as_names(above)
        names = names[1:] if len(names) > len(first) and not names[0] else names
        prose = start > 1 and any(is_number(name) or ":" in name for name in names)
        if len(names) == len(first) and not prose:
            return names, rows[start:]
    return None, rows[start:]


def _after_preamble(rows: list[Row], length: int) -> int | None:
    """Return the index of the row just above the first row of data, if it could be the names.

    It could if it is all words, and has `length` cells.
    """
    for k, (_, cells) in enumerate(rows):
        if len(cells) == length and any(map(is_number, cells)):
            above = rows[k - 1][1]
            return k - 1 if k and len(above) == length and all(map(is_word, above)) else None
    return None


def is_note(cells: list[Cell]) -> bool:
    filled = [cell for cell in cells if cell != ""]
    return is_word(filled[0]) and (
        len(filled) == 1 or (" " in str(filled[0]) and all(map(is_word, filled)))
    )


def _is_title(cells: list[Cell], following: list[Cell], length: int, width: int) -> bool:
    if str(cells[0]).split(" ")[0] == "#" and (
        cells[0] != "#" or len(cells) != length or is_comment(following) or is_number(cells[-1])
    ):
        return True
    if not is_word(next(cell for cell in cells if cell != "")):
        return False
    if cells[0] != "" and filled(cells) < filled(following) and all(map(is_word, following)):
        return True
    # A header may be one cell short, or begin with an empty cell, above a column of row names.
    return filled(cells) <= min(width / 2, width - 2) or (
        filled(cells) == 1 < width and cells[0] != ""
    )


def _is_header(first: list[Cell], below: list[list[Cell]], origin: str, line: int) -> bool:
    if not below:
        return any(map(is_word, first))
    under = [[cells[j] for cells in below if j < len(cells)] for j in range(len(first))]
    numbers = [j for j, cell in enumerate(first) if is_number(cell)]
    if any("%" in str(first[j]) and "%" not in "".join(map(str, under[j])) for j in numbers):
        return True
    if not numbers:
        return any(map(is_word, first))
    texts = [as_text(first[j]) for j in numbers]
    headings = [
        str(cell)
        for cell, column in zip(first, under, strict=True)
        if is_word(cell) and column and not all(map(is_word, column[:20]))
    ]
    if headings and 2 * len(numbers) <= len(first):
        return True
    if any(keyword(word) in TIME_WORDS or may_name_stations(word) for word in headings):
        return True
    keyed = is_word(first[0]) or may_name_stations(str(first[-1]))
    if all(map(str.isdecimal, texts)) and keyed and are_years(np.array(texts, float)):
        return True
    if all(text.startswith("'") for text in texts):
        return True
    doubt = InputError(
        f"{origin}, line {line}: {listing(first, 4)} could be names or data. {_HEADER_HELP}"
    )
    if len(set(texts)) < len(texts) or not all(text.isdecimal() for text in texts):
        if headings:
            raise doubt
        return False

    # Distinct whole numbers are either station numbers or the first observation.
    under_texts = [[as_text(cell) for cell in under[j] if is_number(cell)] for j in numbers]
    flat = [text for column in under_texts for text in column]
    if any(map(_zero_padded, texts)) and not any(map(_zero_padded, flat)):
        return True
    if len(texts) > 1 and is_counter(texts) and not any(text.isdecimal() for text in flat):
        return True
    if first[0] == "" and all(column != "" for column in under[0]):
        return True
    unlike = 2 * sum(map(_stands_out, texts, under_texts)) > len(texts)
    if headings and unlike:
        return True
    if headings or (unlike and len(below) > 3):
        raise doubt
    return False


def _zero_padded(text: str) -> bool:
    return len(text) > 1 and text[0] == "0" and text.isdecimal()


def _stands_out(whole: str, column: list[str]) -> bool:
    others = [float(text) for text in column if text.isdecimal()]
    if 4 * len(others) <= len(column):
        return True
    low, high = min(others), max(others)
    return abs(float(whole) - (low + high) / 2) > 1.5 * (high - low)
