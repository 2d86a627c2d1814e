import os
import sys

import pytest

from factorjax.cli import _follow_jax_cache_folder
from factorjax.engine import cache

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="these are POSIX permissions")
FOLDER = "JAX_COMPILATION_CACHE_DIR"


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "environ", {"FACTORJAX_CACHE": str(tmp_path / "a/b")})
    monkeypatch.setattr(cache, "chosen_folder", None)
    return tmp_path


def test_a_new_cache_is_private_whatever_the_umask(home):
    before = os.umask(0)
    try:
        cache.write(cache.folder(), "key", b"code")
    finally:
        os.umask(before)
    assert cache.folder() == home.resolve() / "a/b/compiled"
    assert sorted(path.stat().st_mode & 0o777 for path in home.rglob("*")) == [0o600] + [0o700] * 3


@pytest.mark.parametrize("chosen", [False, True])
@pytest.mark.parametrize(
    ("part", "mode", "used"),
    [
        ("a", 0o755, True),
        ("a", 0o1777, True),
        ("a", 0o777, False),
        ("a/b/compiled", 0o1777, False),
        ("a/b/compiled/program", 0o666, False),
    ],
)
def test_a_cache_that_others_can_change_is_not_used(home, caplog, chosen, part, mode, used):
    folder = home / "a/b/compiled"
    folder.mkdir(parents=True)
    folder.chmod(0o755)
    (folder / "program").touch(0o644)
    (home / part).chmod(mode)
    if chosen:
        os.environ[FOLDER] = str(folder)
    _follow_jax_cache_folder()
    assert (cache.folder() is not None, FOLDER in os.environ) == (used, used and chosen)
    assert (f"can write to {home.resolve() / part}." in caplog.text) != used


@pytest.mark.parametrize("owner", [(54321, -1), (-1, 54321)])
def test_another_users_or_groups_folder_is_not_used(home, owner):
    if os.geteuid():
        pytest.skip("only root can give a folder away")
    (home / "a").mkdir()
    (home / "a").chmod(0o775)
    os.chown(home / "a", *owner)
    assert cache.folder() is None


def test_an_empty_jax_folder_turns_the_command_lines_cache_off(home):
    os.environ[FOLDER] = ""
    _follow_jax_cache_folder()
    assert cache.folder() is None


def test_an_entry_is_not_read_if_it_is_open_to_others_or_has_another_name(home):
    cache.write(home, "key", b"code")
    assert cache.read(home, "key") == b"code"
    (home / "other.program").write_bytes((home / "key.program").read_bytes())
    (home / "key.program").chmod(0o666)
    assert (cache.read(home, "key"), cache.read(home, "other")) == (None, None)


def test_the_least_recently_used_entries_make_way_and_other_files_stay(home, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 3500)
    for age, key in enumerate("abc"):
        cache.write(home, key, bytes(1000))
        os.utime(home / f"{key}.program", (age, age))
    for name in ("notes.txt", "left.unfinished"):
        (home / name).write_bytes(bytes(9000))
        os.utime(home / name, (0, 0))
    cache.read(home, "a")
    cache.write(home, "d", bytes(1000))
    assert sorted(path.stem for path in home.iterdir()) == ["a", "c", "d", "notes"]
