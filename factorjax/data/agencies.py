"""The layouts in which agencies publish, each as one entry, and the choice of a layout."""

import math
import os
import re
import tomllib
from collections.abc import Mapping
from typing import Any

import numpy as np

from factorjax.data.layout import Layout, check_layout, find_all, line_start
from factorjax.data.messages import listing, option
from factorjax.errors import InputError

# Between two names or cells: a delimiter, with any quotation marks and padding.
_GAP = r"[^\w\n]+"
_DEGREES = r"-?\d+(?:\.\d+)?"
_GHCN_ID = r"[A-Z]{2}[A-Z0-9_-]{9}"
_FAILED, _PRESUMED = "failed a quality check", "are missing, and presumed to be zero"
_GHCN_FLAGS = (
    ("Q_?FLAG", "[A-Z]", _FAILED, "keep"),
    ("M_?FLAG", "P", _PRESUMED, "keep"),
)
_GSOD: dict[str, Any] = {
    "site": "STATION",
    "ignore": "FRSHTT|.*ATTRIBUTES",
    "flags": (
        ("{}.ATTRIBUTES", "I", "stand for no report", "missing"),
        ("{}.ATTRIBUTES", "[ABCE]", "cover only part of their day", "keep"),
        ("{}.ATTRIBUTES", "H", "are 0, though rain was seen", "keep"),
    ),
}
_GSOD_CODES = (
    ("TEMP|DEWP|SLP|STP|MAX|MIN", 9999.9, math.nan),
    ("VISIB|WDSP|MXSPD|GUST|SNDP", 999.9, math.nan),
    ("PRCP", 99.99, math.nan),
)
# A line of a .dly file has a value and three flags for each day.
_DAILY = {"VALUE": (22, 26), "MFLAG": (27, 27), "QFLAG": (28, 28), "SFLAG": (29, 29)}
_DLY = {"ID": (1, 11), "YEAR": (12, 15), "MONTH": (16, 17), "ELEMENT": (18, 21)} | {
    f"{name}{day + 1}": (first + 8 * day, last + 8 * day)
    for day in range(31)
    for name, (first, last) in _DAILY.items()
}
_USGS_IGNORED = r".*_cd|peak_tm|year_last_pk|ag_\w+|lat_va|long_va"


def _names(*names: str) -> str:
    """Return the pattern of a line that has these names in any order, and is no comment."""
    return "(?=\\w)" + "".join(rf"(?=.*\b{name}\b)" for name in names[1:]) + rf".*\b{names[0]}\b"


# The first entry that matches is taken.
AGENCIES = (
    Layout(
        name="GSOD",
        header=_names("(?:FRSHTT|MXSPD|WDSP|DEWP)", "STATION"),
        codes=(*_GSOD_CODES, ("STP", 999.9, math.nan)),
        # The CSV files drop the thousands of a station's pressure.
        convert=(("STP", lambda hpa: np.where(hpa < 200, hpa + 1000, hpa)),),
        **_GSOD,
    ),
    Layout(
        name="GSOD, fixed widths",
        header="STN--- WBAN +YEARMODA",
        names=(
            "STATION", "DATE", "TEMP", "DEWP", "SLP", "STP", "VISIB", "WDSP", "MXSPD", "GUST",
            "MAX", "MIN", "PRCP", "PRCP_ATTRIBUTES", "SNDP",
        ),
        spans=(
            (1, 12), (15, 22), (25, 30), (36, 41), (47, 52), (58, 63), (69, 73), (79, 83),
            (89, 93), (96, 100), (103, 108), (111, 116), (119, 123), (124, 124), (126, 130),
        ),
        codes=_GSOD_CODES,
        **_GSOD,
    ),
    Layout(
        name="GHCN-Daily",
        header=_names("(?:PRCP|SNOW|SNWD|TMAX|TMIN|TAVG).ATTRIBUTES", "STATION"),
        site="STATION",
        ignore=".*ATTRIBUTES",
        missing=(-9999,),
        flags=(
            ("{}.ATTRIBUTES", "[^,]?,[A-Z],.*", _FAILED, "keep"),
            ("{}.ATTRIBUTES", "P,.*", _PRESUMED, "keep"),
        ),
    ),
    Layout(
        name="GHCN-Daily, a row for each element",
        header=rf"ID{_GAP}DATE{_GAP}ELEMENT{_GAP}DATA_VALUE\b",
        first_row=rf"{_GHCN_ID}{_GAP}\d{{8}}{_GAP}[A-Z]\w{{3}}{_GAP}\d+(?:[^\w\n]\w*){{4}}$",
        names=("ID", "DATE", "ELEMENT", "DATA_VALUE", "M_FLAG", "Q_FLAG", "S_FLAG", "OBS_TIME"),
        site="ID",
        ignore=".*_FLAG|OBS_TIME",
        missing=(-9999,),
        flags=_GHCN_FLAGS,
    ),
    Layout(
        name="GHCN-Daily .dly",
        first_row=rf"{_GHCN_ID}\d{{6}}[A-Z]\w{{3}}[ \d-]{{4}}\d",
        names=tuple(_DLY),
        spans=tuple(_DLY.values()),
        site="ID",
        ignore=".FLAG",
        missing=(-9999,),
        flags=_GHCN_FLAGS,
    ),
    Layout(
        name="GHCN-Daily, a row for each month",
        header=rf"id{_GAP}year{_GAP}month{_GAP}element{_GAP}VALUE1\b",
        site="id",
        ignore=".FLAG",
        missing=(-9999,),
        flags=_GHCN_FLAGS,
    ),
    Layout(
        name="GHCN stations",
        first_row=rf"{_GHCN_ID} [ \d-]{{3}}\.\d{{4}} [ \d-]{{4}}\.\d{{4}} [ \d-]{{4}}\.\d ",
        names=("ID", "LATITUDE", "LONGITUDE", "ELEVATION", "STATE", "NAME"),
        spans=((1, 11), (13, 20), (22, 30), (32, 37), (39, 40), (42, 71)),
        site="ID",
        missing=(-999.9,),
    ),
    Layout(
        name="BoM",
        header=_names("Product.code", "(?:Bureau.of.Meteorology.)?station.number"),
        site=".*station.number",
        ignore="Product.code|Period.over.*|Days.of.accumulation.*|Quality",
        flags=(("Period.over.*|Days.of.acc.*", r"[2-9]|\d\d+", "cover more than one day", "keep"),),
    ),
    Layout(
        name="ECA&D",
        header=rf"(?:STAID{_GAP}(?:SOUID{_GAP})?|SOUID{_GAP})DATE\b",
        site="STAID",
        ignore="SOUID|Q_.*",
        missing=(-9999,),
        flags=(("Q_{}", "[19]", "are flagged as suspect", "keep"),),
        station=r"STAID(?:: *|0*)(\d+)",
    ),
    Layout(
        name="ECA&D stations",
        header=rf"STAID{_GAP}STANAME\b",
        missing=(-9999, -999),
    ),
    Layout(
        name="DWD",
        header=_names("STATIONS_ID", r"MESS_DATUM\w*"),
        site="STATIONS_ID",
        ignore="QN.*|QUALITAETS.*|STRUKTUR_VERSION|eor|RS_IND|RWS_IND.*|WRTR|RSK?F",
        missing=(-999,),
    ),
    Layout(name="DWD stations", header=rf"Stations_id{_GAP}von_datum\b"),
    Layout(
        name="KNMI",
        header="#? *(?!.*=)" + _names("STN", "YYYYMMDD"),
        site="STN",
        # KNMI writes -1 for less than half a unit of rain or sunshine, and patchy snow as 997 up.
        codes=(
            ("RH|RHX|SQ", -1, 0),
            *(("SX", code, math.nan) for code in (997, 998, 999)),
            ("DD", 990, math.nan),
        ),
        places=rf"^# *(?P<site>\d+):? +(?P<lon>{_DEGREES}) +(?P<lat>{_DEGREES}) ",
    ),
    Layout(
        name="USGS peaks",
        header=_names("agency_cd", "site_no", "peak_dt"),
        ragged=True,
        site="site_no",
        value="peak_va",
        ignore=_USGS_IGNORED,
        flags=(
            ("peak_cd", ".*[37O].*", "are dam failures, or from outside the gauged record", "drop"),
            ("peak_cd", ".*[148].*", "are bounds on the peak, or daily means", "keep"),
        ),
        year_begins=10,
    ),
    Layout(
        name="USGS",
        header=_names("agency_cd", "site_no"),
        ragged=True,
        site="site_no",
        # A column's name begins with the number of the series, which differs between sites.
        aliases=(
            (r"(?:\d+_(?=\d{5}_)|(?!00)\d+_|X_)?(\d{5})(?:_00003|_Mean)?", r"\1"),
            (r"\d+_(\d{5}_\d{5})", r"\1"),
            ("00060|flow", "discharge"),
            ("00065|stage", "gage height"),
        ),
        ignore=_USGS_IGNORED,
        codes=((".*00060.*|flow|discharge", "ZFl", 0),),
        missing=(
            -999999, "Ice", "Eqp", "Ssn", "Dis", "Bkw", "Rat", "Mnt", "Fld", "Dry", "Pr", "ZFl",
            "Tst", "Pmp", "***",
        ),
    ),
    Layout(
        name="GRDC",
        header=rf"YYYY-MM-DD{_GAP}hh:mm\b",
        ignore="hh:mm|Flag",
        missing=(-999,),
        flags=(("Flag", "99", "are not recommended by their provider", "keep"),),
        station=r"GRDC-No\.: *(\d+)",
        places=(
            r"GRDC-No\.: *(?P<site>\d+)(?s:.*?)"
            rf"Latitude.*?: *(?P<lat>{_DEGREES})(?s:.*?)Longitude.*?: *(?P<lon>{_DEGREES})"
        ),
    ),
    Layout(
        name="CAMELS streamflow",
        first_row=rf"\d{{7,15}}{_GAP}\d{{4}}{_GAP}\d\d?{_GAP}\d\d?{_GAP}[\d.,]+{_GAP}[AMP]\b",
        names=("gauge_id", "year", "month", "day", "flow", "flag"),
        site="gauge_id",
        aliases=(("streamflow|discharge|q", "flow"),),
        missing=(-999,),
    ),
    Layout(
        name="CAMELS forcing",
        header="Year[ \t]+Mnth[ \t]+Day[ \t]+Hr[ \t]",
        delimiter=" ",
        ignore="Hr",
        station=r"^(\d{8})_",
    ),
    Layout(
        name="CAMELS-GB",
        header=rf"date{_GAP}precipitation{_GAP}pet{_GAP}temperature{_GAP}discharge_spec\b",
        station=r"timeseries_(\d+)_",
    ),
    Layout(
        name="NRFA annual maxima",
        header=r"\[AM Values\]",
        end=r"\[END\]",
        names=("date", "flow", "stage"),
        ragged=True,
        value="flow",
        missing=(-9999, -999, -9.999),
        station=r"\[STATION NUMBER\]\W+(\d+)",
        year_begins=r"Year Type\W+\w+ Year\W+(\w+)",
        day_begins=9,
        rejected=r"\[AM Rejected\]([^\[]*)",
    ),
    Layout(
        name="NRFA daily series",
        header=rf"data{_GAP}last{_GAP}\d",
        names=("date", "flow", "flag"),
        ragged=True,
        aliases=(("gdf|value|discharge", "flow"),),
        station=rf"^\W*station{_GAP}id{_GAP}(\d+)",
    ),
    Layout(
        name="NDBC",
        header=rf"#?Y+{_GAP}MM{_GAP}DD{_GAP}hh{_GAP}.*\b(?:WDIR|WSPD|WVHT|GDR)\b",
        missing=("MM",),
        codes=(
            ("W?SPD|GS[TP]|GMN|WVHT|DPD|APD|VIS|TIDE", 99, math.nan),
            ("WD|W?DIR|MWD|GDR|ATMP|WTMP|DEWP", 999, math.nan),
            ("PRES|BAR|GTIME", 9999, math.nan),
        ),
        station=r"^(\w{5})[hc]\d{4}$",
    ),
    Layout(
        name="GESLA",
        first_row=rf"\d{{4}}/\d\d/\d\d{_GAP}\d\d:\d\d:\d\d{_GAP}\d+[.,]\d+{_GAP}[0-5]{_GAP}[01]\W*$",
        names=("date", "time", "level", "qc_flag", "use_flag"),
        ignore=".*_flag",
        flags=(("use_flag", "0", "are marked as not for analysis", "drop"),),
        station=r"SITE NAME\W+(\S+)",
    ),
    Layout(
        name="BODC",
        header=r"Number +yyyy +mm +dd +hh +mi",
        names=("cycle", "date", "time", "level", "residual"),
        ignore="cycle",
        value="level",
        flags=(
            ("{}", r".*\dN", "are null", "missing"),
            ("{}", r".*\dM", "are marked as improbable", "drop"),
            ("{}", r".*\dT", "were interpolated", "keep"),
        ),
        station=r"^Site: +(.*\S)",
    ),
    Layout(
        name="NOAA LCD",
        header=rf"STATION{_GAP}DATE{_GAP}.*\bHourly(?:Precipitation|DryBulb|Wind)",
        site="STATION",
        ignore="REPORT_TYPE.*|SOURCE.*|Backup.*|REM",
        missing=("*", "M", "VRB"),
        codes=((".*", "T", 0),),
        flags=(("{}", r".*\ds", "are flagged as suspect", "keep"),),
    ),
)  # fmt: skip


def recognise(text: str) -> Layout | None:
    """Return the agency's layout that fits the opening lines of a file, or None.

    It fits if its header is among the lines, or if its first row is just under their comments.
    """
    first = re.sub(r"\A(?:\"?#.*\n|\n)*", "", text)
    worded = "\n".join(line for line in text.split("\n") if not line[:4].isdecimal())
    for layout in AGENCIES:
        if layout.header and line_start(layout.header).search(worded):
            return layout
        if layout.first_row and line_start(layout.first_row).match(first):
            # Rows that do not name their station are too plain to tell by themselves.
            return layout if layout.site or find_all(layout.station, text) else None
    return None


def chosen_layout(choice: Any) -> Layout:
    """Return the `Layout` for a choice: a layout, an agency's name, a dict or a TOML file."""
    known = {layout.name.casefold(): layout for layout in AGENCIES} | {"plain": Layout()}
    if isinstance(choice, str) and choice.casefold() in known:
        return known[choice.casefold()]
    try:
        if not isinstance(choice, Layout | Mapping):
            with open(os.path.expanduser(choice), encoding="utf-8-sig") as file:
                choice = tomllib.loads(file.read())
        return check_layout(choice if isinstance(choice, Layout) else Layout(**choice))
    except InputError:
        raise
    except (OSError, TypeError, ValueError) as error:
        names = listing(["plain", *(layout.name for layout in AGENCIES)], 40)
        raise InputError(
            f"{option('layout')} must be a Layout, a TOML file of its fields, or one of {names} "
            f"({error})."
        ) from None
