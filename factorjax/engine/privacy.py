"""Whether another user could change a folder. Code that is loaded from one must be our own."""

import contextlib
import os
import stat
import sys
from pathlib import Path


def _own_group(gid: int) -> bool:
    """Many systems give each user a group of their own, and let it write by default."""
    import grp
    import pwd

    try:
        user, group = pwd.getpwuid(os.geteuid()), grp.getgrgid(gid)
    except KeyError:
        return False
    return group.gr_name == user.pw_name and set(group.gr_mem) <= {user.pw_name}


def open_to_others(found: os.stat_result, above: bool = False) -> bool:
    """Of a file or a folder; with `above`, of a folder that only lies on the way to ours."""
    if found.st_uid not in (os.geteuid(), 0):
        return True
    # In a sticky folder, such as /tmp, others can add entries but cannot replace ours.
    if above and found.st_mode & stat.S_ISVTX:
        return False
    by_group = found.st_mode & stat.S_IWGRP and not _own_group(found.st_gid)
    return bool(by_group or found.st_mode & stat.S_IWOTH)


def exposed(folder: Path) -> Path | None:
    """A path through which another user could change what a resolved folder holds, if any."""
    if sys.platform == "win32":
        # Access lists take the place of modes there, and a user's profile is private.
        return None if folder.is_relative_to(Path.home().resolve()) else folder
    places = [(parent, True) for parent in folder.parents] + [(folder, False)]
    if folder.stat().st_mode & (stat.S_IXGRP | stat.S_IXOTH):
        places += [(entry, False) for entry in folder.iterdir()]
    for path, above in places:
        # Another process of ours may have just renamed or deleted an entry.
        with contextlib.suppress(FileNotFoundError):
            if open_to_others(path.lstat(), above):
                return path
    return None
