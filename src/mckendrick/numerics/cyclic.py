"""Periodic functions that may jump, held by their values at the Gauss points of some panels."""

from dataclasses import dataclass

import numpy as np

from mckendrick.numerics.arrays import Array
from mckendrick.numerics.panels import Mesh
from mckendrick.numerics.periodic import Harmonics


@dataclass(frozen=True, eq=False)
class Modes(Harmonics):
    """The eigenvectors of a derivative on the mesh, which stand in for harmonics."""

    mesh: Mesh
    analysis: Array
    synthesis: Array

    def of(self, values: Array) -> Array:
        return self.analysis @ values

    def summed(self, harmonics: Array) -> Array:
        return np.tensordot(self.synthesis, harmonics, 1).real

    def mean(self, values: Array) -> Array:
        return self.mesh.weights @ values / self.mesh.weights.sum()


def modes(mesh: Mesh) -> Modes:
    """Discontinuous Galerkin with the mean of both sides at each edge: the derivative is then
    skew-adjoint, so its eigenvectors are orthogonal and its eigenvalues imaginary."""
    upwind = mesh.derivative(np.eye(mesh.size)).T - np.outer(
        mesh.inlet, mesh.outlet_at(mesh.edges[-1]) * mesh.weights
    )
    root = np.sqrt(mesh.weights)
    scaled = root[:, None] * upwind / root
    frequencies, vectors = np.linalg.eigh((scaled - scaled.T) / 2j)
    still = np.abs(frequencies) < 1e-10 * frequencies.max()
    kept = still | (frequencies > 0)
    vectors, pairs = vectors[:, kept], np.where(still, 1.0, 2.0)[kept]
    z = 1j * np.where(still, 0.0, frequencies)[kept]
    return Modes(z, True, mesh, vectors.conj().T * root, vectors * pairs / root[:, None])
