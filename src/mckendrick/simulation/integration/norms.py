"""The size of an error, against the people that it is an error of.

Unknowns are judged in groups, one for each compartment and counter, by their sum of magnitudes.
A *sensitive* group, such as the infected, is judged against its present size, so that a deep trough
keeps the timing of the next epidemic. One that is still filling from nothing has a floor.
"""

import numpy as np

from mckendrick.evaluation.interpreter import Machine
from mckendrick.numerics.arrays import LANES
from mckendrick.numerics.jit import compiled
from mckendrick.numerics.lanes import absolute, load, splat, total
from mckendrick.simulation.integration.records import Layout

_NOBODY = 1e-290  # derived: a tolerance times this is still a normal float
_SHARE_OF_LARGEST = 1e-3  # tuned: other groups are not followed far below their peak


@compiled
def sum_by_group(machine: Machine, at: Layout, unknowns: int, weights: int, into: int) -> None:
    """With a weight on each panel."""
    memory, code = machine.memory, machine.code
    nodes, fields, group_of = machine.panels * machine.order, at.fields, at.group_of
    for group in range(at.groups):
        memory[into + group] = 0.0
    for field in range(fields):
        sums = splat(0.0)
        for k in range(0, machine.panels, LANES):
            weight = load(memory, weights + k)
            first = unknowns + field * nodes + k
            for i in range(machine.order):
                sums = sums + weight * absolute(load(memory, first + i * machine.panels))
        memory[into + code[group_of + field]] += total(sums)
    for k in range(at.scalars):
        memory[into + code[group_of + fields + k]] += abs(memory[unknowns + fields * nodes + k])


@compiled
def set_scales(machine: Machine, at: Layout, later_state: int, is_short: bool) -> None:
    """For a step to a later state. In one that `is_short`, every group may be filling."""
    memory = machine.memory
    sum_by_group(machine, at, later_state, at.ones, at.size_next)
    for group in range(at.groups):
        size, largest = memory[at.size_now + group], memory[at.largest + group]
        floor = memory[at.floor + group]
        if group >= at.sensitive_groups:
            floor = max(floor, _SHARE_OF_LARGEST * largest)
        elif largest >= floor and size > 0 and not is_short:
            floor = _NOBODY
        memory[at.inverse_scale + group] = 1 / max(size, memory[at.size_next + group], floor)


@compiled
def keep_sizes(machine: Machine, at: Layout) -> None:
    """Those of the later state are now the present ones."""
    memory = machine.memory
    for group in range(at.groups):
        size = memory[at.size_now + group] = memory[at.size_next + group]
        memory[at.largest + group] = max(memory[at.largest + group], size)


@compiled
def relative(machine: Machine, at: Layout, unknowns: int) -> float:
    """The largest of the groups' sums, each over its scale. Infinite if anything is undefined."""
    memory = machine.memory
    sum_by_group(machine, at, unknowns, at.emphasis, at.group_sums)
    worst = 0.0
    for group in range(at.groups):
        share = memory[at.group_sums + group] * memory[at.inverse_scale + group]
        if np.isnan(share):
            return np.inf
        worst = max(worst, share)
    return worst
