"""The convolution form of a stay, as a few stages.

Every sum over a pool is its past entries u under a kernel: ∫ k(tau) u(t - tau) dtau, where k is the
survival S times a weight. If k(tau) = c exp(A tau) b, that is c x with dx/dt = A x + b u. So the
past need not be kept, the step is free of the stay, and ageing and other flows act on x as on any
pool. The flow by a hazard h is -d/dt of the sum with the kernel G = ∫ S h from tau onward.

A, b and c come from the singular vectors of the Hankel operator k(tau + sigma): Kung's (1978)
balanced realisation. Its error falls geometrically with the stages for a smooth kernel, and like
exp(-c sqrt(n)) for one that starts like a power of tau. Each c is then moved as little as possible
so that the kernel's integral is exact, and for S and G its value at 0 too.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from mckendrick.errors import ConvergenceError
from mckendrick.expressions import landmarks
from mckendrick.expressions.algebra import derivative
from mckendrick.expressions.graph import TAU, Node, add_all, sample
from mckendrick.numerics.arrays import Array, distinct
from mckendrick.numerics.panels import Mesh
from mckendrick.simulation.renewal.stages import Shape, StageNumbers
from mckendrick.simulation.renewal.survival import NOBODY_LEFT, Survival

_MOST_STAGES = 40
_ROUNDOFF = 1e-15  # of the largest singular value
# A stay that outlasts the run is damped by exp(-_DAMPING tau / until), which is undone in A.
_DAMPING, _REACH = 2.5, 14
# Tuned: the Hankel operator is sampled on panels that shrink fourfold toward 0, are at most so many
# standard deviations wide, and end at these cumulative hazards.
_SHRINKINGS, _DEVIATIONS, _MOST_EVEN = 7, 1.5, 30
_LEVELS = np.array([1.0, 3, 6, 10, 16, 24, NOBODY_LEFT])
_LAPLACE = np.array([0.3, 1.0, 3.0, 10.0, 100.0])  # over the mean: where a result is checked
_WORST_CHECK = 300  # tuned: over the singular value that was left out


def _sample_edges(mesh: Mesh, survival: Array) -> Array:
    mean = mesh.weights @ survival
    deviation = np.sqrt(max(2 * mesh.weights @ (mesh.nodes * survival) - mean**2, 0.0))
    levels = np.interp(_LEVELS, -np.log(survival + 1e-300), mesh.nodes)
    count = int(np.clip(np.ceil(levels[0] / (_DEVIATIONS * deviation + 1e-300)), 2, _MOST_EVEN))
    even = np.linspace(0, levels[0], count + 1)
    shrinking = even[1] * 0.25 ** np.arange(1, _SHRINKINGS)
    widening = levels[0] * 4.0 ** np.arange(1, 30)  # for a heavy tail
    return distinct(np.concatenate([even, shrinking, levels, widening]), 0.0, levels[-1])


class Convolution:
    """The kernels of some `hazards` and `weights`, in numbers, for a run to `until`.

    The first kernel is S. With several hazards, the G of each follows; then come the weights'.
    """

    def __init__(
        self,
        hazards: Sequence[Node],
        weights: Sequence[Node],
        until: float,
        *,
        is_smooth: bool,
        nodes: int,
    ) -> None:
        self._hazards, self._weights = hazards, weights
        edges = np.array([0.0, _REACH * until])
        if not is_smooth:
            edges = landmarks.panels([*hazards, *weights], TAU, edges, {})
        self._survival = Survival(hazards, np.union1d(edges, np.linspace(0, edges[-1], _REACH)))
        self._mesh = mesh = self._survival.mesh
        self._damping = _DAMPING / until if mesh.edges[-1] == edges[-1] else 0.0
        left = self._survival(mesh.nodes)
        self._densities = [left * sample(h, {TAU: mesh.nodes}) for h in hazards] * (
            len(hazards) > 1
        )
        self._on_mesh = self._kernels(mesh.nodes)[0]
        self._sizes = np.sqrt(self._on_mesh**2 @ mesh.weights) + 1e-300
        self._mean = mesh.weights @ self._on_mesh[0]
        self._decompose(Mesh(_sample_edges(mesh, self._on_mesh[0]), nodes))

    def _kernels(self, durations: Array) -> tuple[Array, Array]:
        """Their values and their derivatives, damped."""
        at: Callable[[Node], Array] = partial(sample, points={TAU: durations})
        left, hazard = self._survival(durations), at(add_all(self._hazards))
        values, slopes = [left], [-left * hazard]
        if self._densities:
            end = self._mesh.edges[-1:]
            for own, density in zip(self._hazards, self._densities, strict=True):
                later = self._mesh.integral(density, end) - self._mesh.integral(density, durations)
                values.append(later + self._survival(end) / len(self._hazards))
                slopes.append(-left * at(own))
        for weight in self._weights:
            values.append(left * at(weight))
            slopes.append(left * (at(derivative(weight, TAU)) - hazard * at(weight)))
        factor = np.exp(-self._damping * durations) * (durations < self._mesh.edges[-1])
        damped = np.where(factor, np.array(values) * factor, 0.0)
        return damped, np.where(factor, np.array(slopes) * factor, 0.0) - self._damping * damped

    def _decompose(self, samples: Mesh) -> None:
        """The balanced realisation with every stage, of which any first few are one too."""
        roots, (rows, columns) = np.sqrt(samples.weights), np.triu_indices(samples.size)
        hankel = np.empty((2, len(self._sizes), samples.size, samples.size))
        upper = np.array(self._kernels(samples.nodes[rows] + samples.nodes[columns]))
        upper *= roots[rows] * roots[columns] / self._sizes[:, None]
        hankel[..., rows, columns] = hankel[..., columns, rows] = upper
        if not np.isfinite(hankel).all():
            raise ConvergenceError("a function of duration is not finite", "Look for a pole in it.")
        operator, shifted = hankel.reshape(2, -1, samples.size)
        left, singular, right = np.linalg.svd(operator, full_matrices=False)
        most = min(_MOST_STAGES, samples.size // 2, int(np.sum(singular > _ROUNDOFF * singular[0])))
        self.left_out = singular[1 : most + 1] / singular[0]  # by the number of stages, from 1
        self._singular = singular[:most]
        left, right = left[:, :most] / self._singular**0.5, right[:most].T / self._singular**0.5
        kernels = self._kernels(samples.nodes)[0] * roots
        self._matrix = left.T @ shifted @ right
        self._entry = left.T @ (kernels / self._sizes[:, None]).ravel()
        self._readings = kernels @ right

    def _corrected(self, matrix: Array, entry: Array, readings: Array) -> Array:
        sums = 1 + len(self._densities)  # the kernels whose value at 0 is held
        conditions = np.array([-np.linalg.solve(matrix, entry), entry])
        integrals = self._on_mesh @ self._mesh.weights
        at_entry = self._kernels(np.zeros(1))[0][:sums, 0]
        found = []
        for k, reading in enumerate(readings):
            wanted = np.array([integrals[k], *at_entry[k : k + 1]])[-len(entry) :]
            held = conditions[: 1 + (k < sums)][-len(entry) :]
            directions = held.T / self._singular[: len(entry), None]
            change = np.linalg.solve(held @ directions, wanted - held @ reading)
            found.append(reading + directions @ change)
        return np.array(found)

    def _is_right(self, matrix: Array, entry: Array, readings: Array) -> bool:
        """Whether it is stable, and has the kernels' Laplace transforms, found by quadrature."""
        rates, mesh = _LAPLACE / self._mean, self._mesh
        resolvents = np.linalg.solve(rates[:, None, None] * np.eye(len(entry)) - matrix, entry)
        wanted = (self._on_mesh * mesh.weights) @ np.exp(-np.outer(mesh.nodes, rates))
        scales = np.abs(self._on_mesh) @ mesh.weights
        allowed = _WORST_CHECK * max(self.left_out[len(entry) - 1], 1e-13) * scales[:, None]
        is_near = (np.abs(readings @ resolvents.T - wanted) <= allowed).all()
        return bool(is_near and np.linalg.eigvals(matrix).real.max() < 0)

    def stages(self, count: int) -> StageNumbers | None:
        """In a basis in which people enter the first stage, pass on only to the next or back, and
        are the plain sum of the stages. None if so many stages are not what they should be."""
        from scipy.linalg import hessenberg

        matrix, entry = self._matrix[:count, :count], self._entry[:count]
        readings = self._corrected(matrix, entry, self._readings[:, :count])
        if not self._is_right(matrix, entry, readings):
            return None
        bordered = np.zeros((count + 1, count + 1))
        bordered[1:] = np.column_stack([entry, matrix + self._damping * np.eye(count)])
        bordered, basis = hessenberg(bordered, calc_q=True)
        readings = readings @ basis[1:, 1:]
        people = readings[0]
        matrix, readings = people[:, None] * bordered[1:, 1:] / people, readings / people
        tails = readings[1 : 1 + len(self._densities)] if self._densities else readings[:1]
        return StageNumbers(
            Shape(panels=(count,), is_nodal=False),
            moves=matrix,
            hazards=-(tails @ matrix)[: len(self._hazards)],
            weights=readings[1 + len(self._densities) :],
        )
