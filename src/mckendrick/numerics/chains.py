"""Fields on one mesh that are causal along it, and their elimination panel by panel."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from mckendrick.numerics.arrays import Array
from mckendrick.numerics.panels import Mesh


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


def _all_at_once(chain: Chain, z: complex, sides: Array) -> Array:
    """Every panel for its sides and for whatever is let in; then what each passes to the next."""
    mesh, p, m = chain.mesh, chain.mesh.order, len(chain.keys)
    lift = (np.diag(chain.moving)[:, None] * mesh.rule.lift[:, None]).reshape(m * p, m)
    own = sides.reshape(m, mesh.panels, p, -1).swapaxes(0, 1).reshape(mesh.panels, m * p, -1)
    matrix = chain.matrix + z * np.diag(np.repeat(chain.moving, p))
    x = np.linalg.solve(matrix, np.concatenate([lift / mesh.widths[:, None, None], own], axis=2))
    passed = mesh.rule.right @ x.reshape(mesh.panels, m, p, -1)
    let_in = np.zeros((mesh.panels, m, own.shape[2]), dtype=x.dtype)
    for k in range(1, mesh.panels):
        let_in[k] = passed[k - 1, :, :m] @ let_in[k - 1] + passed[k - 1, :, m:]
    x = (x[:, :, :m] @ let_in + x[:, :, m:]).reshape(mesh.panels, m, p, -1)
    return np.ascontiguousarray(x.swapaxes(0, 1)).reshape(m, mesh.size, -1)


def sweep(chain: Chain, z: Array, sides: Array) -> Array:
    """Forward substitution through the panels; the result is indexed z, field, node, column."""
    mesh, p = chain.mesh, chain.mesh.order
    m, columns = len(chain.keys), sides.shape[-1]
    if len(z) == 1 and columns and not chain.memories:
        return _all_at_once(chain, z[0], sides)[None]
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
