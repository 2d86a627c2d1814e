"""Each agency's layout, with invented names and values."""

import shutil

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import factorjax as fj
from factorjax.data import read_data, read_sites
from factorjax.data.agencies import AGENCIES
from factorjax.data.describe import describe_data
from factorjax.data.readers.request import Request
from factorjax.errors import FactorjaxWarning, InputError
from tests.data.sources import INPUTS, MAXIMA, januaries, text

nan = np.nan
BOM, GHCN, USGS = ("099001", "099002"), ("ZZC00000001", "ZZC00000002"), ("09900001", "09900002")
EXAMPLES = INPUTS.parents[2] / "examples"


@pytest.mark.parametrize(
    ("files", "options", "names"),
    [
        ("bom_stacked.csv", {}, BOM),
        ("bom_stacked.csv", {"columns": "Rainfall amount (millimetres)"}, BOM),
        ("bom_station_1.csv bom_station_2.csv", {}, BOM),
        ("bom_station_1.csv bom_station_2.csv", {"columns": "Rainfall amount (millimetres)"}, BOM),
        ("bom_station_*.csv", {"variable": "rainfall amount"}, BOM),
        *(
            ("ghcn_long.csv", {name: "PRCP"}, GHCN)
            for name in ("columns", "value_column", "variable")
        ),
        ("usgs_daily.rdb", {}, USGS),
        ("usgs_daily.rdb", {"value_column": "1_00060_00003"}, USGS),
        ("camels_flow.txt", {}, USGS),
        ("dwd_hourly.txt", {"columns": "R1"}, ("9001", "9002")),
        ("expver.nc", {"variable": "tp"}, ("0", "1")),
    ],
)
def test_two_stations(files, options, names):
    obs = januaries([INPUTS / name for name in files.split()], **options)
    assert (obs.names, obs.labels, list(obs.covariates)) == (names, ("2001", "2002"), ["year"])
    assert_array_equal(obs.values, MAXIMA)


@pytest.mark.parametrize(
    ("file", "options", "maxima"),
    [
        ("ecad_series.txt", {}, [415, 225]),
        ("ecad_series.txt", {"value_column": "RR"}, [415, 225]),
        ("camels_forcing.txt", {"columns": "prcp"}, [41.5, 22.5]),
        ("grdc.txt", {}, [41.5, 22.5]),
    ],
)
def test_one_station(file, options, maxima):
    assert_array_equal(januaries(INPUTS / file, **options).values.T, [maxima])


@pytest.mark.parametrize(
    ("file", "first", "places"),
    [
        ("usgs_sites.rdb", "09900001", [[-80, 40], [-79, 40], [-80, 41], [-79, 41]]),
        ("sites_dms.txt", "9001", [[4.25, 50.5], [-0.75, 51.11], [2.01, 49.75]]),
        ("ghcn_long.csv", "ZZC00000001", [[-100.25, 40.5], [-101.25, 41.5]]),
        ("dwd_sites.txt", "09001", [[9.25, 48.5], [7.5, 50.25], [10, 52]]),
        ("expver.nc", "0", [[0, 50], [1, 50]]),
        ("string_names.nc", "Alder", [[1, 50], [2, 51]]),
    ],
)
def test_sites(file, first, places):
    sites = read_sites(INPUTS / file)
    assert (sites.names[0], sites.geographic) == (first, True)
    assert_allclose(sites.coordinates, places, rtol=1e-14)


def test_several_variables_at_several_stations_are_refused():
    for options in ({}, {"columns": "PRCP,TMAX"}):
        with pytest.raises(InputError, match=r"--value-column.*'PRCP', 'TMAX'\.$"):
            januaries(INPUTS / "ghcn_long.csv", **options)
    one = pd.read_csv(INPUTS / "ghcn_long.csv").iloc[:62]
    assert januaries(one, columns="PRCP,TMAX").names == ("PRCP", "TMAX")


@pytest.mark.parametrize("file", ["peaks.tsv", "peaks_day00.tsv"])
@pytest.mark.parametrize("read", [read_data, fj.block_maxima])
@pytest.mark.parametrize("season", [None, (10, 9)])
def test_usgs_peaks_go_by_water_year(file, read, season):
    obs = read(INPUTS / file, season=season)
    assert obs.labels == ("2000/01", "2001/02", "2002/03")
    assert_array_equal(obs.values, [[410, 95], [520, 120], [330, 88]])


def test_nrfa_years_begin_at_nine_and_rejected_ones_are_left_out():
    obs = read_data(INPUTS / "nrfa.AM")
    assert (obs.names, obs.labels) == (("99001",), ("2000/01", "2001/02", "2002/03"))
    assert_array_equal(obs.values.T, [[31.25, 44.125, 27.5]])
    content = (
        "[STATION NUMBER]|7|[END]|[AM Rejected]|2001,2002|[END]|[AM Values]|"
        "2001-10-01 03:00:00Z,1.5,1|2002-01-05 00:00:00Z,2.5,1|2003-01-05 00:00:00Z,3.5,|"
        "2004-01-05 00:00:00Z,4.5,1|[END]"
    )
    with pytest.warns(FactorjaxWarning, match="2 of the values are in years that the agency"):
        assert_array_equal(read_data(text(content)).values.T, [[1.5, nan, nan, 4.5]])
    assert_array_equal(read_data(text(content), flagged="keep").values.T, [[1.5, 2.5, 3.5, 4.5]])


def test_prices_and_their_log_losses():
    close = np.arange(5)[:, None] + [10.5, 20.25]
    frame = pd.read_csv(INPUTS / "yfinance.csv", header=[0, 1], index_col=0, parse_dates=True)
    for source in (INPUTS / "yfinance.csv", frame, frame.swaplevel(axis=1)):
        for option in ("variable", "columns"):
            obs = read_data(source, **{option: "Close"})
            assert obs.names == ("AAA", "BBB")
            assert_array_equal(obs.values, close)
    assert_array_equal(
        read_data(text(frame.swaplevel(axis=1).to_csv()), variable="Close").values, close
    )
    assert read_data(INPUTS / "yfinance_one.csv", columns="Close").names == ("AAA",)
    losses = read_data(frame[::-1], variable="Close", log_losses=True)
    assert losses.labels[0] == "2024-01-03"
    assert_allclose(losses.values, -np.diff(np.log(close), axis=0), rtol=1e-13)
    gappy = read_data({"a": [1, nan, 2, 4]}, log_losses=True)
    assert_array_equal(gappy.values.T, [[nan, nan, np.log(0.5)]])
    with pytest.raises(InputError, match="row 2 is -1, but log-losses need positive"):
        read_data({"a": [1, -1, 2]}, log_losses=True)


def dly(element, days):
    cells = [f"{value:5d} {flag}7" for value, flag in days] + ["-9999   "] * (31 - len(days))
    return f"ZZC00000001200102{element}{''.join(cells)}"


def gsod(day, rain):
    return (
        f"990010 99999  200102{day}    41.0 24    35.0 24  1010.0 24  9999.9  0    6.2 24    9.0 24"
        f"   15.0  999.9    46.4*   37.4* {rain} 999.9  010000"
    )


# Each has a value of 4 on 1 February 2001, a missing one on the 2nd, and 7 on the 3rd.
SAMPLES = {
    "BODC": (
        "Site: Alder| Cycle Date Time ASLV Residual| Number yyyy mm dd hh mi ssf f f|"
        "1) 2001/02/01 00:00:00 4.0 0.1|2) 2001/02/02 00:00:00 -99.0N -99.0N|"
        "3) 2001/02/03 00:00:00 7.0 0.1M",
        None,
    ),
    "GHCN-Daily, a row for each month": (
        "id,year,month,element,"
        + ",".join(f"VALUE{k},QFLAG{k}" for k in range(1, 32))
        + "|ZZ001,2001,2,PRCP,4,,-9999,,7,"
        + ",NA," * 28,
        "PRCP",
    ),
    "NOAA LCD": (
        "STATION,DATE,REPORT_TYPE,HourlyPrecipitation|9,2001-02-01,FM-15,4|9,2001-02-02,FM-15,*|"
        "9,2001-02-03,FM-15,7",
        "HourlyPrecipitation",
    ),
    "GSOD": (
        "STATION,DATE,NAME,MXSPD,PRCP,PRCP_ATTRIBUTES,FRSHTT|1,2001-02-01,A,9.5,4,G,010000|"
        "1,2001-02-02,A,999.9,99.99,,000000|1,2001-02-03,A,8.5,7,G,010000",
        "PRCP",
    ),
    "GSOD, fixed widths": (
        f"STN--- WBAN   YEARMODA    TEMP       DEWP|{gsod('01', ' 4.00G')}|{gsod('02', '99.99 ')}|"
        + gsod("03", " 7.00G"),
        "PRCP",
    ),
    "GHCN-Daily": (
        'STATION,DATE,PRCP,PRCP_ATTRIBUTES|A,20010201,4,",,7"|A,20010202,-9999,|A,20010203,7,",,7"',
        None,
    ),
    "GHCN-Daily, a row for each element": (
        "ZZC00000001,20010201,PRCP,4,,,7,0700|ZZC00000001,20010201,TMAX,-12,,,7,|"
        "ZZC00000001,20010203,PRCP,7,,,7,0700",
        "prcp",
    ),
    "GHCN-Daily .dly": (
        f"{dly('TMAX', [(-12, ' ')])}|{dly('PRCP', [(4, ' '), (-9999, ' '), (7, ' ')])}",
        "PRCP",
    ),
    "BoM": (
        "Product code,Bureau of Meteorology station number,Year,Month,Day,Maximum temperature "
        "(Degree C),Days of accumulation of maximum temperature,Quality|X,01,2001,02,01,4,1,Y|"
        "X,01,2001,02,02,,,|X,01,2001,02,03,7,1,N",
        None,
    ),
    "ECA&D": (
        'A "NOTE, WITH A STRAY MARK|Blended series of ALDER (STAID: 12)||STAID, SOUID,    DATE,   '
        "TX, Q_TX|   12,  1001,20010201,    4,    0|   12,  1001,20010202,-9999,    9|"
        "   12,  1002,20010203,    7,    0",
        None,
    ),
    "DWD": (
        "STATIONS_ID;MESS_DATUM;QN_6;  RS; RSF;eor|  3;20010201;  9;  4.0;  6;eor|"
        "  3;20010202;-999;-999;-999;eor|  3;20010203;  9;  7.0;  6;eor",
        None,
    ),
    "KNMI": (
        "# SOURCE: invented, for tests|# STN  LON(east) LAT(north) ALT(m) NAME|# 901   5.250   "
        "52.125   1.90  Alder Veld|# DD = wind, in degrees, 360=north|# STN,YYYYMMDD,   DD,   RH|"
        "|  901,20010201,   10,    4|  901,20010202,   20,     |  901,20010203,   30,    7",
        "RH",
    ),
    "USGS": (
        "# one|agency_cd\tsite_no\tdatetime\t5_00065_00003\t5_00065_00003_cd\t7_00060_00003\t"
        "7_00060_00003_cd|5s\t15s\t20d\t14n\t10s\t14n\t10s|USGS\t01\t2001-02-01\t1.5\tA\t4\tA|"
        "USGS\t01\t2001-02-02\t1.5\tA\tIce\tP|USGS\t01\t2001-02-03\t1.5\tA\t7\tA:e",
        "discharge",
    ),
    "GRDC": (
        "# GRDC-No.:   9900100|# Latitude (DD):  -5.25|# Longitude (DD):  30.5|# DATA|"
        "YYYY-MM-DD;hh:mm; Value|2001-02-01;--:--; 4.000|2001-02-02;--:--; -999.000|"
        "2001-02-03;--:--; 7.000",
        None,
    ),
    "CAMELS streamflow": (
        "09900001 2001 02 01  4.00 A|09900001 2001 02 02 -999.00 M|09900001 2001 02 03  7.00 A:e",
        "streamflow",
    ),
    "CAMELS-GB": (
        "date,precipitation,pet,temperature,discharge_spec|2001-02-01,1,1,1,4|2001-02-02,1,1,1,NaN|"
        "2001-02-03,1,1,1,7",
        "discharge_spec",
    ),
    "NRFA daily series": (
        "file,timestamp,2020-01-01T00:00:00|station,id,99001|station,name,Alder at Birch, upper|"
        "data,first,2001-02-01|data,last,2001-02-03|2001-02-01,4.000|2001-02-02,,M|2001-02-03,7.000",
        None,
    ),
}


@pytest.mark.parametrize("agency", SAMPLES)
def test_codes_flags_and_preambles(agency):
    content, variable = SAMPLES[agency]
    obs = read_data(text(content), variable=variable)
    found = {
        day: value for day, (value,) in zip(obs.labels, obs.values, strict=True) if value == value
    }
    assert found == {"2001-02-01": 4, "2001-02-03": 7}
    assert describe_data(text(content), Request(variable=variable))["agency"] == agency


def test_every_agency_has_a_test():
    others = "GHCN stations, ECA&D stations, DWD stations, USGS peaks, CAMELS forcing, "
    others += "NRFA annual maxima, NDBC, GESLA"
    assert {agency.name for agency in AGENCIES} == {*SAMPLES, *others.split(", ")}


def test_sites_in_preambles_and_fixed_widths():
    assert_array_equal(read_sites(text(SAMPLES["KNMI"][0])).coordinates, [[5.25, 52.125]])
    grdc = read_sites(text(SAMPLES["GRDC"][0]))
    assert grdc.names == read_data(text(SAMPLES["GRDC"][0])).names == ("9900100",)
    assert_array_equal(grdc.coordinates, [[30.5, -5.25]])
    ghcn = read_sites(
        text(
            "ZZC00000001  40.5000 -100.2500  300.0 ZZ ALDER CREEK 2 N                GSN     99001|"
            "ZZC00000002  -1.5000    1.2500 -999.9    BIRCH"
        )
    )
    assert_array_equal(ghcn.coordinates, [[-100.25, 40.5], [1.25, -1.5]])
    assert_array_equal(ghcn.covariates["ELEVATION"], [300, nan])


def test_a_usgs_header_for_each_site():
    def site(number, series, *values):
        head = f"#|# Site {number}|agency_cd\tsite_no\tdatetime{series}|5s\t15s\t20d\t14n\t10s|"
        return head + "".join(
            f"USGS\t{number}\t2001-01-0{k}\t{v}\tA|" for k, v in enumerate(values, 1)
        )

    flows = site("01", "\t11_00060_00003\t11_00060_00003_cd", 1.5, 2.5) + site("02", "")
    flows += site("03", "\t149188_00060_00003\t149188_00060_00003_cd", 3.5)
    for variable in (None, "00060", "00060_00003", "11_00060_00003", "Discharge"):
        obs = read_data(text(flows), variable=variable)
        assert obs.names == ("01", "03")
        assert_array_equal(obs.values, [[1.5, 3.5], [2.5, nan]])
    mixed = flows + site("04", "\t9_00065_00003\t9_00065_00003_cd", 0.5)
    with pytest.warns(FactorjaxWarning, match="different names.*--value-column"):
        read_data(text(mixed))
    for option in ("value_column", "columns"):
        with pytest.warns(FactorjaxWarning, match="1 of the tables lack the variable"):
            assert read_data(text(mixed), **{option: "00060"}).names == ("01", "03")


@pytest.mark.parametrize(
    "content",
    [
        'STATION,DATE,PRCP,PRCP_ATTRIBUTES|A,2001-02-01,4,"T,,7"|A,2001-02-02,900,",G,7"',
        dly("PRCP", [(4, " "), (900, "G")]),
        "STAID,SOUID,DATE,RR,Q_RR|1,2,20010201,4,0|1,2,20010202,900,1",
        "Product code,Station number,Year,Month,Day,Rainfall,Period over which rainfall was "
        "measured (days)|X,1,2001,2,1,4,1|X,1,2001,2,2,900,12",
    ],
)
def test_doubted_values_are_kept_with_a_warning(content):
    with pytest.warns(FactorjaxWarning, match=r"1 of the values .* kept.*'900'.*--flagged drop"):
        assert read_data(text(content)).values[1] == 900
    assert read_data(text(content), flagged="keep").values[1] == 900
    assert_array_equal(read_data(text(content), flagged="drop").values.T, [[4, nan]])


def test_knmi_hour_24_and_traces():
    content = "# STN,YYYYMMDD,   HH,   RH|" + "|".join(
        f"901,{day},{hour},{rain}"
        for day, hour, rain in [(20011231, 23, -1), (20011231, 24, 50), (20020101, 1, 8)]
    )
    obs = read_data(text(content))
    assert obs.labels == ("2001-12-31T23:00:00", "2002-01-01T00:00:00", "2002-01-01T01:00:00")
    assert obs.values[0] == 0
    for source in (text(content), obs):
        assert_array_equal(fj.block_maxima(source, min_coverage=0).values.T, [[50, 8]])


def test_fits_from_degrees_dated_peaks_and_a_sea_mask():
    def fitted(data, sites):
        fit = fj.fit_maxima(data, "brown-resnick", sites)
        return fit, [float(fit.params[name]) for name in ("range", "smooth")]

    fit, found = fitted(EXAMPLES / "simulated_maxima.csv", INPUTS / "gauge_lon_lat.csv")
    assert_allclose(found, [82.93, 0.7929], rtol=1e-4)
    assert "distances in km" in fit.summary("wald")
    with pytest.warns(FactorjaxWarning, match="paired by calendar year"):
        fit, found = fitted(INPUTS / "dated_peaks.csv", EXAMPLES / "simulated_sites.csv")
    assert_allclose(found, [82.84, 0.7904], rtol=1e-4)
    assert (len(fit.data.values), fit.to_dict()["distance_unit"]) == (120, "units of x and y")
    with pytest.warns(FactorjaxWarning, match="2 of 9 sites have no values"):
        fit, found = fitted(INPUTS / "sea_mask.nc", INPUTS / "sea_mask.nc")
    assert fit.data.values.shape == (40, 7)
    assert_allclose(found, [39.55, 0.1077], rtol=5e-4)


def test_camels_files_are_named_by_their_gauges(tmp_path):
    for gauge in ("09900001", "09900002"):
        shutil.copy(INPUTS / "camels_forcing.txt", tmp_path / f"{gauge}_lump_cida_forcing_leap.txt")
    assert read_data(tmp_path, variable="prcp").names == USGS
