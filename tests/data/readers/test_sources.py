import sys

import jax.numpy as jnp
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
import rdata
import xarray as xr
from numpy.testing import assert_array_equal

from factorjax.data import check_observations, match_sites, read_data, read_sites
from factorjax.errors import FactorjaxWarning, InputError

VALUES = np.array([[1.5, 7.0], [np.nan, 3.0], [2.25, 4.0], [0.5, 9.0]])
YEARS = [1990, 1991, 1992, 1993]
NAMES = ["a", "007"]
FRAME = pd.DataFrame({"year": YEARS, "a": VALUES[:, 0], "007": VALUES[:, 1]})
LONG = FRAME.melt("year", var_name="site")
CUBE = xr.DataArray(
    VALUES,
    {"year": YEARS, "station": NAMES, "lon": ("station", [5, 6]), "lat": ("station", [50, 51])},
    ("year", "station"),
    name="rain",
)


def assert_clean(obs):
    assert (obs.names, obs.labels) == (tuple(NAMES), tuple(map(str, YEARS)))
    assert_array_equal(obs.values, VALUES)


OBJECTS = {
    "pandas": lambda: FRAME,
    "index": lambda: FRAME.set_index("year"),
    "index of any name": lambda: FRAME.set_index("year").rename_axis("run"),
    "nullable": lambda: FRAME.convert_dtypes(),
    "text": lambda: FRAME.astype(str),
    "long": lambda: LONG,
    "series": lambda: LONG.set_index(["site", "year"])["value"],
    "pivoted": lambda: LONG.pivot(index="year", columns="site").iloc[:, ::-1],
    "polars": lambda: pl.from_pandas(FRAME).lazy(),
    "dict": lambda: FRAME.to_dict("list"),
    "records": lambda: FRAME.to_records(index=False),
    "xarray": lambda: CUBE,
    "transposed": lambda: CUBE.T.to_dataset(),
    "dataset of columns": lambda: FRAME.set_index("year").to_xarray(),
}


@pytest.mark.parametrize("kind", OBJECTS)
def test_objects(kind):
    assert_clean(read_data(OBJECTS[kind]()))


WRITERS = {
    "xlsx": lambda path: FRAME.to_excel(path, index=False, startrow=2, startcol=1),
    "parquet": lambda path: FRAME.set_index("year").to_parquet(path),
    "nc": lambda path: CUBE.to_netcdf(path, engine="h5netcdf"),
    "cdf": lambda path: CUBE.to_netcdf(path, engine="scipy"),
    "rds": lambda path: rdata.write_rds(path, FRAME),
    "RData": lambda path: rdata.write_rda(path, {"maxima": FRAME, "n": 4}),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_files_whole_and_damaged(tmp_path, suffix):
    path = tmp_path / f"data.{suffix}"
    WRITERS[suffix](path)
    assert_clean(read_data(path))
    if suffix != "cdf":
        path.write_bytes(path.read_bytes()[:60])
        with pytest.raises(InputError, match="damaged"):
            read_data(path)


def test_a_missing_reader_names_its_extra(tmp_path, monkeypatch):
    WRITERS["xlsx"](tmp_path / "data.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match=r"factorjax\[excel\]"):
        read_data(tmp_path / "data.xlsx")


def test_workbooks(tmp_path):
    path, book = tmp_path / "book.xlsx", openpyxl.Workbook()
    data, sites = book.active, book.create_sheet("Stations")
    for row in (["date", 7], [pd.Timestamp("2020-03-01"), 1.5]):
        data.append(row)
    data["B1"].number_format = "000"
    for row in (["site", "x", "y"], ["007", 1, 2]):
        sites.append(row)
    book.save(path)
    assert read_data(path).names == read_sites(path).names == ("007",)
    assert read_data(path).labels == ("2020-03-01",)

    other = book.create_sheet("Other")
    for row in (["a", "b"], [1.5, "=A2*2"]):
        other.append(row)
    book.save(path)
    assert read_data(path, sheet=1).names == ("007",)
    with pytest.raises(InputError, match="--sheet"):
        read_data(path)
    with pytest.raises(InputError, match="B2 has a formula but no result"):
        read_data(path, sheet="other")


def test_choosing_a_variable(tmp_path):
    rdata.write_rda(tmp_path / "two.rda", {"maxima": FRAME, "more": {"old": FRAME}})
    for source, name in (
        (tmp_path / "two.rda", "old"),
        (xr.Dataset({"u": CUBE, "v": -CUBE}), "u"),
    ):
        assert_clean(read_data(source, variable=name))
        with pytest.raises(InputError, match="--variable"):
            read_data(source)


def test_a_grid_keeps_each_series_with_its_place():
    lat, lon = np.array([-1.5, 1.5]), np.array([10.0, 20.0, 30.0])
    field = (100 * lon + lat[:, None])[:, :, None] + np.zeros(2)
    grid = xr.DataArray(field, {"lat": lat, "lon": lon, "time": pd.date_range("2020", periods=2)})
    obs = read_data(grid)
    sites = match_sites(read_sites(grid), obs)
    assert sites.geographic
    assert_array_equal(obs.values[1], sites.coordinates @ [100, 1])
    assert_array_equal(read_sites(CUBE).coordinates, [[5, 50], [6, 51]])


@pytest.mark.parametrize(
    "make",
    [
        np.asfortranarray,
        np.ndarray.tolist,
        jnp.asarray,
        pd.DataFrame,
        xr.DataArray,
        lambda values: np.ma.masked_equal(np.nan_to_num(values), 0),
        lambda values: np.where(np.isnan(values), None, values).tolist(),
    ],
)
def test_bare_arrays(make):
    obs = read_data(make(VALUES))
    assert (obs.names, obs.named, obs.labels) == (("V1", "V2"), False, None)
    assert_array_equal(obs.values, VALUES, strict=True)
    assert read_data(obs) is obs


def test_the_callers_object_is_untouched():
    array, frame = VALUES.copy(), FRAME.copy()
    obs = read_data(array)
    for source in (array, frame, obs):
        assert np.isnan(read_data(source, missing=7).values[0, 1])
    assert array[0, 1] == frame["007"][0] == obs.values[0, 1] == 7
    assert not np.shares_memory(obs.values, array)


def test_a_fill_value_in_single_precision():
    array = np.array([[1, -99.9], [2, 3]], np.float32)
    with pytest.warns(FactorjaxWarning, match="missing=-99.9 "):
        read_data(array)
    assert np.isnan(read_data(array, missing=-99.9).values[0, 1])


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (None, "not NoneType"),
        ([], "no values"),
        ([[1, 2], [3]], "one length"),
        (np.ones((2, 2, 2)), "shape"),
        (np.ones((2, 2), complex), "not a number"),
        (np.ones((2, 2), bool), "not a number"),
        ({"a": [1, 2], "b": [1]}, "as long as"),
        (VALUES[:, 0], "two columns"),
        (VALUES[:2], "Too few rows"),
        (FRAME.assign(a=[1, np.inf, 2, 3]), r"'a', row 2 \(1991\) is infinite"),
        (FRAME.assign(a=np.nan), "No values in column 'a'"),
        (FRAME.assign(a=[1, 2, np.nan, np.nan]), "Too few values.*'a'"),
        (FRAME.assign(a=[1, 1, 1, np.nan]), "constant in column 'a'"),
    ],
)
def test_unusable_data(source, message):
    with pytest.raises(InputError, match=message):
        check_observations(read_data(source), min_rows=3)


def test_the_na_of_r_is_an_ordinary_nan(tmp_path):
    values = VALUES.copy()
    values.view(np.uint64)[1, 0] = 0x7FF00000000007A2
    frame = FRAME.assign(a=values[:, 0])
    rdata.write_rds(tmp_path / "na.rds", frame)
    for source in (values, frame, tmp_path / "na.rds"):
        found = read_data(source).values
        with np.errstate(all="raise"):
            assert_array_equal(np.fmax.reduce(found + 0), [2.25, 9])
