"""`read_sites`: a table to names, coordinates and site covariates."""

import re
from typing import Any

import numpy as np

from factorjax.data.messages import listing, option, quote
from factorjax.data.observations import Observations, warn_of_fill_values
from factorjax.data.raw_table import (
    SITE_WORDS,
    Names,
    RawTable,
    invented_names,
    is_counter,
    keyword,
    refuse_repeats,
)
from factorjax.data.readers.numbers import Missing, MissingCodes, is_number, read_numbers
from factorjax.data.readers.sources import Request, load_table
from factorjax.data.sites import Sites
from factorjax.errors import InputError

_DEGREES = "(?:deg|degree|degrees|dd|wgs84)?"
_LENGTH = "(?:coord|coordinate|utm)?(?:m|km)?"
_AXES = {
    "lon": re.compile(
        f"(?:decimal|dec|site|station)?(?:lon|long|lng|longitude){_DEGREES}(?:e|east)?"
    ),
    "lat": re.compile(f"(?:decimal|dec|site|station)?(?:lat|latitude){_DEGREES}(?:n|north)?"),
    "x": re.compile(f"(?:utm|coord)?(?:x|east|easting){_LENGTH}"),
    "y": re.compile(f"(?:utm|coord)?(?:y|north|northing){_LENGTH}"),
}


def read_sites(
    source: Any,
    *,
    coordinates: Names | None = None,
    geographic: bool | None = None,
    site_column: str | None = None,
    missing: Missing = None,
    decimal: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
    variable: str | None = None,
) -> Sites:
    """Read a table with one row for each site.

    Args:
        source: Anything that `read_data` takes, or `Sites`, which are returned as they are.
        coordinates: The one to three columns that place a site. By default, the columns named
            like x and y, or like lon and lat; or all the columns of a bare array.
        geographic: Whether the coordinates are longitude and latitude in degrees. By default,
            their names decide.
        site_column: The column of names. By default, the one called site, station, id or the
            like, or else the first column of distinct text.

    The other options are those of `read_data`.

    Example:
        >>> read_sites({"site": ["a", "b"], "x": [0, 3], "y": [0, 4]}).distances()[0].tolist()
        [0.0, 5.0]
    """
    request = Request("sites", encoding, delimiter, header, sheet, variable)
    if isinstance(source, Sites):
        if all(value is None for value in (coordinates, geographic, site_column, missing)):
            request.allow("The sites")
            return source
        names = {"": source.names} if source.named else {}
        axes = dict(zip(source.coordinate_names, source.coordinates.T, strict=True))
        geographic = source.geographic if coordinates is None and geographic is None else geographic
        coordinates = source.coordinate_names if coordinates is None else coordinates
        source = {**names, **axes, **source.covariates}
    table = load_table(source, request)
    codes = MissingCodes(missing)
    numeric = [j for j in range(len(table.names)) if _is_numeric(table, j, codes)]
    site = _name_column(table, numeric) if site_column is None else table.find(site_column)
    rest = [j for j, name in enumerate(table.names) if name and j != site]
    if not table.named:
        _name_axes(table, rest)
    if coordinates is not None:
        chosen = table.find_all(coordinates)
    else:
        chosen = _find_axes(table, rest, geographic) if table.named else rest
    if not 1 <= len(chosen) <= 3:
        raise InputError(
            f"{table.origin}: a site has one to three coordinates, not {len(chosen)}. Give one "
            f"row for each site, or choose the columns with {option('coordinates')}."
        )
    chosen, geographic = _orient(table, chosen, geographic)

    read = chosen + [j for j in rest if j in numeric and j not in chosen]
    numbers = read_numbers(table, read, codes, decimal)
    places = numbers[:, : len(chosen)].copy()
    _check_places(table, chosen, places, geographic)
    for k in range(len(chosen) if geographic else 0, len(read)):
        warn_of_fill_values(Observations(numbers[:, k : k + 1], (table.names[read[k]],)))
    covariates = {
        table.names[j]: numbers[:, read.index(j)].copy() if j in read else np.array(table.text(j))
        for j in sorted({*rest, *chosen})
    }
    return Sites(
        invented_names(len(places)) if site is None else _site_names(table, site),
        site is not None,
        places,
        tuple(table.names[j] for j in chosen),
        geographic,
        covariates,
    )


def _is_numeric(table: RawTable, column: int, codes: MissingCodes) -> bool:
    """A few words among numbers are mistakes to report, and do not make a column text."""
    cells = table.columns[column]
    if isinstance(cells, np.ndarray):
        return True
    present = [cell for cell in cells if not codes.covers(cell)]
    return 4 * sum(map(is_number, present)) >= 3 * len(present)


def _name_column(table: RawTable, numeric: list[int]) -> int | None:
    def distinct(j: int) -> bool:
        return len(set(table.text(j))) == len(table.columns[j])

    called = [j for j, name in enumerate(table.names) if keyword(name) in SITE_WORDS]
    if called:
        exact = [j for j in called if keyword(table.names[j]) in ("site", "station")]
        return (exact or [j for j in called if distinct(j)] or called)[0]
    worded = [j for j in range(len(table.names)) if j not in numeric and not _axis(table.names[j])]
    for j in worded:
        if j == 0 or distinct(j):
            return j
    first = table.text(0)
    if table.index and table.names[0] and not _axis(table.names[0]):
        return 0
    if not table.names[0]:
        return None if is_counter(first) else 0
    padded = all(map(str.isdecimal, first)) and any(re.match(r"0\d", text) for text in first)
    return 0 if padded else None


def _site_names(table: RawTable, column: int) -> tuple[str, ...]:
    names = table.text(column)
    if "" in names:
        raise InputError(f"{table.cell(names.index(''), column)} is not the name of a site.")
    refuse_repeats(names, f"{table.origin}: several sites have the same name")
    return tuple(names)


def _name_axes(table: RawTable, columns: list[int]) -> None:
    own = [j for j in columns if re.fullmatch(r"V\d+", table.names[j])]
    if len(own) <= 3:
        for j, name in zip(own, "xyz", strict=False):
            table.names[j] = name


def _axis(name: str) -> str | None:
    return next((axis for axis, words in _AXES.items() if words.fullmatch(keyword(name))), None)


def _find_axes(table: RawTable, columns: list[int], geographic: bool | None) -> list[int]:
    found = {axis: [j for j in columns if _axis(table.names[j]) == axis] for axis in _AXES}
    pairs = [pair for pair in (("lon", "lat"), ("x", "y")) if found[pair[0]] and found[pair[1]]]
    if len(pairs) == 2 and geographic is not None:
        pairs = [pairs[0] if geographic else pairs[1]]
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


def _orient(table: RawTable, chosen: list[int], geographic: bool | None) -> tuple[list[int], bool]:
    """Put longitude before latitude, and decide whether the coordinates are degrees."""
    axes = [_axis(table.names[j]) for j in chosen]
    if geographic is None:
        geographic = "lon" in axes and "lat" in axes
    if geographic and len(chosen) != 2:
        raise InputError(
            f"{table.origin}: geographic coordinates are a longitude and a latitude, not "
            f"{listing(table.names[j] for j in chosen)}. Other columns can be covariates."
        )
    if geographic and (axes[0] == "lat" or axes[1] == "lon"):
        chosen = chosen[::-1]
    units = {re.sub(r".*?(k?m)?\W*$", r"\1", table.names[j].lower(), count=1) for j in chosen}
    if {"m", "km"} <= units:
        raise InputError(
            f"{table.origin}: {listing(table.names[j] for j in chosen)} mix metres and km. "
            "Distances need one unit."
        )
    return chosen, geographic


def _check_places(table: RawTable, chosen: list[int], places: np.ndarray, geographic: bool) -> None:
    if not np.isfinite(places).all():
        row, k = np.argwhere(~np.isfinite(places))[0]
        raise InputError(
            f"{table.cell(row, chosen[k])} is missing or infinite, and each site needs its "
            "coordinates."
        )
    if geographic and (outside := (places < [-180, -90]) | (places > [360, 90])).any():
        row, k = np.argwhere(outside)[0]
        kind = ("longitude (-180 to 360)", "latitude (-90 to 90)")[k]
        raise InputError(
            f"{table.cell(row, chosen[k])} is not a {kind}. If the columns are swapped, "
            f"correct their names. If {quote(table.names[chosen[k]])} is not in degrees, "
            "call the columns x and y, or pass geographic=False."
        )
