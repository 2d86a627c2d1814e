"""Files in the layouts of public archives, each also with other separators, reversed and longer."""

import csv
import io
import re
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import factorjax as fj
from factorjax.data.frequency import frequency_of
from factorjax.errors import FactorjaxWarning, InputError
from tests.data.sources import INPUTS, MAXIMA, januaries, text

N, R, B = np.nan, fj.read_data, fj.block_maxima
ENSEMBLE = [*MAXIMA, [30.5, 27.5], [55.5, 12.5]]
WAVES = [1, N, 1.5, 1.75, 2, N, 2.5, 2.75, 3, N, 3.5, 3.75]
PRICES = [[10.5, 50.5], [11.5, N], [8.5, 41.5], [9.5, 42.5], [N, 43.5]]
BOTH, WIND = ("Alder", "Birch"), [10.5, 11.5, 12.5, 13.5, 14.5, 15.5]
RAIN = np.resize([0.5, 1, 0], 31)
DAYS = np.r_[RAIN[:8], 41.5, RAIN[9:], RAIN[:27], 22.5]
HOURS = np.where(np.arange(72) == 41, 41.5, np.resize([1, 2, 3], 72))

# The file and its variable; the reader; the values, the names, the first label, and any warning.
CASES = {
    "gsod_flags.csv PRCP": (R, [0.41, N, 0, 1.85, N], None, "2001-01-01", None),
    "gsod_flags.csv STP": (R, [998.5, 1013.7, 1004, 991.2, N], None, "2001-01-01", None),
    "usgs_peak_codes.rdb": (R, [4100, 5200, 3300], None, "2000/01", "dam failures"),
    "usgs_zero_flow.rdb": (R, [3.5, 0, 0, N, 1.5], ("09900100",), "2001-08-01", None),
    "knmi_snow.txt SX": (R, [4, N, 11, N, N, 0], ("901",), "2001-02-01", None),
    "saved_twice.csv": (R, ENSEMBLE, BOTH, None, None),
    "members_cells.csv": (januaries, ENSEMBLE, None, "2001", None),
    "members_wide.csv": (januaries, ENSEMBLE, BOTH, "2001", None),
    "members_long.csv rain": (januaries, ENSEMBLE, BOTH, "2001", None),
    "members.nc": (januaries, ENSEMBLE, BOTH, "2001", None),
    "hour_text.csv CHUVA": (R, HOURS, ("Z901",), "2001-01-01T00:00:00", None),
    "buoy_one_year.txt WVHT": (R, WAVES, ("WVHT",), "2001-01-30T00:00:00", None),
    "buoy_one_year.txt GST": (R, [N] * 12, ("GST",), "2001-01-30T00:00:00", None),
    "buoy_mm.txt WVHT": (R, WAVES, ("WVHT",), "2001-01-30T00:00:00", None),
    "tide_comments.txt": (R, [1.25, 1.75, N, 2.5, 2.125, 1.5], ("Alder_Quay",), None, None),
    "stamp_no_header.txt": (R, [1.25, 1.5, 1.75, 2.5, 2.25, 2], None, "2001-01-01T00:00:00", None),
    "stamped_at_end.nc": (januaries, MAXIMA[:1], BOTH, "2001", None),
    "wrf_like.nc": (R, [[270, 271], [272, 273], [274, 275]], None, "2001-01-01", None),
    "monthly_maxima.csv": (B, MAXIMA, None, "2001", None),
    "monthly_yyyymm.csv": (B, MAXIMA, BOTH, "2001", None),
    "stamp_dashes.txt": (januaries, MAXIMA[:1], None, "2001", None),
    "ymd_no_header.txt": (januaries, [[41.5, 35.5, 7.75], [22.5, 35.5, 7.75]], None, "2001", None),
    "side_notes.csv Lufttemperatur": (R, [-1.5, 0.5, 2.25, 4.5, -3, 1], ("99001",), None, None),
    "marked_values.txt rain": (R, [41.5, 18.5, 22.5, 63.5], None, "2001-01", "footnote"),
    "two_tables.csv": (R, [[1.5, -2.25], [-4.15, 0.75], [0.25, 1.85]], BOTH, None, "another table"),
    "month_rows.txt": (R, DAYS, None, "2001-01-01", None),
    "month_rows_named.csv PRCP": (R, 10 * DAYS, ("ZZ001",), "2001-01-01", None),
    "stacked_header.csv": (R, [[41.5, 18.5], [0, N], [22.5, 63.5]], ("榛町", "樺村"), None, None),
    "coordinates_above.csv": (
        R, [[41.5, 18.5, 0], [22.5, 63.5, 1.5], [0.5, 2.5, 3.5]], None, "2001-01-13", None,
    ),
    "comma_in_name.csv RAIN, DAILY": (R, MAXIMA, BOTH, "2001-01-01", None),
    "time/own_dates.csv": (R, PRICES, BOTH, "2001-01-02", None),
    "time/ticker_blocks.csv": (R, PRICES, ("ALDR Index", "BRCH Index"), "2001-01-02", None),
    "time/ymdh_letters.txt": (R, np.c_[WIND, np.r_[2.5:5.1:0.5]], ("U10", "HS"), None, None),
    "time/hindcast_groups.txt U10": (R, WIND, None, "2001-01-01T00:00:00", None),
    "time/hindcast_groups.txt SWELL HS": (R, np.r_[1.5:0.95:-0.1], None, None, None),
    "time/weekdays.csv": (B, [[4.15, 3.5], [2.25, 6.35]], BOTH, "2001", None),
    "time/model_years.csv": (B, MAXIMA, BOTH, "1", None),
    "time/percent_cells.csv": (R, [[-1.25, 0.5], [0.75, -2.25], [-4.15, 1.85]], BOTH, None, None),
}  # fmt: skip
_ROW = re.compile(r'[ "]*(?:\d(?!s)|USGS|ZZ0|Alder;|Birch;)(?!.*(?:59:59|anteckning|Ännu))')


def as_it_is(lines):
    return lines


def reversed_rows(lines):
    first = next(k for k, line in enumerate(lines) if _ROW.match(line))
    rows = next((k for k in range(first, len(lines)) if not _ROW.match(lines[k])), len(lines))
    return [*lines[:first], *lines[first:rows][::-1], *lines[rows:]]


def with_another_separator(lines):
    whole = "\n".join(lines)
    if "\t" in whole:
        return [line.replace("\t", ";") for line in lines]
    if ";" in whole or ("," in whole and "Each row" not in whole):
        rows = csv.reader(lines, delimiter=";" if ";" in whole else ",")
        return ["\t".join(cells) for cells in rows]
    return [line if line.startswith("# ") else "\t".join(line.split()) for line in lines]


def with_a_long_preamble(lines):
    return ["# A line of comment"] * 600 + lines


# These two are aligned by spaces, under prose.
ALIGNED = "marked_values", "time/hindcast"
VARIANTS = [
    (case, change)
    for case in CASES
    for change in (as_it_is, reversed_rows, with_another_separator, with_a_long_preamble)
    if change is as_it_is or not case.endswith(".nc")
    if not (change is with_another_separator and case.startswith(ALIGNED))
    if not (change is reversed_rows and case == "saved_twice.csv")
]


@pytest.mark.parametrize(("case", "change"), VARIANTS)
def test_each_file_gives_its_values(case, change):
    (name, _, variable), (read, values, names, first, doubt) = case.partition(" "), CASES[case]
    source = INPUTS / name
    if change is not as_it_is:
        source = io.StringIO("\n".join(change(source.read_text("utf-8-sig").splitlines())) + "\n")
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        found = read(source, variable=variable or None)
    assert [bool(re.search(doubt or "^$", str(one.message))) for one in said] == [True] * bool(
        doubt
    ), [str(one.message) for one in said]
    rows = np.lexsort((found.labels, found.covariates.get("member", np.zeros(len(found.labels)))))
    rows = rows[~np.isnan(found.values[rows]).all(1)] if "peak" in name else rows
    columns = [*map(found.names.index, names)] if names else np.argsort(found.names)
    assert_allclose(found.values[rows][:, columns], np.reshape(values, (len(rows), -1)))
    assert first in (None, found.labels[rows[0]])


def mirrored(rows, top):
    return [*rows[:top], *(cells[::-1] for cells in rows[top:])]


def with_remarks(rows, top, line=0, filler="checked"):
    ends = [""] * line + ["Remarks"] + [filler, ""] * len(rows)
    return [*rows[:top], *([*own, end] for own, end in zip(rows[top:], ends, strict=False))]


@pytest.mark.parametrize(
    "change", [mirrored, with_remarks, lambda *given: with_remarks(*given, 1, "")]
)
@pytest.mark.parametrize(
    ("name", "top", "variable"),
    [
        ("stacked_header.csv", 2, None),
        ("time/ticker_blocks.csv", 0, None),
        ("yfinance.csv", 0, "Close"),
    ],
)
def test_several_lines_of_names_may_end_in_dates_or_remarks(name, top, variable, change):
    (path,) = INPUTS.rglob(name)
    rows = change([line.split(",") for line in path.read_text("utf-8-sig").splitlines()], top)
    found = R(io.StringIO("\n".join(map(",".join, rows)) + "\n"), variable=variable)
    usual = R(path, variable=variable)
    assert sorted(found.names) == sorted(usual.names)
    assert_array_equal(found.labels, usual.labels)
    assert_array_equal(found.values[:, [*map(found.names.index, usual.names)]], usual.values)


def test_a_second_table_is_seen_when_its_title_has_a_remark():
    lines = (INPUTS / "two_tables.csv").read_text().splitlines()
    lines[2] += ",Remarks"
    lines[3:] = [line and line + "," * (3 - line.count(",")) + "checked" for line in lines[3:]]
    with pytest.warns(FactorjaxWarning, match="another table"):
        assert R(io.StringIO("\n".join(lines) + "\n")).values.shape == (3, 2)


@pytest.mark.parametrize(
    ("name", "names", "places"),
    [
        ("members_cells.csv", None, [[4.5, 50], [5.5, 50]]),
        ("members.nc", BOTH, None),
        ("hour_text.csv", ("Z901",), [[-45.5, -21.25]]),
        ("tide_comments.txt", ("Alder_Quay",), [[-4.5, 50.25]]),
        ("side_notes.csv", ("99001",), [[14.25, 58.5]]),
        ("wrf_like.nc", None, [[4, 50], [4.5, 50.25]]),
        ("coordinates_above.csv", None, [[-72, 46.5], [-72.25, 46.5], [-72, 46.75]]),
        ("rotated.nc", None, [[10, 50], [10, 51]]),
        ("sites_state_column.csv", tuple(f"Z90{k}" for k in range(1, 7)), None),
        ("time/hindcast_groups.txt", None, [[3.5, 60.25]]),
    ],
)
def test_each_file_gives_its_sites(name, names, places):
    sites = fj.read_sites(INPUTS / name)
    assert sites.geographic and names in (None, sites.names)
    if places:
        assert_allclose(sites.coordinates, places, atol=1e-9)


def test_a_historic_peak_can_be_kept():
    assert R(INPUTS / "usgs_peak_codes.rdb", flagged="keep").values.max() == 95000


def test_a_second_table_is_read_as_the_warning_advises():
    with pytest.warns(FactorjaxWarning, match="header=9"):
        R(INPUTS / "two_tables.csv")
    assert R(INPUTS / "two_tables.csv", header=9).values.tolist() == [[-2.4, 0.35]]


def test_files_in_two_units_and_a_zarr_store_are_refused():
    with pytest.raises(InputError, match=r"2001.nc is in 'mm day-1', but .*2002.nc is in 'kg m-2"):
        R(INPUTS / "two_units")
    with pytest.raises(InputError, match="Zarr"):
        R(INPUTS / "store.zip")


def test_a_column_at_a_coarser_step_is_named_when_read_and_in_a_risk():
    note = "'Birch' has a step of 1 day, and other columns one of 6 hours"
    with pytest.warns(FactorjaxWarning, match=note):
        data = R(INPUTS / "two_steps.csv.gz")
    assert note in " ".join(frequency_of(data).doubts)


LARGE = np.arange("2001", "2041", dtype="datetime64[D]")
LEVELS = np.random.default_rng(0).gumbel(5, 1, len(LARGE)).round(2)


def _large(line, head="", foot=""):
    dates = (day.item() for day in LARGE)
    return head + "".join(map(line.format, dates, LEVELS)).replace("|", "\n") + foot


@pytest.mark.parametrize(
    "content",
    [
        _large("{0:%Y %m %d} {1}|"),
        _large("{0:%Y %j} {1}|"),
        _large("{0:%Y%m%d}0000 {1}|", "# Alder\n"),
        _large("{0:%Y-%m-%d}-00; {1}|", "time;level\n"),
        _large("{0:%Y %m %d} 00 00 {1}|", "#YY MM DD hh mm WVHT\n#yr mo dy hr mn m\n"),
        _large("{0:%Y/%m/%d} 00:00:00 {1} 1 1|", "# SITE NAME Alder\n# NULL VALUE -99.9999\n"),
        _large("{0:%Y-%m-%d};00:00:00;{1};G|", "Datum;Tid;Nivå;Kvalitet;;Not\n"),
        _large("{0:%Y%m%d},{1}|", ",Alder\n", "\nBy year\n,Alder\n2001,4.5\n2002,3.5\n"),
        _large('{0:%m/%d/%Y},"${1}"|', "Date,Close\n"),
        _large("{0:%Y-%m-%d},{1}%|", "Date,Alder\n"),
    ],
    ids=lambda content: content[:20],
)
@pytest.mark.filterwarnings("ignore:.*another table")
def test_forty_years_are_read_as_a_few_rows_are(content):
    found = R(io.StringIO(content))
    assert_array_equal(found.values, LEVELS[:, None])
    assert found.labels == tuple(map(str, LARGE))


def _row(*cells):
    return ",".join(map(str, cells))


IDS = "1601", "1733", "2104"
MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]
SOME = LEVELS[:59].tolist()


@pytest.mark.parametrize(
    ("lines", "count", "last"),
    [
        ([_row("Year", *MONTHS, "Annual"), _row(2001, *SOME[:12], 60)], 12, "2001-12"),
        ([_row("date", *(f"H{k}" for k in range(24))), _row(20010101, *SOME[:24])], 24, "23:00"),
        (["date,00:00,06:00,12:00,18:00", _row("2001-01-01", *SOME[:4])], 4, "18:00"),
        ([_row(2001, 1, *SOME[:31]), _row(2001, 2, *SOME[31:])], 59, "2001-02-28"),
        (
            [_row("year,month", *range(1, 32)), _row(2001, 1, *SOME[:31]),
             _row(2001, 2, *SOME[31:], ",,")],
            59, "2001-02-28",
        ),
    ],
)  # fmt: skip
def test_times_across_the_columns_become_rows(lines, count, last):
    found = R(text("|".join(lines)))
    assert found.values.ravel().tolist() == SOME[:count] and last in found.labels[-1]


def test_31_stations_with_monthly_values_stay_stations():
    rows = [_row(2001, month, *LEVELS[month : month + 31]) for month in range(1, 13)]
    header = _row("year,month", *(f"s{k}" for k in range(1, 32)))
    assert R(text("|".join([header, *rows]))).values.shape == (12, 31)


def test_dates_of_an_event_do_not_split_it():
    events = "start,peak,end,volume|2001-01-01,4.5,2001-01-03,9.5|2001-03-01,5.5,2001-03-04,7.5"
    with pytest.warns(FactorjaxWarning, match="'end' has other dates than 'start'"):
        R(text(events))
    assert R(text(events), label="start").values.tolist() == [[4.5, 9.5], [5.5, 7.5]]


@pytest.mark.parametrize(
    ("content", "names", "rows"),
    [
        ("station,date,q|" + "".join(f"{s},2001-01-0{d},1.5|" for d in "12" for s in IDS), IDS, 2),
        ("date,1h,2h,6h,12h,24h|2001-01-01,1.5,2.5,3.5,4.5,5.5",
         ("1h", "2h", "6h", "12h", "24h"), 1),
        ("year,SNA,MEM|2001,9.5,97|2002,8.5,99|2003,7.5,97|2004,6.5,99", ("SNA", "MEM"), 4),
        ("year,MEM1,MEM2,BNA1|2001,1.5,2.5,3.5", ("MEM1", "MEM2", "BNA1"), 1),
        ("year,month,day,H,Q|2001,1,1,7,1.5|2001,1,2,3,2.5", ("H", "Q"), 2),
        ("date,rain,rain_member01,rain_member02|2001-01-01,1.5,2.5,3.5", ("rain",), 3),
        ("Y M D H hs|2001 1 1 0 1.5|2001 1 1 6 2.5", ("hs",), 2),
        ("A,Date,B,Date|1.5,2001-01-02,2.5,2001-01-03|3.5,2001-01-03,4.5,2001-01-04",
         ("A", "B"), 3),
        ("".join(f"2001 {day}" + " 1.5" * 12 + "|" for day in range(1, 29)), ("V1",), 336),
    ],
    ids=lambda value: str(value)[:20],
)  # fmt: skip
def test_names_and_numbers_that_resemble_another_layout(content, names, rows):
    found = R(text(content))
    assert (found.names, len(found.values)) == (names, rows)


def test_a_preamble_gives_hemispheres_and_only_its_own_codes():
    above = "# Latitude: 33.5 South|# Longitude (W): 70.5|# missing: none. Height 999 m|"
    content = above + "date,p|2001-01-01,999|2001-01-02,1001"
    assert fj.read_sites(text(content)).coordinates.tolist() == [[-70.5, -33.5]]
    assert R(text(content)).values.tolist() == [[999], [1001]]


def test_an_hour_with_its_zone_and_a_column_of_units():
    assert R(text("date,time,q|2001-01-01,06Z,1|2001-01-01,18Z,2")).labels[1].endswith("18:00:00")
    with pytest.raises(InputError, match="several units in 'unit'"):
        R(text("site,year,q,unit|a,2001,1.5,mm|a,2002,2.5,in"))


def test_a_spreadsheets_day_numbers_are_each_series_own_too():
    found = R(text("Date,a,Date.1,b|36893,1.5,36894,2.5|36894,3.5,36895,4.5"), date_order="serial")
    assert_array_equal(found.values, [[1.5, N], [3.5, 2.5], [N, 4.5]])
