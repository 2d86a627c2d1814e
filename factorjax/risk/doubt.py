"""`Doubt`: a reason not to trust some of the figures in a result."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool


class Doubt(NamedTuple):
    #: A sentence or two, to be raised as a warning.
    note: str
    #: A few words for a table's column of warnings, if it belongs there.
    label: str = ""
    #: The variables that it concerns, or each one's levels.
    where: Bool[np.ndarray, "*k d"] | bool = True


def labels_of(doubts: Sequence[Doubt], shape: tuple[int, int]) -> list[str]:
    """Return a column of warnings, with a row for each level and variable."""
    cells = np.full(shape, "", object)
    for doubt in doubts:
        if doubt.label:
            cells[np.broadcast_to(doubt.where, shape)] += f"{doubt.label}; "
    return [cell.removesuffix("; ") for cell in cells.flat]
