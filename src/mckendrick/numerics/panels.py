"""Piecewise polynomials, held by their values at the Gauss points of each panel."""

from functools import cache, cached_property

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from mckendrick.numerics.arrays import Array


def _legendre(x: Array, count: int) -> Array:
    """The first polynomials on [0, 1], along a new first axis. NumPy's make more temporaries."""
    modes = np.empty((max(count, 2), *x.shape))
    modes[0], modes[1] = 1.0, 2 * x - 1
    for n in range(1, count - 1):
        scaled = modes[1] * modes[n]
        np.subtract(scaled, modes[n - 1], out=modes[n + 1])
        modes[n + 1] *= n / (n + 1)
        modes[n + 1] += scaled
    return modes[:count]


class Rule:
    """The Gauss-Legendre rule of one order on [0, 1], and its polynomials' matrices."""

    def __init__(self, order: int) -> None:
        x, w = legendre.leggauss(order)
        self.order = order
        self.nodes: Array = (x + 1) / 2
        self.weights: Array = w / 2
        self.at_nodes: Array = legendre.legvander(x, order - 1)
        self.to_modes: Array = (self.at_nodes * w[:, None] * (np.arange(order) + 0.5)).T
        self.left, self.right = self.basis(np.array([0.0, 1.0]))
        self._primitive = legendre.legint(self.to_modes, lbnd=-1) / 2
        slope = 2 * legendre.legval(x, legendre.legder(self.to_modes)).T
        # Upwind discontinuous Galerkin: y' at the nodes is transport @ y - lift * (value let in).
        self.lift: Array = self.left / self.weights
        self.transport: Array = slope + np.outer(self.lift, self.left)

    def basis(self, x: Array) -> Array:
        """The Lagrange polynomials at `x`, along a new last axis."""
        modes = _legendre(x.ravel(), self.order)
        return (modes.T @ self.to_modes).reshape(*x.shape, self.order)

    def weighted_basis(self, x: Array, weights: Array) -> Array:
        """For each row of `x`, the Lagrange polynomials summed over it with the `weights`."""
        return np.einsum("sq,jsq->sj", weights, _legendre(x, self.order)) @ self.to_modes

    def primitive(self, x: Array) -> Array:
        """The integrals of the Lagrange polynomials from 0 to `x`."""
        modes = _legendre(x.ravel(), self.order + 1)
        return (modes.T @ self._primitive).reshape(*x.shape, self.order)

    def on(self, left: Array, right: Array) -> tuple[Array, Array]:
        """Nodes and weights on each interval, one row an interval."""
        width = (right - left)[:, None]
        return left[:, None] + width * self.nodes, width * self.weights

    def tail(self, values: Array) -> Array:
        """Size of the two highest Legendre modes of each row: what the polynomial misses."""
        return np.abs(values @ self.to_modes[-2:].T).sum(axis=-1)

    def split_point(self, values: Array) -> Array:
        """Where in (0, 1) to cut each row's panel: near an end if the trouble sits there."""
        if not values.size:
            return np.empty(len(values))
        first = self.order // 2
        modes = values @ self.to_modes[first:].T
        left = np.abs(modes @ (-1.0) ** np.arange(first, self.order))
        right = np.abs(modes.sum(axis=-1))
        slow = np.abs(modes[..., -2:]).sum(axis=-1) > 0.2 * np.abs(modes[..., :2]).sum(axis=-1)
        return np.select(
            [slow & (left > 2.5 * right), slow & (right > 2.5 * left)], [0.2, 0.8], 0.5
        )


@cache
def rule(order: int) -> Rule:
    return Rule(order)


class Mesh:
    """Panels between `edges`, with `order` Gauss nodes on each."""

    def __init__(self, edges: Array, order: int) -> None:
        self.edges = edges
        self.order = order
        self.rule = rule(order)
        self.widths: Array = np.diff(edges)
        self.panels = len(self.widths)
        self.size = self.panels * order
        nodes, weights = self.rule.on(edges[:-1], edges[1:])
        self.nodes: Array = nodes.ravel()
        self.weights: Array = weights.ravel()
        self._last: tuple[Array, Array] | None = None

    def panel_of(self, x: Array) -> Array:
        return np.clip(np.searchsorted(self.edges, x, side="right") - 1, 0, self.panels - 1)

    def local(self, x: Array, panel: Array) -> Array:
        """`x` on the scale [0, 1] of the given panels."""
        return (x - self.edges[panel]) / self.widths[panel]

    def by_panel(self, values: ArrayLike) -> Array:
        whole = np.asarray(values) if np.size(values) == self.size else np.full(self.size, values)
        return whole.reshape(self.panels, self.order)

    def interpolate(self, values: ArrayLike, where: ArrayLike) -> Array:
        """The piecewise polynomial at `where`; 0 outside the mesh."""
        x = np.asarray(where, dtype=float)
        inside = np.clip(x, self.edges[0], self.edges[-1])
        panel = self.panel_of(inside)
        basis = self.rule.basis(self.local(inside, panel))
        found = np.einsum("...j,...j->...", basis, self.by_panel(values)[panel])
        return np.where(x == inside, found, 0.0)

    def sampler(self, x: Array) -> Array:
        """The matrix that takes values at the nodes to values at `x`."""
        inside = np.clip(x, self.edges[0], self.edges[-1])
        panel = self.panel_of(inside)
        matrix = np.zeros((len(x), self.panels, self.order))
        basis = self.rule.basis(self.local(inside, panel))
        matrix[np.arange(len(x)), panel] = basis * (x == inside)[:, None]
        return matrix.reshape(len(x), self.size)

    def integral(self, values: ArrayLike, up_to: Array) -> Array:
        """The integral from the first edge to each point of `up_to`."""
        rows = self.by_panel(values) * self.widths[:, None]
        before = np.concatenate([[0.0], np.cumsum(rows @ self.rule.weights)])
        inside = np.clip(up_to, self.edges[0], self.edges[-1])
        panel = self.panel_of(inside)
        part = self.rule.primitive(self.local(inside, panel))
        return before[panel] + np.einsum("...j,...j->...", part, rows[panel])

    @cached_property
    def inlet(self) -> Array:
        """How a value let in at the first edge enters the equations of `derivative`."""
        return self.inlet_at(self.edges[0])

    def edge_at(self, x: float) -> int | None:
        """The index of the edge at `x`, but for round-off."""
        index = int(np.abs(self.edges - x).argmin())
        return index if abs(self.edges[index] - x) <= 1e-9 * abs(x) else None

    def inlet_at(self, x: float) -> Array:
        column, index = np.zeros(self.size), self.edge_at(x)
        if index is not None and index < self.panels:
            self.by_panel(column)[index] = self.rule.lift / self.widths[index]
        return column

    def outlet_at(self, x: float) -> Array:
        """The values whose product with a field integrates to the field just before an edge."""
        row = np.zeros(self.size)
        if index := self.edge_at(x):
            self.by_panel(row)[index - 1] = (
                self.rule.right / self.rule.weights / self.widths[index - 1]
            )
        return row

    def derivative(self, values: Array) -> Array:
        """The upwind derivative along the last axis, with nothing let in at the first edge."""
        rows = values.reshape(*values.shape[:-1], self.panels, self.order)
        slope = rows @ self.rule.transport.T
        slope[..., 1:, :] -= (rows[..., :-1, :] @ self.rule.right)[..., None] * self.rule.lift
        return (slope / self.widths[:, None]).reshape(values.shape)

    def cuts_for(self, values: Array, tolerance: float) -> dict[int, float]:
        """Panels that miss more than `tolerance` of the integral of |values|, and where to cut."""
        rows = self.by_panel(values)
        missed = self.rule.tail(rows) * self.widths
        poor = np.flatnonzero(missed > tolerance * (np.abs(rows).ravel() @ self.weights))
        where = self.edges[poor] + self.widths[poor] * self.rule.split_point(rows[poor])
        return dict(zip(poor.tolist(), where.tolist(), strict=True))

    def exponential(self, z: Array) -> Array:
        """exp(-z x) projected on the panels' polynomials: one row a node, one column a `z`.

        Quadrature against it stays right however fast exp(-z x) oscillates (Filon's method).
        """
        if self._last is None or self._last[0] is not z:  # several operators ask in turn
            self._last = z, self._project(z) if z.any() else np.ones((self.size, len(z)))
        return self._last[1]

    def _project(self, z: Array) -> Array:
        from scipy.special import ive

        half = np.outer(self.widths / 2, z).astype(complex)[:, None, :]
        half[np.abs(half) < 1e-18] = 1e-18
        sign = np.where(half.real < 0, -1.0, 1.0)
        degree = np.arange(self.order)[None, :, None]
        size = np.abs(half)
        argument = sign * half * np.minimum(1, 1e8 / size)  # where the Bessel routine gives up
        # The two highest are costly; the recurrence gives the rest, and is stable downward.
        bessel = np.empty((self.panels, self.order, len(z)), dtype=complex)
        bessel[:, -2:] = ive(degree[:, -2:] + 0.5, argument) * np.sqrt(np.pi / (2 * argument))
        for n in range(self.order - 2, 0, -1):
            bessel[:, n - 1] = bessel[:, n + 1] + (2 * n + 1) / argument[:, 0] * bessel[:, n]
        middle = np.outer(self.edges[:-1] + self.widths / 2, z)[:, None, :]
        exponent = np.abs(half.real) - middle
        growth = np.exp(np.minimum(exponent.real, 600) + 1j * exponent.imag)
        modes = (2 * degree + 1) * (-sign) ** degree * bessel * growth
        values = (self.rule.at_nodes @ modes).reshape(self.size, len(z))
        return values if np.iscomplexobj(z) else values.real
