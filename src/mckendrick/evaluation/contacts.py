"""The compiled integral of a contact kernel, on panels that may move.

The kernel is held on fixed bands, as a matrix between the first Legendre modes of each:

    result(a) = sum of P_r(a) M[band(a), r; c, s] * (the sum over band c of P_s(b) people(b)).

A table of contacts needs one mode. The data are the number of modes, that of the bands, their
edges, and the columns of M, each padded to whole lanes.
"""

from typing import TYPE_CHECKING

from mckendrick.numerics.arrays import LANES
from mckendrick.numerics.jit import compiled
from mckendrick.numerics.lanes import load, splat, store
from mckendrick.numerics.pointers import Pointer

if TYPE_CHECKING:
    from mckendrick.evaluation.interpreter import Machine


@compiled
def _band_after(data: Pointer, header: int, band: int, age: float) -> int:
    while band + 1 < data[header + 1] and age >= data[header + 3 + band]:
        band += 1
    return band


@compiled
def _by_modes(machine: "Machine", at: int, modal: int, gather: bool) -> None:
    """Add the people into their moments, or spread the modes over the nodes."""
    memory, code, data = machine.memory, machine.code, machine.data
    header = int(data[code[at + 4]])
    modes = int(data[header])
    band = 0
    for panel in range(machine.panels):
        band = _band_after(data, header, band, memory[code[at + 3] + panel])
        low, high = data[header + 2 + band], data[header + 3 + band]
        own = modal + band * modes
        for node in range(panel, machine.panels * machine.order, machine.panels):
            x = 2 * (memory[code[at + 2] + node] - low) / (high - low) - 1
            people, result = memory[code[at + 1] + node], 0.0
            legendre, earlier = 1.0, 0.0
            for r in range(modes):
                if gather:
                    memory[own + r] += legendre * people
                result += legendre * memory[own + r]
                legendre, earlier = ((2 * r + 1) * x * legendre - r * earlier) / (r + 1), legendre
            memory[code[at] + node] = result


@compiled
def _by_bands(machine: "Machine", at: int, modal: int, gather: bool) -> None:
    """The same with one mode, which is the same at every node of a panel."""
    memory, code, data = machine.memory, machine.code, machine.data
    panels, nodes = machine.panels, machine.panels * machine.order
    header, result, people = int(data[code[at + 4]]), code[at], code[at + 1]
    for first in range(0, panels * gather, LANES):
        sums = splat(0.0)
        for i in range(machine.order):
            sums = sums + load(memory, people + i * panels + first)
        store(memory, result + first, sums)
    band = 0
    for panel in range(panels):
        band = _band_after(data, header, band, memory[code[at + 3] + panel])
        if gather:
            memory[modal + band] += memory[result + panel]
        else:
            memory[result + panel] = memory[modal + band]
    for node in range(nodes if gather else panels, nodes, LANES):
        store(memory, result + node, load(memory, result + node - panels))


@compiled
def contact(machine: "Machine", at: int) -> None:
    memory, data = machine.memory, machine.data
    header = int(data[machine.code[at + 4]])
    modes, bands = int(data[header]), int(data[header + 1])
    rows = (modes * bands + LANES - 1) // LANES * LANES
    moments, answers, matrix = machine.scratch, machine.scratch + rows, header + 3 + bands
    for row in range(0, rows, LANES):
        store(memory, moments + row, splat(0.0))
    for gather in (True, False):
        if modes == 1:
            _by_bands(machine, at, moments if gather else answers, gather)
        else:
            _by_modes(machine, at, moments if gather else answers, gather)
        for row in range(0, rows * gather, LANES):
            result = splat(0.0)
            for column in range(modes * bands):
                entries = load(data, matrix + column * rows + row)
                result = result + entries * splat(memory[moments + column])
            store(memory, answers + row, result)
