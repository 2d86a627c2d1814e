"""Keep compiled code from using up the process's memory maps.

On a CPU the programs of one fit take a thousand maps or more, and JAX keeps them all. Linux allows
65,530 by default, and the compilation that passes the limit ends the process.
"""

from pathlib import Path

import jax

#: Hashes of the programs and shapes that have been compiled ahead since the caches were cleared.
compiled_ahead: set[int] = set()


def make_room() -> None:
    """Clear JAX's caches if half of the maps are in use. Call it before compiling a new shape."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
    except (OSError, ValueError):
        return
    if 2 * used > limit:
        jax.clear_caches()
        compiled_ahead.clear()
