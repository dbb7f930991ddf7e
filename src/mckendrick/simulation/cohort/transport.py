"""Ageing: the compiled loops that move cohorts along their clocks.

A cohort is the people who started a clock between two moments. Its edges move at speed 1, so
ageing is exact. Fixed cuts (the breakpoints) divide a cohort that straddles them into cells, so
no cell spans a jump in a rate. People change cells only at a cut, or when two cohorts merge.
Those who start a clock during a step have a thin cohort of their own until the next.
"""

from typing import NamedTuple

import numpy as np

from mckendrick.numerics.arrays import Array
from mckendrick.numerics.jit import compiled, inlined
from mckendrick.simulation.cohort.cells import copy, fill
from mckendrick.simulation.cohort.machine import Machine
from mckendrick.simulation.cohort.polynomials import NODES, WEIGHTS
from mckendrick.simulation.cohort.projection import Pieces, carry, overlap, tilt

START, LIFE = range(2)
TIME, STEP, AGED_OUT, CUT_OFF = range(4)  # places in memory


class Cohorts(NamedTuple):
    """Down to `geometry`, everything is indexed by axis first."""

    moving: Array  # for each moving edge, youngest first: when it started, and how far it lasts
    room: Array  # for so many of them
    edges_in_use: Array
    cuts: Array  # from the axis's start to its end, then infinity
    pulses: Array  # where they are, then infinity
    natural: Array  # whether the end is the model's own, not just where nobody is left
    lives: Array  # how far an edge lasts, by the power of 2 in its step's number
    geometry: Array  # where in memory the nodes and their widths go
    blocks: Array  # for each pool with a clock: its place, its duration axis, aged or not
    spare: Array
    new_edges: Array
    pieces: Pieces


@compiled
def open_cohorts(cohorts: Cohorts, number: int, time: float, pin: bool) -> bool:
    """Start one on each axis, for the step of this number. False if there is no room."""
    rank = 0
    while not (number >> rank) & 1:
        rank += 1
    for axis in range(len(cohorts.geometry)):
        n, moving = cohorts.edges_in_use[axis], cohorts.moving[axis]
        if n and n >= cohorts.room[axis]:
            return False
        for i in range(n, 0, -1):
            moving[i, START], moving[i, LIFE] = moving[i - 1, START], moving[i - 1, LIFE]
        moving[0, START], moving[0, LIFE] = time, np.inf if pin else cohorts.lives[axis, rank]
        cohorts.edges_in_use[axis] = n + 1 if n else 0
    return True


@compiled
def _cells_at(cohorts: Cohorts, axis: int, time: float, by: float, near: float) -> tuple[int, bool]:
    """Drop the moving edges that have lived out, and merge the rest with the cuts. Those who have
    just passed a pulse get a cell of their own. Gives the cells, and whether they reach the end."""
    moving, cuts, pulses = cohorts.moving[axis], cohorts.cuts[axis], cohorts.pulses[axis]
    edges, total = cohorts.new_edges, cohorts.edges_in_use[axis]
    edges[0], n, kept, cut, pulse = cuts[0], 0, 0, 1, 0
    for i in range(total):
        x = cuts[0] + (time - moving[i, START])
        if by and x >= moving[i, LIFE] and 0 < i < total - 1:
            continue
        moving[kept, START], moving[kept, LIFE] = moving[i, START], moving[i, LIFE]
        kept, close = kept + 1, near + 1e-13 * x
        while cuts[cut] < np.inf and min(cuts[cut], pulses[pulse] + by) <= x + close:
            if cuts[cut] <= pulses[pulse] + by + close:
                edges[n + 1], n, cut = cuts[cut], n + 1, cut + 1
            else:
                edges[n + 1], pulse = pulses[pulse] + by, pulse + 1
                n += edges[n + 1] > edges[n] + close
        if cuts[cut] == np.inf:
            break
        edges[n + 1] = x
        n += x > edges[n] + close
    cohorts.edges_in_use[axis] = kept
    return n, cuts[cut] == np.inf


@inlined
def move(
    machine: Machine, cohorts: Cohorts, time: float, filled: float, empty: float, jumped: bool
) -> None:
    """Bring every clock forward to `time`: first by `filled`, while the first cell stretches as
    it already holds those who enter meanwhile, and then by `empty`. If the rates `jumped` as the
    last cohort was opened, its neighbour says nothing about its slope."""
    memory, nodes, spare = machine.memory, machine.nodes, cohorts.spare
    by = filled + empty
    near = 1e-9 * by + 1e-13 * abs(time)  # edges this close are one
    for axis in range(len(cohorts.geometry)):
        if not cohorts.edges_in_use[axis]:
            continue
        old, new, order = machine.edges[axis], cohorts.new_edges, machine.orders[axis]
        n, full = _cells_at(cohorts, axis, time, by, near)
        before, after = nodes[axis], n * order
        for i in range(before // order + 1):
            old[i] += by if i else empty
        close = near + 1e-13 * new[n]
        rows = overlap(cohorts.pieces, old[: before // order + 1], new[: n + 1], order, close, full)
        for b in range(len(cohorts.blocks)):
            own, aged = cohorts.blocks[b, 1], cohorts.blocks[b, 2]
            if (own != axis) if axis else not aged:
                continue
            people = memory[cohorts.blocks[b, 0] :]
            depth = nodes[0 if axis else own] if own and aged else 1
            apart, down, new_down = (depth, 1, 1) if axis else (1, before, after)
            if empty and not jumped and before > order and old[1] - empty < cohorts.cuts[axis, 1]:
                tilt(people, old, order, apart, depth, down, cohorts.pieces.sums)
            fill(spare, after * depth, 0.0)
            lost = carry(cohorts.pieces, rows, order, people, spare, apart, depth, down, new_down)
            memory[AGED_OUT if cohorts.natural[axis] else CUT_OFF] += lost
            copy(people, spare, after * depth)
        copy(old, new, n + 1)
        points, widths = memory[cohorts.geometry[axis, 0] :], memory[cohorts.geometry[axis, 1] :]
        for i in range(n):
            for j in range(order):
                # The thin cohort has one rate, so that its error is the time step's at any order.
                share = 0.5 if by and not i else NODES[order, j]
                points[i * order + j] = new[i] + share * (new[i + 1] - new[i])
                widths[i * order + j] = WEIGHTS[order, j] * (new[i + 1] - new[i])
        nodes[axis] = after
    nodes[len(cohorts.geometry)] = nodes[0]  # the axis of the other person in a contact
    memory[TIME] = time
