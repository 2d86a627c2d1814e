"""Rows of cells to a table: titles, the header, empty rows and columns, footnotes."""

import re
from collections import Counter
from collections.abc import Sequence

from factorjax.data.messages import listing, option
from factorjax.data.raw_table import (
    SITE_WORDS,
    Cell,
    Column,
    RawTable,
    as_text,
    clean,
    invented_names,
    is_counter,
    keyword,
)
from factorjax.data.readers.dates import is_date
from factorjax.data.readers.labels import TIME_WORDS
from factorjax.data.readers.numbers import is_missing, is_number
from factorjax.errors import InputError

Row = tuple[int, list[Cell]]

_HEADER_HELP = f"Give the line of the names, or 0 if there are none, with {option('header')}."


def grid_table(rows: list[Row], origin: str, header: int | None, delimiter: str | None) -> RawTable:
    """`rows` pairs each row with its line number; `header` is the line of the names, or 0."""
    rows = [row for row in rows if row[1].count("") < len(row[1])]
    if not rows:
        raise InputError(f"{origin} is empty.")
    names, body = _split(rows, origin, header)
    while body and _is_note(body[-1][1]) and _filled(body[0][1]) > 1:
        body = body[:-1]
    body = [row for row in body if not (_is_comment(row[1]) and not any(map(is_number, row[1])))]
    if not body:
        raise InputError(f"{origin} has no rows of data.")

    width = len(body[0][1]) if names is None else len(names)
    if names is not None:
        if _has_row_names(width, body):
            names, width = ["", *names], width + 1
        while width > 1 and not names[width - 1] and len(body[0][1]) < width:
            width -= 1
    for line, cells in body:
        if len(cells) < width or any(cell != "" for cell in cells[width:]):
            raise InputError(
                f"{origin}, line {line}: {len(cells)} cells where {width} are expected. Look for "
                "a cell that is left out, a stray quotation mark, or a delimiter inside a value."
            )

    columns: list[Column] = [
        list(c) for c in zip(*(cells[:width] for _, cells in body), strict=True)
    ]
    used = [
        j for j in range(width) if (names and names[j]) or any(cell != "" for cell in columns[j])
    ]
    if names is None:
        # Without names only position identifies a column, so an empty one inside must stay.
        used = list(range(used[0], used[-1] + 1))
    return RawTable(
        origin,
        [names[j] for j in used] if names else list(invented_names(len(used))),
        [columns[j] for j in used],
        named=names is not None,
        lines=[line for line, _ in body],
        delimiter=delimiter,
    )


def _split(rows: list[Row], origin: str, header: int | None) -> tuple[list[str] | None, list[Row]]:
    """The names, if there are any, and the rows below them."""
    lines = [line for line, _ in rows]
    if header is not None and (isinstance(header, bool) or header not in [0, *lines]):
        raise InputError(f"{origin} has nothing on line {header!r}. {_HEADER_HELP}")
    if header:
        start = lines.index(header)
        return _names(rows[start][1]), rows[start + 1 :]

    lower = [cells for _, cells in rows[len(rows) // 2 :][:200]]
    length = Counter(map(len, lower)).most_common(1)[0][0]
    width = max(map(_filled, lower))
    start = 0
    while start < len(rows) - 1 and _is_title(rows[start][1], rows[start + 1][1], length, width):
        start += 1
    if header == 0:
        return None, rows[start:]
    line, first = rows[start]
    if _is_header(first, [cells for _, cells in rows[start + 1 : start + 200]], origin, line):
        return _names(first), rows[start + 1 :]
    if start:
        line, above = rows[start - 1]
        if not _is_comment(above):
            raise InputError(
                f"{origin}, line {line}: {listing(above, 4)} does not name each of the {length} "
                f"columns below it. {_HEADER_HELP}"
            )
        # NumPy writes the names as a comment.
        names = _names(above)
        names = names[1:] if len(names) > len(first) and not names[0] else names
        if len(names) == len(first):
            return names, rows[start:]
    return None, rows[start:]


def _names(cells: Sequence[Cell]) -> list[str]:
    names = [as_text(cell) for cell in cells]
    names[0] = re.sub(r"^#(\s+|$)", "", names[0])
    return [clean(name) for name in names]


def _filled(cells: list[Cell]) -> int:
    return len(cells) - cells.count("")


def _is_word(cell: Cell) -> bool:
    return isinstance(cell, str) and not (is_missing(cell) or is_number(cell) or is_date(cell))


def _is_comment(cells: list[Cell]) -> bool:
    return str(cells[0]).startswith("#") and _is_word(cells[0])


def _is_note(cells: list[Cell]) -> bool:
    filled = [cell for cell in cells if cell != ""]
    return _is_word(filled[0]) and (
        len(filled) == 1 or (" " in str(filled[0]) and all(map(_is_word, filled)))
    )


def _is_title(cells: list[Cell], following: list[Cell], length: int, width: int) -> bool:
    if str(cells[0]).split(" ")[0] == "#" and (cells[0] != "#" or len(cells) != length):
        return True
    if not _is_word(next(cell for cell in cells if cell != "")):
        return False
    if cells[0] != "" and _filled(cells) < _filled(following) and all(map(_is_word, following)):
        return True
    # A header may be one cell short, or begin with an empty cell, above a column of row names.
    return _filled(cells) <= min(width / 2, width - 2) or (
        _filled(cells) == 1 < width and cells[0] != ""
    )


def _is_header(first: list[Cell], below: list[list[Cell]], origin: str, line: int) -> bool:
    if not below:
        return any(map(_is_word, first))
    under = [[cells[j] for cells in below if j < len(cells)] for j in range(len(first))]
    numbers = [j for j, cell in enumerate(first) if is_number(cell)]
    if not numbers:
        return any(map(_is_word, first))
    texts = [as_text(first[j]) for j in numbers]
    headings = [
        str(cell)
        for cell, column in zip(first, under, strict=True)
        if _is_word(cell) and column and not all(map(_is_word, column[:20]))
    ]
    if headings and 2 * len(numbers) <= len(first):
        return True
    if any(keyword(word) in TIME_WORDS | SITE_WORDS for word in headings):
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


def _has_row_names(width: int, body: list[Row]) -> bool:
    """R's write.table leaves the column of row names out of the header."""
    return (
        all(len(cells) == width + 1 for _, cells in body)
        and any(cells[-1] != "" for _, cells in body)
        and len({cells[0] for _, cells in body}) == len(body)
    )
