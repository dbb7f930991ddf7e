"""Linear systems of fields that are causal along their mesh, bordered by a few global unknowns.

Each variable obeys  (left side) = sum of blocks and memories applied to variables,  where the
left side depends on its kind:

    TRANSPORT    z x + x'   a field, with nothing let in but what its blocks supply
    ALGEBRAIC    x          a field or a global
    DYNAMIC      z x        a global
    CONSTRAINT   0          a global

Fields are eliminated panel by panel, which leaves a small matrix in z on the globals.
"""

from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, Protocol

import numpy as np

from mckendrick.numerics.arrays import Array
from mckendrick.numerics.ordering import reach, strong_groups
from mckendrick.numerics.panels import Mesh

_BATCH_ELEMENTS = 3e6


class Kind(Enum):
    TRANSPORT = auto()
    ALGEBRAIC = auto()
    DYNAMIC = auto()
    CONSTRAINT = auto()


@dataclass(frozen=True)
class Variable:
    kind: Kind
    size: int
    mesh: Mesh | None = None
    scale: float = 1.0


class Memory(Protocol):
    def panels(self, z: Array) -> Iterable[Array]:
        """For each panel, its rows of a lower block-triangular matrix, for every z.

        An item has the shape (z, nodes of the panel, columns), and its last column is the
        panel's last node.
        """


@dataclass
class Chain:
    """The fields on one mesh, assembled and scaled."""

    mesh: Mesh
    keys: list[Any]
    stages: list[slice]  # runs of fields that need only one another and earlier ones
    slopes: list[tuple[int, int, Array]]  # how each field reads another, node by node
    matrix: Array  # panel, field and node, field and node
    moving: Array  # which fields are transported
    forcing: Array  # field, node, global
    readout: Array  # global, field and node
    memories: list[tuple[int, int, float, Memory]]


@dataclass
class Bordered:
    """A block between two fields is a vector (they meet node by node); any other is a matrix."""

    variables: dict[Any, Variable] = field(default_factory=dict)
    blocks: dict[tuple[Any, Any], Array] = field(default_factory=dict)
    memories: list[tuple[Any, Any, Memory]] = field(default_factory=list)

    def add(self, row: Hashable, column: Hashable, block: Array) -> None:
        if np.count_nonzero(block):
            self.blocks[row, column] = self.blocks.get((row, column), 0) + block

    def restricted(self, keys: Collection[Any]) -> "Bordered":
        return Bordered(
            {key: variable for key, variable in self.variables.items() if key in keys},
            {(r, c): block for (r, c), block in self.blocks.items() if r in keys and c in keys},
            [(r, c, memory) for r, c, memory in self.memories if r in keys and c in keys],
        )

    @property
    def couplings(self) -> list[tuple[Any, Any]]:
        return [*self.blocks, *((row, column) for row, column, _ in self.memories)]

    def reach(self, sources: Iterable[Any], *, backward: bool = False) -> set[Any]:
        """The sources and the variables that they drive (or that drive them)."""
        return reach(self.couplings, sources, backward)

    def groups(self) -> list[set[Any]]:
        """The variables in strongly connected groups, over which the determinant factors. Each
        comes after those that drive it."""
        return [set(group) for group in strong_groups(tuple(self.variables), tuple(self.couplings))]

    def loops(self) -> list[set[Any]]:
        """The groups that can have characteristic roots: those with feedback through a global."""
        return [
            group
            for group in self.groups()
            if any(
                self.variables[key].mesh is None
                and (len(group) > 1 or self.variables[key].kind is Kind.DYNAMIC)
                for key in group
            )
        ]

    @cached_property
    def slots(self) -> dict[Any, slice]:
        """Where each global sits in the small matrix."""
        found, start = {}, 0
        for key, variable in self.variables.items():
            if variable.mesh is None:
                found[key] = slice(start, start + variable.size)
                start += variable.size
        return found

    @cached_property
    def kinds(self) -> Array:
        """The kind of each row of the small matrix."""
        sized = (self.variables[key] for key in self.slots)
        return np.array([v.kind for v in sized for _ in range(v.size)], dtype=object)

    def _ratio(self, row: Any, column: Any) -> float:
        return self.variables[column].scale / self.variables[row].scale

    @cached_property
    def _corner(self) -> Array:
        corner = np.diag((self.kinds == Kind.ALGEBRAIC).astype(float))
        for (row, column), block in self.blocks.items():
            if row in self.slots and column in self.slots:
                corner[self.slots[row], self.slots[column]] -= block * self._ratio(row, column)
        return corner

    def corner(self, z: Array) -> Array:
        """The small matrix at each z, before the fields have added to it."""
        return self._corner + z[:, None, None] * np.diag(self.kinds == Kind.DYNAMIC)

    @cached_property
    def chains(self) -> list[Chain]:
        meshes = dict.fromkeys(v.mesh for v in self.variables.values() if v.mesh is not None)
        return [self._chain(mesh) for mesh in meshes]

    def _chain(self, mesh: Mesh) -> Chain:
        own = self.restricted([key for key, x in self.variables.items() if x.mesh is mesh])
        groups = own.groups()
        keys = [key for group in groups for key in own.variables if key in group]
        stages = [slice(*ends) for ends in pairwise(accumulate(map(len, groups), initial=0))]
        slopes = [
            (keys.index(row), keys.index(column), block * self._ratio(row, column))
            for (row, column), block in own.blocks.items()
        ]
        index = {key: i for i, key in enumerate(keys)}
        m, p, width = len(keys), mesh.order, len(self.kinds)
        moving = np.array([self.variables[key].kind is Kind.TRANSPORT for key in keys])
        matrix = np.zeros((mesh.panels, m, p, m, p))
        transport = mesh.rule.transport / mesh.widths[:, None, None]
        for i in range(m):
            matrix[:, i, :, i, :] = transport if moving[i] else np.eye(p)
        forcing, readout = np.zeros((m, mesh.size, width)), np.zeros((width, m, mesh.size))
        node = np.arange(p)
        for (row, column), block in self.blocks.items():
            ratio = self._ratio(row, column)
            if row in index and column in index:
                matrix[:, index[row], node, index[column], node] -= mesh.by_panel(block) * ratio
            elif row in index:
                forcing[index[row], :, self.slots[column]] = block * ratio
            elif column in index:
                readout[self.slots[row], index[column]] = block * ratio
        memories = [
            (index[row], index[column], self._ratio(row, column), memory)
            for row, column, memory in self.memories
            if row in index
        ]
        square, flat = matrix.reshape(-1, m * p, m * p), readout.reshape(width, m * mesh.size)
        return Chain(mesh, keys, stages, slopes, square, moving, forcing, flat, memories)

    def _reduce(
        self, z: Array, extra: Mapping[Any, Array], columns: int
    ) -> tuple[Array, list[Array]]:
        """The small matrix beside its right sides, and each chain's response to all columns."""
        width = len(self.kinds)
        small = np.zeros((len(z), width, width + columns), dtype=z.dtype)
        small[:, :, :width] = self.corner(z)
        for key, slot in self.slots.items():
            if key in extra:
                small[:, slot, width:] = extra[key] / self.variables[key].scale
        responses = []
        for chain in self.chains:
            more = np.zeros((len(chain.keys), chain.mesh.size, columns))
            for i, key in enumerate(chain.keys):
                if key in extra:
                    more[i] = extra[key] / self.variables[key].scale
            response = _sweep(chain, z, np.concatenate([chain.forcing, more], axis=2))
            flat = response.reshape(len(z), len(chain.keys) * chain.mesh.size, width + columns)
            read = (chain.readout @ flat.view(float)).view(z.dtype)
            small[:, :, :width] -= read[:, :, :width]
            small[:, :, width:] += read[:, :, width:]
            responses.append(response)
        return small, responses

    def small(self, z: Array) -> Array:
        """The characteristic matrix at each z, in scaled variables."""
        nodes = sum(variable.size for variable in self.variables.values())
        batch = max(1, int(_BATCH_ELEMENTS / (nodes * (len(self.kinds) + 4))))
        return np.concatenate(
            [self._reduce(z[i : i + batch], {}, 0)[0] for i in range(0, len(z), batch)]
        )

    def _spread(self, responses: list[Array], globals_: Array) -> dict[Any, Array]:
        """Every variable, from the globals and the response to any further columns."""
        width = len(globals_)
        found = {key: globals_[slot] for key, slot in self.slots.items()}
        for chain, response in zip(self.chains, responses, strict=True):
            fields = response[0, :, :, :width] @ globals_
            if response.shape[-1] > width:
                fields += response[0, :, :, width:]
            found.update(zip(chain.keys, fields, strict=True))
        return {key: value * self.variables[key].scale for key, value in found.items()}

    def solve(self, sides: Mapping[Any, Array], z: complex = 0.0) -> dict[Any, Array]:
        """Solve at z with `sides` added on the right: a matrix for each variable given."""
        columns = next(iter(sides.values())).shape[1]
        # What the sides do not drive is exactly zero, and must not pick up round-off.
        part = self.restricted(self.reach(key for key, side in sides.items() if side.any()))
        small, responses = part._reduce(np.array([z]), sides, columns)
        width = len(part.kinds)
        found = part._spread(responses, np.linalg.solve(small[0, :, :width], small[0, :, width:]))
        return {
            key: found[key] if key in found else np.zeros((variable.size, columns))
            for key, variable in self.variables.items()
        }

    def null_vector(self, z: complex) -> dict[Any, Array]:
        """The solution at a z where the characteristic matrix is singular."""
        small, responses = self._reduce(np.array([z]), {}, 0)
        vector = _null(small[0])[:, None]
        return {key: value[:, 0] for key, value in self._spread(responses, vector).items()}

    def left_null_vector(self, keys: Iterable[Any]) -> dict[Any, Array]:
        """For a system that is singular at z = 0, the weight of a unit side at each of `keys`."""
        weights = _null(self.small(np.zeros(1))[0].T)
        found = {}
        for key in keys:
            size = self.variables[key].size
            small, _ = self._reduce(np.zeros(1), {key: np.eye(size)}, size)
            found[key] = weights @ small[0, :, len(weights) :]
        return found


def _null(matrix: Array) -> Array:
    """By inverse iteration, which keeps small components accurate where an SVD would not."""
    shifted = matrix + 1e-14 * np.diag(np.abs(np.diag(matrix)) + (np.diag(matrix) == 0))
    vector = np.cos(np.arange(len(matrix))) + 2.0
    for _ in range(3):
        vector = np.linalg.solve(shifted, vector)
        vector = vector / np.abs(vector).max()
    return vector


def _sweep(chain: Chain, z: Array, sides: Array) -> Array:
    """Forward substitution through the panels; the result is indexed z, field, node, column."""
    mesh, p = chain.mesh, chain.mesh.order
    m, columns = len(chain.keys), sides.shape[-1]
    x = np.empty((len(z), m, mesh.size, columns), dtype=z.dtype)
    # Small solves win for many z; for one, the calls cost more than the arithmetic.
    stages = chain.stages if len(z) > 4 else [slice(0, m)]
    shifts = [z[:, None, None] * np.diag(np.repeat(chain.moving[s], p)) for s in stages]
    # A lone algebraic field that does not read itself is just its right side.
    solved = {i for i, j, *_ in (*chain.slopes, *chain.memories) if i == j}
    solved |= {s.start for s in stages if s.stop - s.start > 1 or chain.moving[s.start]}
    lift = (chain.moving[:, None] * mesh.rule.lift)[:, :, None]
    histories = [iter(memory.panels(z)) for *_, memory in chain.memories]
    let_in = np.zeros((len(z), m, 1, columns), dtype=z.dtype)
    for k in range(mesh.panels):
        start, end = k * p, (k + 1) * p
        side = sides[:, start:end] + let_in * (lift / mesh.widths[k])
        blocks = [next(rows) for rows in histories]
        for stage, shift in zip(stages, shifts, strict=True):
            rows = slice(stage.start * p, stage.stop * p)
            matrix = chain.matrix[k, rows, rows]
            matrix = matrix + shift if stage.start in solved else matrix
            for i, j, slope in chain.slopes:
                if j < stage.start <= i < stage.stop:
                    side[:, i] += slope[start:end, None] * x[:, j, start:end]
            for (i, j, ratio, _), block in zip(chain.memories, blocks, strict=True):
                if not stage.start <= i < stage.stop:
                    continue
                known = start if j >= stage.start else end
                first = end - block.shape[2]
                side[:, i] += ratio * (block[:, :, : known - first] @ x[:, j, first:known])
                if j >= stage.start:
                    row, column = (i - stage.start) * p, (j - stage.start) * p
                    matrix[:, row : row + p, column : column + p] -= ratio * block[:, :, -p:]
            shape = side[:, stage].shape
            flat = side[:, stage].reshape(len(z), shape[1] * p, columns)
            found = np.linalg.solve(matrix, flat) if stage.start in solved else flat
            x[:, stage, start:end] = found.reshape(shape)
        let_in = mesh.rule.right[None, :] @ x[:, :, start:end]
    return x
