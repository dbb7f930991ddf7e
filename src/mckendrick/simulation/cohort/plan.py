"""A simulation's coarsest steps and cohorts, and the resolutions that divide them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mckendrick.expressions.graph import A, Node
from mckendrick.numerics.arrays import Array, distinct


@dataclass(frozen=True)
class Axis:
    """Cohorts on one clock may be `widths` wide at the `points`."""

    breaks: Array  # the start, the breakpoints, the end
    natural: bool  # whether the end is the model's own
    narrow: Array  # rows of (left, right): stretches where rates change within a cohort
    points: Array
    widths: Array
    initial: Array  # cohort edges at t = 0
    jumps: Array  # those of them at which the density may jump
    powers: frozenset[float]  # fractional powers of the step in the error, from singular rates
    pulses: Array  # the breakpoints at which a share leaves
    steep_end: bool  # whether a hazard is infinite at the end
    width: float  # of a usual cohort

    def cuts(self, split: int, step: float = np.inf) -> Array:
        """With each narrow stretch cut into `split` times as many cells."""
        low, end = self.breaks[[0, -1]]
        cells = split * (2 if len(self.narrow) <= 8 else 1)
        inner = np.linspace(self.narrow[:, 0], self.narrow[:, 1], cells + 1).ravel()
        # Toward an infinite hazard cells shrink to one step, so the error there is the step's.
        gaps = step * 2.0 ** np.arange(40 * self.steep_end)
        graded = end - gaps[gaps < min(self.width, (end - low) / 4)]
        return distinct(np.concatenate([self.breaks, inner, graded]), low, end)

    def lives(self, split: int, step: float) -> Array:
        """How far an edge lasts, by the power of 2 in the number of the step that it starts."""
        joined = 2.0 ** np.arange(1, 64) * step * split * (1 - 1e-9)
        lives = np.append(self.points, np.inf)[np.searchsorted(self.widths, joined)]
        return np.where(joined <= self.widths[0], self.breaks[0], lives)


class Detail(NamedTuple):
    """The cells on one clock: their nodes, and into how many each of the plan's is cut."""

    order: int
    split: int


class Resolution(NamedTuple):
    parts: int  # into which each of the plan's steps is cut
    age: Detail
    duration: Detail

    def of(self, axis: str | None) -> Detail:
        return self.age if axis is None else self.duration

    def on(self, clock: Node) -> Detail:
        return self.age if clock is A else self.duration

    def finer(self, clock: Node) -> "Resolution":
        """With more nodes on one clock: a higher order, and beyond the highest, more cells."""
        order, split = self.on(clock)
        detail = Detail(min(order * 3 // 2, 6), split) if order < 6 else Detail(order, 2 * split)
        return self._replace(age=detail) if clock is A else self._replace(duration=detail)


@dataclass(frozen=True)
class Plan:
    times: Array
    pinned: Array  # for each time, whether a rate jumps then
    step: float  # the usual step
    axes: dict[str | None, Axis]  # None is age

    def telling_parts(self, resolution: Resolution) -> int:
        """So many that the youngest cohorts hold several steps each, and could be too wide."""
        needs = [1.0]
        for name, axis in self.axes.items():
            first = max(axis.widths[0], axis.width / 8) / resolution.of(name).split
            needs.append(8 * self.step / first)
        return int(2 ** np.ceil(np.log2(max(needs)) - 1e-6))

    def least_parts(self, resolution: Resolution) -> int:
        """A cohort is at least one step wide, and a step's entrants must fit in the first cell."""
        needs, longest = [1.0], np.diff(self.times).max()
        for name, axis in self.axes.items():
            split = resolution.of(name).split
            first = np.diff(axis.cuts(split)[:2])[0]
            needs += [split / 4, split * self.step / axis.width, longest / first]
        return int(2 ** np.ceil(np.log2(max(needs)) - 1e-6))
