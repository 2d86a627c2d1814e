"""Which columns place a site, and whether they are degrees."""

import re
from dataclasses import replace

import numpy as np
from jaxtyping import Float64

from factorjax.data.columns import Cell, Coded
from factorjax.data.layout import matches
from factorjax.data.messages import listing, option, quote, warn
from factorjax.data.raw_table import RawTable
from factorjax.data.readers import vocabulary
from factorjax.data.readers.numbers import is_missing, is_number, read_numbers
from factorjax.data.readers.request import Request
from factorjax.data.sites import length_unit
from factorjax.data.spelling import keyword, words
from factorjax.errors import InputError

_PART = r"(?<!\d)(\d+(?:[.,]\d+)?)(?!\d)"
_ANGLE = re.compile(
    rf"([NSEW]?) ?([-+−]?){_PART}(?: ?[°ºd:] ?| |-)?"
    rf"(?:{_PART}(?: ?['′’m:] ?| |-)?"
    rf"(?:{_PART} ?(?:[\"″”]|''|′′|(?-i:s)(?= ?[NSEW]))?)?)? ?([NSEW]?)",
    re.IGNORECASE,
)
_SHARES = dict.fromkeys(("min", "minutes"), 1 / 60) | dict.fromkeys(("sec", "seconds"), 1 / 3600)
_PLANE = "geographic=False (--no-geographic)"
_DEGREES = "geographic=True (--geographic)"


def _angle(cell: Cell) -> tuple[float, str] | None:
    """Parse an angle such as +50:30:00 or 4°15'E into decimal degrees and a hemisphere's letter."""
    found = _ANGLE.fullmatch(re.sub(r"(m ?[\d.]+)s$", r"\1", str(cell)))
    if found is None or (found[1] and found[6]) or str(cell).endswith("-"):
        return None
    degrees, minutes, seconds = (
        float((part or "0").replace(",", ".")) for part in found.groups()[2:5]
    )
    letter = (found[1] or found[6]).upper()
    if letter and not found[4] and re.fullmatch(r"\d{4,7}", found[3]):
        # Packed as DDMM or DDMMSS, with three digits of longitude.
        digits = found[3].ljust(6 + len(found[3]) % 2, "0")
        degrees, minutes, seconds = float(digits[:-4]), float(digits[-4:-2]), float(digits[-2:])
    if max(minutes, seconds) > 60 or (letter and found[2] not in ("", "+")):
        return None
    sign = -1 if found[2] in ("-", "−") or letter in ("S", "W") else 1
    return sign * (degrees + minutes / 60 + seconds / 3600), letter


def _angles(column: Coded) -> dict[Cell, tuple[float, str]]:
    """Parse a column's cells that are not plain numbers as angles, if the first of them is one."""
    written = [cell for cell in column.cells if not (is_missing(cell) or is_number(cell))]
    if not written or not _angle(written[0]):
        return {}
    return {cell: angle for cell in written if (angle := _angle(cell))}


def _axis_of_angles(name: str, angles: dict[Cell, tuple[float, str]]) -> str | None:
    letters = {letter for _, letter in angles.values()} - {""}
    # Without a mark of degrees, S12 is more likely a code than a latitude.
    if letters and any(re.search("[°º:.]", str(cell)) for cell in angles):
        return "lat" if letters <= {"N", "S"} else "lon" if letters <= {"E", "W"} else None
    named = vocabulary.axis(name)
    return {"x": "lon", "y": "lat"}.get(named or "", named)


def _replaced(column: Coded, angles: dict[Cell, tuple[float, str]]) -> Coded:
    return column.map(lambda cell: angles[cell][0] if cell in angles else cell)


def with_decimal_degrees(table: RawTable) -> RawTable:
    """Return the table with its columns of degrees, minutes and seconds as decimal degrees.

    Each such column is declared as longitude or latitude.
    """
    columns, axes = list(table.columns), dict(table.axes)
    for j, (name, column) in enumerate(zip(table.names, table.columns, strict=True)):
        if not isinstance(column, Coded) or vocabulary.may_name_stations(name):
            continue
        if (angles := _angles(column)) and (axis := _axis_of_angles(name, angles)):
            columns[j], axes[name] = _replaced(column, angles), axis
    return replace(table, columns=columns, axes=axes)


def whole_degrees(
    table: RawTable, chosen: list[int], places: np.ndarray, request: Request
) -> np.ndarray:
    """Return coordinates with the minutes and seconds of columns such as lat_min added.

    A name such as lat_S or lon_W makes its column negative.
    """
    places = places.copy()
    for k, j in enumerate(chosen):
        own, fraction = set(words(table.names[j])), np.zeros(table.length)
        for i, name in enumerate(table.names) if own & {"deg", "degrees", "d"} else ():
            share = next((_SHARES[word] for word in words(name) if word in _SHARES), 0)
            if share and i != j and vocabulary.axis(name) == table.axis(j):
                fraction += share * read_numbers(table, [i], request.codes, request.decimal)[:, 0]
        places[:, k] += np.copysign(fraction, places[:, k])
        unbracketed = set(words(re.sub(r"[(\[].*", "", table.names[j])))
        if unbracketed & ({"w", "west"}, {"s", "south"})[k] and (places[:, k] >= 0).all():
            places[:, k] *= -1
    return places


def _columns_of(table: RawTable, columns: list[int], axis: str) -> list[int]:
    """Return the columns that are the best candidates for a coordinate.

    Those that attributes declare are preferred, then plain names, and then decimal degrees.
    """
    found = [j for j in columns if table.axis(j) == axis]
    declared = [j for j in found if table.names[j] in table.axes]
    plain = [j for j in found if vocabulary.plain_axis(table.names[j])]
    decimal = [j for j in found if {"dec", "decimal", "dd"} & set(words(table.names[j]))]
    return [j for j in declared if j in plain] or declared or plain or decimal or found


def find_axes(table: RawTable, columns: list[int], geographic: bool | None) -> list[int]:
    columns = [j for j in columns if not matches(table.layout.ignore, table.names[j])]
    found = {axis: _columns_of(table, columns, axis) for axis in ("lon", "lat", "x", "y")}
    pairs = [pair for pair in (("lon", "lat"), ("x", "y")) if found[pair[0]] and found[pair[1]]]
    if len(pairs) == 2 and geographic is not None:
        pairs = [pairs[0] if geographic else pairs[1]]
    elif len(pairs) == 2 and table.format in ("xarray", "netcdf"):
        pairs = pairs[:1]
    elif len(pairs) == 2 and not vocabulary.plain_axis(table.names[found["lon"][0]]):
        pairs = pairs[1:]
    chosen = [j for pair in pairs for axis in pair for j in found[axis]]
    if len(chosen) == 2 or (len(columns) == 1 and found["x"]):
        return chosen or columns
    problem = (
        "several columns could be the coordinates" if chosen else "no x and y, or lon and lat,"
    )
    raise InputError(
        f"{table.origin}: {problem} among {listing(table.names[j] for j in chosen or columns)}. "
        f"Name the coordinates with {option('coordinates')}."
    )


def orient(table: RawTable, chosen: list[int], geographic: bool | None) -> tuple[list[int], bool]:
    """Put longitude before latitude, and decide whether the coordinates are degrees."""
    axes = [table.axis(j) for j in chosen]
    names = [table.names[j] for j in chosen]
    if geographic is None:
        geographic = "lon" in axes and "lat" in axes
    if geographic and len(chosen) != 2:
        raise InputError(
            f"{table.origin}: geographic coordinates are a longitude and a latitude, not "
            f"{listing(names)}. Other columns can be covariates."
        )
    if geographic and (axes[0] in ("lat", "y") or axes[1] in ("lon", "x")):
        chosen = chosen[::-1]
    if {"m", "km"} <= set(map(length_unit, names)):
        raise InputError(
            f"{table.origin}: {listing(names)} mix metres and km. Distances need one unit."
        )
    return chosen, geographic


def _outside_the_globe(places: np.ndarray) -> np.ndarray:
    return (places < [-180, -90]) | (places > [360, 90])


def check_places(
    table: RawTable, chosen: list[int], places: Float64[np.ndarray, "d k"], geographic: bool
) -> None:
    if not np.isfinite(places).all():
        row, k = np.argwhere(~np.isfinite(places))[0].tolist()
        raise InputError(
            f"{table.cell(row, chosen[k])} is missing or infinite, and each site needs its "
            "coordinates."
        )
    if geographic and (outside := _outside_the_globe(places)).any():
        row, k = np.argwhere(outside)[0].tolist()
        kind = ("longitude (-180 to 360)", "latitude (-90 to 90)")[k]
        raise InputError(
            f"{table.cell(row, chosen[k])} is not a {kind}. If the columns are swapped, "
            f"correct their names. If {quote(table.names[chosen[k]])} is not in degrees, say so "
            f"with {_PLANE}."
        )


def warn_if_degrees(table: RawTable, chosen: list[int], places: Float64[np.ndarray, "d k"]) -> None:
    """Warn if coordinates that were read as a plane look like longitude and latitude.

    Coordinates on a plane start near 0, or run past 360. Degrees cluster far from both.
    """
    names = [table.names[j] for j in chosen]
    if len(chosen) != 2 or len(places) < 2 or any(map(length_unit, names)):
        return
    if any(re.search("east|north|utm", keyword(name)) for name in names):
        return
    if _outside_the_globe(places).any() and _outside_the_globe(places[:, ::-1]).any():
        return
    low, high = places.min(axis=0), places.max(axis=0)
    # How far each axis keeps from 0, beside how far the sites spread.
    gap, span = np.maximum(low, -high), high - low
    far = (gap >= 10) & ((gap > span.max()) | (high < 0) | ((gap > span) & (gap[::-1] < 0)))
    if far.any() or {table.axis(j) for j in chosen} & {"lon", "lat"}:
        warn(
            f"{table.origin}: {listing(names)} look like degrees, but were read as a plane. If "
            f"they are longitude and latitude, in that order, say so with {_DEGREES}; if not, "
            f"with {_PLANE}."
        )
