"""People on panels carried to other panels, or summed over bands of age. Both lose nobody."""

from mckendrick.evaluation.interpreter import Machine
from mckendrick.numerics.arrays import LANES
from mckendrick.numerics.jit import compiled
from mckendrick.numerics.lanes import Lanes, load, splat, store, total
from mckendrick.numerics.pointers import Pointer
from mckendrick.simulation.integration.panels import LOWER_NOW, WIDTH_NOW
from mckendrick.simulation.integration.records import Layout

# The numbers that describe a set of bands in the code.
EDGES, BANDS, FIRST_PROFILE, PROFILES, COLUMN = range(5)
BAND_SET = 5


@compiled
def _polynomial(data: Pointer, first: int, terms: int, x: float) -> float:
    value = 0.0
    for k in range(terms):
        value = value * (x - 0.5) + data[first + k]
    return value


@compiled
def _share(machine: Machine, at: Layout, old: int, new: int, i: int, j: int) -> float:
    """Of the people at node j of a panel, those who go to node i of a panel that overlaps it.
    `old` and `new` are where the panels' edges are."""
    data, order = machine.data, machine.order
    low, high = max(data[old], data[new]), min(data[old + 1], data[new + 1])
    old_width, new_width = data[old + 1] - data[old], data[new + 1] - data[new]
    if old_width == 0:  # the few who are left in a closed panel are at its edge
        return data[(at.right if data[old] == data[new + 1] else at.left) + i]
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
def _may_pass(machine: Machine, at: Layout, age: float) -> bool:
    """Whether people may be put just above an edge, where they belong. If a pulse or the end is
    there, they are put just below it, to be taken in the usual way."""
    snap = machine.memory[at.snap]
    for k in range(at.pulses):
        if abs(machine.data[at.pulse_ages + k] - age) <= snap:
            return False
    return age < machine.memory[at.oldest]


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
            if old_low == old_high == high and _may_pass(machine, at, high):
                break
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
def _shares_below(machine: Machine, at: Layout, x: float) -> Lanes:
    """Of the people at each node of a panel, those below the point `x` of [0, 1]."""
    shares = splat(0.0)
    for k in range(machine.order + 1):
        shares = shares * splat(x - 0.5) + load(machine.data, at.primitive + k * LANES)
    return shares


@compiled
def sum_by_band(machine: Machine, at: Layout, bands: int, into: Pointer, row: int) -> None:
    """Add the exact integrals of some profiles over a set of `bands` to the `row` that starts
    there. A panel's people are put in the scratch, a lane for each node."""
    memory, code, data, panels = machine.memory, machine.code, machine.data, machine.panels
    edges, count, profiles = code[bands + EDGES], code[bands + BANDS], code[bands + PROFILES]
    nodes, scratch = panels * machine.order, machine.scratch
    first, cells = at.profiles + code[bands + FIRST_PROFILE] * nodes, row + code[bands + COLUMN]
    for profile in range(profiles):
        store(memory, scratch + profile * LANES, splat(0.0))
    band = 0
    for panel in range(panels):
        lower = memory[at.geometry + LOWER_NOW * panels + panel]
        width = memory[at.geometry + WIDTH_NOW * panels + panel]
        if width == 0 or data[edges] >= lower + width:
            continue
        for profile in range(profiles):
            for i in range(machine.order):
                people = memory[first + profile * nodes + i * panels + panel]
                memory[scratch + profile * LANES + i] = people
        start = (data[edges] - lower) / width
        before = _shares_below(machine, at, start) if start > 0 else splat(0.0)
        while band < count:
            end = (data[edges + band + 1] - lower) / width
            upto = _shares_below(machine, at, max(end, 0.0)) if end < 1 else splat(1.0)
            for profile in range(profiles):
                inside = (upto - before) * load(memory, scratch + profile * LANES)
                into[cells + profile * count + band] += total(inside)
            if end > 1:
                break
            before = upto
            band += 1
