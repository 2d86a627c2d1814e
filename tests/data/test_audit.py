"""What would be wrong in silence is put right, or draws a warning."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import factorjax as fj
from factorjax.errors import FactorjaxWarning, InputError
from tests.data.sources import text

RNG = np.random.default_rng(0)


def test_daily_totals_among_the_hours():
    hours = pd.date_range("2001", periods=24 * 60, freq="h")
    rain = pd.Series(RNG.exponential(size=len(hours)) * (RNG.random(len(hours)) < 0.2), hours)
    totals = rain.resample("D").sum().shift(freq="1439min")
    assert fj.read_data(rain.to_frame("Alder")).names == ("Alder",)
    with pytest.warns(FactorjaxWarning, match="'Alder', the values at 23:59"):
        fj.read_data(pd.concat([rain, totals]).to_frame("Alder"))


def test_a_year_that_lacks_the_month_of_its_extremes():
    days = pd.date_range("2001", "2010-12-31")
    heat = pd.DataFrame({"Alder": RNG.normal(size=len(days)) + 9 * (days.month == 7)}, days)
    assert len(fj.block_maxima(heat.drop(heat.loc["2004-02"].index)).values) == 10
    with pytest.warns(FactorjaxWarning, match="'Alder' in 2004, with no July"):
        fj.block_maxima(gappy := heat.drop(heat.loc["2004-07"].index))
    with pytest.warns(FactorjaxWarning, match="1 maxima are left out"):
        assert "2004" not in fj.block_maxima(gappy, min_coverage=0.95).labels


def test_the_loss_after_a_holiday_is_kept():
    prices = "date,a,b|2001-07-03,8,4|2001-07-04,,4|2001-07-05,4,2"
    losses = fj.read_data(text(prices), log_losses=True).values
    assert_allclose(losses, [[np.nan, 0], [np.log(2), np.log(2)]])


def test_a_zero_that_is_missing_and_presumed():
    ghcn = 'STATION,DATE,PRCP,PRCP_ATTRIBUTES|Z1,2001-01-01,0,"P,,0"|Z1,2001-01-02,0,",,0"'
    with pytest.warns(FactorjaxWarning, match="1 of the values are missing, and presumed"):
        fj.read_data(text(ghcn))
    assert_array_equal(fj.read_data(text(ghcn), flagged="drop").values, [[np.nan], [0]])


@pytest.mark.parametrize("keys", [["station"], ["year"], ["year", "station"]])
def test_the_partitions_of_a_parquet_folder(keys, tmp_path):
    table = pd.DataFrame(
        {"station": ["De Bilt", "Eelde"] * 3, "year": np.repeat([2001, 2002, 2003], 2)}
    )
    table.assign(rain=np.arange(6) + 0.5).to_parquet(tmp_path, partition_cols=keys, index=False)
    (tmp_path / "_SUCCESS").touch()
    found = fj.read_data(tmp_path)
    assert (found.names, found.labels) == (("De Bilt", "Eelde"), ("2001", "2002", "2003"))
    assert_array_equal(found.values.ravel(), np.arange(6) + 0.5)


TIMES = pd.to_datetime(["2001-01-01", "2001-01-02", "2001-01-02"])
STATIONS = {
    "name": ("station", ["Alder", "Birch"], {"cf_role": "timeseries_id"}),
    "lon": ("station", [4.5, 5.5]),
    "lat": ("station", [50.0, 51.0]),
}
ALONG = {"time": ("obs", TIMES), "rain": ("obs", [1.5, 2.5, 3.5])}
RAGGED = {
    "contiguous": ALONG | {"size": ("station", [2, 1], {"sample_dimension": "obs"})},
    "indexed": ALONG | {"index": ("obs", [0, 0, 1], {"instance_dimension": "station"})},
    "incomplete": {
        "time": (("station", "obs"), TIMES.insert(3, pd.NaT).to_numpy().reshape(2, 2)),
        "rain": (("station", "obs"), [[1.5, 2.5], [3.5, np.nan]]),
    },
}


@pytest.mark.parametrize("kind", RAGGED)
def test_ragged_arrays(kind, tmp_path):
    xr.Dataset(STATIONS | RAGGED[kind]).to_netcdf(path := tmp_path / "a.nc", engine="h5netcdf")
    found, sites = fj.read_data(path), fj.read_sites(path)
    assert found.names == sites.names == ("Alder", "Birch")
    assert_array_equal(found.values, [[1.5, np.nan], [2.5, 3.5]])
    assert sites.coordinates.tolist() == [[4.5, 50], [5.5, 51]]


def test_unsigned_values_and_their_range(tmp_path):
    stored = np.array([[10, 40000], [65533, 32769]], np.uint16).view(np.int16)
    attrs = {"_Unsigned": "true", "scale_factor": 0.5, "valid_range": np.int16([0, -6])}
    array = xr.DataArray(stored, {"time": TIMES[:2], "station": ["a", "b"]}, name="v", attrs=attrs)
    array.to_netcdf(tmp_path / "a.nc", engine="scipy")
    assert_array_equal(fj.read_data(tmp_path / "a.nc").values, [[5, 20000], [np.nan, 16384.5]])


def test_units_that_differ_and_that_are_only_spelt_differently(tmp_path):
    for name, unit, year in [("a", "mm/day", 2001), ("b", "mm d-1", 2002), ("c", "in", 2001)]:
        (tmp_path / name).write_text(f"year,rain ({unit})\n{year},1.5\n")
    a, b, c = (tmp_path / name for name in "abc")
    assert fj.read_data({"Alder": [a, b]}, variable="rain").values.shape == (2, 1)
    with pytest.raises(InputError, match=r"'mm d-1', but .* is in 'in'"):
        fj.read_data({"Alder": [b, c]}, variable="rain")
    with pytest.warns(FactorjaxWarning, match="Nothing was converted"):
        fj.read_data([a, c], variable="rain")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("date,0000 UTC,1200 UTC|2001-01-01,1.5,2.5", "named like hours"),
        ("a,MM,DD|1.5,1,1|2.5,1,2|0.5,1,3", "'MM', 'DD' was read as a variable"),
        ("".join(f"2001-01-0{k},{k}.5,1|" for k in range(1, 8)), "looks like flags"),
        ("a,when|" + "".join(f"{k % 3},{2001 + k / 12:.3f}|" for k in range(12)), "like years"),
    ],
)
def test_columns_that_are_no_measurements(content, message):
    with pytest.warns(FactorjaxWarning, match=message):
        fj.read_data(text(content))


@pytest.mark.parametrize("digits", [0, 1, 6])
def test_ordinary_extremes_draw_no_warning(digits):
    rng = np.random.default_rng(digits)
    for rows in (10, 30, 3000):
        rain = 10 * rng.pareto(3, (rows, 40)) * (rng.random((rows, 40)) < 0.6)
        frame = pd.DataFrame(rain.round(digits), pd.date_range("2001", periods=rows))
        assert fj.read_data(frame.add_prefix("s")).values.shape == (rows, 40)
