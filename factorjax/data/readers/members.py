"""An ensemble's members: parted while they are read, and then stacked as rows at the same sites."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from factorjax.data import limits
from factorjax.data.messages import listing, option, quote
from factorjax.data.observations import MEMBER
from factorjax.data.panel import Panel, Times
from factorjax.data.raw_table import RawTable
from factorjax.data.readers import vocabulary
from factorjax.data.readers.numbers import is_number
from factorjax.data.readers.request import Request
from factorjax.data.slabs import OnDisk, stacked
from factorjax.data.spelling import keyword
from factorjax.errors import InputError


def _member_column(table: RawTable, request: Request) -> int | None:
    if declared := [j for j, name in enumerate(table.names) if table.axes.get(name) == MEMBER]:
        return declared[0]
    if request.members is not None:
        named = isinstance(request.members, str) and request.members != "files"
        return table.find(str(request.members)) if named else None
    roles = request.label, request.site_column, request.value_column, request.variable
    taken = {*roles, *table.listed(request.columns or []), *table.listed(request.covariates or [])}
    # ECMWF numbers its members, and others their stations.
    words = vocabulary.MEMBER | (
        {"number"} if {"latitude", "valid_time"} <= {*table.names} else set()
    )
    for j in (j for j, n in enumerate(table.names) if keyword(n) in words and n not in taken):
        column = table.text(j)
        if any(is_number(cell) and not str(cell).isdecimal() for cell in column.cells):
            continue
        # Unlike measurements, members have about as many rows each, or come one after another.
        counts, runs = np.bincount(column.codes), np.count_nonzero(np.diff(column.codes)) + 1
        if (counts.max() <= 1.5 * counts.min() + 0.4 and counts.min() > 1) or 2 * runs <= len(
            column
        ):
            return j
        if runs == len(counts) == len(column) and keyword(table.names[j])[:3] in ("mem", "ens"):
            return j
    return None


def by_member(table: RawTable, request: Request) -> Iterator[RawTable]:
    """Yield a table for each member, whether a column or the columns' own names tell them."""
    everything = range(len(table.names))
    if (j := _member_column(table, request)) is not None:
        column, rest = table.text(j), table.only([k for k in everything if k != j])
        if "" in column.cells:
            raise InputError(f"{table.cell(column.row_of(''), j)} is not the name of a member.")
        order = np.argsort(column.codes, kind="stable")
        parts = np.split(order, np.cumsum(np.bincount(column.codes))[:-1])
        for name, rows in zip(column.cells, parts, strict=True):
            yield replace(rest.take(rows), member=f"{table.member} {name}".strip())
        return
    found = {k: one[0] for k in everything if (one := vocabulary.ONE_MEMBER.search(table.names[k]))}
    if request.members is not None or request.columns or len({*found.values()}) < 2:
        yield table
        return
    for name in dict.fromkeys(found.values()):
        part = table.only([k for k in everything if found.get(k, name) == name])
        names = [without(name, own) or "value" if name in own else own for own in part.names]
        yield replace(part, names=names, member=name)


def without(member: str, name: str) -> str:
    """Return a file's or a column's name without the member that it also names."""
    return re.sub(rf"[-_ /.]?{re.escape(member)}", "", name).strip("-_ /.")


def in_natural_order(name: str) -> list:
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d+)", name))]


def numbers_of(names: Sequence[str]) -> list[float]:
    """Return each member's own number, or where they have names its place among them, from 1."""
    numbered = all(map(str.isdecimal, names)) and len({*map(int, names)}) == len(names)
    return [float(name if numbered else k) for k, name in enumerate(names, 1)]


def stack_members(panels: Sequence[Panel]) -> Panel:
    """Return one panel with each member's rows in turn, and its number as a covariate."""
    first, members = panels[0], tuple(panel.account.member for panel in panels)
    if len(panels) == 1:
        return first
    names = {name: j for j, name in enumerate(dict.fromkeys(n for p in panels for n in p.names))}
    if len(names) > 2 * max(len(panel.names) for panel in panels) - 1:
        raise InputError(
            f"The members {listing(members, 3)} are not at the same sites: {quote(members[0])} has "
            f"{listing(first.names, 3)}. If they are no ensemble, say so with "
            f"{option('members', 'False')}."
        )
    counts = [panel.values.shape[0] for panel in panels]
    unread = [p.values for p in panels if isinstance(p.values, OnDisk) and p.names == first.names]
    if len(unread) == len(panels):
        values: OnDisk | np.ndarray = stacked(unread)
    else:
        limits.check_size("The ensemble", sum(counts) * len(names), limits.MAX_VALUES, "values")
        values = whole = np.full((sum(counts), len(names)), np.nan)
        for panel, part in zip(panels, np.split(whole, np.cumsum(counts)), strict=False):
            part[:, [names[name] for name in panel.names]] = panel.array
    times = [panel.times for panel in panels if panel.times]
    own = [panel.times.covariates if panel.times else panel.covariates for panel in panels]
    shared = [name for name in own[0] if all(name in each for each in own)]
    covariates = {name: np.concatenate([each[name] for each in own]) for name in shared}
    covariates[MEMBER] = np.repeat(numbers_of(members), counts)
    account = replace(first.account, members=members)
    found = replace(first, values=values, names=tuple(names), account=account)
    if not times:
        return replace(found, covariates=covariates)
    if len(times) < len(panels) or len({each.stamps is None for each in times}) > 1:
        raise InputError(f"The members {listing(members, 3)} need one kind of dates or labels.")
    keys, stamps, texts = (
        None if parts[0] is None else np.concatenate(parts)
        for parts in zip(*((each.keys, each.stamps, each.texts) for each in times), strict=True)
    )
    return replace(found, times=Times(times[0].name, np.asarray(keys), stamps, texts, covariates))
