"""Named columns of uninterpreted cells: what every source becomes first."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial

import numpy as np

from factorjax.data.columns import Coded, Column, coded, take
from factorjax.data.layout import Layout, variable_of
from factorjax.data.messages import listing, quote
from factorjax.data.readers.vocabulary import axis
from factorjax.data.slabs import OnDisk, rows_of
from factorjax.data.spelling import are_clean, as_text, clean, fold, keyword
from factorjax.errors import InputError

Names = str | Sequence[str]


@dataclass(frozen=True)
class RawTable:
    """One table of a source.

    Attributes:
        origin: What messages call the table.
        lines: The line of the file, or the row of the sheet, that each row came from.
        index: This many columns came from a frame's index, so they describe the rows. So does a
            first column whose name is empty: R and pandas write row names that way.
        format: The kind of source, in words.
        file: What to call the station if the table is one of several and does not say.
        renamed: The caller gave that name, so it holds whatever the table says.
        variable: The name by which the table was picked from a dataset or an R file.
        member: The member of an ensemble that the whole table is of.
        layout: What is declared of its publisher's files.
        header: The line of its names.
        preamble: The text above its rows.
        keyed: The lines above its rows that give a coordinate or the like for each column.
        units: By column or variable, where an attribute or a line of their own gives them.
        guesses: Sentences on how it has been rearranged.
        groups: Under a header of two levels, the station or ticker of each column.
        axes: "lon", "lat" or "member" for the columns that the source's attributes declare as such.
        grid: The values of a dated array, left unread, and their names. The columns are then
            only its times.
        places: A checksum of the coordinates of an array's sites.
        masked: The columns are a grid's cells, so the empty ones are no mistake.
        across: The source had a row for each site, and has been turned.
        long: A table of sites came from rows of data, so a site may be in it more than once.
        model_calendar: The source declares a calendar in which 30 February may be a date.
    """

    origin: str
    names: list[str]
    columns: list[Column]
    named: bool = True
    lines: np.ndarray | None = None
    delimiter: str | None = None
    index: int = 0
    format: str = "table"
    file: str = ""
    renamed: bool = False
    variable: str | None = None
    member: str = ""
    layout: Layout = field(default_factory=Layout)
    header: int | None = None
    preamble: str = ""
    keyed: tuple[list[str], ...] = ()
    units: dict[str, str] = field(default_factory=dict)
    guesses: tuple[str, ...] = ()
    groups: list[str] | None = None
    axes: dict[str, str] = field(default_factory=dict)
    grid: tuple[OnDisk, list[str] | None] | None = None
    places: int | None = None
    masked: bool = False
    across: bool = False
    long: bool = False
    model_calendar: bool = False

    @property
    def length(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    def row(self, row: int) -> str:
        if self.lines is None:
            return f"row {row + 1}"
        return f"{'line' if self.delimiter else 'row'} {self.lines[row]}"

    def cell(self, row: int, column: int) -> str:
        """Return where a cell is and what it holds, as the opening of a message."""
        name = quote(self.names[column]) if self.names[column] else column + 1
        value = quote(as_text(self.columns[column][row]))
        return f"{self.origin}, {self.row(row)}, column {name}: {value}"

    def text(self, column: int) -> Coded:
        cells = coded(self.columns[column])
        return cells if are_clean(cells.cells) else cells.map(lambda cell: clean(as_text(cell)))

    def texts(self, column: int) -> list[str]:
        return list(map(str, self.text(column)))

    def axis(self, column: int) -> str | None:
        """Return which coordinate a column is, by the source's attributes or else by its name."""
        return self.axes.get(self.names[column]) or axis(self.names[column])

    def take(self, rows: np.ndarray) -> "RawTable":
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        lines = rows + 1 if self.lines is None else self.lines[rows]
        grid = self.grid and (rows_of(self.grid[0], rows), self.grid[1])
        columns = [take(column, rows) for column in self.columns]
        return replace(self, columns=columns, lines=lines, grid=grid)

    def only(self, kept: Sequence[int]) -> "RawTable":
        """Return the table with only the columns in `kept`."""
        return replace(
            self,
            names=[self.names[j] for j in kept],
            columns=[self.columns[j] for j in kept],
            index=sum(j < self.index for j in kept),
            groups=self.groups and [self.groups[j] for j in kept],
        )

    def noting(self, guess: str) -> "RawTable":
        return replace(self, guesses=(*self.guesses, guess))

    def with_column(self, name: str, column: Column) -> "RawTable":
        return replace(self, names=[*self.names, name], columns=[*self.columns, column])

    def look_for(self, name: str) -> int | None:
        """Return the position of a named column, or None if it is not found.

        The name may differ in letter case, or leave out a unit in brackets.
        """
        if (name := str(name)) in self.names:
            return self.names.index(name)
        for spell in (clean, fold, partial(variable_of, self.layout)):
            found = [j for j, own in enumerate(self.names) if spell(own) == spell(name)]
            if len(found) == 1:
                return found[0]
        bare = [j for j, own in enumerate(self.names) if own.endswith((")", "]", "\uff09"))]
        found = [j for j in bare if keyword(self.names[j]) == keyword(re.sub(r"[(\[]", "", name))]
        return found[0] if len(found) == 1 else None

    def find(self, name: str) -> int:
        if (found := self.look_for(name)) is None:
            alike = sorted(self.names, key=lambda own: fold(str(name)) not in fold(own))
            raise InputError(
                f"{self.origin} has no column {quote(name)}. Its columns are {listing(alike)}."
            )
        return found

    def listed(self, names: Names) -> Sequence[str]:
        """Return names as a list. A string is split at its commas, unless it names a column."""
        if isinstance(names, str):
            return names.split(",") if self.look_for(names) is None else [names]
        return names

    def find_all(self, names: Names) -> list[int]:
        found = [self.find(name) for name in self.listed(names)]
        refuse_repeats((self.names[j] for j in found), "The same column is asked for twice")
        return found


@lru_cache(maxsize=16)
def invented_names(count: int) -> tuple[str, ...]:
    return tuple(f"V{j}" for j in range(1, count + 1))


def is_counter(texts: Sequence[str]) -> bool:
    """Return whether cells run 0, 1, 2, ... or 1, 2, 3, ..."""
    return any(all(text == str(i) for i, text in enumerate(texts, start)) for start in (0, 1))


def refuse_repeats(names: Iterable[str], problem: str, advice: str = "") -> None:
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise InputError(f"{problem}: {listing(repeated)}.{advice}")
