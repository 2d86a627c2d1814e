"""The rows under a header, gathered into columns as they come."""

import math
from collections.abc import Sequence

import numpy as np

from factorjax.data import limits
from factorjax.data.columns import Cell, Coded, Column, coded, encode, look_up
from factorjax.data.raw_table import RawTable, invented_names
from factorjax.data.readers.header import Header, Row, filled, is_comment, is_note
from factorjax.data.readers.numbers import PLAIN, is_missing, is_number
from factorjax.data.spelling import as_text
from factorjax.errors import InputError


class _GrowingColumn:
    """Its pieces are codes into one dictionary, or numbers that are already parsed."""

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
    """`sample` is the first rows, which settle the width. `ragged` rows may stop early."""

    def __init__(
        self, origin: str, header: Header, sample: list[Row], ragged: bool = False
    ) -> None:
        self.origin, self.ragged, self.groups = origin, ragged, header.groups
        self._header = header.names
        self._notes: list[Row] = []
        self._lines: list[np.ndarray] = []
        self.length = 0
        sample = [row for row in sample if self._is_data(row[1])]
        self._has_notes = bool(sample) and filled(sample[0][1]) > 1
        sample = sample[: self._before_notes(sample)]
        names = header.names
        self.width = len(sample[0][1]) if names is None and sample else len(names or ())
        if names is not None and sample:
            if _has_row_names(self.width, sample):
                names, self.width = ["", *names], self.width + 1
            while self.width > 1 and not names[self.width - 1] and len(sample[0][1]) < self.width:
                self.width -= 1
        self.names = names
        self._columns = [_GrowingColumn() for _ in range(self.width)]

    def _is_data(self, cells: list[Cell]) -> bool:
        """Not empty, a comment, or the header again."""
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

    def add_rows(self, rows: list[Row]) -> None:
        # Words at the end are footnotes, unless more data follow them.
        rows = self._notes + [row for row in rows if self._is_data(row[1])]
        end = self._before_notes(rows)
        rows, self._notes = rows[:end], rows[end:]
        for line, cells in rows:
            if len(cells) < self.width and self.ragged:
                cells.extend([""] * (self.width - len(cells)))
            elif len(cells) != self.width and (
                len(cells) < self.width or filled(cells[self.width :])
            ):
                raise InputError(
                    f"{self.origin}, line {line}: {len(cells)} cells where {self.width} are "
                    "expected. Look for a cell that is left out, a stray quotation mark, or a "
                    "delimiter inside a value."
                )
        if rows:
            columns = zip(*(cells for _, cells in rows), strict=False)
            self._add(
                [encode(next(columns)) for _ in range(self.width)],
                np.array([line for line, _ in rows], np.uint32),
            )

    def add_columns(self, columns: Sequence[Column], first_line: int) -> bool:
        """Take a row for each line, unless some row may not be data: then return False."""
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
            groups=self.groups,
        )


def _empty(column: Column) -> np.ndarray:
    return column.where(lambda cell: cell == "") if isinstance(column, Coded) else np.isnan(column)


def _has_row_names(width: int, body: list[Row]) -> bool:
    """R's write.table leaves the column of row names out of the header."""
    return (
        all(len(cells) == width + 1 for _, cells in body)
        and any(cells[-1] != "" for _, cells in body)
        and len({cells[0] for _, cells in body}) == len(body)
    )
