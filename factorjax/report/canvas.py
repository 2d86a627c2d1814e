"""What all plots share."""

from typing import Any

from matplotlib.axes import Axes

DATA, MODEL = "#7f8c99", "#c2410c"


def new_axes(rows: int = 1, columns: int = 1) -> Any:
    from matplotlib import pyplot

    size = (5.6, 4) if rows * columns == 1 else (4 * columns, 3.5 * rows)
    return pyplot.subplots(rows, columns, figsize=size, layout="constrained")[1]


def axes_or_new(ax: Axes | None) -> Axes:
    return new_axes() if ax is None else ax


def literal(text: str) -> str:
    """A user's text, which matplotlib must not read as mathematics."""
    return text.replace("$", r"\$")
