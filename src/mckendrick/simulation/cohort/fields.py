"""The machine's operations that read a whole polynomial profile."""

import numpy as np

from mckendrick.numerics.jit import compiled
from mckendrick.numerics.pointers import Pointer, ahead
from mckendrick.simulation.cohort.cells import dot, fill
from mckendrick.simulation.cohort.polynomials import NODES, WEIGHTS, density, lagrange

_RECURRENCE = np.arange(16) / np.arange(1, 17)  # of Legendre's polynomials


@compiled
def sample(
    edges: Pointer, n: int, order: int, count: int, out: Pointer, field: Pointer, ages: Pointer
) -> None:
    """A field on `n` cells at `count` other ages. One on an edge belongs to the younger cell."""
    for i in range(count):
        out[i] = 0.0
        if n and edges[0] <= ages[i] <= edges[n]:
            k, high = 0, n - 1
            while k < high:
                middle = (k + high) // 2
                k, high = (middle + 1, high) if edges[middle + 1] < ages[i] else (k, middle)
            x = (ages[i] - edges[k]) / (edges[k + 1] - edges[k])
            for j in range(order):
                out[i] += field[k * order + j] * lagrange(order, j, x)


@compiled
def outlet(edges: Pointer, cells: int, order: int, out: Pointer, at: float) -> None:
    """Weights on the people at each node that give their density just before `at`."""
    fill(out, cells * order, 0.0)
    for k in range(cells):
        if abs(edges[k + 1] - at) <= 1e-9 * at:
            for j in range(order):
                out[k * order + j] = density(order, j, 1.0) / (edges[k + 1] - edges[k])
            return


@compiled
def _exchange(
    modes: Pointer, degrees: int, u: float, people: float, gather: bool | np.bool_
) -> float:
    """Add people at `u` to a panel's Legendre moments, or sum its series there."""
    before, value, total = 0.0, 1.0, 0.0
    for degree in range(degrees):
        if gather:
            modes[degree] += people * value
        total += modes[degree] * value
        before, value = value, u * value + _RECURRENCE[degree] * (u * value - before)
    return total


@compiled
def kernel(
    constants: Pointer, edges: Pointer, cells: int, order: int, out: Pointer, people: Pointer
) -> None:
    """A contact sum: Legendre moments of `people` on fixed panels, through two matrices, and
    back. Stored as: degrees, rank, number of panels, their edges, the matrices, working space."""
    degrees, rank, panels = int(constants[0]), int(constants[1]), int(constants[2])
    size = panels * degrees
    ends, matrices = ahead(constants, 3), ahead(constants, 4 + panels)
    modes, middle = ahead(matrices, 2 * rank * size), ahead(matrices, 2 * rank * size + size)
    fill(modes, size, 0.0)
    for stage in range(2):
        gather, panel = stage == 0, 0
        fill(out, cells * order, 0.0)
        for i in range(cells):
            left, right, own, sums = (
                edges[i],
                edges[i + 1],
                ahead(people, i * order),
                ahead(out, i * order),
            )
            low = left
            while low < right:  # each part of the cell in its own panel
                while panel < panels - 1 and ends[panel + 1] <= low:
                    panel += 1
                upto = min(right, ends[panel + 1]) if panel < panels - 1 else right
                share, series = (upto - low) / (right - left), ahead(modes, panel * degrees)
                for q in range(order):
                    age, weight = low + NODES[order, q] * (upto - low), share * WEIGHTS[order, q]
                    u = (2 * age - ends[panel] - ends[panel + 1]) / (ends[panel + 1] - ends[panel])
                    x, some = (age - left) / (right - left), own[q] if share == 1 else 0.0
                    for j in range(order if gather and share < 1 else 0):
                        some += own[j] * weight * density(order, j, x)
                    value = _exchange(series, degrees, u, some, gather)
                    sums[q] += value if share == 1 else 0.0
                    for j in range(0 if gather or share == 1 else order):
                        sums[j] += value * weight * density(order, j, x)
                low = upto
        for r in range(rank if gather else 0):
            middle[r] = dot(ahead(matrices, r * size), modes, size)
        for j in range(size if gather else 0):
            modes[j] = dot(ahead(matrices, rank * (size + j)), middle, rank)
