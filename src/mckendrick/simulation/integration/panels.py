"""Ageing, compiled: upwind discontinuous Galerkin panels whose edges stand still or age.

A panel of width w holds the people m_i = w ω_i u(x_i) at its Gauss nodes. If its edges move at
speeds s_L and s_R, each 0 or 1, and s(x) is linear between them, then

    dm_i/dt = Σ_j ω_j (1 - s(x_j)) l_i'(x_j) u_j  -  l_i(1) (1 - s_R) u(1)  +  l_i(0) F,

where l_i are the Lagrange polynomials and F is what the panel below lets out. Nobody crosses a
moving edge, so a jump in the density that rides on one stays sharp. As it passes a fixed edge,
the panel ahead of it has shrunk to nothing and a new one opens.

Vectors hold the first node of every panel, then the second, and so on. Spare panels have no width.
"""

from mckendrick.evaluation.interpreter import Machine
from mckendrick.numerics.arrays import LANES
from mckendrick.numerics.jit import compiled
from mckendrick.numerics.lanes import load, splat, store, where_zero
from mckendrick.simulation.integration.records import Layout

# Where in a panel and a segment conditions are read. Not a half, where `t == 10` might fall.
INSIDE = 0.4817

# The rows of `geometry`, each with a number for every panel.
FIRST_LOWER, LAST_LOWER, FIRST_WIDTH, LAST_WIDTH, LOWER_NOW, WIDTH_NOW = range(6)
GEOMETRY_ROWS = 6


@compiled
def lay_out(machine: Machine, at: Layout, segment: int) -> bool:
    """Set what is constant during a segment. Returns whether any edge moves."""
    memory, data, panels, order = machine.memory, machine.data, machine.panels, machine.order
    first = at.first_edges + segment * (panels + 1)
    last = at.last_edges + segment * (panels + 1)
    any_moves, inner_age = False, 0.0
    for k in range(panels):
        first_lower, first_upper = data[first + k], data[first + k + 1]
        last_lower, last_upper = data[last + k], data[last + k + 1]
        is_used = first_upper > first_lower or last_upper > last_lower
        lower_stands = is_used and last_lower == first_lower
        upper_stands = is_used and last_upper == first_upper
        moves = is_used and not (lower_stands and upper_stands)
        any_moves |= moves
        if is_used:
            lower = first_lower + INSIDE * (last_lower - first_lower)
            upper = first_upper + INSIDE * (last_upper - first_upper)
            inner_age = lower + INSIDE * (upper - lower)
        else:
            first_lower = first_upper = last_lower = last_upper = inner_age
        memory[at.geometry + FIRST_LOWER * panels + k] = first_lower
        memory[at.geometry + LAST_LOWER * panels + k] = last_lower
        memory[at.geometry + FIRST_WIDTH * panels + k] = first_upper - first_lower
        memory[at.geometry + LAST_WIDTH * panels + k] = last_upper - last_lower
        for i in range(order):
            node = i * panels + k
            memory[at.inner_age + node] = inner_age
            memory[at.lower + node] = first_lower if lower_stands else -1.0
            memory[at.upper + node] = first_upper if upper_stands else -1.0
            memory[at.trace_weights + node] = data[at.right + i] * upper_stands
            memory[at.moving + node] = 1.0 * moves
            for j in range(order):
                entry = data[at.lower_transport + i * order + j] * lower_stands
                entry += data[at.upper_transport + i * order + j] * upper_stands
                memory[at.transport + (i * order + j) * panels + k] = entry
    return any_moves


@compiled
def move(machine: Machine, at: Layout, share: float) -> None:
    """Put the nodes where they are after a `share` of the segment.

    In a panel that is just opening, the density is that of those who enter, at every node.
    """
    memory, data, panels = machine.memory, machine.data, machine.panels
    done, left, zero = splat(share), splat(1 - share), splat(0.0)
    for k in range(0, panels, LANES):
        row = at.geometry + k
        first_lower = load(memory, row + FIRST_LOWER * panels)
        lower = first_lower + done * (load(memory, row + LAST_LOWER * panels) - first_lower)
        last_width = load(memory, row + LAST_WIDTH * panels)
        width = left * load(memory, row + FIRST_WIDTH * panels) + done * last_width
        store(memory, row + LOWER_NOW * panels, lower)
        store(memory, row + WIDTH_NOW * panels, width)
        for i in range(machine.order):
            node, weight = i * panels + k, splat(data[at.node_shares + i])
            inverse = splat(1.0) / (width * weight)
            lift = where_zero(width, where_zero(last_width, zero, weight), splat(data[at.left + i]))
            store(memory, at.age + node, lower + width * splat(data[at.nodes + i]))
            store(memory, at.measure + node, width * weight)
            store(memory, at.inverse_measure + node, where_zero(width, zero, inverse))
            store(memory, at.lift + node, lift)


@compiled
def find_densities(machine: Machine, at: Layout) -> None:
    """And what each panel lets out. One that has just closed keeps the density that it had."""
    memory, panels = machine.memory, machine.panels
    nodes = panels * machine.order
    inverse_measure, trace_weights = at.inverse_measure, at.trace_weights
    for field in range(at.fields):
        people, densities = at.people + field * nodes, at.densities + field * nodes
        flux = at.flux + field * (panels + LANES) + LANES
        for k in range(0, panels, LANES):
            leaving = splat(0.0)
            for node in range(k, nodes, panels):
                inverse = load(memory, inverse_measure + node)
                density = load(memory, people + node) * inverse
                density = where_zero(inverse, load(memory, densities + node), density)
                store(memory, densities + node, density)
                leaving = leaving + load(memory, trace_weights + node) * density
            store(memory, flux + k, leaving)


@compiled
def add_ageing(machine: Machine, at: Layout, into: int) -> None:
    """Write the program's slopes, with ageing added, `into` a stage."""
    memory, panels, order = machine.memory, machine.panels, machine.order
    nodes = panels * order
    lift, transport, slopes = at.lift, at.transport, at.slopes
    for field in range(at.fields):
        first, densities = field * nodes, at.densities + field * nodes
        flux_below = at.flux + field * (panels + LANES) + LANES - 1
        for k in range(0, panels, LANES):
            entering = load(memory, flux_below + k)
            entry = transport + k
            for node in range(k, nodes, panels):
                slope = load(memory, slopes + first + node) + load(memory, lift + node) * entering
                other = densities + k
                for _ in range(order):
                    slope = slope + load(memory, entry) * load(memory, other)
                    entry += panels
                    other += panels
                store(memory, into + first + node, slope)
    for i in range(at.fields * nodes, at.unknowns, LANES):
        store(memory, into + i, load(memory, slopes + i))
