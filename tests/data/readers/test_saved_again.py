"""A wide, a long and a sites table, saved again in each ordinary way, give the same result."""

import gzip
import re
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from factorjax import FactorjaxWarning, InputError
from factorjax.data import read_data, read_sites
from tests.data.sources import INPUTS

NAMES = ["Zürich", "De Bilt", "0042"]
DAYS = pd.to_datetime(["2001-01-13", "2001-01-14", "2001-02-03", "2001-02-04"])
VALUES = np.array([[1.5, 1200.25, 3], [np.nan, 13.5, 4], [2.25, -4.5, 7], [0.5, 14.5, 6]])
PLACES = np.array([[11.125, 60.25], [-0.75, 60.5], [10.5, 61.75]])
WIDE = pd.DataFrame(VALUES, DAYS, NAMES).rename_axis("date").reset_index()
TABLES = {
    "wide": WIDE,
    "long": WIDE.melt("date", var_name="pegel", value_name="q"),
    "sites": pd.DataFrame({"gauge": NAMES, "gauge_lat": PLACES[:, 1], "gauge_lon": PLACES[:, 0]}),
}


def csv(before="", after="", encoding="utf-8", **options):
    def save(frame, path):
        content = before + frame.to_csv(**{"index": False, "lineterminator": "\n", **options})
        path.write_bytes((content + after).encode(encoding))

    return save


def zipped(frame, path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("table.csv", frame.to_csv(index=False))


WAYS = {
    "plain": csv(),
    "Excel's UTF-8": csv(encoding="utf-8-sig", lineterminator="\r\n"),
    "Excel's Unicode text": csv(encoding="utf-16", sep="\t"),
    "German": csv(sep=";", decimal=",", date_format="%d.%m.%Y"),
    "American dates": csv(date_format="%m/%d/%Y"),
    "compact dates": csv(date_format="%Y%m%d"),
    "with midnights": csv(date_format="%Y-%m-%d %H:%M:%S"),
    "quoted": csv(quoting=1),
    "by R": csv(quoting=2, na_rep="NA", index=True),
    "with an index": csv(index=True),
    "spaces": csv(sep=" ", na_rep="NA"),
    "exponents": csv(float_format="%.6e"),
    "title and footnote": csv(before="Daily flows, revised\n\n", after="\nSource: invented\n"),
    "every row twice": lambda frame, path: csv()(pd.concat([frame, frame]), path),
    "gzip": lambda frame, path: path.write_bytes(gzip.compress(frame.to_csv().encode())),
    "zip": zipped,
    "workbook": lambda frame, path: frame.to_excel(path, engine="openpyxl"),
    "parquet": lambda frame, path: frame.to_parquet(path),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("table", TABLES)
def test_the_result_is_the_same(tmp_path, table, way):
    path = tmp_path / ("table.xlsx" if way == "workbook" else "table")
    WAYS[way](TABLES[table], path)
    if table == "sites":
        found = read_sites(path)
        assert found.geographic
        assert_array_equal(found.coordinates, PLACES)
    else:
        found = read_data(path)
        assert found.labels == tuple(DAYS.strftime("%Y-%m-%d"))
        assert_array_equal(found.values, VALUES)
    assert found.names == tuple(NAMES)


@pytest.mark.parametrize("spelling", ["%.18e", "%.1f", "%.3f"])
@pytest.mark.parametrize("header", ["year month day a b", "date a b", ""])
def test_dates_that_numpy_saved_as_floats(spelling, header, tmp_path):
    days, values = pd.date_range("2001-01-01", periods=700), np.resize([4.5, 0.0, 12.1], (700, 2))
    parts = np.column_stack([days.year, days.month, days.day])
    parts = parts @ [10000, 100, 1] if "date" in header else parts
    np.savetxt(
        path := tmp_path / "a.txt", np.column_stack([parts, values]), spelling, header=header
    )
    found = read_data(path)
    assert found.labels == tuple(days.astype(str))
    assert_array_equal(found.values, values)


@pytest.mark.parametrize(
    ("name", "delimiter"),
    [
        ("bom_stacked.csv", ","),
        ("dwd_hourly.txt", ";"),
        ("peaks.tsv", "\t"),
        ("row_for_each_station.csv", ","),
    ],
)
def test_columns_in_reverse_order(name, delimiter, tmp_path):
    original = INPUTS / name
    rows = (line.split(delimiter)[::-1] for line in original.read_text("utf-8").splitlines())
    (path := tmp_path / name).write_text("\n".join(map(delimiter.join, rows)), "utf-8")
    with warnings.catch_warnings(action="ignore"):
        found, expected = read_data(path), read_data(original)
    assert (found.names, sorted(found.labels)) == (expected.names, [*expected.labels])
    assert_array_equal(found.values[np.argsort(found.labels)], expected.values)


def test_an_agencys_names_with_underscores(tmp_path):
    original = INPUTS / "bom_stacked.csv"
    header, _, rows = original.read_text("utf-8").partition("\n")
    (path := tmp_path / "bom.csv").write_text(f"{header.replace(' ', '_')}\n{rows}", "utf-8")
    with warnings.catch_warnings(action="ignore"):
        assert_array_equal(read_data(path).values, read_data(original).values)


def edited(name, pattern, replacement, folder):
    """Return a sample, and a copy in which a pattern has been replaced."""
    original = INPUTS / name
    text, count = re.subn(pattern, replacement, original.read_text("utf-8"), flags=re.MULTILINE)
    assert count
    (path := folder / original.name).write_text(text, "utf-8")
    return original, path


@pytest.mark.filterwarnings("ignore::factorjax.FactorjaxWarning")
@pytest.mark.parametrize(
    ("name", "pattern", "replacement", "variable"),
    [
        ("knmi_snow.txt", r"^(\w+),(\w+),(.*),$", r"\3,\2,\1,", "SX"),
        ("ymd_no_header.txt", r"^2(00\d)", "2\u00a0\\1", None),
        ("time/model_years.csv", r"^(\d+),(\d+),(\d+)", r"\1.0,\2.0,\3.0", None),
        ("month_rows_named.csv", r",2001,(\d),", r",2001,\1E+00,", "PRCP"),
        ("saved_twice.csv", "X", "x", None),
        ("comma_in_name.csv", r"\((mm)\)", "\uff08mm\uff09", "RAIN, DAILY"),
    ],
)
def test_other_spellings_and_orders(name, pattern, replacement, variable, tmp_path):
    paths = edited(name, pattern, replacement, tmp_path)
    expected, found = (read_data(path, variable=variable) for path in paths)
    assert (found.names, found.labels) == (expected.names, expected.labels)
    assert_array_equal(found.values, expected.values)


def test_a_row_of_totals_under_a_models_years_is_no_day(tmp_path):
    _, path = edited("time/model_years.csv", r"\Z", "Total,4764,11476,3454.9,3331.3\n", tmp_path)
    with pytest.raises(InputError, match="'Total' is not a year"):
        read_data(path)


def test_a_misspelt_variable_is_not_left_out_in_silence(tmp_path):
    _, path = edited("month_rows_named.csv", ",1,PRCP,", ",1,PRCP.,", tmp_path)
    with pytest.warns(FactorjaxWarning, match=r"'PRCP\.' were left out"):
        read_data(path, variable="PRCP")
