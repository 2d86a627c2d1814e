"""When each row of a record happened, and for how long it stands.

Whatever depends on time asks this: clusters, blocks, the rows in a year, log-losses and the checks
for trends. So no result depends on the order of the rows in a dated file.
"""

import functools
import itertools
import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float64, Int64

from factorjax.data import calendars
from factorjax.data.calendars import Stamps
from factorjax.data.observations import MEMBER, Observations
from factorjax.data.readers import vocabulary
from factorjax.data.readers.dates import parse_dates
from factorjax.data.readers.short_dates import short_date_readings
from factorjax.errors import InputError

#: Two steps are alike if they differ by at most this share, as the lengths of months do.
_ALIKE = 0.12
#: The step is found in windows of so many rows, and must hold for this share of a window.
_WINDOW, _STEADY = 32, 0.6
#: The longest pause that can recur without being a gap, in steps: a weekend.
_WEEKEND = 3


def are_alike(steps: np.ndarray, usual: np.ndarray | float) -> np.ndarray:
    """Return which steps of time are about as long as the usual one."""
    return np.abs(steps - usual) <= _ALIKE * usual


class Stretch(NamedTuple):
    """A part of a record in which the rows follow each other at one step."""

    #: Its rows, in order of time.
    rows: Int64[np.ndarray, " m"]
    #: For how long each of them stands, in the unit of `Timeline.times`.
    step: float


class Timeline(NamedTuple):
    """The time of each row. Rows with no time are taken to be in order, one step apart."""

    #: 'day', 'year', 'step' for times of no known length, or 'row' if the rows have no times.
    unit: str
    times: Float64[np.ndarray, " n"]
    #: The dates, if the unit is a day.
    stamps: Stamps | None = None
    #: In an ensemble, each row's member, counted from 0.
    members: Int64[np.ndarray, " n"] | None = None

    @property
    def end_to_end(self) -> Float64[np.ndarray, " n"]:
        """Return the times, with the members of an ensemble one after another and far apart."""
        if self.members is None:
            return self.times
        return self.times + self.members * (2 * np.ceil(np.ptp(self.times)) + 10_000)

    @property
    def pooled(self) -> "Timeline":
        """Return the timeline without members, so that all the rows of one time lie together."""
        return self._replace(members=None)

    @property
    def order(self) -> Int64[np.ndarray, " n"]:
        """Return the rows in order of time, member by member. Ties keep their order."""
        return np.argsort(self.end_to_end, kind="stable")

    @property
    def ranks(self) -> Int64[np.ndarray, " n"]:
        """Return the position of each row in `order`."""
        return np.argsort(self.order)

    def take(self, rows: Int64[np.ndarray, " m"] | Bool[np.ndarray, " n"]) -> "Timeline":
        """Return the timeline of the given rows."""
        stamps, members = (None if own is None else own[rows] for own in self[2:])
        return Timeline(self.unit, self.times[rows], stamps, members)

    def stretches(self) -> list[Stretch]:
        """Return the record in parts, cut wherever its step changes for good."""
        order, times = self.order, self.end_to_end
        steps = np.diff(times[order])
        windows = steps[: len(steps) // _WINDOW * _WINDOW].reshape(-1, _WINDOW)
        usual = np.median(windows, 1, keepdims=True)
        steady = np.flatnonzero(are_alike(windows, usual).mean(1) >= _STEADY)
        # A step must hold for two windows in a row, which scattered gaps do not imitate.
        same = are_alike(usual[steady[1:], 0], usual[steady[:-1], 0])
        lasting = steady[(np.append(same, False) | np.append(False, same))[: len(steady)]]
        cuts = []
        for before, after in itertools.pairwise(lasting):
            if not are_alike(usual[after, 0], usual[before, 0]):
                between = steps[before * _WINDOW : (after + 1) * _WINDOW]
                fits = 1 * are_alike(between, usual[before]) - are_alike(between, usual[after])
                cuts.append(before * _WINDOW + 1 + int(np.cumsum(fits).argmax()))
        return [
            Stretch(rows, float(np.median(np.diff(times[rows]))) if len(rows) > 1 else 0.0)
            for rows in np.split(order, cuts)
        ]

    def absent_before(self) -> Int64[np.ndarray, " n"]:
        """Return how many rows the record lacks just before each row that it has.

        A gap counts, and so does the break between two seasons. A weekend or a night does not, if
        the record always pauses then.
        """
        order, absent = self.order, np.zeros(len(self.times), np.int64)
        times = self.end_to_end[order]
        waits = np.diff(times, prepend=times[:1])[self.ranks]
        last_step = 0.0
        for rows, step in self.stretches():
            if step:
                most = max(_WEEKEND * step, 1.0 if self.unit == "day" else 0.0)
                pause = np.full(len(rows), np.clip(np.quantile(waits[rows], 0.9), step, most))
                pause[0] = max(pause[0], last_step)
                absent[rows], last_step = np.maximum(np.rint((waits[rows] - pause) / step), 0), step
        return absent + self._begins_member() * len(absent)

    def _begins_member(self) -> Bool[np.ndarray, " n"] | bool:
        return (
            self.members is not None and np.diff(np.sort(self.members), prepend=0)[self.ranks] > 0
        )

    def lists_events(self) -> bool:
        """Return whether the rows are separate events at uneven times, and not a series."""
        if self.unit == "row" or len(self.times) < 3:
            return False
        if self.members is not None:
            return self.take(
                self.members == np.bincount(self.members).argmax()
            ).pooled.lists_events()
        stretches = self.stretches()
        if not stretches[0].step:
            counts = np.unique(self.times, return_counts=True)[1]
            return bool(are_alike(counts, np.median(counts)).mean() < _STEADY)
        if len(stretches) > 1 or stretches[0].step <= 1:
            return False
        steps = np.diff(np.sort(self.times))
        return bool(are_alike(steps, stretches[0].step).mean() < _STEADY)


def timeline_of_stamps(stamps: Stamps) -> Timeline:
    days = calendars.day_numbers(stamps, calendars.calendar_of(stamps))
    return Timeline("day", days + calendars.seconds(stamps) / 86400, stamps)


@functools.lru_cache(maxsize=8)
def timeline_of_labels(labels: tuple[str, ...]) -> Timeline | None:
    """Return the timeline of labels that are dates, or None if they are not."""
    try:
        if dates := parse_dates(labels, None, labels.__getitem__, any_day=True):
            return timeline_of_stamps(dates.stamps)
    except InputError:
        return None
    readings = [*map(timeline_of_stamps, short_date_readings(labels))]
    if len(readings) == 1:
        return readings[0]
    if readings and all(np.array_equal(one.order, readings[0].order) for one in readings):
        return Timeline("step", readings[0].ranks.astype(np.float64))
    return None


def timeline_of(obs: Observations) -> Timeline:
    """Return the time of each row of the data, so far as the labels tell it."""
    found, members = _of_rows(obs), obs.covariates.get(MEMBER)
    if members is None or not np.ptp(members):
        return found
    return found._replace(members=np.unique(members, return_inverse=True)[1])


def _of_rows(obs: Observations) -> Timeline:
    if labels := obs.labels:
        if dated := timeline_of_labels(tuple(labels)):
            return dated
        if "year" in obs.covariates:
            return Timeline("year", np.asarray(obs.covariates["year"], np.float64))
        if all(re.fullmatch(r"[12]\d{3}(\D.*)?", label) for label in labels):
            return Timeline("year", np.array([float(label[:4]) for label in labels]))
        name = obs.label_name or ""
        if name in obs.covariates and vocabulary.keyword(name) in vocabulary.DATE:
            return Timeline("step", np.asarray(obs.covariates[name], np.float64))
    return Timeline("row", np.arange(len(obs.values), dtype=np.float64))


def span_of(obs: Observations) -> tuple[str, str] | None:
    """Return the labels of the earliest and the latest row, if the rows have labels."""
    if not obs.labels:
        return None
    first, last = timeline_of(obs).pooled.order[[0, -1]]
    return obs.labels[first], obs.labels[last]
