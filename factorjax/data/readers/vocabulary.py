"""What the usual names of columns mean. The sets hold keywords: see `spelling.keyword`."""

import re

from factorjax.data.spelling import keyword, words

_PLACES = {"site", "station", "gauge", "gage", "stn", "sta", "estacion", "estacao", "stazione"}
_PLACES |= {"stations"}
_IDENTIFIERS = {"id", "name", "code", "no", "nr", "num", "number", "cd", "cod", "codigo"}
_STATION = (
    _PLACES - {"sta"}
    | {place + suffix for place in (*_PLACES, "location") for suffix in _IDENTIFIERS}
    | {prefix + place for place in _PLACES for prefix in ("id", "cd", "cod", "codigo")}
    | {"sites", "gauges", "stns", "ticker", "symbol", "grdcno"}
)
#: These may name stations, but also storms, flags or rows.
SITE_WORDS = frozenset(_STATION | {"location", "locations", "name", "id", "code"})
#: A column that says which variable each row holds.
ELEMENT = frozenset({"element", "variable", "parameter", "datatype"})
#: A column or dimension of an ensemble's members.
MEMBER = frozenset(
    word + suffix
    for word in (
        "member", "mem", "ens", "ensemble", "ensemblemember", "ensmember", "run", "realization",
        "realisation", "replicate", "rep", "sim", "simulation", "variant", "perturbation",
    )
    for suffix in ("", "s", "id", "no", "nr", "number", "label")
)  # fmt: skip
#: One member, within the name of a file or a column.
ONE_MEMBER = re.compile(
    r"(?<![a-z\d])r\d+i\d+p\d+(?:f\d+)?|(?<![^/])[Rr]un[-_ ]?\d{1,3}(?![^/.])|"
    # In capitals, the short ones are more likely stations.
    r"(?<![A-Za-z])(?:run\d{1,3}(?!\d)|"
    r"(?:[Mm]em|[Ee]ns|(?i:member|ensemble|reali[sz]ation))[-_=. ]?\d+)"
)
#: Columns that tell apart rows of one time without being stations.
REPLICATE = MEMBER | {"rank", "order"}

YEAR = frozenset(
    {"year", "years", "yr", "yyyy", "wateryear", "jahr", "annee", "ano", "anno", "jaar", "rok"}
    | {"yy", "年"}
)
DAY_NAMES = frozenset({"date", "dates", "datetime", "datum", "fecha", "年月日", "年月日時"})
DATE = DAY_NAMES | {"time", "timestamp", "validtime"}
PERIOD = frozenset({"season", "period", "block", "event"})
#: Each part of a date, with its largest value.
PART = {"month": 12, "day": 366, "hour": 24, "minute": 59, "week": 53, "doy": 366}
TIME_WORDS = frozenset(YEAR | DATE | PERIOD | PART.keys())
#: Short names count only beside the rest of a date: DD is also wind direction, and mm rain.
PART_NAMES = {
    "month": {"month", "m", "mnth", "mon", "mo", "mm", "monat", "mois", "mes", "mese", "maand"},
    "day": {"day", "d", "dy", "dd", "da", "tag", "jour", "dia", "giorno", "dag"},
    "doy": {"doy", "dayofyear", "yday", "jday", "julianday"},
    "hour": {"hour", "hr", "hh", "h", "stunde", "heure", "hora", "uur", "uhrzeit", "ora", "tid"},
    "minute": {"minute", "mi", "mn", "min", "mm", "m"},
}

ROW_NAMES = frozenset({"rownames", "rowname", "rowid", "rownumber", "rownum", "objectid", "fid"})
COUNTER = frozenset({"index", "idx", "row", "id", "obs", "no", "nr", "n", "t", "level0", "sno", ""})
TOTAL = frozenset({"total", "totals", "grandtotal", "sum", "mean", "average", "median"})
SUMMARY = TOTAL | {"max", "maximum", "min", "minimum"}
FREE_TEXT = frozenset({"note", "remark", "comment"})
REMARKS = FREE_TEXT | {"flag", "quality", "unit", "source"}

_HEIGHT = {"elevation", "elev", "altitude", "alt", "hght", "stationshoehe"}
_FLAG = {"flag", "flags", "qflag", "quality", "qc", "qa", "qual", "cd", "attributes"}
_FLAG |= {"kvalitet", "qualitat", "qualite", "mflag", "sflag"}
_LENGTH = "(?:coord|coordinate|utm)?(?:m|km)?"
_BEFORE, _AFTER = "(?:decimal|dec|site|station)?", "(?:deg|degree|degrees|dd|wgs84)?"
_AXES = {
    "lon": re.compile(f"{_BEFORE}(?:lon|long|lng|longitude){_AFTER}(?:e|east)?"),
    "lat": re.compile(f"{_BEFORE}(?:lat|latitude){_AFTER}(?:n|north)?"),
    "x": re.compile(f"(?:utm|coord|point)?(?:x|east|easting){_LENGTH}"),
    "y": re.compile(f"(?:utm|coord|point)?(?:y|north|northing){_LENGTH}"),
}
_PREFIX = "(?:x|y|geo|geogr|dec|stn|sta|site|station|gauge|gage|nav)?"
_AXIS_WORDS = {
    "lon": re.compile(
        f"{_PREFIX}(?:lons?|long|lng|la?e?nge|l(?:a|ae)ngengrad|lengtegraad|долгота|经度)"
        "(?:dd|deg|dec)?|.*longitud.*"
    ),
    "lat": re.compile(
        f"{_PREFIX}(?:lats?|breite|breitengrad|breedtegraad|широта|纬度)(?:dd|deg|dec)?|.*latitud.*"
    ),
}


def names_stations(name: str) -> bool:
    """Return whether a column's name says for certain that it holds stations."""
    parts = words(name)
    return keyword(name) in _STATION or (
        len(parts) > 1 and parts[-2] in _PLACES and parts[-1] in _IDENTIFIERS
    )


def may_name_stations(name: str) -> bool:
    return keyword(name) in SITE_WORDS or names_stations(name)


def names_dates(name: str) -> bool:
    return (
        keyword(name) in TIME_WORDS | {"yearmoda", "ymd"}
        or keyword(name).startswith("yyyymmdd")
        or not (DATE | {"dt"}).isdisjoint(words(name))
    )


def names_part_of_date(name: str) -> bool:
    return len(name) > 1 and any(
        keyword(name) in names for names in (*PART_NAMES.values(), PART, DATE)
    )


def names_a_role(name: str) -> bool:
    """Return whether a column is named as times, stations, variables' names or members are."""
    return names_dates(name) or may_name_stations(name) or keyword(name) in ELEMENT | MEMBER


def names_flags(name: str, others: list[str]) -> bool:
    """Return whether a column is named as flags are: quality, or flow_cd or Q_flow beside flow."""
    parts = words(name)
    if keyword(name) in _FLAG - {"cd"}:
        return True
    if parts and set(parts) <= _FLAG | {"code", "q", "m", "s"} and set(parts) & _FLAG - {"cd"}:
        return True
    flags = "|".join([*_FLAG, "q"])
    found = re.fullmatch(rf"(?:{flags})[_ .](.+)|(.+?)[_ .](?:{flags})", name, re.IGNORECASE)
    return found is not None and (found[1] or found[2]) in others


def plain_axis(name: str) -> str | None:
    """Return "lon", "lat", "x" or "y" if a name says that and nothing else; otherwise None."""
    return next((axis for axis, names in _AXES.items() if names.fullmatch(keyword(name))), None)


def axis(name: str) -> str | None:
    """Return the coordinate that a name stands for, or None.

    Unlike `plain_axis`, this finds longitude or latitude among other words, as in gauge_lon.
    """
    if {"name", "term", "id"}.isdisjoint(parts := words(name)):
        for found, pattern in _AXIS_WORDS.items():
            if any(map(pattern.fullmatch, parts)):
                return found
    return plain_axis(name)


def describes_place(name: str) -> bool:
    """Return whether a column's name is about the station, and not a variable measured there."""
    return bool(
        axis(name) in ("lon", "lat")
        or plain_axis(name)
        or may_name_stations(name)
        or not _HEIGHT.isdisjoint(words(name)[:1])
    )
