"""Several files as one source, and large files in chunks."""

import gzip
import io
import shutil
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from factorjax.data import block_maxima, limits, match_sites, read_data, read_sites
from factorjax.data.readers import bulk, pivot, text
from factorjax.errors import FactorjaxWarning, InputError
from tests.data.sources import INPUTS, MAXIMA, januaries


def write(folder, **contents):
    for name, content in contents.items():
        (folder / f"{name}.csv").write_text(content.replace("|", "\n"))
    return [folder / f"{name}.csv" for name in contents]


def test_a_folder_a_pattern_and_archives(tmp_path):
    folder = tmp_path / "gauges"
    (folder / "more").mkdir(parents=True)
    shutil.copy(INPUTS / "bom_station_1.csv", folder)
    with zipfile.ZipFile(folder / "more" / "two.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("two.csv.gz", gzip.compress((INPUTS / "bom_station_2.csv").read_bytes()))
        archive.writestr("X_099002_Note.txt", "Notes on the data")
        archive.writestr("__MACOSX/._two.csv", b"\0\5")
    (folder / "README.md").write_text("Invented")
    write(folder, stations="station,lat,lon|099002,-31,141|099001,-30,140")
    whole = shutil.make_archive(tmp_path / "all", "zip", folder)
    for source in (folder, str(folder), whole, folder / "**" / "*", [whole, folder]):
        obs = januaries(source)
        assert obs.names == ("099001", "099002")
        assert_array_equal(obs.values, MAXIMA)
        assert_array_equal(
            match_sites(read_sites(source), obs).coordinates, [[140, -30], [141, -31]]
        )
    for source in (folder / "*.nc", tmp_path / "absent", [whole, tmp_path / "absent.csv"]):
        with pytest.raises(InputError, match="Cannot read"):
            read_data(source)
    (tmp_path / "cut.zip").write_bytes((tmp_path / "all.zip").read_bytes()[:200])
    with pytest.raises(InputError, match="damaged"):
        read_data(tmp_path / "cut.zip")


def test_files_that_do_not_name_their_station(tmp_path):
    files = write(
        tmp_path,
        alder="year,rain,wind,lon,lat|1991,1.5,7,3,50|1990,2.5,8,3,50",
        birch="year;wind;rain;lon;lat|1991;9;3,5;4;51|1992;6;4,5;4;51",
    )
    for options in ({"columns": "rain"}, {"variable": "rain"}):
        obs = read_data(files, **options)
        assert (obs.names, obs.labels) == (("alder", "birch"), ("1990", "1991", "1992"))
        assert_array_equal(obs.values, [[2.5, np.nan], [1.5, 3.5], [np.nan, 4.5]])
    assert read_data(dict(zip("AB", files, strict=True)), variable="wind").names == ("A", "B")
    assert read_data(files, variable="wind", columns="birch").names == ("birch",)
    sites = read_sites(files)
    assert (sites.names, sites.coordinates.tolist()) == (("alder", "birch"), [[3, 50], [4, 51]])


def test_files_for_periods_and_for_groups_of_stations(tmp_path):
    files = write(
        tmp_path, early="year,a,b|1990,1,2", late="year,b,a|1991,4,3", other="year,c,d|1991,5,6"
    )
    with pytest.warns(FactorjaxWarning, match="periods of one table"):
        assert_array_equal(read_data(files[:2]).values, [[1, 2], [3, 4]])
    assert_array_equal(read_data(files[1:]).values, [[4, 3, 5, 6]])
    long = write(tmp_path, one="site,year,q|a,1990,1|a,1991,2", two="site,year,q|a,1991,3|a,1992,4")
    with pytest.raises(
        InputError, match=r"one.csv and .*two.csv have different values for 'a' at 1991"
    ):
        read_data(long)


def test_a_workbook_in_an_archive(tmp_path):
    pd.DataFrame({"year": [1990], "a": [1.5], "b": [2]}).to_excel(tmp_path / "m.xlsx", index=False)
    with zipfile.ZipFile(tmp_path / "m.zip", "w") as archive:
        archive.write(tmp_path / "m.xlsx", "m.xlsx")
    assert_array_equal(read_data(tmp_path / "m.zip").values, [[1.5, 2]])


def test_old_workbooks():
    assert read_data(INPUTS / "padded_ids.xls").names == ("001001", "002002")
    with pytest.raises(InputError, match="C2 has a formula but no result"):
        read_data(INPUTS / "unsaved_formula.xls")


def outcome(content, chunk_bytes=None, pyarrow=True):
    """With `chunk_bytes`, everything below the first rows goes the way of a large file."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bulk, "WORTH_A_CALL", 60 if chunk_bytes else 10**9)
        patch.setattr(bulk, "_has_pyarrow", lambda: pyarrow)
        if chunk_bytes:
            patch.setattr(limits, "CHUNK_BYTES", chunk_bytes)
            patch.setattr(text, "HEAD_LINES", 20)
        try:
            obs = read_data(io.BytesIO(content))
        except InputError as error:
            return str(error)
    return obs.names, obs.labels, obs.values.tobytes()


ROWS = [
    [station, f"2001-{month:02}-{day:02}", repr(float(np.sqrt(month * day + k))), "A"]
    for k, station in enumerate(["007", "NA", "Łódź"])
    for month in (1, 2)
    for day in range(1, 21)
]
OTHER_LINES = [
    "",
    ",,,",
    "# a note",
    "station,date,rain,flag",
    "Source: none,,,",
    "007,2001-03-01,1.5",
]
OTHER_CELLS = [
    "",
    "NA",
    "M",
    "1,5",
    '"1,5"',
    '"a\nb"',
    " 2.5 ",
    "1e3",
    "1_0",
    "-",
    '4"',
    "True",
    ' "1.5"',
    '"A"',
]


@pytest.mark.filterwarnings("ignore::factorjax.errors.FactorjaxWarning")
@settings(max_examples=120, derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.tuples(st.integers(30, 120), st.sampled_from(OTHER_LINES)), max_size=2),
    st.lists(
        st.tuples(st.integers(30, 119), st.integers(2, 3), st.sampled_from(OTHER_CELLS)), max_size=1
    ),
    st.sampled_from([",", ";", "\t", "  "]),
    st.sampled_from(["\n", "\r\n"]),
    st.sampled_from(["utf-8", "utf-16"]),
    st.integers(1500, 6000),
)
def test_chunks_give_what_the_whole_file_gives(lines, cells, delimiter, ending, encoding, size):
    rows = [list(row) for row in ROWS]
    for row, column, cell in cells:
        rows[row][column] = cell
    written = [delimiter.join(row) for row in [["station", "date", "rain", "flag"], *rows]]
    for position, line in lines:
        written.insert(position + 1, line.replace(",", delimiter))
    content = ending.join(written).encode(encoding)
    assert outcome(content, size) == outcome(content, size, pyarrow=False) == outcome(content)


def test_a_large_file_keeps_every_digit_and_names_the_line_of_a_mistake():
    days = pd.date_range("1990-01-01", "1999-12-31")
    wide = pd.DataFrame(
        np.random.default_rng(0).gamma(1, 9, (len(days), 3)), days, ["01", "02", "1e3"]
    )
    content = (
        wide.rename_axis("date").reset_index().melt("date", var_name="gauge").to_csv(index=False)
    )
    obs = block_maxima(io.StringIO(content))
    assert obs.names == ("01", "02", "1e3")
    assert_array_equal(obs.values, wide.groupby(days.year).max())
    assert_array_equal(read_data(io.StringIO(content)).values, wide)
    with pytest.raises(InputError, match="line 7306, column 'value': 'T"):
        read_data(io.StringIO(content.replace("1990-01-01,1e3,", "1990-01-01,1e3,T")))


def test_running_out_of_memory_is_a_message(monkeypatch):
    monkeypatch.setattr(pivot, "_place", lambda *_: np.empty(2**58))
    for read in (read_data, block_maxima):
        with pytest.raises(InputError, match="not enough memory"):
            read(INPUTS / "bom_stacked.csv")


def test_stations_with_the_names_of_notes_and_files_without_rows(tmp_path):
    names = ["Alder", "Readmead", "Three_Gauges"]
    write(
        tmp_path,
        **dict.fromkeys(names, "year,rain|1990,1.5"),
        readme="Rain, in mm",
        Empty="year,rain",
    )
    with pytest.warns(FactorjaxWarning, match="1 of the files have no rows"):
        assert read_data(tmp_path).names == tuple(names)


def test_files_that_may_not_be_stations(tmp_path):
    early, late, again, other = write(
        tmp_path, a="year,q|1990,1", b="year,q|1991,2", c="year,q|1990,3", d="year,tx|1990,4"
    )
    with pytest.warns(FactorjaxWarning, match="dict of lists"):
        read_data([early, late])
    assert_array_equal(read_data({"Alder": [early, late]}).values, [[1], [2]])
    with pytest.warns(FactorjaxWarning, match="columns differ: 'q', 'tx'"):
        read_data([early, again, other])
    periods = write(tmp_path, e="year,A,B|2001,1,2", f="year,B,C|2002,3,4")
    with pytest.warns(FactorjaxWarning, match="periods of one table"):
        assert_array_equal(read_data(periods, columns="A,B").values, [[1, 2], [np.nan, 3]])


def test_a_folder_for_each_year(tmp_path):
    for year in (2001, 2002):
        (tmp_path / str(year)).mkdir()
        write(tmp_path / str(year), a=f"year,q|{year},1.5", b=f"year,q|{year},2.5")
    assert_array_equal(read_data(tmp_path).values, [[1.5, 2.5], [1.5, 2.5]])
