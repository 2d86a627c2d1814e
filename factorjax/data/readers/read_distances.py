"""A matrix of distances between sites, from an array, a frame or a file."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from factorjax.data.messages import listing
from factorjax.data.readers.files import is_path
from factorjax.data.readers.numbers import read_numbers
from factorjax.data.readers.read_edges import one_table
from factorjax.data.readers.request import Request
from factorjax.data.spelling import fold
from factorjax.errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class Distances:
    """A symmetric matrix, with the names of its sites if it had any."""

    names: tuple[str, ...] | None
    matrix: Float[np.ndarray, "d d"]

    def __eq__(self, other: object) -> bool:
        same = isinstance(other, Distances) and self.names == other.names
        return same and np.array_equal(self.matrix, other.matrix)  # type: ignore[attr-defined]

    def __hash__(self) -> int:
        return hash((self.names, self.matrix.tobytes()))

    def __repr__(self) -> str:
        return f"<Distances between {len(self.matrix)} sites>"

    def label(self, k: int) -> str:
        return repr(self.names[k]) if self.names else f"site {k + 1}"


def _by_names(rows: list[str] | None, columns: list[str], matrix: np.ndarray) -> Distances:
    if len(set(columns)) < len(columns):
        raise InputError("distances names a site twice.")
    if rows is None:
        return Distances(tuple(columns), matrix)
    spell = str if sorted(rows) == sorted(columns) else fold
    down, across = ([*map(spell, own)] for own in (rows, columns))
    if sorted(down) != sorted(across) or len({*down}) < len(down):
        odd = [own for own in (*rows, *columns) if (spell(own) in down) != (spell(own) in across)]
        raise InputError(
            "The rows and the columns of distances must name the same sites, each once"
            f"{f', but only one side has {listing(odd)}' * bool(odd)}."
        )
    return Distances(tuple(rows), matrix[:, [*map(across.index, down)]])


def _of_file(path: Any) -> Distances:
    table, codes = one_table(path, "distances"), Request().codes
    n, width = table.length, len(table.names)
    if not table.named and n == width + 1:
        values = read_numbers(table, range(width), codes, None)
        return _by_names(None, [table.texts(j)[0] for j in range(width)], values[1:])
    if table.named:
        # The names are in whichever column repeats the header, and any other column is ignored.
        heads = [*map(fold, table.names)]
        for j in range(width):
            if {*(own := [*map(fold, table.texts(j))])} <= {*heads} - {heads[j]}:
                chosen = [k for k, head in enumerate(heads) if head in own]
                matrix = read_numbers(table, chosen, codes, None)
                return _by_names(table.texts(j), [table.names[k] for k in chosen], matrix)
    if width not in (n, n + 1):
        raise InputError(f"{table.origin}: distances must be square, not {n} by {width}.")
    matrix = read_numbers(table, range(width - n, width), codes, None)
    rows = table.texts(0) if width > n else None
    if table.named:
        return _by_names(rows, table.names[width - n :], matrix)
    return Distances(None, matrix) if rows is None else _by_names(None, rows, matrix)


def _unchecked(source: Any) -> Distances:
    if isinstance(source, Distances):
        return source
    if is_path(source):
        return _of_file(source)
    try:
        matrix = np.array(source, float)
    except (TypeError, ValueError):
        matrix = np.zeros(0)
    if matrix.ndim != 2 or not 1 < len(matrix) == matrix.shape[1]:
        raise InputError(
            "distances must be a square matrix of numbers: an array, a frame whose index and "
            "columns name the sites, or a file."
        )
    plain = [*range(len(matrix))]
    rows, columns = (
        list(getattr(source, k, plain)) if hasattr(source, "columns") else plain
        for k in ("index", "columns")
    )
    if columns == plain == rows:
        return Distances(None, matrix)
    named = [[*map(str, labels)] for labels in (rows, columns) if labels != plain]
    return _by_names(named[0] if len(named) == 2 else None, named[-1], matrix)


def read_distances(source: Any) -> Distances:
    """Return the distances, checked to be symmetric, and positive between different sites."""
    found = _unchecked(source)
    matrix, diagonal = found.matrix, np.eye(len(found.matrix), dtype=bool)
    faults = {
        "must be a number": ~np.isfinite(matrix),
        "must be 0": diagonal & (np.abs(matrix) > 1e-7 * np.abs(matrix).max()),
        "must be positive": ~diagonal & (matrix <= 0),
        "must equal that in the other direction": ~np.isclose(matrix, matrix.T, 1e-6, 0),
    }
    for rule, broken in faults.items():
        for i, j in np.argwhere(broken)[:1].tolist():
            raise InputError(
                f"The distance from {found.label(i)} to {found.label(j)} is {matrix[i, j]:g}, "
                f"and {rule}."
            )
    return Distances(found.names, np.where(diagonal, 0, (matrix + matrix.T) / 2))
