"""People on panels carried to other panels, or summed over bands of age. Both lose nobody."""

from mckendrick.evaluation.interpreter import Machine
from mckendrick.numerics.jit import compiled
from mckendrick.numerics.lanes import Pointer
from mckendrick.simulation.integration.panels import LOWER_NOW, WIDTH_NOW
from mckendrick.simulation.integration.records import Layout

# The numbers that describe a set of bands in the code.
EDGES, BANDS, FIRST_PROFILE, PROFILES, COLUMN = range(5)
BAND_SET = 5


@compiled
def _polynomial(data: Pointer, first: int, terms: int, x: float) -> float:
    value = 0.0
    for k in range(terms):
        value = value * x + data[first + k]
    return value


@compiled
def _share(machine: Machine, at: Layout, old: int, new: int, i: int, j: int) -> float:
    """Of the people at node j of a panel, those who go to node i of a panel that overlaps it.
    `old` and `new` are where the panels' edges are."""
    data, order = machine.data, machine.order
    low, high = max(data[old], data[new]), min(data[old + 1], data[new + 1])
    old_width, new_width = data[old + 1] - data[old], data[new + 1] - data[new]
    if old_width == 0:  # what is left in a closed panel is about to cross the edge
        return data[at.right + i]
    if high - low == old_width == new_width:
        return 1.0 * (i == j)
    share = 0.0
    for q in range(order):
        age = low + (high - low) * data[at.nodes + q]
        giving = _polynomial(data, at.basis + j * order, order, (age - data[old]) / old_width)
        taking = _polynomial(data, at.basis + i * order, order, (age - data[new]) / new_width)
        share += data[at.node_shares + q] * giving * taking
    return share * (high - low) / (old_width * data[at.node_shares + j])


@compiled
def remesh(machine: Machine, at: Layout, segment: int) -> None:
    """The L2 projection of the state from the last segment's panels to those of this one."""
    memory, data, panels, order = machine.memory, machine.data, machine.panels, machine.order
    nodes = panels * order
    old_edges = at.last_edges + (segment - 1) * (panels + 1)
    new_edges = at.first_edges + segment * (panels + 1)
    for i in range(at.fields * nodes):
        memory[at.work + i] = memory[at.state + i]
        memory[at.state + i] = memory[at.densities + i] = 0.0
    old = 0
    for new in range(panels):
        low, high = data[new_edges + new], data[new_edges + new + 1]
        while low < high and old < panels and data[old_edges + old] <= high:
            old_low, old_high = data[old_edges + old], data[old_edges + old + 1]
            for pair in range(order * order if old_low < high or old_low == old_high else 0):
                i, j = divmod(pair, order)
                share = _share(machine, at, old_edges + old, new_edges + new, i, j)
                for first in range(0, at.fields * nodes if share else 0, nodes):
                    people = memory[at.work + first + j * panels + old]
                    memory[at.state + first + i * panels + new] += share * people
            if old_high > high:
                break
            old += 1


@compiled
def _add_piece(
    machine: Machine, at: Layout, bands: int, panel: int, into: Pointer, cell: int
) -> None:
    """The shares of a panel's nodes that lie in one band are in the scratch."""
    memory, code, panels = machine.memory, machine.code, machine.panels
    nodes = panels * machine.order
    for profile in range(code[bands + PROFILES]):
        first = at.profiles + (code[bands + FIRST_PROFILE] + profile) * nodes + panel
        people = 0.0
        for i in range(machine.order):
            people += memory[machine.scratch + i] * memory[first + i * panels]
        into[cell + profile * code[bands + BANDS]] += people


@compiled
def sum_by_band(machine: Machine, at: Layout, bands: int, into: Pointer, row: int) -> None:
    """Add the exact integrals of some profiles over a set of `bands` to the `row` that starts
    there."""
    memory, code, data, order = machine.memory, machine.code, machine.data, machine.order
    edges, count, band = code[bands + EDGES], code[bands + BANDS], 0
    before = machine.scratch + order
    for panel in range(machine.panels):
        lower = memory[at.geometry + LOWER_NOW * machine.panels + panel]
        width = memory[at.geometry + WIDTH_NOW * machine.panels + panel]
        if width == 0:
            continue
        start = max((data[edges] - lower) / width, 0.0)
        for i in range(order):
            primitive = at.primitive + i * (order + 1)
            memory[before + i] = _polynomial(data, primitive, order + 1, start) if start else 0.0
        while band < count and start < 1:
            end = (data[edges + band + 1] - lower) / width
            for i in range(order):
                primitive = at.primitive + i * (order + 1)
                upto = _polynomial(data, primitive, order + 1, max(end, 0.0)) if end < 1 else 1.0
                memory[machine.scratch + i] = upto - memory[before + i]
                memory[before + i] = upto
            _add_piece(machine, at, bands, panel, into, row + code[bands + COLUMN] + band)
            if end > 1:
                break
            band += 1
