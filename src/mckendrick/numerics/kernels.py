"""Integral operators on a mesh, and their low-rank form."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from mckendrick.numerics.arrays import Array, pieces
from mckendrick.numerics.features import row_crossings
from mckendrick.numerics.panels import Mesh

Bivariate = Callable[[Array, Array], Array]


def switch_points(mesh: Mesh, switches: Sequence[Bivariate]) -> Array:
    """For each node x, the points y at which some switch(x, y) changes sign, padded with NaN."""
    x, y = mesh.nodes, np.union1d(mesh.nodes, mesh.edges)
    samples = np.broadcast_to(y, (len(x), len(y)))
    found = [row_crossings(partial(_at_rows, switch, x), samples) for switch in switches]
    return np.hstack([np.empty((len(x), 0)), *found])


def _at_rows(switch: Bivariate, x: Array, row: Array, y: Array) -> Array:
    return switch(x[row], y)


def integral_operator(mesh: Mesh, kernel: Bivariate, cuts: Array) -> Array:
    """The matrix that takes f at the nodes to the integral of kernel(x, y) f(y) dy at the nodes.

    For each node x the kernel may jump or kink at that row of `cuts`; the quadrature is cut there.
    """
    x = mesh.nodes
    matrix = kernel(x[:, None], x[None, :]) * mesh.weights
    row, column = np.nonzero((cuts > mesh.edges[0]) & (cuts < mesh.edges[-1]))
    if not len(row):
        return matrix
    crossed = np.unique(row * mesh.panels + mesh.panel_of(cuts[row, column]))
    row, panel = np.divmod(crossed, mesh.panels)
    blocks = matrix.reshape(mesh.size, mesh.panels, mesh.order)
    blocks[row, panel] = 0
    which, left, right = pieces(cuts[row], mesh.edges[panel], mesh.edges[panel + 1])
    row, panel = row[which], panel[which]
    y, weights = mesh.rule.on(left, right)
    local, values = mesh.local(y, panel[:, None]), kernel(x[row, None], y) * weights
    np.add.at(blocks, (row, panel), mesh.rule.weighted_basis(local, values))
    return matrix


def column_basis(matrix: Array, tolerance: float = 1e-13) -> Array:
    """Orthonormal columns that span those of `matrix` to the tolerance, by random sketching."""
    rows, columns = matrix.shape
    sizes = np.abs(matrix).max(axis=0)
    scaled = matrix / np.maximum(sizes, 1e-8 * sizes.max() + 1e-300)
    random = np.random.default_rng(0)
    width = 48
    while True:
        sketch = scaled if width >= columns else scaled @ random.standard_normal((columns, width))
        basis, singular, _ = np.linalg.svd(sketch, full_matrices=False)
        rank = max(1, int(np.sum(singular > tolerance * singular[0])))
        if rank <= width - 8 or width >= min(rows, columns):
            return basis[:, :rank]
        width *= 3
