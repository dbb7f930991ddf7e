"""A bordered system prepared once, for many solves with another right side at each z."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mckendrick.numerics.arrays import Array
from mckendrick.numerics.bordered import Bordered
from mckendrick.numerics.chains import Chain


class _Sweep:
    """Forward substitution through a chain's panels, with their matrices inverted."""

    def __init__(self, chain: Chain, z: Array) -> None:
        self.chain, p = chain, chain.mesh.order
        matrices = chain.matrix[:, None] + z[:, None, None] * np.diag(np.repeat(chain.moving, p))
        self.histories = []
        for i, j, ratio, memory in chain.memories:
            blocks = [ratio * block for block in memory.panels(z)]
            for matrix, block in zip(matrices, blocks, strict=True):
                matrix[:, i * p : (i + 1) * p, j * p : (j + 1) * p] -= block[:, :, -p:]
            self.histories.append((i, j, [block[:, :, :-p] for block in blocks]))
        self.inverses = np.linalg.inv(matrices)

    def __call__(self, sides: Array) -> Array:
        """Both are indexed z, field, node, column."""
        mesh, p = self.chain.mesh, self.chain.mesh.order
        x = np.array(sides, dtype=complex)
        lift = (self.chain.moving[:, None] * mesh.rule.lift)[:, :, None]
        for k, inverse in enumerate(self.inverses):
            start = k * p
            side = x[:, :, start : start + p]
            if k:
                side += (mesh.rule.right[None] @ x[:, :, start - p : start]) * (
                    lift / mesh.widths[k]
                )
            for i, j, blocks in self.histories:
                side[:, i] += blocks[k] @ x[:, j, start - blocks[k].shape[2] : start]
            side[:] = (inverse @ side.reshape(len(x), inverse.shape[1], x.shape[3])).reshape(
                side.shape
            )
        return x


class Factorised:
    def __init__(self, system: Bordered, z: Array) -> None:
        self.system, self.count = system, len(z)
        self.sweeps = [_Sweep(chain, z) for chain in system.chains]
        self.responses = [
            sweep(np.broadcast_to(sweep.chain.forcing, (len(z), *sweep.chain.forcing.shape)))
            for sweep in self.sweeps
        ]
        small = system.corner(z)
        for sweep, response in zip(self.sweeps, self.responses, strict=True):
            chain = sweep.chain
            flat = response.reshape(len(z), chain.readout.shape[1], len(chain.forcers))
            small[:, chain.readers[:, None], chain.forcers] -= chain.readout @ flat
        self.inverse = np.linalg.inv(small)

    def solve(self, sides: Mapping[Any, Array]) -> dict[Any, Array]:
        """As `Bordered.solve`, but each side has a row for every z."""
        variables = self.system.variables

        def scaled(key: Any) -> Array:
            if key not in sides:
                return np.zeros((self.count, variables[key].size))
            return sides[key] / variables[key].scale

        small = np.zeros((self.count, self.inverse.shape[1]), dtype=complex)
        for key, slot in self.system.slots.items():
            small[:, slot] = scaled(key)
        fields = []
        for sweep in self.sweeps:
            fields.append(sweep(np.stack(list(map(scaled, sweep.chain.keys)), axis=1)[..., None]))
            read = fields[-1].reshape(self.count, -1) @ sweep.chain.readout.T
            small[:, sweep.chain.readers] += read
        globals_ = self.inverse @ small[:, :, None]
        found = {key: globals_[:, slot, 0] for key, slot in self.system.slots.items()}
        for sweep, field, response in zip(self.sweeps, fields, self.responses, strict=True):
            whole = (field + response @ globals_[:, None, sweep.chain.forcers])[..., 0]
            found.update(zip(sweep.chain.keys, whole.swapaxes(0, 1), strict=True))
        return {key: value * variables[key].scale for key, value in found.items()}
