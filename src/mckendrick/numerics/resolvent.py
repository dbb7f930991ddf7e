"""Fields that read one another node by node, solved on many panels and at many z at once."""

from functools import cached_property

import numpy as np

from mckendrick.numerics.arrays import Array
from mckendrick.numerics.panels import Mesh

# Tuned: for fewer systems, one LU factorisation each costs less than the steps of substitution.
_FEW_SYSTEMS = 30


class Resolvent:
    """Solves (matrix + z moving) x = side + lift * (what the last panel lets in) on each panel.

    Every panel is solved for its own sides and for a unit inflow of each field. A short recurrence
    then finds the true inflows. For many z, each matrix is first brought to its Schur form
    Q T Q*, so that one more z costs only a substitution in T + z (Laub's method).
    """

    def __init__(self, mesh: Mesh, matrix: Array, moving: Array) -> None:
        self.mesh, self.matrix, self.moving = mesh, matrix, moving
        lift = np.diag(moving)[:, None] * mesh.rule.lift[:, None]
        self.lift = lift.reshape(-1, len(moving)) / mesh.widths[:, None, None]

    @cached_property
    def _schur(self) -> tuple[Array, Array, Array] | None:
        """T, Q and Q* of each panel; None unless z shifts every row, and all are finite."""
        from scipy.linalg.lapack import zgees

        if not (self.moving.all() and np.isfinite(self.matrix).all()):
            return None
        forms = [zgees(bool, matrix) for matrix in self.matrix.astype(complex)]
        if any(failed for *_, failed in forms):
            return None
        unitary = np.array([form[3] for form in forms])
        adjoint = np.ascontiguousarray(unitary.conj().swapaxes(1, 2))
        return np.array([form[0] for form in forms]), unitary, adjoint

    def _by_factorising(self, z: Array, panels: slice, sides: Array) -> Array:
        matrix = self.matrix[panels, None]
        if z.any():
            shift = np.diag(np.repeat(self.moving, self.mesh.order))
            matrix = matrix + z[:, None, None] * shift
        return np.linalg.solve(matrix, sides.transpose(0, 3, 1, 2)).transpose(0, 2, 3, 1)

    def _by_substituting(self, z: Array, panels: slice, sides: Array) -> Array:
        assert self._schur
        triangle, unitary, adjoint = (x[panels] for x in self._schur)
        count, size = sides.shape[:2]
        flat = adjoint @ sides.reshape(count, size, -1)
        y = flat.reshape(sides.shape)
        inverses = 1 / (triangle.diagonal(axis1=1, axis2=2)[:, :, None, None] + z)
        y[:, -1] *= inverses[:, -1]
        for i in range(size - 2, -1, -1):
            flat[:, i : i + 1] -= triangle[:, i : i + 1, i + 1 :] @ flat[:, i + 1 :]
            y[:, i] *= inverses[:, i]
        return (unitary @ flat).reshape(sides.shape)

    def solve(self, z: Array, x: Array, first: int, last: int) -> None:
        """On the panels from `first` to `last`, turn the sides in `x` into the solution.

        It is indexed field, panel, node, column, z, and is solved already before `first`.
        """
        m, _, p, columns, points = x.shape
        count, panels, outlet = last - first, slice(first, last), self.mesh.rule.right
        sides = np.empty((count, m, p, m + columns, points), dtype=x.dtype)
        sides[:, :, :, :m] = self.lift[panels].reshape(count, m, p, m, 1)
        sides[:, :, :, m:] = x[:, panels].swapaxes(0, 1)
        many = points > 1 and count * points > _FEW_SYSTEMS and np.iscomplexobj(x) and self._schur
        solver = self._by_substituting if many else self._by_factorising
        found = solver(z, panels, sides.reshape(count, m * p, -1, points)).reshape(sides.shape)
        passed = (outlet @ found.reshape(count, m, p, -1)).reshape(count, m, -1, points)
        let_in = np.zeros((count, m, columns, points), dtype=x.dtype)
        if first:
            let_in[0] = (outlet @ x[:, first - 1].reshape(m, p, -1)).reshape(m, columns, points)
        let_in[1:] = passed[:-1, :, m:]
        own = found[:, :, :, m:]
        if m == 1:
            for through, before, after in zip(passed[:, :, :1], let_in, let_in[1:], strict=False):
                after += through * before
            own += found[:, :, :, :1] * let_in[:, :, None]
        else:
            let_in = let_in.transpose(0, 3, 1, 2)
            matrices = passed[:, :, :m].transpose(0, 3, 1, 2)
            for through, before, after in zip(matrices, let_in, let_in[1:], strict=False):
                after += through @ before
            responses = found[:, :, :, :m].reshape(count, m * p, m, points).transpose(0, 3, 1, 2)
            own += (responses @ let_in).transpose(0, 2, 3, 1).reshape(own.shape)
        x[:, panels] = own.swapaxes(0, 1)
