"""A chain's answer to many globals, compiled. It pays only where they are many.

Each panel is solved for its own few inputs: what the last panel lets in, and the factors of its
forcing. The answer to each global is then put together from those.
"""

import numpy as np

from mckendrick.numerics.arrays import Array
from mckendrick.numerics.chains import Chain
from mckendrick.numerics.jit import compiled, entry_point, first_call


@compiled
def _subtract(x: Array, y: Array, factor: complex, n: int) -> None:
    for j in range(n):
        x[j] -= factor * y[j]


@compiled
def _eliminate(work: Array, sides: Array, low: int, high: int) -> None:
    """Solve the rows of one stage, with partial pivoting. `work` holds their own square, and the
    earlier `sides` are solved already."""
    n, columns = high - low, sides.shape[1]
    for j in range(n):
        best, most = j, 0.0
        for i in range(j, n):
            own = abs(work[i, j].real) + abs(work[i, j].imag)
            if own > most:
                best, most = i, own
        unit = work[best, j] * (1 / most)
        inverse = unit.conjugate() * (1 / (most * (unit.real**2 + unit.imag**2)))
        for k in range(j, n):
            work[best, k], work[j, k] = work[j, k], work[best, k] * inverse
        one, other = sides[low + j], sides[low + best]
        for k in range(columns):
            other[k], one[k] = one[k], other[k] * inverse
        for i in range(j + 1, n):
            if work[i, j] != 0:
                _subtract(sides[low + i], one, work[i, j], columns)
                _subtract(work[i, j + 1 :], work[j, j + 1 :], work[i, j], n - j - 1)
    for j in range(n - 1, 0, -1):
        for i in range(j):
            _subtract(sides[low + i], sides[low + j], work[i, j], columns)


@entry_point
def _panels(
    z: complex,
    blocks: Array,
    stages: Array,
    shifted: Array,
    outlets: Array,
    inputs: Array,
    work: Array,
    sides: Array,
    passed: Array,
    out: Array,
) -> None:
    """`blocks` holds each panel's matrix beside its inputs. The rows of `outlets` take its
    solution to what is passed on, and then to what is read; `inputs` has the forcing's weights."""
    size, columns, width = len(sides), sides.shape[1], out.shape[2]
    fields = passed.shape[1] - out.shape[1]
    for k in range(len(blocks)):
        for stage in range(len(stages) - 1):
            low, high = stages[stage], stages[stage + 1]
            for i in range(low, high):
                row = blocks[k, i]
                for j in range(columns):
                    sides[i, j] = row[size + j]
                for j in range(low):
                    if row[j]:
                        _subtract(sides[i], sides[j], row[j] + 0j, columns)
                for j in range(low, high):
                    work[i - low, j - low] = row[j]
                work[i - low, i - low] += z * shifted[i]
            _eliminate(work, sides, low, high)
        before, after, totals = passed[k % 2], passed[1 - k % 2], work[0]
        for i in range(len(after)):
            line = after[i] if i < fields else out[k, i - fields]
            for j in range(width):
                line[j] = 0
            for j in range(columns):
                totals[j] = 0
            for j in range(size):
                if outlets[k, i, j]:
                    _subtract(totals, sides[j], outlets[k, i, j] + 0j, columns)
            for j in range(0 if k else fields, columns):
                if totals[j] != 0:
                    source = before[j] if j < fields else inputs[k, j - fields]
                    _subtract(line, source, totals[j], width)


class Condensed:
    """For a chain with no memories: what it reads out for each global that forces it."""

    def __init__(self, chain: Chain) -> None:
        mesh, fields, width = chain.mesh, len(chain.keys), len(chain.forcers)
        (forced, inputs), (read, outputs) = (
            _low_rank(
                x.reshape(fields, mesh.panels, mesh.order, -1)
                .swapaxes(0, 1)
                .reshape(mesh.panels, fields * mesh.order, -1)
            )
            for x in (chain.forcing, chain.readout.T)
        )
        lift = np.kron(np.diag(chain.moving), mesh.rule.lift[:, None]) / mesh.widths[:, None, None]
        ends = np.tile(np.kron(np.eye(fields), mesh.rule.right), (mesh.panels, 1, 1))
        blocks = np.concatenate([chain.matrix, lift, forced], axis=2)
        self.outputs = np.ascontiguousarray(outputs.reshape(-1, len(chain.readers)).T)
        self.out = np.zeros((mesh.panels, read.shape[2], width), dtype=complex)
        self.arguments = (
            np.ascontiguousarray(blocks),
            mesh.order * np.array([0, *(stage.stop for stage in chain.stages)], dtype=np.int64),
            np.repeat(chain.moving, mesh.order).astype(float),
            np.ascontiguousarray(np.concatenate([ends, read.transpose(0, 2, 1)], axis=1)),
            np.array(inputs, dtype=complex, order="C"),
            np.zeros(blocks.shape[1:], dtype=complex),
            np.zeros((blocks.shape[1], fields + forced.shape[2]), dtype=complex),
            np.zeros((2, fields + read.shape[2], width), dtype=complex),
            self.out,
        )

    def __call__(self, z: complex) -> Array:
        first_call(_panels, complex(z), *self.arguments)
        return (self.outputs @ self.out.reshape(-1, self.out.shape[2]).view(float)).view(complex)


def _low_rank(blocks: Array) -> tuple[Array, Array]:
    """Two factors of each. A contact table may have a hundred bands, but a panel meets few."""
    count, height, width = blocks.shape
    rank, random = 1, np.random.default_rng(0)
    while 2 * rank < min(width, height):  # by random sketching; two more columns test it
        sketch = blocks @ random.standard_normal((width, rank + 2))
        sizes = np.abs(sketch).max(axis=2, keepdims=True)
        inverse = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 1e-300)
        basis = np.linalg.qr((sketch := sketch * inverse)[:, :, :rank])[0]
        if np.abs(basis @ (basis.transpose(0, 2, 1) @ sketch) - sketch).max() < 1e-12:
            return sizes * basis, (basis * inverse).transpose(0, 2, 1) @ blocks
        rank += 1 + rank // 2
    if width <= height:
        return blocks, np.broadcast_to(np.eye(width), (count, width, width))
    return np.broadcast_to(np.eye(height), (count, height, height)), blocks
