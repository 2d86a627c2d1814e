"""Each option that a message advises leads to the right result, in Python and as a flag."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import factorjax.data
from factorjax.cli import main
from factorjax.errors import FactorjaxWarning, InputError

B, R, S = "block_maxima", "read_data", "read_sites"
DAYS = "date,a,b|2001-01-01,1,2|2001-01-02,3,4"
PEAKS = "site,date,q|a,1990-11-01,1|a,1992-02-01,3|a,1992-12-01,0|"
PEAKS += "b,1991-03-01,2|b,1991-12-01,4|b,1993-01-01,0"

# The reader, the file, the words of the message, what they advise, and each column's largest value.
CASES = [
    (R, "a;b|1,234;2|3;4", "three decimals", {"decimal": ","}, [3, 4]),
    (R, "date,a,b|01/02/2020,1,2|03/02/2020,3,4", "day/month", {"date_order": "dmy"}, [3, 4]),
    (R, "date,a,b|36892,1,2|36893,3,4", "serial date", {"date_order": "serial"}, [3, 4]),
    (R, "101,207|" + "3.0,4.0|" * 5, "names or data", {"header": 1}, [3, 4]),
    (R, "a,b|M,2|3,4", "not a number", {"missing": "M"}, [3, 4]),
    (R, "a,b|-9999,2|3,4", "code for a missing", {"missing": -9999}, [3, 4]),
    (R, "a,b|-1e30,2|3,4", "code for a missing", {"missing": -1e30}, [3, 4]),
    (R, "year,Тверь,b|1990,3,4".encode("cp1251"), "Windows-1252", {"encoding": "cp1251"}, [3, 4]),
    (R, "storm,a,b|Ada,1,2|Bob,3,4", "not a number", {"label": "storm"}, [3, 4]),
    (R, "storm,a,b|Ada,1,2|Bob,3,4", "not a number", {"columns": "a,b"}, [3, 4]),
    (R, "name,a,b|Ada,1,2|Bob,3,4", "table of sites", {"label": "name"}, [3, 4]),
    (R, "wo,year,q|u,1990,3|v,1990,4", "not a number", {"site_column": "wo"}, [3, 4]),
    (
        R,
        "wo,date,q|7,2001-01-01,3|8,2001-01-01,4",
        "different values",
        {"site_column": "wo"},
        [3, 4],
    ),
    (R, f"{DAYS}|2001-01-02,0,0", "different values", {"site_column": False}, [3, 4]),
    (
        R,
        "year,id,a,b|1,1,1,2|1,2,3,4|2,1,0,0|2,2,0,0",
        "not sites",
        {"site_column": False},
        [2, 3, 4],
    ),
    (
        R,
        "site,year,u,v|a,1990,3,9|a,1991,1,9|b,1990,4,9",
        "long table",
        {"value_column": "u"},
        [3, 4],
    ),
    (
        R,
        "site,year,element,v|a,1,P,3|a,1,T,9|b,1,P,4",
        "row for each 'element'",
        {"variable": "P"},
        [3, 4],
    ),
    (R, "site,storm,q|a,Ada,3|a,Bob,1|b,Ada,4", "observed together", {"label": "storm"}, [3, 4]),
    (R, "site,year,storm,q|a,1,Ada,3|a,1,Bob,1|b,1,Ada,4", "finer", {"label": "storm"}, [3, 4]),
    (R, "u,a,b|1990,1,2|1991,3,4|1992,0,0", "holds years", {"label": "u"}, [3, 4]),
    (
        R,
        "a,u,b|" + "".join(f"3,{k},4|" for k in range(10)),
        "counts the rows",
        {"label": "u"},
        [3, 4],
    ),
    (R, "year,a,b,Sum|1990,3,4,7", "summary of the others", {"columns": "a,b"}, [3, 4]),
    (R, PEAKS, "annual peaks", {"season": "10-9"}, [3, 4]),
    (R, "STAID,DATE,RR,Q_RR|1,20010101,3,0|1,20010102,9,1", "suspect", {"flagged": "drop"}, [3]),
    (B, PEAKS, "annual peaks|several values", {"season": "10-9"}, [3, 4]),
    (B, DAYS, "No block", {"min_coverage": 0}, [3, 4]),
    (
        B,
        "date,a|" + "".join(f"2001-02-{k:02},3|" for k in range(1, 29)),
        "No block",
        {"season": "Feb"},
        [3],
    ),
    (
        B,
        "t,a|" + "".join(f"{36892 + k},3|" for k in range(365)),
        "need a date",
        {"label": "t", "date_order": "serial"},
        [3],
    ),
    (R, "a,ref|1,20010104|3,20010102|2,20010103", "looks like dates", {"label": "ref"}, [3]),
    (R, "a,n|" + "".join(f"3,{k + 5}|" for k in range(10)), "count of", {"columns": "a"}, [3]),
    (R, "a,lat|3,50.5|1,51.5", "a coordinate", {"columns": "a"}, [3]),
    (
        R,
        "a,b|" + "".join(f"{k / 2},4|" for k in range(7)) + "-55,1|" * 2,
        "code",
        {"missing": -55},
        [3, 4],
    ),
    (S, "site,u,v|a,1,2|b,3,4", "no x and y", {"coordinates": "u,v"}, [3, 4]),
    (
        S,
        "site,x,y,lon,lat|a,9,9,1,2|b,8,8,3,4",
        "several columns",
        {"coordinates": "lon,lat"},
        [3, 4],
    ),
    (S, "1.5,2,9,9|3,4,9,9.5", "one to three", {"coordinates": "V1,V2"}, [3, 4]),
    (S, "site,x,y|a,1,50|b,3,51", "look like degrees", {"geographic": True}, [3, 51]),
    (S, "site,x,y|a,1,50|b,3,51", "look like degrees", {"geographic": False}, [3, 51]),
    (S, "site,lon,lat|a,1,500|b,3,4", "not a latitude", {"geographic": False}, [3, 500]),
]


def flags(options):
    found = []
    for name, value in options.items():
        if isinstance(value, bool):
            found.append("--wide" if name == "site_column" else f"--{'no-' * (not value)}{name}")
        else:
            found.append(f"--{name.replace('_', '-')}={value}")
    return found


@pytest.mark.parametrize(
    ("reader", "content", "message", "advice", "largest"), CASES, ids=lambda v: str(v)[:20]
)
def test_following_the_advice(tmp_path, capsys, reader, content, message, advice, largest):
    path, read = tmp_path / "file.csv", getattr(factorjax.data, reader)
    path.write_bytes(
        (content if isinstance(content, bytes) else content.encode()).replace(b"|", b"\n")
    )
    with pytest.raises((InputError, FactorjaxWarning), match=message) as told:
        read(path)
    for name, flag in zip(advice, flags(advice), strict=True):
        assert f"{name}=" in str(told.value)
        assert f"({flag.partition('=')[0]}" in str(told.value)
    result = read(path, **advice)
    assert (
        np.nanmax(result.coordinates if reader == S else result.values, axis=0).tolist() == largest
    )

    assert (
        main(["inspect", str(path), "--json", *["--block-maxima"] * (reader == B), *flags(advice)])
        == 0
    )
    out, err = capsys.readouterr()
    found = json.loads(out)
    columns = (
        found["sites"]["coordinates"].values()
        if reader == S
        else zip(found["data"]["columns"]["largest"])
    )
    assert (list(map(max, columns)), err) == (largest, "")


def test_the_column_of_site_names(tmp_path):
    sites = {"name": ["Alder", "Birch"], "wmo": ["7", "8"], "x": [0, 3], "y": [0, 4]}
    obs = factorjax.data.read_data({"8": [1.5], "7": [2.5]})
    with pytest.raises(InputError, match=r"site_column= of read_sites \(--sites-option"):
        factorjax.data.match_sites(factorjax.data.read_sites(sites), obs)
    matched = factorjax.data.match_sites(factorjax.data.read_sites(sites, site_column="wmo"), obs)
    assert matched.coordinates.tolist() == [[3, 4], [0, 0]]


def test_sites_of_one_name_are_told_apart_as_advised():
    sites = {"name": ["a", "a"], "code2": ["u", "v"], "x": [1, 3], "y": [2, 4]}
    with pytest.raises(InputError, match=r"site_column=.*'code2'"):
        factorjax.data.read_sites(sites)
    assert factorjax.data.read_sites(sites, site_column="code2").names == ("u", "v")


def test_every_advised_option_is_followed():
    source = "".join(p.read_text() for p in Path(factorjax.data.__file__).parent.rglob("*.py"))
    # These have their tests with the other sources, or in files of their own.
    elsewhere = {"sheet", "delimiter", "months", "rows_per_year", "members", "layout"}
    elsewhere |= {"smooth_covariates"}
    followed = {name for case in CASES for name in case[3]} | elsewhere
    assert set(re.findall(r"option\('(\w+)'", source)) <= followed
