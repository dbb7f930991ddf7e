"""Ageing: the compiled loops that move cohorts along their clocks.

A cohort is the people who started a clock between two moments. Its edges move at speed 1, so
ageing is exact. Fixed cuts (the breakpoints) divide a cohort that straddles them into cells, so
no cell spans a jump in a rate. People change cells only at a cut, or when two old cohorts merge.
"""

from typing import NamedTuple

import numpy as np

from mckendrick.numerics.arrays import Array
from mckendrick.simulation.cells import fill
from mckendrick.simulation.jit import compiled, entry_point
from mckendrick.simulation.machine import Machine, execute

START, LIFE = range(2)
SOURCE, TARGET, RUN = range(3)
TIME, STEP, AGED_OUT, CUT_OFF = range(4)  # places in memory


class Cohorts(NamedTuple):
    """Everything is indexed by axis first."""

    moving: Array  # for each moving edge, youngest first: when it started, and how far it lasts
    pinned: Array  # whether it marks a jump
    edges_in_use: Array
    cuts: Array  # from the axis's start to its end, then infinity
    steep: Array  # for each cut, whether a pulse makes the density jump there
    ends: Array
    natural: Array  # whether that end is the model's own, not just where nobody is left
    lives: Array  # how far an edge lasts, by the power of 2 in its step's number
    early: Array  # before which time it lasts for good, by the same power
    geometry: Array  # where in memory the cells' centres and widths go
    blocks: Array  # for each pool with a clock: its place, a spare place, its axis, aged or not,
    # and whether it is a shadow, whose people are not real
    new_edges: Array
    new_sharp: Array
    plan: Array
    shares: Array


@entry_point
def overlaps(old: Array, new: Array, near: float, plan: Array, shares: Array) -> int:
    """List how cells with the edges `old` fall into those with the edges `new`.

    A row of `plan` is a run of whole cells, or (run 0) the stretch of one cell given in `shares`.
    The target -1 is outside the new cells.
    """
    rows, k, cells = 0, 0, len(new) - 1
    for i in range(len(old) - 1):
        left, right = old[i], old[i + 1]
        done = 0.0
        while done < 1:
            here = left + done * (right - left)
            while k <= cells and new[k] <= here + min(near, (right - here) / 2):
                k += 1
            target = k - 1 if k <= cells else -1
            whole = k > cells or new[k] >= right - near
            upto = 1.0 if whole else (new[k] - left) / (right - left)
            run = plan[rows - 1, RUN] if rows else 0
            if (
                whole
                and done == 0
                and run
                and target > 0
                and plan[rows - 1, TARGET] + run == target
            ):
                plan[rows - 1, RUN] += 1
            else:
                plan[rows, SOURCE], plan[rows, TARGET] = i, target
                plan[rows, RUN] = 1 if whole and done == 0 else 0
                shares[rows, 0], shares[rows, 1] = done, upto
                rows += 1
            done = upto
            k += 0 if whole else 1
    return rows


@compiled
def _part(
    people: float, younger: float, ratio: float, reach: float, low: float, high: float
) -> float:
    """The people in a stretch of a cell, taking the density's slope from the younger neighbour."""
    tilt = min(max((people - younger * ratio) * reach, -2 * people), 2 * people)
    return max((high - low) * (people + tilt * (low + high - 1) / 2), 0.0)


@entry_point
def shift_cells(
    source: Array,
    target: Array,
    edges: Array,
    sharp: Array,
    plan: Array,
    shares: Array,
    depth: int,
    stride: int,
) -> float:
    """Add `source` to `target` by a plan, and return what falls outside.

    Each cell holds `depth` numbers, and cells lie `stride` apart.
    """
    lost = 0.0
    for row in range(len(plan)):
        i, k, run = plan[row, SOURCE], plan[row, TARGET], plan[row, RUN]
        people, into = source[i * stride :], target[max(k, 0) * stride :]
        if run and k >= 0 and stride == 1:
            for j in range(run):
                into[j] += people[j]
        elif run and k >= 0:
            for cell in range(run):
                these, those = people[cell * stride :], into[cell * stride :]
                for j in range(depth):
                    those[j] += these[j]
        else:
            sloped = i > 0 and not sharp[i]
            younger = source[(i - 1) * stride :] if sloped else people
            width = edges[i + 1] - edges[i]
            ratio = width / (edges[i] - edges[i - 1]) if sloped else 1.0
            reach = 2 * width / (edges[i + 1] - edges[i - 1]) if sloped else 0.0
            for j in range(depth):
                part = _part(people[j], younger[j], ratio, reach, shares[row, 0], shares[row, 1])
                if k < 0:
                    lost += part
                else:
                    into[j] += part
    return lost


@compiled
def _cells_at(cohorts: Cohorts, axis: int, time: float, near: float) -> int:
    """Drop the moving edges that have lived out, and merge the rest with the cuts."""
    moving, pinned, cuts = cohorts.moving[axis], cohorts.pinned[axis], cohorts.cuts[axis]
    edges, sharp = cohorts.new_edges, cohorts.new_sharp
    edges[0], sharp[0] = cuts[0], False
    n, kept, cut, total = 0, 0, 1, cohorts.edges_in_use[axis]
    for i in range(total):
        x = cuts[0] + (time - moving[i, START])
        if x >= moving[i, LIFE] and i < total - 1:
            continue
        moving[kept, START], moving[kept, LIFE], pinned[kept] = (
            moving[i, START],
            moving[i, LIFE],
            pinned[i],
        )
        kept += 1
        while cuts[cut] <= x + near + 1e-13 * x:
            n, cut = n + 1, cut + 1
            edges[n], sharp[n] = cuts[cut - 1], cohorts.steep[axis, cut - 1]
        if cuts[cut] == np.inf:
            break
        if x > edges[n] + near + 1e-13 * x:
            n += 1
            edges[n], sharp[n] = x, False
        sharp[n] |= pinned[kept - 1]
    cohorts.edges_in_use[axis] = kept
    return n


@compiled
def _set_aside(plan: Array, rows: int) -> tuple[int, int, int]:
    """Take the longest run of cells that stay as they are out of a plan, all but its two ends.

    Gives the first such cell, the one after the last, and the plan's new length.
    """
    best, longest = -1, 2
    for row in range(rows):
        if plan[row, SOURCE] == plan[row, TARGET] and plan[row, RUN] > longest:
            best, longest = row, plan[row, RUN]
    if best < 0:
        return 0, 0, rows
    last = plan[best, SOURCE] + longest - 1
    plan[best, RUN] = plan[rows, RUN] = 1
    plan[rows, SOURCE] = plan[rows, TARGET] = last
    return plan[best, SOURCE] + 1, last, rows + 1


@compiled
def _copy(target: Array, source: Array, n: int) -> None:
    for i in range(n):
        target[i] = source[i]


@compiled
def _move(
    machine: Machine, cohorts: Cohorts, time: float, by: float, filled: bool | np.bool_
) -> None:
    """Bring every clock forward `by`, to `time`.

    With `filled`, the first cell already holds those who enter meanwhile, so it stretches.
    """
    memory, stride, count = machine.memory, machine.stride, machine.cells
    near = 1e-9 * by + 1e-13 * abs(time)  # edges this close are one
    for axis in range(len(cohorts.geometry)):
        if not cohorts.edges_in_use[axis]:
            continue
        old, n = machine.edges[axis], _cells_at(cohorts, axis, time, near)
        new, cells = cohorts.new_edges, count[axis]
        for i in range(1 if filled else 0, cells + 1):
            old[i] += by
        top = new[n]
        new[n] = top if top >= cohorts.ends[axis] else np.inf  # people leave at the end alone
        rows = overlaps(
            old[: cells + 1], new[: n + 1], near + 1e-13 * top, cohorts.plan, cohorts.shares
        )
        new[n] = top
        still, until, rows = _set_aside(cohorts.plan, rows)
        plan, sharp, lost = cohorts.plan[:rows], machine.sharp[axis], 0.0
        for b in range(len(cohorts.blocks)):
            place, spare, own, aged = (
                cohorts.blocks[b, 0],
                cohorts.blocks[b, 1],
                cohorts.blocks[b, 2],
                cohorts.blocks[b, 3],
            )
            if (own != axis) if axis else not aged:
                continue
            # A plane moves along age row by row, and along duration all its columns at once.
            plane = own > 0 and aged > 0
            depth, apart = (count[0], stride) if plane and axis else (1, 1)
            size = n * apart
            for row in range(count[own] if plane and not axis else 1):
                here, there = memory[place + row * stride :], memory[spare:]
                fill(there, still * apart, 0.0)
                fill(there[until * apart :], size - until * apart, 0.0)
                out = shift_cells(here, there, old, sharp, plan, cohorts.shares, depth, apart)
                lost += 0.0 if cohorts.blocks[b, 4] else out
                _copy(here, there, still * apart)
                _copy(here[until * apart :], there[until * apart :], size - until * apart)
        memory[AGED_OUT if cohorts.natural[axis] else CUT_OFF] += lost
        centres, widths = memory[cohorts.geometry[axis, 0] :], memory[cohorts.geometry[axis, 1] :]
        for i in range(n + 1):
            old[i], sharp[i] = new[i], cohorts.new_sharp[i]
        for i in range(n):
            centres[i], widths[i] = (new[i] + new[i + 1]) / 2, new[i + 1] - new[i]
        count[axis] = n
    count[len(cohorts.geometry)] = count[0]  # the axis of the other person in a contact
    memory[TIME] = time
    last = 0  # blocks on one axis are listed together
    for b in range(len(cohorts.blocks)):
        place, own = cohorts.blocks[b, 0], cohorts.blocks[b, 2]
        fresh, last = own != last, own
        for row in range(1, count[own] if cohorts.blocks[b, 3] and own else 0):
            people, i = memory[place + row * stride :], 0
            end = count[0] if fresh else machine.first[own, row]
            while i < end and people[i] == 0:
                i += 1
            machine.first[own, row] = i


@compiled
def _begin_step(
    machine: Machine, cohorts: Cohorts, number: int, time: float, step: float, pin: bool
) -> None:
    """Open a new cohort on each axis that is due one."""
    rank = 0
    while number and not (number >> rank) & 1:
        rank += 1
    for axis in range(len(cohorts.geometry)):
        n, kept = cohorts.edges_in_use[axis], pin or time < cohorts.early[axis, rank]
        life = np.inf if kept else cohorts.lives[axis, rank]
        if n and number and life > cohorts.cuts[axis, 0]:
            moving, pinned = cohorts.moving[axis], cohorts.pinned[axis]
            for i in range(n, 0, -1):
                moving[i, START], moving[i, LIFE], pinned[i] = (
                    moving[i - 1, START],
                    moving[i - 1, LIFE],
                    pinned[i - 1],
                )
            moving[0, START], moving[0, LIFE], pinned[0] = time, life, pin
            cohorts.edges_in_use[axis] = n + 1
    machine.memory[STEP] = step


@entry_point
def advance(
    machine: Machine,
    cohorts: Cohorts,
    number: int,
    times: Array,
    pins: Array,
    middle: int,
    stop: int,
    resume: int,
) -> tuple[int, int]:
    """Take the steps between `times`: half a move, the flows (code up to `middle`), half a move,
    and the pulses (code up to `stop`).

    Gives the steps finished, and the instruction at which Python must be called or else -1.
    The first step goes on from the instruction `resume`, unless that is -1.
    """
    for i in range(len(times) - 1):
        step = times[i + 1] - times[i]
        if resume < 0:
            _begin_step(machine, cohorts, number + i, times[i], step, pins[i])
            _move(machine, cohorts, times[i] + step / 2, step / 2, np.bool_(False))
        at = max(resume, 0)
        for second in range(2):
            if second and resume < middle + 1:
                _move(machine, cohorts, times[i + 1], step / 2, np.bool_(True))
            at = execute(machine, at, stop if second else middle)
            if at < (stop if second else middle):
                return i, at
        resume = -1
    return len(times) - 1, -1
