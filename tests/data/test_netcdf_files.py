import subprocess
import sys

import pytest

SCRIPT = """
import resource, signal, sys
import numpy as np, xarray
from factorjax.data.export import replacing
from factorjax.data.netcdf_files import write_dataset
from factorjax.data.streams import WRITERS, Stream
from factorjax.errors import InputError

def streamed(path):
    parts = (np.ones((10_000, 2)) for _ in range(9))
    with replacing(path) as partial:
        WRITERS[".nc"](partial, Stream(parts, 90_000, ("a", "b"), None, {}, "1"))

def whole(path):
    write_dataset(xarray.Dataset({"a": ("x", np.ones(90_000)), "b": ("y", ["text"])}), path)

signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
for limit in (0, 100, 5000, 400_000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, -1))
    for write in (streamed, whole):
        try:
            write(sys.argv[1])
        except InputError as error:
            print(error)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it has no limit on the size of a file")
def test_a_write_that_fails_part_way_is_an_error_and_leaves_the_old_file(tmp_path):
    (path := tmp_path / "out.nc").write_text("old")
    done = subprocess.run(
        [sys.executable, "-B", "-c", SCRIPT, path], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.splitlines() == [f"Cannot write {path}: File too large."] * 8
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
