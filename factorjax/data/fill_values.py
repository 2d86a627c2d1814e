"""Numbers that customarily stand for a missing value, found among the data."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float64

from factorjax.data.messages import option, warn
from factorjax.data.spelling import as_text

_NINES = (99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999)
_SHORT_INTEGERS = (32767, 327.67, 3276.7)
_CODES = np.sort(
    [sign * code for code in (*_NINES, *_SHORT_INTEGERS, 8888) for sign in (-1, 1)]
    + [-9, -9.9, -9.99, -9.999, -99.999, -999.999, -9998, -32768, -327.68, -3276.8, 32766, 65535]
)
# These are sought below the largest value too, since real rain and wind can pass them.
_INSIDE = (99.99, 999.9)
_HUGE = 1e19


def warn_of_fill_values(
    values: Float64[np.ndarray, "n d"],
    where: Callable[[int, int], str],
    warned: set[str] | None = None,
) -> None:
    """Warn of each code once. `where(row, column)` names a cell."""
    warned = set() if warned is None else warned
    ends = np.fmin.reduce(values, axis=0), np.fmax.reduce(values, axis=0)
    found = []
    for sign, end in zip((-1, 1), ends, strict=True):
        near = _CODES[
            np.searchsorted(_CODES, end - 1e-7 * abs(end.clip(-_HUGE, _HUGE))) % len(_CODES)
        ]
        huge = (abs(end) > _HUGE) & np.isfinite(end)
        for j in np.flatnonzero(huge | _equal(end, near)):
            code = float(end[j] if huge[j] else near[j])
            if as_text(code) not in warned and _stands_apart(values[:, j], end[j], sign):
                warned.add(as_text(code))
                found.append((code, int((values[:, j] == end[j]).argmax()), int(j)))
    for code in _INSIDE:
        for j in np.flatnonzero(ends[1] > code) if len(values) > 30 else ():
            if as_text(code) not in warned and (row := _spike(values[:, j], code)) is not None:
                warned.add(as_text(code))
                found.append((code, row, int(j)))
    for code, row, column in found:
        warn(
            f"{where(row, column)} is {as_text(code)}, which looks like a code for a missing value "
            "but was read as a number. If it is a code, declare it with "
            f"{option('missing', as_text(code))}."
        )


def _equal(values: np.ndarray, codes: np.ndarray | float) -> np.ndarray:
    """Also after storage in single precision."""
    return abs(values - codes) <= 1e-7 * np.abs(codes)


def _stands_apart(column: np.ndarray, value: float, sign: int) -> bool:
    """Codes are also ordinary measurements, as 99 °F and 999 hPa are."""
    others = column[(column != value) & ~np.isnan(column)]
    if not others.size:
        return abs(value) > 999.5 or value < -90
    nearest = others.max() if sign > 0 else others.min()
    if sign * value < 0:
        return False
    if abs(value) < 10:
        return bool(nearest >= 0)
    if 1000 < abs(value) < _HUGE:
        return bool(nearest / value < 0.95 or (column == value).sum() > 1)
    repeated = value % 1 != 0 and (column == value).sum() > 1 and nearest / value < 0.95
    # A largest value of 99 is common enough by chance to need more evidence.
    few = 0 < value < 99.95 and others.size < 10
    return bool(repeated or (nearest / value < 0.4 and not few))


def _spike(column: np.ndarray, code: float) -> int | None:
    """The first row of a code that is far more common than the values around it."""
    around = np.flatnonzero(abs(column - code) < 0.02 * code)
    rows = around[_equal(column[around], code)]
    return int(rows[0]) if len(rows) > 2 and 2 * len(rows) > len(around) else None
