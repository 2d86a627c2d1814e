"""An ensemble's members become further rows, however the files hold them."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import factorjax as fj
from factorjax.cli import main
from factorjax.data.frequency import frequency_of
from factorjax.data.timeline import timeline_of
from factorjax.errors import FactorjaxWarning, InputError
from factorjax.problem.declustering import declustered
from factorjax.risk.conditional.recorded import partial_records, row_called
from factorjax.screening.blocks import blocks_of
from tests.data.sources import INPUTS, text

DAYS = pd.date_range("2001", "2003-12-31")
RAIN = xr.DataArray(
    np.random.default_rng(0).gumbel(size=(11, len(DAYS), 2)).round(3),
    {"member": np.arange(1, 12), "time": DAYS, "station": ["Alder", "Birch"]},
    name="rain",
)
MAXIMA = RAIN.groupby("time.year").max().transpose("member", ...).to_numpy().reshape(-1, 2)
LONG = RAIN.to_dataframe().reset_index()
PIVOT = LONG.pivot(index="time", columns=["member", "station"], values="rain")
WIDE = LONG.pivot(index=["member", "time"], columns="station", values="rain").reset_index()


def files(name, save):
    def written(folder):
        for member in RAIN:
            (path := folder / name.format(int(member.member))).parent.mkdir(exist_ok=True)
            save(member, path)
        return folder

    return written


def as_csv(member, path):
    member.to_pandas().to_csv(path)


def as_stations(member, path):
    for name, series in member.to_pandas().items():
        series.rename("rain").to_csv(path.with_name(name + path.name))


def as_netcdf(member, path):
    member.drop_vars("member").to_netcdf(path, engine="h5netcdf")


SOURCES = {
    "a dimension": lambda _: RAIN.transpose("time", "station", "member"),
    "ECMWF's": lambda _: RAIN.rename(member="number").to_dataset(),
    "a long table": lambda _: LONG.sample(frac=1, random_state=0).sort_values("station"),
    "a wide table": lambda _: WIDE.rename(columns={"member": "realization"}),
    "an index": lambda _: WIDE.set_index(["member", "time"]),
    "columns": lambda _: PIVOT.set_axis(map("{0[1]}_ens{0[0]}".format, PIVOT), axis=1),
    "text files": files("member_{}.csv", as_csv),
    "folders of stations": files("run{}/.csv", as_stations),
    "stations' files": files("_r{}i1p1.csv", as_stations),
    "CMIP's files": files("pr_day_r{}i1p1f1_gn.nc", as_netcdf),
    "a scalar coordinate": files("{}.nc", lambda own, path: own.to_netcdf(path, engine="h5netcdf")),
    "partitions": lambda to: LONG.to_parquet(to, partition_cols=["member", "station"]) or to,
    "once read": lambda _: fj.read_data(RAIN),
}  # fmt: skip


@pytest.mark.parametrize("way", SOURCES)
def test_each_member_gives_further_years(way, tmp_path):
    found = fj.block_maxima(SOURCES[way](tmp_path))
    assert (found.names, found.labels) == (("Alder", "Birch"), ("2001", "2002", "2003") * 11)
    assert_array_equal(found.values, MAXIMA)
    assert_array_equal(found.covariates["member"], np.repeat(np.arange(1, 12), 3))
    assert frequency_of(found) == (1, ())


def test_an_array_by_year_and_one_site():
    by_year = RAIN.groupby("time.year").max()
    assert_array_equal(fj.read_data(by_year).values, MAXIMA)
    assert_array_equal(fj.block_maxima(RAIN.isel(station=0, drop=True)).values, MAXIMA[:, :1])


def test_members_that_nothing_names_are_read_as_advised(tmp_path):
    files("{}.csv", as_csv)(tmp_path)
    with pytest.raises(InputError, match="members='files'"):
        fj.block_maxima(tmp_path)
    assert_array_equal(fj.block_maxima(tmp_path, members="files").values, MAXIMA)
    with pytest.warns(FactorjaxWarning, match="members='draw'"):
        fj.block_maxima(draws := RAIN.rename(member="draw"))
    assert_array_equal(fj.block_maxima(draws, members="draw").values, MAXIMA)
    assert fj.block_maxima(draws, members=False).values.shape == (3, 22)
    table = LONG.rename(columns={"member": "draw"})
    assert_array_equal(fj.block_maxima(table, members="draw").values, MAXIMA)


def test_a_river_called_run_is_a_site():
    found = fj.read_data(text("year,Run,Rep|2001,12,7|2002,31,7|2003,12,9|2004,18,4"))
    assert found.names == ("Run", "Rep")


def test_seasons_covariates_and_rows_in_a_year():
    warm = WIDE.assign(warmth=WIDE.member + WIDE.time.dt.year / 1e4)
    with pytest.warns(FactorjaxWarning, match="left out") as said:
        winters = fj.block_maxima(warm, season="DJF", covariates="warmth")
    assert len(said) == 1 and winters.labels == ("2001/02", "2002/03") * 11
    assert winters.values[2, 0] == RAIN.sel(member=2, time=slice("2001-12", "2002-02"))[:, 0].max()
    assert_array_equal(np.floor(winters.covariates["warmth"]), winters.covariates["member"])
    assert frequency_of(fj.read_data(RAIN)).rows_per_year == 365.25
    assert frequency_of(fj.read_data(RAIN, months="JJA")).rows_per_year == pytest.approx(
        92, abs=0.25
    )


def test_storms_and_losses_do_not_run_from_one_member_into_the_next():
    obs = fj.read_data(
        text("member,date,a|1,2001-01-01,1|2,2001-01-01,8|1,2001-01-02,4|2,2001-01-02,2")
    )
    assert declustered(obs, np.array([3]), 5, False, True)[0].values.ravel().tolist() == [
        1,
        4,
        8,
        2,
    ]
    assert_allclose(fj.read_data(obs, log_losses=True).values.ravel(), np.log([1 / 4, 4]))


def test_a_trend_is_sought_along_time_and_not_along_the_members():
    obs = fj.block_maxima(RAIN)
    rows = blocks_of(obs.values, timeline_of(obs)).first_rows
    assert [obs.labels[k] for k in rows] == sorted(obs.labels)


def test_a_gap_is_its_own_members():
    gappy = RAIN.copy()
    gappy[1, :200, 0] = np.nan
    with pytest.warns(FactorjaxWarning, match="left out"):
        obs = fj.block_maxima(gappy)
    assert np.argwhere(np.isfinite(partial_records(obs, 1))).tolist() == [[3, 0]]
    assert row_called(obs, "2001 member 2") == 3


def test_inspect_shows_each_guess(capsys):
    def inspected(name, *flags):
        assert main(["inspect", str(INPUTS / name), *flags]) == 0
        return capsys.readouterr().out

    assert "Members          2: '1', '2'" in inspected("members.nc")
    assert "start of its interval" in inspected("stamped_at_end.nc")
    found = json.loads(inspected("buoy_mm.txt", "--variable", "WVHT", "--json"))["data"]
    assert (found["header"], found["units"], found["times"]["step"]) == (1, ["m"], "6 hours")
    assert found["codes"] == {"MM": None, "99": None}
    assert found["time_columns"] == ["#YY", "MM", "DD", "hh", "mm"]
