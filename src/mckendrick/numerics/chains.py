"""Fields on one mesh that are causal along it, and their elimination panel by panel."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from mckendrick.numerics.arrays import Array
from mckendrick.numerics.panels import Mesh

NARROW = 8  # so few globals need no factors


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

    @cached_property
    def ends(self) -> tuple[Array, Array, Array, Array]:
        """By panel: the forcing as a product of two matrices, and the readout likewise. A contact
        table may have a hundred bands, but each panel meets only one or two."""
        m, mesh, width = len(self.keys), self.mesh, len(self.readout)
        forcing, readout = (
            x.reshape(m, mesh.panels, mesh.order, width)
            .swapaxes(0, 1)
            .reshape(mesh.panels, -1, width)
            for x in (self.forcing, self.readout.T)
        )
        return *_low_rank(forcing), *_low_rank(readout)


def _low_rank(blocks: Array) -> tuple[Array, Array]:
    count, height, width = blocks.shape
    if width <= height:
        plain = blocks, np.broadcast_to(np.eye(width), (count, width, width))
    else:
        plain = np.broadcast_to(np.eye(height), (count, height, height)), blocks
    if width <= NARROW or not np.isfinite(blocks).all():
        return plain
    rows = np.abs(blocks).max(axis=2, keepdims=True) + 1e-300
    columns = np.abs(blocks / rows).max(axis=(0, 1)) + 1e-300
    scaled, rank = blocks / rows / columns, 2
    while 2 * rank < min(width, height):  # by random sketching
        basis = np.linalg.qr(scaled @ np.random.default_rng(0).standard_normal((width, rank)))[0]
        weights = basis.transpose(0, 2, 1) @ scaled
        if np.abs(basis @ weights - scaled).max() < 1e-13:
            return rows * basis, weights * columns
        rank *= 2
    return plain


def condensed(chain: Chain, z: Array) -> Array:
    """For a chain with no memories: what it reads out for each global that forces it, by z.

    Each panel is solved for its own few inputs, all at once; only what passes from one panel to
    the next then needs a loop.
    """
    mesh, p, m = chain.mesh, chain.mesh.order, len(chain.keys)
    forced, mixing, read, unmixing = chain.ends
    lift = np.kron(np.diag(chain.moving), mesh.rule.lift[:, None]) / mesh.widths[:, None, None]
    x = np.tile(np.concatenate([lift, forced], axis=2).astype(z.dtype), (len(z), 1, 1, 1))
    for stage in chain.stages:
        rows, shift = slice(stage.start * p, stage.stop * p), np.repeat(chain.moving[stage], p)
        side = x[:, :, rows] - chain.matrix[:, rows, : rows.start] @ x[:, :, : rows.start]
        matrix = chain.matrix[:, rows, rows] + z[:, None, None, None] * np.diag(shift)
        x[:, :, rows] = np.linalg.solve(matrix, side)
    passed = mesh.rule.right @ x.reshape(len(z), mesh.panels, m, p, -1)
    seen = read.transpose(0, 2, 1) @ x
    added, let_in = (
        passed[..., m:] @ mixing,
        np.zeros((len(z), mesh.panels, m, mixing.shape[2]), z.dtype),
    )
    for k in range(1, mesh.panels):
        let_in[:, k] = passed[:, k - 1, :, :m] @ let_in[:, k - 1] + added[:, k - 1]
    seen = (seen[..., :m] @ let_in + seen[..., m:] @ mixing).reshape(len(z), -1, mixing.shape[2])
    return (unmixing.reshape(-1, len(chain.readout)).T @ seen.view(float)).view(z.dtype)


def sweep(chain: Chain, z: Array, sides: Array) -> Array:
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
