"""The rows under a header, gathered into columns as they come."""

import calendar
import math
from collections.abc import Sequence

import numpy as np

from factorjax.data import limits
from factorjax.data.columns import Cell, Coded, Column, coded, encode, look_up
from factorjax.data.messages import option, warn
from factorjax.data.raw_table import RawTable, invented_names
from factorjax.data.readers.header import is_note
from factorjax.data.readers.numbers import PLAIN, is_missing, is_number
from factorjax.data.readers.stacked_header import Header, Row, filled, is_comment, is_word
from factorjax.data.spelling import as_text
from factorjax.errors import InputError


class _GrowingColumn:
    """A column gathered in pieces, which are codes into one dictionary or parsed numbers."""

    def __init__(self) -> None:
        self.index: dict[Cell, int] = {}
        self.pieces: list[np.ndarray] = []

    def add(self, piece: Column) -> None:
        self.pieces.append(self._codes(piece) if isinstance(piece, Coded) else piece)

    def _codes(self, piece: Coded) -> np.ndarray:
        return look_up(self.index, piece.cells)[piece.codes]

    def finish(self) -> Column:
        pieces, self.pieces = self.pieces, []
        if any(piece.dtype.kind == "f" for piece in pieces):
            cells = list(map(str, self.index))
            if all(PLAIN.fullmatch(cell) or is_missing(cell) for cell in cells):
                numbers = np.array([math.nan if is_missing(c) else float(c) for c in cells])
                return np.concatenate([p if p.dtype.kind == "f" else numbers[p] for p in pieces])
            pieces = [self._codes(coded(p)) if p.dtype.kind == "f" else p for p in pieces]
        return Coded(list(self.index), np.concatenate(pieces))


class Body:
    """The rows under a header, gathered into columns.

    `sample` is the first rows, which settle the width. `ragged` rows may stop early.
    """

    def __init__(
        self, origin: str, header: Header, sample: list[Row], ragged: bool = False
    ) -> None:
        self.origin, self.ragged, self.header = origin, ragged, header
        self._header, self.ended = header.names, False
        self._notes: list[Row] = []
        self._lines: list[np.ndarray] = []
        self.length = 0
        sample = [row for row in sample[: self._next_table(sample)] if self._is_data(row[1])]
        self._has_notes = bool(sample) and filled(sample[0][1]) > 1
        sample = sample[: self._before_notes(sample)]
        names = header.names
        self.width = len(sample[0][1]) if names is None and sample else len(names or ())
        if names is not None and sample:
            if _has_row_names(self.width, sample):
                names, self.width = ["", *names], self.width + 1
            while self.width > 1 and not names[self.width - 1] and len(sample[0][1]) < self.width:
                self.width -= 1
        rows = [cells for _, cells in sample]
        if names is None and rows and all(map(_is_a_month_of_days, rows)):
            self.width, self.ragged = 33, True
        gap = names.index("", 2) if names and "" in names[2:] else self.width
        beside = [cell for cells in rows for cell in cells[gap:] if cell != ""]
        # Notes may stand beside the table, after an empty column; or after a last one of numbers.
        self._cut = gap < self.width and len(beside) < len(rows) and not any(map(is_number, beside))
        self._cut &= not any(filled(cells[gap : gap + 1]) for cells in rows)
        self.width = gap if self._cut else self.width
        last = {cells[self.width - 1] for cells in rows[:100] if len(cells) >= self.width > 0}
        self._remarks = not any(map(is_word, last))
        self.names = names
        self._columns = [_GrowingColumn() for _ in range(self.width)]

    def _is_data(self, cells: list[Cell]) -> bool:
        """Return whether a row holds data, and is not empty, a comment, or the header again."""
        if not filled(cells):
            return False
        first = cells[0]
        if isinstance(first, str) and first[:1] == "#":
            prose = len(cells) != len(self._header or cells)
            return not is_comment(cells) or (any(map(is_number, cells)) and not prose)
        return not (self._header and first == self._header[0] and cells == self._header)

    def _before_notes(self, rows: list[Row]) -> int:
        end = len(rows)
        while self._has_notes and end and is_note(rows[end - 1][1]):
            end -= 1
        return end

    def _next_table(self, rows: list[Row]) -> int | None:
        """Return the index of a second table's header, or None.

        Such a header follows a title, or follows a blank line and differs from the first header.
        """
        rows_at = [k for k, (_, cells) in enumerate(rows) if filled(cells)]
        for before, k, after in zip(rows_at, rows_at[1:], rows_at[2:], strict=False):
            (line, cells), (last, above) = rows[k], rows[before]
            if line == last + 1 and len(above) == len(cells) and filled(above[:2]) > 1:
                continue
            titled = is_note(above) and not is_comment(above)
            if (
                (titled or (line > last + 1 and cells != self._header))
                and (filled(cells) > 1 or cells == self._header)
                and all(is_word(cell) or cell == "" for cell in cells)
                and not is_comment(cells)
                and len(rows[after][1]) >= len(cells)
                and any(map(is_number, rows[after][1]))
            ):
                return k
        return None

    def add_rows(self, rows: list[Row]) -> None:
        if (stop := self._next_table(rows := self._notes + rows)) is not None:
            warn(
                f"{self.origin} has another table from line {rows[stop][0]}, which was not read. "
                f"To read that one, give {option('header', str(rows[stop][0]))}."
            )
            rows, self.ended = rows[:stop], True
        # Words at the end are footnotes, unless more data follow them.
        rows = [row for row in rows if self._is_data(row[1])]
        end = self._before_notes(rows)
        rows, self._notes = rows[:end], rows[end:]
        for line, cells in rows:
            if len(cells) < self.width and self.ragged:
                cells.extend([""] * (self.width - len(cells)))
            elif len(cells) != self.width and (
                len(cells) < self.width or not self._is_aside(cells)
            ):
                raise InputError(
                    f"{self.origin}, line {line}: {len(cells)} cells where {self.width} are "
                    "expected. Look for a cell that is left out, a stray quotation mark, or a "
                    "delimiter inside a value; or give the line of the names with "
                    f"{option('header')}."
                )
        if rows:
            columns = zip(*(cells for _, cells in rows), strict=False)
            self._add(
                [encode(next(columns)) for _ in range(self.width)],
                np.array([line for line, _ in rows], np.uint32),
            )

    def _is_aside(self, cells: list[Cell]) -> bool:
        """Return whether what a row has beyond the table's width is only a note."""
        beyond = [cell for cell in cells[self.width :] if cell != ""]
        remark = self._remarks and not is_word(cells[self.width - 1]) and all(map(is_word, beyond))
        # A lone letter is more likely a flag that a stray delimiter has pushed out.
        return self._cut or not beyond or (remark and len("".join(map(str, beyond))) > 3)

    def add_columns(self, columns: Sequence[Column], first_line: int) -> bool:
        """Add columns with a row for each line, and return True.

        If some row might not be data, add nothing and return False.
        """
        first, header = columns[0], self._header or [""]
        last: list[Cell] = [as_text(column[-1]) for column in columns]
        if self._notes or not filled(last) or is_note(last) or not isinstance(first, Coded):
            return False
        if any(str(cell)[:1] == "#" or (cell and cell == header[0]) for cell in first.cells):
            return False
        if "" in first.cells and np.all([_empty(column) for column in columns], axis=0).any():
            return False
        self._add(columns, np.arange(first_line, first_line + len(first), dtype=np.uint32))
        return True

    def _add(self, columns: Sequence[Column], lines: np.ndarray) -> None:
        self.length += len(lines)
        limits.check_size(
            self.origin, self.length * self.width, limits.MAX_TEXT_CELLS, "cells or more"
        )
        self._lines.append(lines)
        for growing, column in zip(self._columns, columns, strict=True):
            growing.add(column)

    def table(self, delimiter: str | None) -> RawTable:
        if not self.length:
            raise InputError(f"{self.origin} has no rows of data.")
        names, columns = self.names, [column.finish() for column in self._columns]
        blank = [isinstance(column, Coded) and column.cells == [""] for column in columns]
        used = [j for j in range(self.width) if (names and names[j]) or not blank[j]]
        if names is None:
            # Without names only position identifies a column, so an empty one inside must stay.
            used = list(range(used[0], used[-1] + 1))
        return RawTable(
            self.origin,
            [names[j] for j in used] if names else list(invented_names(len(used))),
            [columns[j] for j in used],
            named=names is not None,
            lines=np.concatenate(self._lines),
            delimiter=delimiter,
            groups=self.header.groups and [self.header.groups[j] for j in used],
            header=self.header.line,
            units=self.header.units,
            keyed=self.header.keyed,
        )


def _is_a_month_of_days(cells: list[Cell]) -> bool:
    """Return whether a row is a year, a month, and a value for each day that the month has."""
    year, month = map(as_text, [*cells, "", ""][:2])
    dated = len(year) == 4 and (year + month).isdecimal() and 0 < int(month or 0) < 13
    return dated and len(cells) == 2 + calendar.monthrange(int(year) or 4, int(month))[1]


def _empty(column: Column) -> np.ndarray:
    return column.where(lambda cell: cell == "") if isinstance(column, Coded) else np.isnan(column)


def _has_row_names(width: int, body: list[Row]) -> bool:
    """Return whether each row begins with a name that has no heading, as from R's write.table."""
    return (
        all(len(cells) == width + 1 for _, cells in body)
        and any(cells[-1] != "" for _, cells in body)
        and len({cells[0] for _, cells in body}) == len(body)
    )
