"""Layouts that users declare."""

import json

import pytest

import factorjax as fj
from factorjax.cli import main
from factorjax.errors import FactorjaxWarning, InputError
from tests.data.sources import text

GAUGE = (
    "Gauge 0612 near 4.5 50.25|DATA|20010101 4.5A|20010102  trA|20010103 -8.A|20010104 9.5X|END|9"
)
TOML = r"""
name = "Our gauges"
header = "DATA"
end = "END"
names = ["date", "rain", "mark"]
spans = [[1, 8], [9, 12], [13, 13]]
missing = [-8]
codes = [["rain", "tr", 0]]
flags = [["mark", "X", "were guessed", "drop"]]
station = 'Gauge (\d+)'
places = 'Gauge (?P<site>\d+) near (?P<lon>\S+) (?P<lat>\S+)'
"""


def test_a_toml_file_declares_a_layout(tmp_path, capsys):
    (layout := tmp_path / "ours.toml").write_text(TOML)
    (data := tmp_path / "a.txt").write_text(GAUGE.replace("|", "\n"))
    with pytest.warns(FactorjaxWarning, match="1 of the values were guessed, and were left out"):
        found = fj.read_data(data, layout=layout)
    assert (found.names, str(found.values.ravel().tolist())) == (("0612",), "[4.5, 0.0, nan, nan]")
    assert main(["inspect", str(data), "--layout", str(layout), "--flagged=keep", "--json"]) == 0
    shown = json.loads(capsys.readouterr().out)
    assert (shown["data"]["agency"], shown["sites"]["coordinates"]["lat"]) == (
        "Our gauges",
        [50.25],
    )


def test_a_trace_is_read_as_advised_and_in_a_frame_too():
    with pytest.raises(InputError, match="codes of layout="):
        fj.read_data(frame := {"a": ["T", "2"], "b": ["3", "4"]})
    layout = fj.Layout(codes=[(".*", "T", 0)], convert=[("b", lambda tenths: tenths / 10)])
    assert fj.read_data(frame, layout=layout).values.tolist() == [[0, 0.3], [2, 0.4]]


def test_an_agency_can_be_named_or_ruled_out():
    knmi = "STN,YYYYMMDD,RH|1,20010101,-1|1,20010102,5"
    assert fj.read_data(text(knmi), layout="plain").values.min() == -1
    assert fj.read_data({"RH": [-1, 5]}, layout="knmi").values.min() == 0


@pytest.mark.parametrize(
    ("layout", "message"),
    [
        ("nowhere.toml", "one of 'plain', 'GSOD'"),
        ({"heder": "x"}, "heder"),
        ({"header": "("}, "header must hold regular expressions"),
        ({"missing": -9}, "missing must be a list"),
        ({"codes": [("a", 1)]}, "entries of 3 items"),
        ({"station": "Gauge"}, "groups"),
        ({"header": "BEGIN"}, "no line like the layout's 'BEGIN'"),
    ],
)
def test_bad_layouts(layout, message):
    with pytest.raises(InputError, match=message):
        fj.read_data(text("a,b|1,2"), layout=layout)
