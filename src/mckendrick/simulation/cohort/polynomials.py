"""The density in a cell is a polynomial, held as the people at its Gauss nodes.

The people at a node are the integral of the density times that node's Lagrange polynomial. So
they add up to the cell's, and a sum over nodes is a Gauss quadrature.
"""

import numpy as np

from mckendrick.numerics.arrays import Array
from mckendrick.numerics.jit import compiled, entry_point
from mckendrick.numerics.panels import rule
from mckendrick.numerics.pointers import Pointer, ahead, pointers

MOST_NODES = 6

# By order, on [0, 1]. The polynomials are in powers of 2x - 1, lowest first.
NODES, WEIGHTS = np.zeros((2, MOST_NODES + 1, MOST_NODES))
_POWERS = np.zeros((MOST_NODES + 1, MOST_NODES, MOST_NODES))
for _n in range(1, MOST_NODES + 1):
    NODES[_n, :_n], WEIGHTS[_n, :_n] = rule(_n).nodes, rule(_n).weights
    _POWERS[_n, :_n, :_n] = np.linalg.inv(np.vander(2 * rule(_n).nodes - 1, increasing=True)).T
_DENSITIES = _POWERS / np.maximum(WEIGHTS, 1e-300)[:, :, None]
_PRIMITIVES = _DENSITIES / (2 * np.arange(1, MOST_NODES + 1))


@compiled
def lagrange(order: int, node: int, x: float) -> float:
    total, u = 0.0, 2 * x - 1
    for k in range(MOST_NODES - 1, -1, -1):
        total = total * u + _POWERS[order, node, k]
    return total


@compiled
def density(order: int, node: int, x: float) -> float:
    """At `x` in a cell of width 1, of one person at a node."""
    total, u = 0.0, 2 * x - 1
    for k in range(MOST_NODES - 1, -1, -1):
        total = total * u + _DENSITIES[order, node, k]
    return total


@compiled
def _primitive(order: int, node: int, x: float) -> float:
    total, u = 0.0, 2 * x - 1
    for k in range(MOST_NODES - 1, -1, -1):
        total = (total + _PRIMITIVES[order, node, k]) * u
    return total


@entry_point
def rebin(people: Array, edges: Array, order: int, bands: Array, out: Array, signed: bool) -> None:
    """Add the people in cells to the bands. Unless `signed`, no cell takes from a band."""
    cells, count = len(edges) - 1, len(bands)
    add_to_bands(
        pointers(people),
        pointers(edges),
        cells,
        order,
        pointers(bands),
        count,
        pointers(out),
        signed,
    )


@compiled
def add_to_bands(
    people: Pointer,
    edges: Pointer,
    cells: int,
    order: int,
    bands: Pointer,
    count: int,
    out: Pointer,
    signed: bool,
) -> None:
    """As `rebin`, with `count` edges of bands."""
    band = 0
    for i in range(cells):
        left, right, own = edges[i], edges[i + 1], ahead(people, i * order)
        whole, start, before = 0.0, 0.0, 0.0
        for j in range(order):
            whole += own[j]
            start += own[j] * _primitive(order, j, 0.0)
        while band < count:  # the band's upper edge; below the first there is no band
            upto, ends = whole, bands[band] >= right - 1e-12 * right
            if bands[band] <= left + 1e-12 * left and not ends:
                upto = 0.0
            elif not ends:
                upto = -start
                for j in range(order):
                    upto += own[j] * _primitive(order, j, (bands[band] - left) / (right - left))
                upto = upto if signed else min(max(upto, before), whole)
            if band:
                out[band - 1] += upto - before
            if ends:
                break
            before, band = upto, band + 1
