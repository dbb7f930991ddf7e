"""The segments of a run, and the panels of age in each.

Edges stand at the breakpoints of the rates, with more between them. Others age with the cohorts
on which something jumps. A segment ends whenever one of those is born or reaches a fixed edge.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mckendrick.errors import ConvergenceError
from mckendrick.numerics.arrays import Array, padded
from mckendrick.simulation.integration.landmarks import Cohort, Landmarks

_SNAP = 1e-11  # derived: far above the round-off in a breakpoint, as a share of the ages and times
_LAST_SEGMENT = 100  # snaps. It only shows the values just after the end

# Tuned: jumps in the density are followed while they leave no more than these.
# Many jumps are each small, as in a table by single years, and are first tried without.
_MOST_SEGMENTS, _MOST_MOVING = 2500, (40, 200)
_MOST_EDGES = 4e6  # in a timetable, which then takes 64 MB


@dataclass(frozen=True, eq=False)
class Timetable:
    """`times` bound the segments. For each, a row of `first` and of `last` has the edges at its
    start and at its end; spare panels at the oldest age have no width. `fixed` are those edges
    that stand still, and no more than `moving` others are there at once. Ages and times
    within `snap` of each other count as one."""

    times: Array
    snap: float
    fixed: Array
    first: Array
    last: Array
    moving: int = 0

    @property
    def panels(self) -> int:
        return self.first.shape[1] - 1


def _merged(points: Array, snap: float) -> Array:
    points = np.sort(points)
    return points[np.diff(points, prepend=-np.inf) > snap]


def _labelled(cohorts: Sequence[Cohort], marks: Landmarks, snap: float) -> tuple[Array, Array]:
    """Each cohort once: its age at t = 0, and the first time at which it is within the ages."""
    assert marks.ages
    low, high = marks.ages
    ages, times = np.array(cohorts).reshape(-1, 2).T
    labels = ages - times
    starts = np.maximum(times, low - labels)
    is_met = (starts < marks.until + snap) & (ages < high - snap)
    labels, starts = labels[is_met], starts[is_met]
    once = _merged(labels, 4 * snap)
    earliest = np.full(len(once), np.inf)
    np.minimum.at(earliest, np.searchsorted(once, labels, side="right") - 1, starts)
    return once, earliest


def _segment_times(marks: Landmarks, events: Array, snap: float) -> Array:
    inner = _merged(np.concatenate([marks.times, events]), snap)
    inner = inner[(inner > snap) & (inner < marks.until - snap)]
    return np.concatenate([[0.0], inner, marks.until + snap * np.array([0, _LAST_SEGMENT])])


def _snapped(ages: Array, fixed: Array, snap: float) -> Array:
    nearest = fixed[np.searchsorted((fixed[1:] + fixed[:-1]) / 2, ages)]
    return np.clip(np.where(np.abs(ages - nearest) <= 8 * snap, nearest, ages), *fixed[[0, -1]])


class _Moving:
    """Some cohorts as edges: the segments that they make, and in which each is `present`."""

    def __init__(
        self, cohorts: Sequence[Cohort], marks: Landmarks, fixed: Array, snap: float
    ) -> None:
        self.labels, starts = _labelled(cohorts, marks, snap)
        meetings = fixed - self.labels[:, None]
        meetings = meetings[meetings > starts[:, None]]
        self.times = _segment_times(marks, np.append(starts, meetings), snap)
        middles = (self.times[1:] + self.times[:-1]) / 2
        self._first = np.searchsorted(middles, starts)
        self._last = np.searchsorted(middles, fixed[-1] - self.labels)
        changes = np.zeros(len(self.times), dtype=int)
        np.add.at(changes, self._first, 1)
        np.add.at(changes, self._last, -1)
        self.most_at_once = int(np.cumsum(changes).max())

    def timetable(self, fixed: Array, snap: float) -> Timetable:
        segments, edges = len(self.times) - 1, padded(len(fixed) - 1 + self.most_at_once) + 1
        if segments * edges > _MOST_EDGES:
            raise ConvergenceError(
                "the rates jump too often to be followed by panels of age", "Shorten the run."
            )
        # Each cohort in each segment that it is present in, and its place among those there.
        cohort = np.repeat(np.arange(len(self.labels)), self._last - self._first)
        segment = self._first[cohort] + np.arange(len(cohort)) - np.searchsorted(cohort, cohort)
        by_segment = np.argsort(segment, kind="stable")
        cohort, segment = cohort[by_segment], segment[by_segment]
        place = len(fixed) + np.arange(len(segment)) - np.searchsorted(segment, segment)
        first, last = (np.full((segments, edges), fixed[-1]) for _ in range(2))
        for ages, times in ((first, self.times[:-1]), (last, self.times[1:])):
            ages[:, : len(fixed)] = fixed
            ages[segment, place] = self.labels[cohort] + times[segment]
        order = np.argsort(first + last, axis=1, kind="stable")
        first, last = (np.take_along_axis(ages, order, axis=1) for ages in (first, last))
        first, last = (np.maximum.accumulate(_snapped(x, fixed, snap), 1) for x in (first, last))
        return Timetable(self.times, snap, fixed, first, last, self.most_at_once)


def timetable(marks: Landmarks, fixed: Array, *, is_thorough: bool) -> Timetable:
    """With these `fixed` edges. A jump that is not followed is smeared over its
    panel, which costs a finer mesh or shows in the error."""
    snap = _SNAP * max(marks.until, marks.ages[1] if marks.ages else 0.0)
    if not marks.ages:
        times = _segment_times(marks, np.empty(0), snap)
        return Timetable(times, snap, np.empty(0), np.empty((0, 1)), np.empty((0, 1)))
    cohorts = list(marks.carried)
    moving = _Moving(cohorts, marks, fixed, snap)
    for jumps in filter(None, marks.jumps):
        more = _Moving([*cohorts, *jumps], marks, fixed, snap)
        added_segments = len(more.times) - len(marks.times)
        if added_segments <= _MOST_SEGMENTS and more.most_at_once <= _MOST_MOVING[is_thorough]:
            cohorts, moving = [*cohorts, *jumps], more
    return moving.timetable(fixed, snap)
