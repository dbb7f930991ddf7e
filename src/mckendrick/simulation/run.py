"""One pass over the time span at one resolution."""

from collections.abc import Callable

import numpy as np

from mckendrick.model.graph import TAU, A, Node, sample
from mckendrick.model.landmarks import moment_of
from mckendrick.model.signs import bad_value
from mckendrick.numerics.arrays import Array, positions, subdivide
from mckendrick.numerics.panels import rule
from mckendrick.simulation import transport
from mckendrick.simulation.assembler import Shape, Value
from mckendrick.simulation.contacts import kernel_constants
from mckendrick.simulation.machine import Machine, execute
from mckendrick.simulation.plan import Axis, Plan
from mckendrick.simulation.preparation import Prepared
from mckendrick.simulation.scheme import Scheme

_WORK_A_CALL = 2e8  # so that progress shows and Ctrl-C is heard


def _most_cells(axis: Axis, plan: Plan, parts: int) -> int:
    """An upper bound on the cells that an axis ever has."""
    low, end = axis.breaks[[0, -1]]
    cells = (len(axis.initial) + axis.cells_a_stretch * len(axis.narrow)) * parts
    cells += len(axis.breaks) + len(axis.narrow) + int(plan.pinned.sum()) + 4
    for rank, life in enumerate(axis.lives(plan.step)):
        if life > low and 2**rank <= len(plan.times) * parts:
            later = np.searchsorted(plan.times, plan.times + (min(life, end) - low), side="right")
            steps = int((later - np.arange(len(later))).max()) + 1
            cells += steps * parts // 2 ** (rank + 1) + 2
    for rank, time in enumerate(axis.early(plan.step)):
        if time and 2**rank <= len(plan.times) * parts:
            cells += int(np.searchsorted(plan.times, time)) * parts // 2 ** (rank + 1) + 1
    return int(cells)


def _outlet(edges: Array, sharp: Array, pulse: Node) -> Array:
    """Weights on the people in each cell that give their density just before a pulse: the slope
    there of a polynomial through their running total."""
    weights, at = np.zeros(len(edges) - 1), moment_of(pulse)[1]
    last = int(np.abs(edges - at).argmin())
    if not last or abs(edges[last] - at) > 1e-9 * at:
        return weights
    first = last - 1
    while first and last - first < 3 and not sharp[first]:
        first -= 1
    x = (edges[first:last] - at) / (at - edges[first])
    slopes = np.linalg.inv(x[:, None] ** np.arange(1, len(x) + 1))[0] / (at - edges[first])
    weights[first:last] = -np.cumsum(slopes)
    return weights


class Size:
    """What a run with each step cut into `parts` would take."""

    def __init__(self, scheme: Scheme, plan: Plan, parts: int) -> None:
        self.axes = [plan.axes.get(name) for name in (None, *scheme.clocks)]
        self.cells = [_most_cells(axis, plan, parts) if axis else 1 for axis in self.axes]
        self.cells.append(self.cells[0])
        shapes = scheme.listing.shapes
        one_row = scheme.listing.one_row
        sizes = [self.cells[0] if i in one_row else self.of(x) for i, x in enumerate(shapes)]
        self.offsets = np.cumsum([0, *sizes], dtype=float)
        # The step from one row of a register to the next.
        self.strides = [
            0 if i in one_row or not x[0] else self.of((0, x[1])) for i, x in enumerate(shapes)
        ]
        self.spare = max(self.of(block.shape) for block in scheme.blocks.values())
        self.bytes = 8 * (self.offsets[-1] + self.spare)
        start, stop = 0, scheme.listing.sections[1][1]
        touched = (
            map(self.of, (shapes[r] for r in row)) for row in scheme.listing.code[start:stop, 1:4]
        )
        self.step_work = 200 + sum(max(sizes) + 60 for sizes in touched)
        self.work = float(self.step_work) * (len(plan.times) - 1) * parts

    def of(self, shape: Shape) -> int:
        return (self.cells[shape[0]] if shape[0] else 1) * (self.cells[0] if shape[1] else 1)


class Run:
    def __init__(self, prepared: Prepared, scheme: Scheme, plan: Plan, parts: int) -> None:
        self.scheme, self.plan, self.parts = scheme, plan, parts
        self.size = size = Size(scheme, plan, parts)
        self.steps_done = 0
        listing, most, axes = scheme.listing, max(size.cells) + 1, len(size.axes)
        self.offsets = size.offsets.astype(np.int64)
        code, constants = listing.code.copy(), [np.zeros(1)]
        stored: dict[object, int] = {}
        for at, value in listing.data.items():
            if value.data not in stored:
                stored[value.data] = sum(map(len, constants))
                if value.op == "kernel":
                    constants.append(kernel_constants(value.data, plan.axes[None], parts))
                else:
                    edges = (np.append(len(x), x) for x in map(value.data.edges_of, (0, 1)))
                    constants.append(np.concatenate([*edges, value.data.values.ravel()]))
            code[at, 5] = stored[value.data]
        self.machine = Machine(
            memory=np.zeros(self.offsets[-1] + size.spare + 3 * most),
            code=code,
            registers=np.column_stack([self.offsets[:-1], listing.shapes, size.strides]).astype(
                np.int64
            ),
            constants=np.concatenate(constants),
            stride=size.cells[0],
            cells=np.zeros(axes + 1, dtype=np.int64),
            first=np.zeros((axes + 1, most), dtype=np.int64),
            edges=np.zeros((axes, most)),
            sharp=np.zeros((axes, most), dtype=bool),
            scratch=int(self.offsets[-1]) + size.spare,
        )
        for number, value in scheme.assembler.numbers.items():
            self.view(value)[...] = number
        self.cohorts = self._cohorts(most)
        # A step of no length lays out the cells.
        transport.advance(self.machine, self.cohorts, 0, np.zeros(2), np.zeros(1, bool), 0, 0, -1)
        for name in prepared.system.initial:
            self.view(scheme.blocks[name])[...] = self._initial(prepared, name)
        self.machine.first[:] = 0
        self._section(1)

    def _cohorts(self, most: int) -> transport.Cohorts:
        scheme, axes = self.scheme, len(self.size.axes)
        geometry = [
            [self.offsets[x.register] for x in pair]
            for pair in zip(scheme.centres, scheme.widths, strict=True)
        ]
        shadows = list(scheme.shadows.values())
        blocks = [
            (self.offsets[x.register], self.offsets[-1], *x.shape, x in shadows)
            for x in sorted([*scheme.blocks.values(), *shadows], key=lambda x: x.shape[0])
            if any(x.shape)
        ]
        cohorts = transport.Cohorts(
            moving=np.full((axes, most, 2), np.inf),
            pinned=np.zeros((axes, most), dtype=bool),
            edges_in_use=np.zeros(axes, dtype=np.int64),
            cuts=np.full((axes, most + 1), np.inf),
            steep=np.zeros((axes, most + 1), dtype=bool),
            ends=np.array([axis.breaks[-1] if axis else 0.0 for axis in self.size.axes]),
            natural=np.array([bool(axis and axis.natural) for axis in self.size.axes]),
            lives=np.zeros((axes, 63)),
            early=np.zeros((axes, 63)),
            geometry=np.array(geometry, dtype=np.int64),
            blocks=np.array(blocks, dtype=np.int64).reshape(-1, 5),
            new_edges=np.zeros(most),
            new_sharp=np.zeros(most, dtype=bool),
            plan=np.zeros((2 * most + 3, 3), dtype=np.int64),
            shares=np.zeros((2 * most + 3, 2)),
        )
        for i, axis in enumerate(self.size.axes):
            if axis:
                edges, cuts = subdivide(axis.initial, self.parts), axis.cuts(self.parts)
                n = cohorts.edges_in_use[i] = len(edges)
                cohorts.moving[i, :n, transport.START] = edges[0] - edges
                cohorts.pinned[i, :n] = np.isin(edges, axis.jumps) | (edges == edges[0])
                cohorts.cuts[i, : len(cuts)] = cuts
                cohorts.steep[i, positions(cuts, axis.pulses)] = True
                cohorts.lives[i] = axis.lives(self.plan.step)
                cohorts.early[i] = axis.early(self.plan.step)
        return cohorts

    def edges(self, axis: int) -> Array:
        return self.machine.edges[axis, : self.machine.cells[axis] + 1]

    def view(self, value: Value) -> Array:
        """A register, with its duration cells down and its age cells across."""
        (axis, aged), count = value.shape, self.machine.cells
        block = self.machine.memory[self.offsets[value.register] : self.offsets[value.register + 1]]
        block = block.reshape(-1, self.machine.stride if aged else 1)
        return block[: count[axis] if axis else 1, : count[0] if aged else 1]

    def _initial(self, prepared: Prepared, name: str) -> Array:
        """The people in each cell at t = 0, by Gauss quadrature."""
        system, gauss = prepared.system, rule(3)
        start, (axis, aged) = system.initial[name], self.scheme.blocks[name].shape
        tau, tau_weights = np.zeros((1, 1)), np.ones((1, 1))
        if axis:
            tau, tau_weights = gauss.on(self.edges(axis)[:-1], self.edges(axis)[1:])
        a, weights = np.zeros((1, 1, 1, 1)), np.ones((1, 1, 1, 1))
        tau = tau[:, :, None, None]
        if aged:
            low, high = prepared.entry_ages.get(name, system.ages)
            ends = np.clip(self.edges(0)[:, None], low + tau, high + tau)
            widths = np.diff(ends, axis=2)
            a, weights = ends[:, :, :-1] + widths * gauss.nodes, widths * gauss.weights
        weights = weights * tau_weights[:, :, None, None]
        values = np.where(weights > 0, sample(start.density, {A: a, TAU: tau}), 0.0)
        wrong = ~(values >= -1e-12 * np.abs(np.nan_to_num(values)).max(initial=0.0)) | np.isinf(
            values
        )
        if wrong.any():
            clocks = {"a": a, "tau": tau}
            where = {
                k: np.broadcast_to(clocks[k], wrong.shape)[wrong][0]
                for k in sorted(start.density.free)
            }
            what = f"the initial value of {system.pools[name].owner}"
            raise bad_value(what, values[wrong][0], where, start.place)
        return (np.maximum(values, 0) * weights).sum(axis=(1, 3))

    def _call(self, at: int) -> int:
        """Carry out an instruction that needs Python, and give the next."""
        call = self.scheme.listing.calls[at]
        self.view(call)[...] = call.data(*map(self.view, call.args))
        return at + 1

    def advance(self, index: int, report: Callable[[float], None]) -> None:
        """Step on to the plan's time of this index, reporting the work done on the way."""
        machine, cohorts, plan, listing = self.machine, self.cohorts, self.plan, self.scheme.listing
        batch = max(1, int(_WORK_A_CALL / self.size.step_work))
        while self.steps_done < index * self.parts:
            numbers = np.arange(
                self.steps_done, min(self.steps_done + batch, index * self.parts) + 1
            )
            whole, part = np.divmod(numbers, self.parts)
            following = plan.times[np.minimum(whole + 1, len(plan.times) - 1)]
            times = plan.times[whole] + (following - plan.times[whole]) * (part / self.parts)
            pins = plan.pinned[whole] & (part == 0)
            done, at, (middle, stop) = 0, -1, listing.sections[1]
            while done < len(times) - 1:
                resume, number = self._call(at) if at >= 0 else -1, self.steps_done + done
                more, at = transport.advance(
                    machine, cohorts, number, times[done:], pins[done:], middle, stop, resume
                )
                done += more
            self.steps_done = int(numbers[-1])
            report(float(self.size.step_work) * (len(numbers) - 1))

    def observe(self) -> None:
        """Fill the observed registers. At a jump in time they show what follows it."""
        memory = self.machine.memory
        memory[transport.TIME] += 4e-12 * max(memory[transport.TIME], self.plan.step)
        memory[transport.STEP] = self.plan.step / self.parts
        for (pulse, axis), weights in self.scheme.outlets.items():
            self.view(weights).flat[:] = _outlet(self.edges(axis), self.machine.sharp[axis], pulse)
        self._section(2)

    def _section(self, index: int) -> None:
        at, stop = self.scheme.listing.sections[index]
        while (at := execute(self.machine, at, stop)) < stop:
            at = self._call(at)

    def number(self, value: Value) -> float:
        return float(self.machine.memory[self.offsets[value.register]])

    def rebinned(self, people: Array, axis: int, edges: Array) -> Array:
        """People by the cells of an axis (down the rows), in other bands."""
        own = self.edges(axis)
        plan = np.empty((len(own) + len(edges), 3), dtype=np.int64)
        shares = np.empty((len(plan), 2))
        rows = transport.overlaps(own, edges, 1e-12 * own[-1], plan, shares)
        depth = people.shape[1]
        found = np.zeros((len(edges) - 1) * depth)
        if people.size:
            source, sharp = people.flatten(), self.machine.sharp[axis]
            transport.shift_cells(source, found, own, sharp, plan[:rows], shares, depth, depth)
        return found.reshape(len(edges) - 1, depth)
