"""Long tables under any names, repeated rows, dates in parts, annual peaks and codes."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from factorjax.data import block_maxima, read_data, read_sites
from factorjax.errors import FactorjaxWarning, InputError
from tests.data.sources import INPUTS, januaries, text

nan = np.nan
TIMES = {"year": np.arange(1971, 2001), "date": pd.date_range("2001-01-01", periods=30)}
IDS = {
    "words": ["Alder", "Birch", "Cedar", "Elm"],
    "numbers": [10384, 10147, 10865, 10513],
    "small numbers": [1, 2, 3, 4],
    "like years": [2001, 2002, 2003, 2004],
    "decimals": [2.11, 2.12, 12.5, 12.7],
}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize(("time", "ids"), list(itertools.product(TIMES, IDS)))
@pytest.mark.parametrize("order", ["by station", "by time", "shuffled, with gaps"])
def test_repeated_times_make_a_table_long(time, ids, order, rng):
    wide = pd.DataFrame(rng.integers(20, 60, (30, 4)), TIMES[time], IDS[ids]).rename_axis(time)
    long = wide.reset_index().melt(time, var_name="pegel", value_name="q")
    if order != "by station":
        long = (
            long.sort_values(time) if order == "by time" else long.sample(frac=0.8, random_state=1)
        )
    expected = long.pivot(index=time, columns="pegel", values="q").rename(columns=str)
    csv = long.to_csv(index=False)
    for source, options in [
        (long, {}),
        (text(csv), {"columns": "q"}),
        (long.set_index(["pegel", time]), {}),
    ]:
        obs = read_data(source, **options)
        assert_array_equal(obs.values, expected[list(obs.names)].astype(float))


def test_stations_that_never_overlap_are_not_one_series():
    content = "station,year,q|A,1990,1|A,1991,2|B,1992,3|B,1993,4"
    assert read_data(text(content), columns="q").names == ("A", "B")
    rivers = "river,date,q|Aa,2001-01-02,1|Aa,2001-01-04,2|Bb,2001-01-01,3|Bb,2001-01-03,4"
    assert read_data(text(rivers), columns="q").names == ("Aa", "Bb")


def test_coordinates_alone_can_tell_stations_apart():
    rows = itertools.product(range(1990, 1995), (50.5, 51.5), (1.25, 2.25))
    long = pd.DataFrame(rows, columns=["year", "lat", "lon"]).assign(
        tx=lambda f: f.lat + f.lon / 10
    )
    obs, sites = read_data(long), read_sites(long)
    assert obs.names == sites.names
    assert_array_equal(obs.values[0], sites.coordinates[:, 1] + sites.coordinates[:, 0] / 10)


def test_events_that_share_a_year_stay_rows(rng):
    events = pd.DataFrame(rng.integers(0, 40, (200, 3)), columns=list("abc"))
    events.insert(0, "year", np.sort(rng.integers(1960, 2010, 200)))
    assert_array_equal(read_data(events).values, events[list("abc")])
    ranked = "year,rank,a,b|1990,1,5,6|1990,2,4,3|1991,1,7,8|1991,2,2,1"
    assert read_data(text(ranked), columns="a,b").values.shape == (4, 2)


@pytest.mark.parametrize("label", ["1990 1991 1992", "2001-01-01 2001-01-02 2001-01-03"])
def test_duplicates_merge_and_conflicts_do_not(label):
    a, b, c = label.split()
    name = "date" if "-" in a else "year"
    wide, long = f"{name},u,v|{a},1,2|{b},3,|{c},5,6|", f"site,{name},q|u,{a},1|u,{b},3|v,{a},2|"
    assert_array_equal(read_data(text(f"{wide}{b},3,")).values, [[1, 2], [3, nan], [5, 6]])
    assert_array_equal(read_data(text(f"{long}u,{b},3")).values, [[1, 2], [3, nan]])
    with pytest.raises(InputError, match=f"line 5.*already has a value for {b}, in line 3"):
        read_data(text(f"{long}u,{b},4"))
    told = (
        pytest.raises(InputError, match="--wide")
        if name == "date"
        else pytest.warns(FactorjaxWarning, match="--wide")
    )
    with told:
        read_data(text(f"{wide}{b},4,7"))
    assert len(read_data(text(f"{wide}{b},4,7"), site_column=False).values) == 4


def test_an_hour_that_comes_twice():
    content = (INPUTS / "dst_long.csv").read_text()
    frame = pd.read_csv(text(content))
    aware = frame.assign(time=pd.to_datetime(frame.time, utc=True).dt.tz_convert("Europe/Berlin"))
    naive = content.replace("+02:00", "").replace("+01:00", "")
    for source in (text(content), aware, text(naive)):
        obs = read_data(source)
        assert [label[11:13] for label in obs.labels] == ["01", "02", "02", "03"]
        assert_array_equal(obs.values.T, [[1.5, 2.5, 3.5, 4.5], [11.5, 12.5, 13.5, 14.5]])
    assert_array_equal(block_maxima(INPUTS / "dst_long.csv", min_coverage=0).values, [[4.5, 14.5]])
    with pytest.raises(InputError, match="already has a value"):
        read_data(text(naive.replace("10-31", "07-14")))


def test_daily_closes_in_two_time_zones_share_their_date():
    content = "ticker,date,close|" + "|".join(
        f"{name},2024-01-0{day} 00:00:00{zone},{day}.5"
        for name, zone in (("A", "-05:00"), ("B", "+00:00"))
        for day in (2, 3)
    )
    assert read_data(text(content)).labels == ("2024-01-02", "2024-01-03")


@pytest.mark.parametrize(
    "content",
    [
        "date,a|2004022906,1|2004030100,2",
        "MESS_DATUM,a|200402290600,1|200402292400,2",
        "date,a|2004-02-29 06:00,1|2004-02-29 24:00,2",
        "Date,Time,a|29/02/2004,06:00,1|01/03/2004,00:00,2",
        "date,hour,a|2004-02-29,6,1|2004-02-29,24,2",
        "YYYY MM DD hh mm a|2004 02 29 06 00 1|2004 03 01 00 00 2",
        "Jahr;Monat;Tag;Stunde;a|2004;2;29;6;1|2004;3;1;0;2",
        "year,doy,hour,a|2004,60,6,1|2004,61,0,2",
    ],
)
def test_dates_with_hours(content):
    obs = read_data(text(content))
    assert (obs.names, obs.labels) == (("a",), ("2004-02-29T06:00:00", "2004-03-01T00:00:00"))


def test_serial_dates():
    content = "Date,a|36892,1|36893.25,2"
    with pytest.warns(FactorjaxWarning, match="'36892' was read as .* 2001-01-01"):
        assert read_data(text(content)).labels == ("2001-01-01T00:00:00", "2001-01-02T06:00:00")
    assert read_data(text("time,a|36892,1|36893,2")).labels == ("36892", "36893")


def test_a_360_day_calendar_in_text_and_once_read():
    days = [
        f"2001-{month:02}-{day:02},{month + day}" for month in range(1, 13) for day in range(1, 31)
    ]
    obs = read_data(text("|".join(["date,a", *days])))
    assert (obs.labels[59], obs.covariates["year"][180]) == ("2001-02-30", 2001.5)
    assert block_maxima(obs, min_coverage=1).values == 42


def peaks(first_month, years=12):
    """Two rivers' peaks, on days of their own in the years that begin with that month."""
    starts = pd.date_range(f"1990-{first_month}", periods=years, freq="12MS")
    rows = [
        (river, start + pd.Timedelta(days=(60 + 170 * k + 9 * j) % 360), 100 * j + k)
        for j, river in enumerate(["Aa", "Bb"])
        for k, start in enumerate(starts)
    ]
    return pd.DataFrame(rows, columns=["river", "date", "q"]), np.arange(years)[:, None] + [0, 100]


def test_dated_peaks_pair_by_year(tmp_path):
    long, expected = peaks(1)
    for river, rows in long.groupby("river"):
        rows.drop(columns="river").to_csv(tmp_path / f"{river}.csv", index=False)
    for source in (long, long.pivot(index="date", columns="river", values="q"), tmp_path):
        for read in (read_data, block_maxima):
            with pytest.warns(FactorjaxWarning, match="calendar year.*--season 1-12"):
                assert_array_equal(read(source).values, expected)
            assert_array_equal(read(source, season="1-12").values, expected)


def test_peaks_of_another_year_ask_for_it():
    long, expected = peaks(10)
    for read in (read_data, block_maxima):
        with (
            warnings.catch_warnings(action="ignore"),
            pytest.raises(InputError, match=r"--season.*'10-9' fits"),
        ):
            read(long)
        assert_array_equal(read(long, season="10-9").values, expected)
        with pytest.raises(InputError, match="twelve months"):
            read(long, season="JJA")
    years = 1991 + long.q % 100
    for own in ({"WY": years}, {"water_year": [f"{y - 1}/{y % 100:02}" for y in years]}):
        assert_array_equal(read_data(long.assign(**own)).values, expected)


def test_peaks_over_a_threshold_are_not_paired_by_day_in_silence():
    long = pd.concat([peaks(1)[0], peaks(4)[0], peaks(7)[0]]).drop_duplicates(["river", "date"])
    long = long.rename(columns={"river": "gauge"})
    with pytest.warns(FactorjaxWarning, match="seldom share a date.*--min-coverage 0"):
        read_data(long)
    expected = long.groupby([long.date.dt.year, "gauge"]).q.max().unstack()
    assert_array_equal(block_maxima(long, min_coverage=0).values, expected)


def test_a_code_that_is_not_declared_warns():
    with pytest.warns(FactorjaxWarning, match="missing=99.99"):
        januaries(INPUTS / "gsod_9999.csv", value_column="PRCP")
    obs = januaries(INPUTS / "gsod_9999.csv", value_column="PRCP", missing=99.99)
    assert_array_equal(obs.values, [[4.15, 1.85], [2.25, 6.35]])


@pytest.mark.parametrize("code", [99.9, 99.99, 999.9, 9999, -9, -99, -999.9, -327.67, 9.96921e36])
def test_a_code_in_one_column_among_larger_ones(code, rng):
    values = np.column_stack([rng.gamma(2, 3, 40).round(1), rng.normal(0, 1e5, 40)])
    values[7, 0] = code
    with pytest.warns(FactorjaxWarning, match="'V1', row 8"):
        read_data(values)


def test_a_code_below_the_largest_value(rng):
    values = rng.gamma(1, 40, (300, 1)).round(1)
    values[5:9] = 99.99
    with pytest.warns(FactorjaxWarning, match="row 6 is 99.99"):
        read_data(values)


@pytest.mark.parametrize(
    "content",
    [
        "rownames,year,a,b|4,1990,1.5,2|7,1991,3,4|9,1992,5,6",
        "nummer,year,a,b|1,1990,1.5,2|2,1991,3,4|3,1992,5,6",
        "year,a,b|,mm,m3/s|1990,1.5,2|1991,3,4|1992,5,6",
        "year,a,b|,-,-|1990,1.5,2|1991,3,4|1992,5,6",
        "year,a,b|units,(mm),-|1990,1.5,2|1991,3,4|1992,5,6",
        "year,a,a_flag,b,Q_b,quality|1990,1.5,0,2,0,1|1991,3,1,4,0,1|1992,5,E,6,9,2",
        "year,a,b|1990,1.5,2|year,a,b|1991,3,4|1992,5,6",
        "Made up, in 2020|1, 2 and 3, 4, mean nothing|See, also|"
        "year,a,b|1990,1.5,2|1991,3,4|1992,5,6",
        "site,lon,lat,X1990,X1991,X1992|a,1,2,1.5,3,5|b,3,4,2,4,6",
        "year     a    b|1990   1.5    2|1991     3    4|1992     5    6",
    ],
)
def test_what_is_not_a_variable_or_a_row(content):
    obs = read_data(text(content))
    assert (obs.names, obs.labels) == (("a", "b"), ("1990", "1991", "1992"))
    assert_array_equal(obs.values, [[1.5, 2], [3, 4], [5, 6]])


def test_fixed_widths_with_an_empty_cell():
    content = "year     a    b|1990   1.5    2|1991          4|1992     5    6"
    assert_array_equal(read_data(text(content)).values, [[1.5, 2], [nan, 4], [5, 6]])


def test_row_names_a_row_for_each_station_and_totals():
    assert read_data(INPUTS / "rownames.csv").names == ("Alder", "Birch")
    obs = read_data(INPUTS / "row_for_each_station.csv")
    assert (obs.names, obs.values.shape, obs.values[11, 0]) == (
        ("Alder", "Birch", "Cedar"),
        (12, 3),
        59.5,
    )
    with pytest.raises(InputError, match=r"line 5.*'Total' labels a summary"):
        read_sites(INPUTS / "sites_total.csv")
    with pytest.warns(FactorjaxWarning, match="'Total' was read as a site"):
        read_data(text("year,a,b,Total|1990,1,2,3"))


@pytest.mark.parametrize("ids", [["Avon", "Exe"], [10384, 10385]])
def test_stations_that_share_no_date(ids):
    long, expected = peaks(1)
    long["river"] = long.river.map(dict(zip(["Aa", "Bb"], ids, strict=True)))
    for frame in (long, long.sort_values("date")):
        assert_array_equal(block_maxima(frame, columns="q", season="1-12").values, expected)
    days = pd.date_range("2002-01-01", "2002-12-31")
    relay = pd.DataFrame(
        {"wmo": np.repeat(ids, [181, 184]), "date": days, "q": np.sqrt(days.day_of_year)}
    )
    assert_array_equal(block_maxima(relay, min_coverage=0).values, np.sqrt([[181, 365]]))


@pytest.mark.parametrize("name", ["station", "wmo"])
def test_a_long_table_of_months(name):
    rows = itertools.product([101, 102], [2000, 2001], range(1, 13))
    long = pd.DataFrame(rows, columns=[name, "year", "month"]).assign(q=np.sqrt(np.arange(48)))
    obs = read_data(long)
    assert (obs.names, obs.labels[13], obs.covariates["year"][13]) == (
        ("101", "102"),
        "2001-02",
        2001,
    )
    assert_array_equal(obs.values.T.ravel(), long.q)


def test_an_unnamed_index_of_stations_and_years(rng):
    wide = pd.DataFrame(rng.random((4, 3)), range(2001, 2005), list("ABC"))
    for series in (wide.unstack(), wide.stack()):
        assert_array_equal(read_data(series.to_frame("v")).values, wide)


def test_two_stations_with_one_name():
    content = "name,ghcn,year,q|Newport,US1,1,1|Newport,US1,2,2|Newport,US2,3,3|Newport,US2,4,4"
    with pytest.warns(FactorjaxWarning, match="'ghcn' changes within some 'name'.*--site-column"):
        read_data(text(content))
    assert read_data(text(content), site_column="ghcn").names == ("US1", "US2")


def test_repeats_that_are_meant_stay(rng):
    frame = pd.DataFrame(rng.random((50, 3)), columns=list("abc"))
    for index in (range(50), range(1951, 2001), pd.date_range("2001", periods=50)):
        sample = frame.set_axis(index).sample(50, replace=True, random_state=0)
        assert_array_equal(read_data(sample).values, sample)
    assert len(read_data(pd.concat([frame, frame / 2])).values) == 100


@pytest.mark.filterwarnings("ignore:.*different values")
def test_events_in_whole_numbers_are_not_taken_for_stations():
    for seed in range(100):
        events = pd.DataFrame(
            np.random.default_rng(seed).integers(30, 36, (30, 5)), columns=list("abcde")
        )
        assert read_data(events.assign(year=np.repeat(np.arange(2001, 2011), 3))).values.shape == (
            30,
            5,
        )


def test_variables_with_the_names_of_other_things():
    assert read_data(text("year,ON,QC|1990,31,32|1991,33,30")).names == ("ON", "QC")
    assert read_data(text("date,AT,HR|2001-01-01,1,7|2001-01-02,3,9")).names == ("AT", "HR")
    for name in ("y", "quality"):
        assert_array_equal(
            read_data(text(f"site,year,{name}|a,1,1|a,2,2|b,1,3")).values, [[1, 3], [2, nan]]
        )
    with pytest.raises(InputError, match="candidates are 'rain', 'tx'"):
        read_data(text("site,year,rain,tx|a,1,4.5 mm,30|a,2,2 mm,31"))


def test_daily_values_at_different_times_and_finer_ones_in_different_zones():
    closes = "ticker,date,close|A,2024-01-02 16:00,1|A,2024-01-03 16:00,2|"
    closes += "B,2024-01-02 15:00,3|B,2024-01-03 15:00,4"
    with pytest.warns(FactorjaxWarning, match="paired by date"):
        assert_array_equal(read_data(text(closes)).values, [[1, 3], [2, 4]])
    rows = ["1,2020-07-01 01:00,EDT,1", "1,2020-07-01 02:00,EDT,2", "2,2020-07-01 01:00,CDT,3"]
    obs = read_data(
        text("|".join(["agency_cd,site_no,datetime,tz_cd,q", *(f"U,{r}" for r in rows)]))
    )
    assert_array_equal(obs.values, [[1, nan], [2, 3]])


def test_one_row_a_year_is_not_a_daily_series_in_silence():
    content = "date,a,b|2001-12-01,1,2|2002-12-01,3,4"
    with pytest.warns(FactorjaxWarning, match="one row a year.*--min-coverage 0"):
        block_maxima(text(content), season="1-12")
    assert block_maxima(text(content), min_coverage=0).labels == ("2001", "2002")
