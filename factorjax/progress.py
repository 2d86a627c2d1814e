"""Progress on standard error."""

import contextlib
import sys
from collections.abc import Iterator
from typing import Any


@contextlib.contextmanager
def progress_bar(wanted: bool | None, **style: Any) -> Iterator[Any]:
    """A tqdm bar, or None if none is wanted. By default a terminal gets one."""
    if not (sys.stderr is not None and sys.stderr.isatty() if wanted is None else wanted):
        yield None
        return
    from tqdm import tqdm

    with tqdm(file=sys.stderr, leave=False, **style) as bar:
        yield bar
