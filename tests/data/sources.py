"""What the readers' tests share: invented files in agencies' layouts, and their maxima."""

import io
from pathlib import Path

from factorjax.data import block_maxima

INPUTS = Path(__file__).parents[1] / "fixtures" / "inputs"
#: The maxima of January 2001 and January 2002 at the two stations of most of those files.
MAXIMA = [[41.5, 18.5], [22.5, 63.5]]


def januaries(source, **options):
    return block_maxima(source, season=(1, 1), **options)


def text(content):
    """A stream, from text with | between its lines."""
    return io.StringIO(content.replace("|", "\n"))
