"""The equations linearised at a state."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache, partial
from typing import Any

import numpy as np

from mckendrick.evaluation.operators import split_core
from mckendrick.evaluation.tape import Tape
from mckendrick.expressions.algebra import derivative, substitute, without_pulses
from mckendrick.expressions.graph import ONE, ZERO, A, B, Node, atoms_of
from mckendrick.numerics.arrays import Array
from mckendrick.numerics.bordered import Bordered, Kind, Variable
from mckendrick.numerics.chains import Memory
from mckendrick.numerics.kernels import column_basis
from mckendrick.steady.collocation.layout import AGE, Wishes
from mckendrick.steady.collocation.lifelines import Delay, Jump, Steady
from mckendrick.steady.collocation.state import State, hazard_terms, jump_point


def _size(values: Array) -> float:
    size = float(np.abs(values).max())
    return size if 1e-250 < size < np.inf else 1.0


def slopes(node: Node) -> Iterator[tuple[Node, Node]]:
    for atom in atoms_of(node):
        if (slope := derivative(node, atom)) is not ZERO:
            yield atom, slope


class _Deferred:
    """A memory that is costly to build, and that an invasion never needs."""

    def __init__(self, build: Callable[[], Memory]) -> None:
        self.build = cache(build)

    def panels(self, z: Array) -> Iterable[Array]:
        return self.build().panels(z)


class Linearisation:
    """`system` has a variable for every unknown and every global atom.

    A global that is a field of age (a contact term) is held by its coefficients in `bases`.
    With `steady`, the system is cheaper but holds at z = 0 only. With `onward`, it is the left
    null vectors, not the right ones, that are accurate node by node. Derivatives that do not
    exist are left out, and `smooth` is then false.
    """

    def __init__(self, state: State, *, steady: bool = False, onward: bool = False) -> None:
        self.state, self.steady, self.onward = state, steady, onward
        self.system = Bordered()
        self.bases: dict[Node, Array] = {}
        self.smooth = True
        self._exposed: dict[tuple[str, Node], Array] = {}
        equations, grid = state.equations, state.grid
        for node, axis in equations.axes.items():
            kind, mesh = equations.kinds[node], grid.meshes[axis] if axis else None
            scale = 1.0 if kind is Kind.CONSTRAINT else _size(state.values[node])
            self.system.variables[node] = Variable(kind, grid.size(axis), mesh, scale)
        if equations.tape:
            nodes = list(equations.sides)
            matrix = self._finite(equations.tape.slopes(state.parts, nodes))
            rows, columns = np.nonzero(matrix)
            entries = zip(
                rows.tolist(), columns.tolist(), matrix[rows, columns, None, None], strict=True
            )
            self.system.blocks = {(nodes[i], nodes[j]): block for i, j, block in entries}
            return
        with np.errstate(all="ignore"):
            for atom in equations.globals:
                self._global(atom)
            for node, side in equations.sides.items():
                axis = equations.axes[node]
                self._couple(node, side.along, axis, None)
                if axis:
                    self._couple(node, side.start, None, grid.meshes[axis].inlet[:, None])
            for moment in equations.moments:
                self._moment(moment)

    def _finite(self, values: Array) -> Array:
        if np.count_nonzero(np.isfinite(values)) == values.size:
            return values
        self.smooth = False
        return np.nan_to_num(values, posinf=0.0, neginf=0.0)

    def _couple(self, row: Any, node: Node, axis: str | None, gather: Array | None) -> None:
        """Add the change of an expression on an axis, gathered by a matrix if one is given."""
        for atom, slope in slopes(node):
            self._add(row, atom, self.state.field(slope, axis), gather)

    def _add(self, row: Any, atom: Node, slope: Array, gather: Array | None) -> None:
        if not np.count_nonzero(slope):
            return
        slope = self._finite(slope)
        if self.system.variables[atom].mesh:
            self.system.add(row, atom, slope if gather is None else gather * slope)
        else:
            columns = slope[:, None] * self.bases.get(atom, 1.0)
            self.system.add(row, atom, columns if gather is None else gather @ columns)

    def _global(self, atom: Node) -> None:
        state = self.state
        axis, integrand = state.equations.integrand(atom)
        mesh = state.grid.meshes[axis]
        if atom.op == "jump":
            size = _size(state.field(without_pulses(integrand), axis))
            self.system.variables[atom] = Variable(Kind.ALGEBRAIC, mesh.size, mesh, size)
            field = self._as_field(integrand, axis)
            self.system.memories.append((atom, field, Jump(mesh, jump_point(atom))))
            return
        through_core: list[tuple[Node, Array]] = []
        bands = state.grid.bands(atom.args[0]) if atom.op == "kernel" else None
        if bands:
            matrix = bands[1]
        elif atom.op == "kernel":
            fixed, moving = split_core(atom.args[0])
            matrix = state.grid.kernel(fixed)
            weighted = matrix * state.field(integrand, AGE) if moving is not ONE else matrix
            for inner, slope in slopes(moving):
                change = self._finite(weighted * state.on_pairs(slope))
                change = change if "b" in inner.free else np.diag(change.sum(axis=1))
                through_core.append((substitute(inner, {B: A}), change))
            matrix = matrix if moving is ONE else self._finite(matrix * state.on_pairs(moving))
        elif atom.op == "at":
            matrix = mesh.sampler(np.atleast_1d(state.value(atom.args[1], AGE)))
        else:
            matrix = mesh.weights[None, :]
        project = np.eye(len(matrix)) if through_core or len(matrix) == 1 else None
        if bands:
            project = bands[0]
        elif project is None:
            project, matrix = state.grid.keep(("factors", atom), lambda: _factors(matrix))
        if "a" in atom.free:
            self.bases[atom] = project
        size = _size(np.asarray(state.atom(atom)))
        self.system.variables[atom] = Variable(Kind.ALGEBRAIC, len(matrix), None, size)
        self._couple(atom, integrand, axis, matrix)
        for inner, change in through_core:
            self._add(atom, inner, np.ones(mesh.size), change)

    def _as_field(self, node: Node, axis: str = AGE) -> Any:
        """A variable on a mesh that equals an expression, for a memory to act on."""
        key, mesh = ("field", node), self.state.grid.meshes[axis]
        if key not in self.system.variables:
            size = _size(self.state.field(without_pulses(node), axis))
            self.system.variables[key] = Variable(Kind.ALGEBRAIC, mesh.size, mesh, size)
            self._couple(key, node, axis, None)
        return key

    def _moment(self, moment: Node) -> None:
        state, name, weight = self.state, moment.value, moment.args[0]
        hazard = state.equations.hazards[name]

        fixed = "state" not in weight.free | hazard.free
        for entry, memory in state.delays(moment, onward=self.onward).items():
            self.smooth &= memory.finite
            self.system.memories.append((moment, entry, memory))
        if fixed or not state.is_entered(name):
            return
        lines, present = state.lines(name), state.present(name)
        for atom, slope in slopes(weight):
            self._add(moment, atom, lines.summed(state.on_lines(name, slope) * present), None)
        if not state.people(moment).any():
            return
        for outer, inner in hazard_terms(hazard)[1]:
            causes = [(outer, inner)] + [(atom, outer * slope) for atom, slope in slopes(inner)]
            for cause, effect in causes:
                change = _Deferred(partial(self._through_hazard, moment, effect))
                self.system.memories.append((moment, self._as_field(cause), change))

    def _through_hazard(self, moment: Node, effect: Node) -> Memory:
        """How a moment answers a field, whose product with `effect` adds to its people's hazard."""
        state, name = self.state, moment.value
        lines = state.lines(name)
        if self.steady:
            matrix = lines.carried(state.people(moment), state.exposure_matrix(name, effect))
            return Steady(-matrix, lines.rule.order)
        moments = [other for other in state.equations.moments if other.value == name]
        if (name, effect) not in self._exposed:  # all of the pool's moments at the cost of one
            people = np.stack([state.people(other) for other in moments], axis=-1)
            self._exposed[name, effect] = lines.exposed_earlier(
                people, effect, state.reader(effect)
            )
        return Delay(lines, -self._finite(self._exposed[name, effect][..., moments.index(moment)]))

    def change(self, node: Node, axis: str | None, vector: dict[Any, Array]) -> Array:
        """The change of an expression along a vector of the system's variables."""
        if self.state.equations.tape:
            tape, atoms = Tape([node]), [x for x in atoms_of(node) if x in vector]
            row = self._finite(tape.slopes(tape.run(self.state.value), atoms))
            return row @ np.array([vector[atom][0] for atom in atoms])
        total = np.zeros(self.state.grid.size(axis))
        with np.errstate(all="ignore"):
            for atom, slope in slopes(node):
                if atom in vector:
                    moved = self.bases[atom] @ vector[atom] if atom in self.bases else vector[atom]
                    total = total + self._finite(self.state.field(slope, axis)) * moved
        return total

    def wish_for_mode(self, wishes: Wishes, vector: dict[Any, Array], z: complex) -> None:
        """Ask for a layout that resolves a solution of the system at z."""
        state, meshes = self.state, self.state.grid.meshes
        for node, axis in state.equations.axes.items():
            if axis and node in vector:
                wishes.add(axis, meshes[axis], vector[node], must_end=False)
                if state.equations.kinds[node] is Kind.TRANSPORT:
                    loss = state.field(state.equations.hazards[node.value], axis) * vector[node]
                    wishes.add(axis, meshes[axis], loss, must_end=False)
        for atom in state.equations.globals:
            if atom in vector:
                axis, integrand = state.equations.integrand(atom)
                change = self.change(smooth := without_pulses(integrand), axis, vector)
                parts = (
                    self.change(smooth, axis, {x: vector[x]})
                    for x in atoms_of(smooth)
                    if x in vector
                )
                # Where the parts cancel, as in a population that infection leaves alone, the rest
                # is round-off, which no grid resolves.
                if np.abs(change).max() > 1e-9 * max((np.abs(x).max() for x in parts), default=0.0):
                    must_end = atom.op != "at" and smooth is integrand
                    wishes.add(axis, meshes[axis], change, must_end=must_end)
        for moment in state.equations.moments:
            if moment in vector:
                state.wish_for_lines(wishes, moment, z)


def plain_step(state: State, sides: Mapping[Any, Array]) -> dict[Any, Array]:
    """What `Linearisation(state).system.solve` gives, faster, for equations with a tape."""
    equations = state.equations
    assert equations.tape
    nodes = list(equations.sides)
    matrix = np.nan_to_num(equations.tape.slopes(state.parts, nodes), posinf=0.0, neginf=0.0)
    side = np.array([sides[node][0] if node in sides else 0.0 for node in nodes])
    scales = np.abs([state.values[node][0] for node in nodes])
    scales[~((scales > 1e-250) & (scales < np.inf))] = 1.0
    scales[len(equations.pools) :] = 1.0
    driven, step = side != 0, np.zeros(len(nodes))
    new = driven.copy()
    while (new := matrix[:, new].any(axis=1) & ~driven).any():
        driven |= new
    scales = scales[driven]
    scaled = matrix[np.ix_(driven, driven)] * scales / scales[:, None]
    step[driven] = np.linalg.solve(-scaled, side[driven] / scales) * scales
    return dict(zip(nodes, step[:, None], strict=True))


def _factors(matrix: Array) -> tuple[Array, Array]:
    basis = column_basis(matrix)
    return basis, basis.T @ matrix
