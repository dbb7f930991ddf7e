"""Linear systems of fields that are causal along their mesh, bordered by a few global unknowns.

Each variable obeys  (left side) = sum of blocks and memories applied to variables,  where the
left side depends on its kind:

    TRANSPORT    z x + x'   a field, with nothing let in but what its blocks supply
    ALGEBRAIC    x          a field or a global
    DYNAMIC      z x        a global
    CONSTRAINT   0          a global

Fields are eliminated panel by panel, which leaves a small matrix in z on the globals.
"""

from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from mckendrick.numerics.arrays import Array
from mckendrick.numerics.chains import Chain, Memory, sweep
from mckendrick.numerics.ordering import reach, strong_groups
from mckendrick.numerics.panels import Mesh

_BATCH_ELEMENTS = 3e6
_FEW_FIELDS, _FEW_GLOBALS = 8, 40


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
        """Fields that meet only through globals are apart, once they are many."""
        found = []
        for mesh in dict.fromkeys(v.mesh for v in self.variables.values() if v.mesh is not None):
            own = self.restricted({key for key, x in self.variables.items() if x.mesh is mesh})
            if len(own.variables) <= _FEW_FIELDS:
                found.append(self._chain(mesh, own))
                continue
            both_ways = (*own.couplings, *(pair[::-1] for pair in own.couplings))
            bundles: list[set[Any]] = [set()]
            for group in strong_groups(tuple(own.variables), both_ways):
                bundles += [set()] * (len(bundles[-1]) >= _FEW_FIELDS / 2)
                bundles[-1] |= group
            found += [self._chain(mesh, own.restricted(keys)) for keys in bundles]
        return found

    def _chain(self, mesh: Mesh, own: "Bordered") -> Chain:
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
            response = sweep(chain, z, np.concatenate([chain.forcing, more], axis=2))
            flat = response.reshape(len(z), len(chain.keys) * chain.mesh.size, width + columns)
            read = (chain.readout @ flat.view(float)).view(z.dtype)
            small[:, :, :width] -= read[:, :, :width]
            small[:, :, width:] += read[:, :, width:]
            responses.append(response)
        return small, responses

    def small(self, z: Array) -> Array:
        """The characteristic matrix at each z, in scaled variables."""
        if self._condensed:
            read = np.array([sum(chain(x) for chain in self._condensed) for x in z.tolist()])
            return self.corner(z) - (read if np.iscomplexobj(z) else read.real)
        nodes = sum(variable.size for variable in self.variables.values())
        batch = max(1, int(_BATCH_ELEMENTS / (nodes * (len(self.kinds) + 4))))
        return np.concatenate(
            [self._reduce(z[i : i + batch], {}, 0)[0] for i in range(0, len(z), batch)]
        )

    @cached_property
    def _condensed(self) -> list[Callable[[complex], Array]]:
        panels = max((x.mesh.panels for x in self.variables.values() if x.mesh), default=0)
        if self.memories or min(len(self.kinds), panels) <= _FEW_GLOBALS:
            return []
        from mckendrick.numerics.condensing import Condensed

        return [Condensed(chain) for chain in self.chains]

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

    def _solve_wide(self, z: Array, sides: Mapping[Any, Array], columns: int) -> dict[Any, Array]:
        """Without the response to each global, which would cost far more than two sweeps."""
        scaled = {
            key: x / self.variables[key].scale for key, x in sides.items() if key in self.variables
        }
        right = np.zeros((len(self.kinds), columns), dtype=z.dtype)
        for key in scaled.keys() & self.slots.keys():
            right[self.slots[key]] = scaled[key]
        own = [
            np.array([scaled.get(key, np.zeros((x.mesh.size, columns))) for key in x.keys])
            for x in self.chains
        ]
        for chain, side in zip(self.chains, own, strict=True):
            right += chain.readout @ sweep(chain, z, side).reshape(-1, columns)
        globals_ = np.linalg.solve(self.small(z)[0], right)
        found = {key: globals_[slot] for key, slot in self.slots.items()}
        for chain, side in zip(self.chains, own, strict=True):
            found.update(
                zip(chain.keys, sweep(chain, z, side + chain.forcing @ globals_)[0], strict=True)
            )
        return {key: value * self.variables[key].scale for key, value in found.items()}

    def solve(self, sides: Mapping[Any, Array], z: complex = 0.0) -> dict[Any, Array]:
        """Solve at z with `sides` added on the right: a matrix for each variable given."""
        columns = next(iter(sides.values())).shape[1]
        # What the sides do not drive is exactly zero, and must not pick up round-off.
        part = self.restricted(self.reach(key for key, side in sides.items() if side.any()))
        width = len(part.kinds)
        if part._condensed:
            found = part._solve_wide(np.array([z]), sides, columns)
        else:
            small, responses = part._reduce(np.array([z]), sides, columns)
            globals_ = np.linalg.solve(small[0, :, :width], small[0, :, width:])
            found = part._spread(responses, globals_)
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
