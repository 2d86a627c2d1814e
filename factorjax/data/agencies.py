"""The layouts in which agencies publish, each as one entry. Patterns ignore letter case."""

import math
import re
from dataclasses import dataclass

from factorjax.data.spelling import fold


@dataclass(frozen=True)
class Agency:
    """How a layout differs from a plain table.

    Attributes:
        header: Matches the start of the line of names. What is above it is the preamble.
        first_row: Matches the start of the first row, in a layout with no such line.
        end: Matches the start of the line after the last row.
        names: The columns' names, if the file does not give them.
        spans: The first and last character of each column, from 1, if the widths are fixed.
        daily_from: The columns from this one on recur along the line, for each day of the month.
        ragged: Rows may leave out their last cells.
        site: The column of stations.
        value: The variable to read if none is named.
        aliases: Patterns for the names of variables, each with the name that they all stand for.
        ignore: Columns that are not variables.
        codes: For the columns that match a pattern, a number and the value that it stands for.
        missing_words: Words that stand for a missing value.
        flag: The column that flags a value, with {} for the variable; the flags that cast doubt
            on it; and what they mean.
        station: Finds the station in the preamble or the file's name.
        places: Finds each `site`, with its `lon` and `lat`, in the preamble.
        year_begins: For annual peaks, the month in which their year begins, or a pattern that
            finds it in the preamble.
        day_begins: The hour at which the first day of that year begins.
        rejected: Finds the first and last years of the periods not to use, in the preamble.
    """

    name: str = ""
    header: str = ""
    first_row: str = ""
    end: str = ""
    names: tuple[str, ...] = ()
    spans: tuple[tuple[int, int], ...] = ()
    daily_from: int | None = None
    delimiter: str | None = None
    ragged: bool = False
    site: str = ""
    value: str = ""
    aliases: tuple[tuple[str, str], ...] = ()
    ignore: str = ""
    codes: tuple[tuple[str, float, float], ...] = ()
    missing_words: tuple[str, ...] = ()
    flag: tuple[str, str, str] | None = None
    station: str = ""
    places: str = ""
    year_begins: int | str | None = None
    day_begins: int = 0
    rejected: str = ""

    def variable(self, name: str) -> str:
        """One spelling for the names that a variable has at different stations."""
        for pattern, meaning in self.aliases:
            name = re.sub(f"^(?:{pattern})$", meaning, name, flags=re.IGNORECASE)
        return fold(name)


def matches(pattern: str, name: str) -> bool:
    return bool(pattern and re.fullmatch(pattern, name, re.IGNORECASE))


def find_all(pattern: str, text: str) -> list[re.Match[str]]:
    return list(re.finditer(pattern, text, re.IGNORECASE | re.MULTILINE)) if pattern else []


def _missing(code: float, columns: str = ".*") -> tuple[tuple[str, float, float], ...]:
    return ((columns, code, math.nan),)


# Between two names or cells: a delimiter, with any quotation marks and padding.
_GAP = r"[^\w\n]+"
_DEGREES = r"-?\d+(?:\.\d+)?"
_GHCN_ID = r"[A-Z]{2}[A-Z0-9_-]{9}"
_FAILED = "failed a quality check"
_GSOD_CODES = (
    *_missing(9999.9, "TEMP|DEWP|SLP|STP|MAX|MIN"),
    *_missing(999.9, "VISIB|WDSP|MXSPD|GUST|SNDP"),
    *_missing(99.99, "PRCP"),
)
_USGS_IGNORED = r".*_cd|peak_tm|year_last_pk|ag_\w+|lat_va|long_va"

# The first entry that matches is taken.
AGENCIES = (
    Agency(
        "GSOD",
        header=rf"STATION{_GAP}.*\b(?:FRSHTT|MXSPD|WDSP|DEWP)\b",
        site="STATION",
        ignore="FRSHTT|.*_ATTRIBUTES",
        codes=(*_GSOD_CODES, *_missing(999.9, "STP")),
    ),
    Agency(
        "GSOD, fixed widths",
        header="STN--- WBAN +YEARMODA",
        names=(
            "STATION", "DATE", "TEMP", "DEWP", "SLP", "STP", "VISIB", "WDSP", "MXSPD", "GUST",
            "MAX", "MIN", "PRCP", "SNDP",
        ),
        spans=(
            (1, 12), (15, 22), (25, 30), (36, 41), (47, 52), (58, 63), (69, 73), (79, 83),
            (89, 93), (96, 100), (103, 108), (111, 116), (119, 123), (126, 130),
        ),
        site="STATION",
        codes=_GSOD_CODES,
    ),
    Agency(
        "GHCN-Daily",
        header=rf"STATION{_GAP}.*\b(?:PRCP|SNOW|SNWD|TMAX|TMIN|TAVG)_ATTRIBUTES\b",
        site="STATION",
        ignore=".*_ATTRIBUTES",
        codes=_missing(-9999),
        flag=("{}_ATTRIBUTES", "[^,]?,[A-Z],.*", _FAILED),
    ),
    Agency(
        "GHCN-Daily, a row for each element",
        header=rf"ID{_GAP}DATE{_GAP}ELEMENT{_GAP}DATA_VALUE\b",
        first_row=rf"{_GHCN_ID}{_GAP}\d{{8}}{_GAP}[A-Z]\w{{3}}{_GAP}\d+(?:[^\w\n]\w*){{4}}$",
        names=("ID", "DATE", "ELEMENT", "DATA_VALUE", "M_FLAG", "Q_FLAG", "S_FLAG", "OBS_TIME"),
        site="ID",
        ignore=".*_FLAG|OBS_TIME",
        codes=_missing(-9999),
        flag=("Q_FLAG", "[A-Z]", _FAILED),
    ),
    Agency(
        "GHCN-Daily .dly",
        first_row=rf"{_GHCN_ID}\d{{6}}[A-Z]\w{{3}}[ \d-]{{4}}\d",
        names=("ID", "YEAR", "MONTH", "ELEMENT", "VALUE", "M_FLAG", "Q_FLAG", "S_FLAG", "DAY"),
        spans=((1, 11), (12, 15), (16, 17), (18, 21), (22, 26), (27, 27), (28, 28), (29, 29)),
        daily_from=4,
        site="ID",
        ignore=".*_FLAG",
        codes=_missing(-9999),
        flag=("Q_FLAG", "[A-Z]", _FAILED),
    ),
    Agency(
        "GHCN stations",
        first_row=rf"{_GHCN_ID} [ \d-]{{3}}\.\d{{4}} [ \d-]{{4}}\.\d{{4}} [ \d-]{{4}}\.\d ",
        names=("ID", "LATITUDE", "LONGITUDE", "ELEVATION", "STATE", "NAME"),
        spans=((1, 11), (13, 20), (22, 30), (32, 37), (39, 40), (42, 71)),
        codes=_missing(-999.9, "ELEVATION"),
    ),
    Agency(
        "BoM",
        header=rf"Product.code{_GAP}(?:Bureau.of.Meteorology.)?station.number\b",
        site=".*station.number",
        ignore="Product.code|Period.over.*|Days.of.accumulation.*|Quality",
        flag=("Period.over.*|Days.of.accumulation.*", r"[2-9]|\d\d+", "cover more than one day"),
    ),
    Agency(
        "ECA&D",
        header=rf"(?:STAID{_GAP}(?:SOUID{_GAP})?|SOUID{_GAP})DATE\b",
        site="STAID",
        ignore="SOUID|Q_.*",
        codes=_missing(-9999),
        flag=("Q_{}", "[19]", "are flagged as suspect"),
        station=r"STAID(?:: *|0*)(\d+)",
    ),
    Agency(
        "ECA&D stations",
        header=rf"STAID{_GAP}STANAME\b",
        codes=(*_missing(-9999), *_missing(-999)),
    ),
    Agency(
        "DWD",
        header=rf"STATIONS_ID{_GAP}MESS_DATUM",
        site="STATIONS_ID",
        ignore="QN.*|QUALITAETS.*|STRUKTUR_VERSION|eor|RS_IND|RWS_IND.*|WRTR|RSK?F",
        codes=_missing(-999),
    ),
    Agency("DWD stations", header=rf"Stations_id{_GAP}von_datum\b"),
    Agency(
        "KNMI",
        header=rf"#? *STN{_GAP}YYYYMMDD\b",
        site="STN",
        # KNMI writes -1 for less than half a unit of rain or sunshine.
        codes=(("RH|RHX|SQ", -1, 0),),
        places=rf"^# *(?P<site>\d+):? +(?P<lon>{_DEGREES}) +(?P<lat>{_DEGREES}) ",
    ),
    Agency(
        "USGS peaks",
        header=rf"agency_cd{_GAP}site_no{_GAP}peak_dt\b",
        ragged=True,
        site="site_no",
        value="peak_va",
        ignore=_USGS_IGNORED,
        year_begins=10,
    ),
    Agency(
        "USGS",
        header=rf"agency_cd{_GAP}site_no\b",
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
        codes=_missing(-999999),
        missing_words=(
            "Ice", "Eqp", "Ssn", "Dis", "Bkw", "Rat", "Mnt", "Fld", "Dry", "Pr", "ZFl", "Tst", "***"
        ),
    ),
    Agency(
        "GRDC",
        header=rf"YYYY-MM-DD{_GAP}hh:mm\b",
        ignore="hh:mm|Flag",
        codes=_missing(-999),
        flag=("Flag", "99", "are not recommended by their provider"),
        station=r"GRDC-No\.: *(\d+)",
        places=(
            r"GRDC-No\.: *(?P<site>\d+)(?s:.*?)"
            rf"Latitude.*?: *(?P<lat>{_DEGREES})(?s:.*?)Longitude.*?: *(?P<lon>{_DEGREES})"
        ),
    ),
    Agency(
        "CAMELS streamflow",
        first_row=rf"\d{{7,15}}{_GAP}\d{{4}}{_GAP}\d\d?{_GAP}\d\d?{_GAP}[\d.,]+{_GAP}[AMP]\b",
        names=("gauge_id", "year", "month", "day", "flow", "flag"),
        site="gauge_id",
        aliases=(("streamflow|discharge|q", "flow"),),
        codes=_missing(-999),
    ),
    Agency(
        "CAMELS forcing",
        header="Year[ \t]+Mnth[ \t]+Day[ \t]+Hr[ \t]",
        delimiter=" ",
        ignore="Hr",
        station=r"^(\d{8})_",
    ),
    Agency(
        "CAMELS-GB",
        header=rf"date{_GAP}precipitation{_GAP}pet{_GAP}temperature{_GAP}discharge_spec\b",
        station=r"timeseries_(\d+)_",
    ),
    Agency(
        "NRFA annual maxima",
        header=r"\[AM Values\]",
        end=r"\[END\]",
        names=("date", "flow", "stage"),
        ragged=True,
        value="flow",
        codes=(*_missing(-9999), *_missing(-999), *_missing(-9.999)),
        station=r"\[STATION NUMBER\]\W+(\d+)",
        year_begins=r"Year Type\W+\w+ Year\W+(\w+)",
        day_begins=9,
        rejected=r"\[AM Rejected\]([^\[]*)",
    ),
    Agency(
        "NRFA daily series",
        header=rf"data{_GAP}last{_GAP}\d",
        names=("date", "flow", "flag"),
        ragged=True,
        aliases=(("gdf|value|discharge", "flow"),),
        station=rf"^\W*station{_GAP}id{_GAP}(\d+)",
    ),
)  # fmt: skip


def line_start(pattern: str) -> re.Pattern[str]:
    """A pattern at the start of a line, after any empty cells, padding and quotation mark."""
    return re.compile(rf"^[ \t,;\"]*(?:{pattern})", re.IGNORECASE | re.MULTILINE)


def recognise(text: str) -> Agency | None:
    """The agency whose header is one of the lines of `text`, or whose row is its first."""
    for agency in AGENCIES:
        if agency.header and line_start(agency.header).search(text):
            return agency
        if agency.first_row and line_start(agency.first_row).match(text.lstrip("\n")):
            return agency
    return None
