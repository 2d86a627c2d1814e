import os
import sys

import pytest
from factorjax.cli.cache import keep_compiled_code

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="these are POSIX permissions")
FOLDER = "JAX_COMPILATION_CACHE_DIR"


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "environ", {"FACTORJAX_CACHE": str(tmp_path / "a/b")})
    return tmp_path


def test_a_new_cache_is_private_whatever_the_umask(home):
    before = os.umask(0)
    try:
        keep_compiled_code()
    finally:
        os.umask(before)
    assert os.environ[FOLDER] == str(home.resolve() / "a/b/compiled")
    assert {path.stat().st_mode & 0o777 for path in home.rglob("*")} == {0o700}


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
def test_a_cache_that_others_can_change_is_not_used(home, capsys, chosen, part, mode, used):
    folder = home / "a/b/compiled"
    folder.mkdir(parents=True)
    folder.chmod(0o755)
    (folder / "program").touch(0o644)
    (home / part).chmod(mode)
    if chosen:
        os.environ[FOLDER] = str(folder)
    keep_compiled_code()
    assert (FOLDER in os.environ) == used
    assert (f"can write to {home.resolve() / part}." in capsys.readouterr().err) != used


@pytest.mark.parametrize("owner", [(54321, -1), (-1, 54321)])
def test_another_users_or_groups_folder_is_not_used(home, owner):
    if os.geteuid():
        pytest.skip("only root can give a folder away")
    (home / "a").mkdir()
    (home / "a").chmod(0o775)
    os.chown(home / "a", *owner)
    keep_compiled_code()
    assert FOLDER not in os.environ
