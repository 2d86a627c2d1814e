"""Where the command line keeps compiled code.

JAX runs whatever it finds in that folder, so it is used only if no other user can write to it.
"""

import os
import stat
import sys
from pathlib import Path

_FOLDER = "JAX_COMPILATION_CACHE_DIR"


def _own_group(gid: int) -> bool:
    """Many systems give each user a group of their own, and let it write by default."""
    import grp
    import pwd

    try:
        user, group = pwd.getpwuid(os.geteuid()), grp.getgrgid(gid)
    except KeyError:
        return False
    return group.gr_name == user.pw_name and set(group.gr_mem) <= {user.pw_name}


def _open_to_others(path: Path, above: bool) -> bool:
    found = path.lstat()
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
    return next((path for path, above in places if _open_to_others(path, above)), None)


def keep_compiled_code() -> None:
    """Turn on JAX's persistent cache if that is safe. Call it before JAX is imported."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    default = Path(os.environ.get("FACTORJAX_CACHE") or Path(home, "factorjax"), "compiled")
    chosen = os.environ.pop(_FOLDER, str(default))
    if not chosen:
        return
    try:
        if "://" in chosen:
            raise PermissionError(f"who can write to {chosen} cannot be checked")
        folder = Path(chosen).expanduser().resolve()
        for level in [*reversed(folder.parents), folder]:
            if not level.exists():
                level.mkdir(mode=0o700, exist_ok=True)
        if path := exposed(folder):
            raise PermissionError(f"another user can write to {path}")
    except (OSError, RuntimeError) as error:
        print(
            f"factorjax: warning: Compiled code is not cached: {error}. Name a private folder in "
            f"{'FACTORJAX_CACHE' if chosen == str(default) else _FOLDER}.",
            file=sys.stderr,
        )
        return
    if os.access(folder, os.W_OK) or chosen != str(default):
        os.environ[_FOLDER] = str(folder)
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
