"""Limits on size, checked before the memory is allocated."""

from collections.abc import Iterator
from contextlib import contextmanager

from factorjax.errors import InputError

MAX_VALUES = 100_000_000
# A cell of text takes one to eight bytes once it is read.
MAX_TEXT_CELLS = 500_000_000
# A worksheet's cells are Python objects while they are read: about 80 bytes each.
MAX_CELLS = 20_000_000
# For what has to be held whole: a workbook, an R file or one line of text.
MAX_BYTES = 400_000_000
MAX_COLUMNS = 100_000
MAX_GRID_CELLS = 10_000_000
# For a matrix of all their distances.
MAX_SITES = 10_000

# How much of a text file, and of a grid, is read at a time.
CHUNK_BYTES = 16_000_000
SLAB_VALUES = 2_000_000
LARGEST_SLAB = 16_000_000


def check_size(
    origin: str, size: int, limit: int, unit: str, advice: str = "Pass only the part that you need."
) -> None:
    if size > limit:
        raise InputError(
            f"{origin} is too large: {size:,} {unit}, and the limit is {limit:,}. {advice}"
        )


@contextmanager
def within_memory() -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise InputError(
            "There is not enough memory to read the source. Pass fewer stations or years at a time."
        ) from None
