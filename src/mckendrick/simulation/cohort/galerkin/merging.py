"""Many life lines replaced by a few that stand for the same people.

What becomes of people beyond the last breakpoint of their durations is a smooth function of
their time of entry. So the Gauss rule of their distribution over those times, which keeps twice
as many moments as it has nodes, can take their place (Golub and Welsch 1969).
"""

import numpy as np

from mckendrick.numerics.jit import compiled, inlined
from mckendrick.numerics.pointers import Pointer, ahead
from mckendrick.simulation.cohort.cells import dot, fill, summed

# Derived: on [-1, 1], leaving out an entry beside the diagonal changes the moments by its square.
_NEGLIGIBLE = 1e-8
_MOST_SHIFTS = 30  # Tuned: two or three usually find an eigenvalue.


@compiled
def _jacobi_matrix(
    points: Pointer,
    shares: Pointer,
    count: int,
    nodes: int,
    diagonal: Pointer,
    beside: Pointer,
    scratch: Pointer,
) -> int:
    """The recurrence of a distribution's orthonormal polynomials, by Lanczos's method. Gives its
    length, which is under `nodes` if fewer will do."""
    value, before = scratch, ahead(scratch, count)
    for i in range(count):
        value[i], before[i] = np.sqrt(shares[i]), 0.0
    coupling = 0.0
    for k in range(nodes):
        mean = 0.0
        for i in range(count):
            mean += points[i] * value[i] * value[i]
        for i in range(count):
            before[i] = (points[i] - mean) * value[i] - coupling * before[i]
        coupling = np.sqrt(dot(before, before, count))
        diagonal[k], beside[k] = mean, coupling
        if coupling < _NEGLIGIBLE:
            return k + 1
        value, before = before, value
        for i in range(count):
            value[i] *= 1 / coupling
    return nodes


@compiled
def _diagonalise(diagonal: Pointer, beside: Pointer, first: Pointer, size: int) -> None:
    """The eigenvalues of a symmetric tridiagonal matrix, and the `first` entries of its
    eigenvectors, by the QR method with Wilkinson's shift."""
    fill(first, size, 0.0)
    first[0] = 1.0
    for last in range(size - 1, 0, -1):
        for _ in range(_MOST_SHIFTS):
            coupling = beside[last - 1]
            if abs(coupling) < _NEGLIGIBLE:
                break
            gap = (diagonal[last - 1] - diagonal[last]) / 2
            root = np.copysign(np.sqrt(gap * gap + coupling * coupling), gap)
            kept, bulge = diagonal[0] - diagonal[last] + coupling**2 / (gap + root), beside[0]
            for k in range(last):
                length = np.sqrt(kept * kept + bulge * bulge)
                cos, sin = (kept / length, bulge / length) if length > 0 else (1.0, 0.0)
                if k:
                    beside[k - 1] = length
                turned = sin * (diagonal[k + 1] - diagonal[k]) + 2 * cos * beside[k]
                diagonal[k] += sin * turned
                diagonal[k + 1] -= sin * turned
                kept = beside[k] = cos * turned - beside[k]
                first[k], first[k + 1] = (
                    cos * first[k] + sin * first[k + 1],
                    cos * first[k + 1] - sin * first[k],
                )
                if k + 1 < last:
                    bulge = sin * beside[k + 1]
                    beside[k + 1] *= cos


@inlined
def gauss_rule(points: Pointer, people: Pointer, count: int, nodes: int, scratch: Pointer) -> int:
    """Replace positive numbers of `people` at `points` by at most `nodes`. Gives how many."""
    low = high = points[0]
    for i in range(count):
        low, high = min(low, points[i]), max(high, points[i])
    middle, half, whole = (low + high) / 2, (high - low) / 2 + 1e-300, summed(people, count)
    for i in range(count):
        points[i] = (points[i] - middle) / half
        people[i] /= whole
    diagonal, beside = scratch, ahead(scratch, nodes)
    size = _jacobi_matrix(points, people, count, nodes, diagonal, beside, ahead(scratch, 2 * nodes))
    _diagonalise(diagonal, beside, people, size)
    for k in range(size):
        points[k] = middle + half * min(max(diagonal[k], -1.0), 1.0)
        people[k] *= whole * people[k]
    return size
