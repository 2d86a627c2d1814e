"""Units as files write them, and whether two files agree on theirs."""

import re
from collections.abc import Sequence

from factorjax.data.messages import option, quote, warn
from factorjax.data.panel import Panel
from factorjax.errors import InputError

_SPELLINGS = {
    r"\*\*|\^": "",
    r"(?:°|º|deg(?:ree)?s?)[ _]?(?=[cfk])": "",
    r"\bcelsius\b": "c",
    r"\bkelvin\b": "k",
    r"\bmillimet(?:er|re)s?\b": "mm",
    r"\bmet(?:er|re)s?\b": "m",
    r"\bdays?\b": "d",
    r"\bsec(?:ond)?s?\b": "s",
    r"\b(?:hours?|hr)\b": "h",
    r"\binch(?:es)?\b": "in",
    r"(?:/| per ) ?([a-z]+)(\d?)": lambda found: f" {found[1]}-{found[2] or 1}",
    # A kilogram of water on a square metre is a millimetre deep.
    r"kg[ .]+m-2": "mm",
}


def unit_in(name: str) -> str | None:
    """Return the unit in brackets at the end of a column's name."""
    return found[1] if (found := re.search(r"[(\[]([^()\[\]]+)[)\]]$", name)) else None


def _spelt_alike(unit: str) -> list[str]:
    unit = unit.casefold().translate(str.maketrans("⁻¹²³", "-123"))
    for spelling, usual in _SPELLINGS.items():
        unit = re.sub(spelling, usual, unit)  # type: ignore[call-overload]
    return sorted(re.findall(r"[^\s.*]+", unit))


def check_units(panels: Sequence[Panel]) -> None:
    """Refuse one site's values in two units, and warn of stations that differ in theirs."""
    seen: dict[str | None, tuple[str, str]] = {}
    doubt = None
    for panel in panels:
        origin, units = panel.account.origin, panel.account.units
        for name, unit in units.items():
            for key in (name, None) if panel.of_stations else (name,):
                other, theirs = seen.setdefault(key, (origin, unit))
                if theirs != unit and _spelt_alike(theirs) != _spelt_alike(unit):
                    doubt = f"{other} is in {quote(theirs)}, but {origin} is in {quote(unit)}."
                    if key is not None:
                        raise InputError(
                            f"{doubt} Convert one of them, or pass only the files of one unit."
                        )
    if doubt:
        warn(
            f"{doubt} Each station keeps its own unit, which margins that are shared or pooled "
            f"cannot allow for. Convert them, or choose stations with {option('columns')}."
        )
