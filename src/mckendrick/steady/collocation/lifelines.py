"""Quadrature over the durations of a compartment with both clocks.

At a steady state, those of age a and duration tau entered at age a - tau and have survived along
their life line since. So the entry rate by age fixes the compartment, and each sum over duration
is an integral operator on that rate. A perturbation that grows like exp(z t) adds the factor
exp(-z tau).
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from mckendrick.expressions import landmarks
from mckendrick.expressions.graph import TAU, A, Node, T, sample
from mckendrick.numerics.arrays import Array, pieces, subdivide
from mckendrick.numerics.features import row_crossings
from mckendrick.numerics.kernels import integral_operator
from mckendrick.numerics.panels import Mesh

# Values of an expression at arrays of ages and durations.
Reader = Callable[[Array, Array], Array]

_CHUNK = 3000


def _read_fixed(node: Node) -> Reader:
    return lambda a, tau: sample(node, {A: a, TAU: tau, T: 0.0})


class Lifelines:
    """For each age node, pieces of the duration range on which everything is smooth.

    The node is the present age; with `onward` it is the age at entry instead, which gives the
    adjoint operators. Arrays over the points have one row a piece. `oblique` lists the switches
    that involve both clocks.
    """

    def __init__(
        self, ages: Mesh, stays: Mesh, oblique: Sequence[Node], *, onward: bool = False
    ) -> None:
        self.ages, self.stays, self.oblique, self.onward = ages, stays, oblique, onward
        self.rule = ages.rule
        sign, own = (1 if onward else -1), ages.nodes
        longest = np.minimum(sign * (ages.edges[-1 if onward else 0] - own), stays.edges[-1])
        cuts = [np.tile(stays.edges, (len(own), 1)), sign * (ages.edges - own[:, None])]
        cuts += self._crossings(own, float(onward), longest, 33)
        self.row, self.left, self.right = pieces(np.hstack(cuts), 0.0, longest)
        self.tau, self.weights = self.rule.on(self.left, self.right)
        other = own[self.row, None] + sign * self.tau
        self.age = other if onward else own[self.row, None]
        self.entry = self.age - self.tau
        self.age_panel = ages.panel_of(other.mean(axis=1))
        self.stay_panel = stays.panel_of(self.tau.mean(axis=1))
        self.age_basis = self.rule.basis(ages.local(other, self.age_panel[:, None]))

    def _crossings(self, age: Array, ageing: float, longest: Array, count: int) -> list[Array]:
        """Durations at which oblique switches flip, along the lines a = age + ageing * tau."""
        samples = longest[:, None] * np.linspace(0, 1, count)
        return [
            row_crossings(lambda row, tau, g=g: g(age[row] + ageing * tau, tau), samples)  # type: ignore[misc]
            for g in map(_read_fixed, self.oblique)
        ]

    @cached_property
    def stay_basis(self) -> Array:
        return self.rule.basis(self.stays.local(self.tau, self.stay_panel[:, None]))

    def at_entry(self, field: Array) -> Array:
        """A field of age, at each point's age of entry."""
        return (self.age_basis @ self.ages.by_panel(field)[self.age_panel][:, :, None])[..., 0]

    def outlets(self, pulse: Node) -> Array:
        """The values whose sum over duration gives what reaches a pulse in it."""
        index = self.stays.edge_at(landmarks.moment_of(pulse)[1])
        edge = self.stays.edges[index] if index else np.nan
        last = (np.abs(self.right - edge) <= 1e-13 * edge) & (self.left < edge * (1 - 1e-13))
        return last[:, None] * self.rule.right / self.weights

    def summed(self, values: Array) -> Array:
        """The integral over duration, for each age node."""
        return np.bincount(self.row, (values * self.weights).sum(axis=1), self.ages.size)

    def _edges_for(self, term: Node) -> tuple[Array, Array]:
        """Where life lines must be cut, in age and in duration, to integrate a hazard.

        That is at all the mesh's edges if the hazard reads the population or is singular, as
        only the solution shows what those need. Otherwise far fewer will do.
        """
        meshes = {A: self.ages, TAU: self.stays}
        ranges = {x.value: (mesh.edges[0], mesh.edges[-1]) for x, mesh in meshes.items()}
        found = []
        for clock, mesh in meshes.items():
            edges = mesh.edges
            if "state" not in term.free:
                own = landmarks.breakpoints([term], clock, edges[0], edges[-1])
                own = landmarks.panels([term], clock, own, ranges)
                at_ends = {
                    x: own if x is clock else m.nodes[m.size // 2] for x, m in meshes.items()
                }
                smooth = np.isfinite(sample(term, at_ends)).all() and np.diff(
                    own
                ).min() > 1e-4 * np.ptp(own)
                edges = subdivide(own, 2 - (len(own) > 2)) if smooth else edges
            found.append(edges[1:-1])
        return found[0], found[1]

    def _paths(
        self, entry: Array, tau: Array, age_edges: Array, stay_edges: Array
    ) -> Iterator[tuple[Array, ...]]:
        """Quadrature along life lines, in batches: each piece's line, ages, durations, weights."""
        entry, tau = entry.ravel(), tau.ravel()
        for start in range(0, len(tau), _CHUNK):
            c, end = entry[start : start + _CHUNK], tau[start : start + _CHUNK]
            cuts = [np.tile(stay_edges, (len(c), 1)), age_edges - c[:, None]]
            point, left, right = pieces(np.hstack(cuts + self._crossings(c, 1.0, end, 5)), 0.0, end)
            s, weights = self.rule.on(left, right)
            yield start + point, c[point, None] + s, s, weights

    def exposure(self, term: Node, read: Reader, entry: Array, tau: Array) -> Array:
        """A hazard integrated along the life lines with these ages at entry and lengths."""
        if "tau" not in term.free:
            rate = read(self.ages.nodes, np.zeros(1))
            if entry is self.entry:  # one end of each line is a node
                own = self.ages.integral(rate, self.ages.nodes)[self.row, None]
                other = self.ages.integral(rate, self.age if self.onward else entry)
                return other - own if self.onward else own - other
            return self.ages.integral(rate, entry + tau) - self.ages.integral(rate, entry)
        if "a" not in term.free:
            return self.stays.integral(read(np.zeros(1), self.stays.nodes), tau)
        total = np.zeros(tau.size)
        for point, a, s, weights in self._paths(entry, tau, *self._edges_for(term)):
            total += np.bincount(point, (read(a, s) * weights).sum(axis=1), total.size)
        return total.reshape(tau.shape)

    def exposure_matrix(self, term: Node, read: Reader) -> Any:
        """The sparse matrix that takes a field f of age to the exposure to the hazard f * term."""
        from scipy.sparse import csr_array, vstack

        p = self.rule.order
        parts: list[Any] = []
        for point, a, s, weights in self._paths(
            self.entry, self.tau, self.ages.edges, self._edges_for(term)[1]
        ):
            panel = self.ages.panel_of(a.mean(axis=1))
            local = self.ages.local(a, panel[:, None])
            data = self.rule.weighted_basis(local, read(a, s) * weights)
            at = (np.repeat(point % _CHUNK, p), (panel[:, None] * p + np.arange(p)).ravel())
            height = min(_CHUNK, self.tau.size - _CHUNK * len(parts))
            parts.append(csr_array((data.ravel(), at), shape=(height, self.ages.size)))
        return vstack(parts, format="csr")

    def carried(self, people: Array, matrix: Any) -> Array:
        """The matrix that takes a field to the sum over `people` of their exposure to it."""
        from scipy.sparse import csr_array

        at = (np.repeat(self.row, self.rule.order), np.arange(self.tau.size))
        gather = csr_array(((people * self.weights).ravel(), at), (self.ages.size, self.tau.size))
        return (gather @ matrix).toarray()

    def exposed_earlier(self, people: Array, term: Node, read: Reader) -> Array:
        """At each point, with u its duration: the sum, over the `people` of that age who were
        already in the pool u ago, of the hazard `term` as it was for them then.

        `people` may have further axes at the end."""
        first = np.searchsorted(self.row, np.arange(self.ages.size + 1))
        stay_edges = np.append(0.0, self._edges_for(term)[1] if "tau" in term.free else [])
        found = np.zeros(people.shape)
        for age, start, end in zip(self.ages.nodes, first, first[1:], strict=False):
            own = Mesh(np.append(self.left[start:end], self.right[end - 1]), self.rule.order)
            u = own.nodes
            cuts = [stay_edges[None, :], *self._crossings(age - u, 0.0, own.edges[-1] - u, 5)]

            def then(u: Array, tau: Array, age: float = age) -> Array:
                return np.where(tau > u, read(age - u, tau - u), 0.0)

            matrix = integral_operator(own, then, np.hstack([u[:, None] + x for x in cuts]))
            part = people[start:end]
            found[start:end] = (matrix @ part.reshape(len(u), -1)).reshape(part.shape)
        return found

    def cuts_for(
        self, values: Array, z: complex, tolerance: float
    ) -> tuple[dict[int, float], float]:
        """Duration panels that do not resolve values * exp(-z tau), each with where to cut it,
        and the share of the integral that may lie beyond the last edge."""
        with np.errstate(over="ignore", invalid="ignore"):
            rows = np.nan_to_num(values * np.exp(-z * self.tau), posinf=0.0, neginf=0.0)
        mass = (np.abs(rows) * self.weights).sum(axis=1)
        whole = np.bincount(self.row, mass).max() + 1e-300
        missed = self.rule.tail(rows) * (self.right - self.left)
        poor = np.flatnonzero(missed > tolerance * whole)
        poor = poor[np.argsort(missed[poor])]
        where = self.left[poor] + (self.right - self.left)[poor] * self.rule.split_point(rows[poor])
        cuts = dict(zip(self.stay_panel[poor].tolist(), where.tolist(), strict=True))
        # exp(-z tau) is held as a polynomial on each whole panel, so that must be narrow enough.
        turn = np.minimum(np.abs(z) * self.stays.widths[self.stay_panel] / 4, 30)
        blur = np.minimum(1, (turn * np.e / 12) ** 12) * mass
        for panel in np.unique(self.stay_panel[blur > tolerance * whole]).tolist():
            cuts.setdefault(panel, float(self.stays.edges[panel : panel + 2].mean()))
        last = self.right == self.stays.edges[-1]
        return cuts, np.abs(rows[last, -1]).max(initial=0.0) * self.stays.edges[-1] / whole


class Delay:
    """The operator from a field f to the integral of values * exp(-z tau) * f(a - tau)."""

    def __init__(self, lines: Lifelines, values: Array) -> None:
        self.lines = lines
        self.finite = bool(np.isfinite(values).all())
        self.weighted = np.nan_to_num(values, posinf=0.0, neginf=0.0) * lines.weights
        p = lines.rule.order
        # The earliest column that each panel's rows reach.
        self.first = np.arange(lines.ages.panels)
        if lines.onward:
            np.minimum.at(self.first, lines.age_panel, lines.row // p)
        else:
            np.minimum.at(self.first, lines.row // p, lines.age_panel)

    def _matrix(self, z: Array) -> Array:
        lines, ages, weighted = self.lines, self.lines.ages, self.weighted
        if z.any():
            decay = lines.stays.exponential(z).reshape(-1, ages.order, 1)[lines.stay_panel]
            weighted = weighted * (lines.stay_basis @ decay)[..., 0]
        matrix = np.zeros((ages.size, ages.panels, ages.order), dtype=weighted.dtype)
        np.add.at(matrix, (lines.row, lines.age_panel), (weighted[:, None] @ lines.age_basis)[:, 0])
        matrix = matrix.reshape(ages.size, ages.size)
        return matrix.T * ages.weights / ages.weights[:, None] if lines.onward else matrix

    @cached_property
    def steady(self) -> Array:
        return self._matrix(np.zeros(1))

    @cached_property
    def _tensors(self) -> list[Any]:
        """For each panel, the map from exp(-z tau) at the duration nodes to that panel's rows."""
        from scipy.sparse import csr_array

        lines, p = self.lines, self.lines.rule.order
        blocks = (lines.age_basis * self.weighted[:, :, None]).transpose(0, 2, 1) @ lines.stay_basis
        bounds = np.searchsorted(lines.row, p * np.arange(lines.ages.panels + 1))
        node, tensors = np.arange(p), []
        for k, first in enumerate(self.first):
            part, width = slice(bounds[k], bounds[k + 1]), (k + 1 - first) * p
            row = (lines.row[part] % p) * width + (lines.age_panel[part] - first) * p
            column = lines.stay_panel[part] * p
            at = np.broadcast_arrays(
                row[:, None, None] + node[:, None], column[:, None, None] + node
            )
            entries = (blocks[part].ravel(), (at[0].ravel(), at[1].ravel()))
            tensors.append(csr_array(entries, shape=(p * width, lines.stays.size)))
        return tensors

    def panels(self, z: Array) -> Iterator[Array]:
        p = self.lines.rule.order
        if len(z) == 1:
            matrix = self._matrix(z) if z.any() else self.steady
            for k, first in enumerate(self.first):
                yield matrix[None, k * p : (k + 1) * p, first * p : (k + 1) * p]
            return
        decay = np.ascontiguousarray(self.lines.stays.exponential(z), dtype=z.dtype).view(float)
        for tensor in self._tensors:
            rows = np.ascontiguousarray(tensor @ decay).view(z.dtype)
            yield np.ascontiguousarray(rows.T).reshape(len(z), p, -1)


class Jump:
    """The memory that lets in, after an edge, the integral of a field over the panel before it."""

    def __init__(self, mesh: Mesh, x: float) -> None:
        self.mesh, self.x = mesh, x

    def panels(self, z: Array) -> Iterator[Array]:
        mesh, p = self.mesh, self.mesh.order
        for k, inlet in enumerate(mesh.by_panel(mesh.inlet_at(self.x))):
            if k and inlet.any():
                yield np.outer(inlet, np.append(mesh.by_panel(mesh.weights)[k - 1], np.zeros(p)))[
                    None
                ]
            else:
                yield np.zeros((1, p, p))


class Steady:
    """A lower block-triangular matrix, as a memory that holds at z = 0 only."""

    def __init__(self, matrix: Array, order: int) -> None:
        self.matrix, self.order = matrix, order

    def panels(self, z: Array) -> Iterator[Array]:
        assert not z.any()
        for end in range(self.order, len(self.matrix) + 1, self.order):
            yield self.matrix[None, end - self.order : end, :end]
