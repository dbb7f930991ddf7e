"""Integral operators on a mesh, and their low-rank form."""

from collections.abc import Callable, Sequence

import numpy as np

from mckendrick.numerics.arrays import Array, pieces
from mckendrick.numerics.features import row_crossings
from mckendrick.numerics.panels import Mesh

Bivariate = Callable[[Array, Array], Array]


def integral_operator(mesh: Mesh, kernel: Bivariate, switches: Sequence[Bivariate]) -> Array:
    """The matrix that takes f at the nodes to the integral of kernel(x, y) f(y) dy at the nodes.

    The kernel may jump or kink wherever a switch changes sign: the quadrature is cut there.
    """
    x, order = mesh.nodes, mesh.order
    matrix = kernel(x[:, None], x[None, :]) * mesh.weights
    if not switches:
        return matrix
    samples = np.broadcast_to(np.union1d(x, mesh.edges), (mesh.size, mesh.size + mesh.panels + 1))
    cuts = np.hstack(
        [row_crossings(lambda row, y, g=g: g(x[row], y), samples) for g in switches]  # type: ignore[misc]
    )
    row, column = np.nonzero(np.isfinite(cuts))
    row, panel = np.unique([row, mesh.panel_of(cuts[row, column])], axis=1)
    blocks = matrix.reshape(mesh.size, mesh.panels, order)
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
