import csv
import io
import os

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from factorjax.data import read_data, read_sites, write_table
from factorjax.errors import InputError


@pytest.mark.parametrize(
    "names",
    [
        ("=1+1", "-a", "@b", "'=c", "<script>", 'x;=1,"y"', "Zürich", "007", "'s-Hertogenbosch"),
        ("101", "205"),
        ("a;b", "c;d"),
    ],
)
def test_round_trip(tmp_path, names):
    values = np.random.default_rng(0).normal(size=(5, len(names)))
    values[1], values[2, 0] = np.nan, np.nan
    write_table(tmp_path / "data.csv", dict(zip(names, values.T, strict=True)))
    obs = read_data(tmp_path / "data.csv")
    assert obs.names == names
    assert_array_equal(obs.values, values)
    write_table(tmp_path / "sites.csv", {"site": names, "x": values[0], "y": values[3]})
    assert read_sites(tmp_path / "sites.csv").names == names


def test_formulas_stay_text_and_negative_numbers_stay_numbers():
    stream = io.StringIO()
    write_table(stream, {"=a": ["=1+1", "\t+2"], "b": [-1.5, -2]})
    rows = list(csv.reader(stream.getvalue().splitlines()))
    assert rows == [["'=a", "b"], ["'=1+1", "-1.5"], ["'\t+2", "-2"]]


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "table.csv"
    path.write_text("old")

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space"):
        write_table(path, {"a": [1]})
    with pytest.raises(InputError, match="one length"):
        write_table(path, {"a": [1], "b": []})
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")
