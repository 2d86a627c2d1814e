"""Limits on size, checked before the memory is allocated."""

from factorjax.errors import InputError

MAX_VALUES = 100_000_000
# Cells of text and spreadsheets are Python objects while they are read: about 80 bytes each.
MAX_CELLS = 20_000_000
MAX_BYTES = 400_000_000
MAX_COLUMNS = 100_000
MAX_SITES = 10_000


def check_size(origin: str, size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise InputError(
            f"{origin} is too large: {size:,} {unit}, and the limit is {limit:,}. "
            "Pass only the part that you need."
        )
