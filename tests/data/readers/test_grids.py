"""NetCDF files and xarray objects: CF attributes, and grids that are read in parts."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from factorjax.data import block_maxima, limits, match_sites, read_data, read_sites
from factorjax.errors import FactorjaxWarning, InputError
from tests.data.sources import INPUTS, MAXIMA

nan = np.nan


def field(hours=12, years=3, shape=(3, 4)):
    time = pd.date_range("2001", str(2001 + years), freq=f"{hours}h", inclusive="left")
    values = np.random.default_rng(0).normal(size=(len(time), *shape)).astype(np.float32)
    axes = {"time": time, "lat": 50.0 + np.arange(shape[0]), "lon": 1.0 + np.arange(shape[1])}
    return xr.DataArray(values, axes, name="tx")


@pytest.mark.parametrize(("file", "wrong"), [("default_fill.nc", -327.67), ("valid_range.nc", 500)])
def test_fill_values_and_valid_ranges(file, wrong):
    with (
        xr.open_dataset(INPUTS / file) as dataset,
        xr.open_dataset(INPUTS / file, decode_cf=False) as raw,
    ):
        expected = dataset.v.where(~np.isclose(dataset.v, wrong))
        assert expected.isnull().sum() == 1
        assert_array_equal(read_data(INPUTS / file).values, expected)
        for source in (dataset, dataset.v, raw):
            # In memory the values may have changed units since the range was declared.
            with warnings.catch_warnings(record=True, action="always") as told:
                assert_array_equal(read_data(source).values, expected)
            assert len(told) == (file == "valid_range.nc")


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
@pytest.mark.parametrize(
    ("attrs", "expected"),
    [
        ({"valid_range": np.int16([0, 200])}, [nan, 10, 110, nan]),
        ({"valid_max": np.int16(200)}, [9.5, 10, 110, nan]),
        ({"valid_min": np.float32(10)}, [nan, 10, 110, 110.5]),
        ({"missing_value": np.int16(0), "_FillValue": np.int16(201)}, [9.5, nan, 110, nan]),
    ],
)
def test_attributes_of_packed_values(tmp_path, engine, attrs, expected):
    attrs = {"scale_factor": 0.5, "add_offset": 10.0, **attrs}
    values = ("year", "station"), np.int16([[-1, 0, 200, 201]]), attrs
    xr.Dataset({"v": values}, {"year": [2001]}).to_netcdf(tmp_path / "v.nc", engine=engine)
    assert_array_equal(read_data(tmp_path / "v.nc").values, [expected])


def test_degrees_by_their_attributes():
    sites = read_sites(INPUTS / "xy_in_degrees.nc")
    assert_allclose(sites.distances()[0, [1, 3]], [55.6, 111.2], rtol=1e-4)
    rotated = field().rename(lat="y", lon="x")
    rotated = rotated.assign_coords(
        phi=(rotated.y + 0 * rotated.x).assign_attrs(standard_name="latitude"),
        lam=(0 * rotated.y + rotated.x).assign_attrs(units="degrees_east"),
    )
    assert read_sites(rotated).coordinate_names == ("lam", "phi")


def test_a_file_that_is_open_elsewhere():
    with xr.open_dataset(INPUTS / "string_names.nc") as dataset:
        dataset.load()
        obs = read_data(INPUTS / "string_names.nc")
    assert (obs.names, obs.values.tolist()) == (("Alder", "Birch"), [[0, 3], [1, 4], [2, 5]])


@pytest.mark.parametrize("order", [("time", "lat", "lon"), ("lat", "lon", "time")])
@pytest.mark.parametrize("chunks", [None, "along time"])
def test_slabs_give_the_maxima_and_coverage_of_the_whole(tmp_path, monkeypatch, order, chunks):
    monkeypatch.setattr(limits, "SLAB_VALUES", 12 * 301)
    monkeypatch.setattr(limits, "LARGEST_SLAB", 4 * 2190)
    monkeypatch.setattr(limits, "MAX_VALUES", 1000)
    grid = field()
    grid[:, 0, 0] = grid[:2, 1, 1] = nan
    sizes = tuple(len(grid) if dim == "time" else 1 for dim in order)
    grid.transpose(*order).to_netcdf(
        tmp_path / "tx.nc", engine="h5netcdf", encoding={"tx": {"chunksizes": chunks and sizes}}
    )
    expected = grid.groupby("time.year").max().to_numpy().reshape(3, -1)[:, 1:]
    expected[0, 4] = nan
    with pytest.warns(FactorjaxWarning, match="1 of 12 sites have no values|1 maxima are left out"):
        obs = block_maxima(tmp_path / "tx.nc", min_coverage=1)
        sites = match_sites(read_sites(tmp_path / "tx.nc"), obs)
    assert_array_equal(obs.values, expected)
    assert_array_equal(sites.coordinates[0], [2, 50])
    assert_array_equal(
        block_maxima(tmp_path / "tx.nc", columns=obs.names[:-3:-1]).values, expected[:, :-3:-1]
    )
    with pytest.raises(InputError, match=r"too large.*--block-maxima"):
        read_data(tmp_path / "tx.nc")


def test_a_file_for_each_year_is_never_in_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "SLAB_VALUES", 20_000)
    grid = field(hours=24, years=4, shape=(30, 30))
    for year, part in grid.groupby("time.year"):
        part.to_netcdf(tmp_path / f"{9999 - year}.nc", engine="scipy")
    tracemalloc.start()
    obs = block_maxima(tmp_path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_array_equal(obs.values, grid.groupby("time.year").max().to_numpy().reshape(4, -1))
    assert peak < grid.nbytes / 2


@pytest.mark.parametrize("calendar", ["noleap", "360_day", "all_leap", "julian"])
def test_model_calendars_have_whole_years(calendar):
    time = xr.date_range("2099", "2105", calendar=calendar, inclusive="left", use_cftime=True)
    series = xr.DataArray(
        np.sqrt(np.arange(2.0 * len(time))).reshape(-1, 2), {"time": time}, ("time", "site")
    )
    assert_array_equal(
        block_maxima(series, min_coverage=1).values, series.groupby("time.year").max()
    )


def test_a_file_for_each_station(tmp_path):
    grid = field(years=1)
    for k, name in enumerate(["alder", "birch"]):
        grid[:, k, k].to_netcdf(tmp_path / f"{name}.nc")
    obs, sites = block_maxima(tmp_path, variable="tx"), read_sites(tmp_path)
    assert obs.names == sites.names == ("alder", "birch")
    assert_array_equal(sites.coordinates, [[1, 50], [2, 51]])
    assert_array_equal(obs.values, [[grid[:, 0, 0].max(), grid[:, 1, 1].max()]])


def test_the_thirtieth_of_february():
    assert_array_equal(block_maxima(INPUTS / "calendar_360.nc", min_coverage=1).values, MAXIMA)


def test_files_of_other_variables_or_places_are_not_joined(tmp_path):
    grid = field(years=2).rename(lat="y", lon="x")
    grid = grid.assign_coords(lat=grid.y + 0 * grid.x, lon=0 * grid.y + grid.x)
    grid.sel(time="2001").to_netcdf(tmp_path / "a.nc")
    later = grid.sel(time="2002")
    for other, message in [
        (later.rename("pr"), "one variable"),
        (later.assign_coords(lat=later.lat + 10), "one grid"),
    ]:
        other.to_netcdf(tmp_path / "b.nc")
        with pytest.raises(InputError, match=message):
            block_maxima(tmp_path)
