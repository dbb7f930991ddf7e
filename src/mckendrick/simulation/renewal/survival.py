"""The share of those who enter that is left after each duration, to near round-off."""

from collections.abc import Sequence

import numpy as np

from mckendrick.errors import ConvergenceError
from mckendrick.expressions.graph import TAU, Node, add_all, sample
from mckendrick.numerics.arrays import Array, cumulative, distinct, subdivide
from mckendrick.numerics.panels import Mesh

NOBODY_LEFT = 34.0  # derived: a cumulative hazard whose survival is round-off
_ORDER = 14  # derived: panels that double in width then follow a power of tau to 1e-10
# Durations halve toward a hazard that is infinite at 0. Few need more than the first search.
_HALVINGS = (0.5 ** np.arange(64)[::-1], 0.5 ** np.arange(900)[::-1])
_NEGLIGIBLE = 1e-14  # derived: a cumulative hazard that is round-off
_TOLERANCE = 1e-10  # tuned: on a panel's share of the cumulative hazard
_STEEPEST = 4.0  # tuned: the cumulative hazard in one panel, for quadrature of the survival
_OVERESTIMATE = 8.0  # tuned: of a steep hazard by the trapezoid rule
_SPARE_PARTS, _MOST_PARTS = 1.5, 16  # tuned: the hazard may rise within a panel that is split
_MOST_ROUNDS = 30


class Survival:
    """S(tau) = exp(-∫ hazard), on panels that double in width from 0 and are split where needed.

    The `mesh` has the given `edges`, and stops short of the last where nobody is left.
    """

    def __init__(self, hazards: Sequence[Node], edges: Array) -> None:
        self._hazard = add_all(hazards)
        graded = self._graded(edges[-1])
        edges = distinct(np.append(edges, graded), 0.0, graded[-1])
        for _ in range(_MOST_ROUNDS):
            parts = self._lay_out(edges)
            if parts.max() == 1:
                return
            edges = subdivide(self.mesh.edges, parts)
        raise ConvergenceError(
            "a hazard of duration is too rough to be summed", "Look for a pole in it."
        )

    def hazard(self, durations: Array) -> Array:
        return sample(self._hazard, {TAU: durations})

    def _graded(self, end: float) -> Array:
        """Durations that double, from where the first people leave to where the last have."""
        for halvings in _HALVINGS:
            durations = end * halvings
            rates = np.nan_to_num(self.hazard(durations))
            first = np.argmax(np.append(rates * durations > _NEGLIGIBLE, True))
            if first:
                break
        is_late = cumulative(durations[first:], rates[first:]) > _OVERESTIMATE * NOBODY_LEFT
        last = first + np.argmax(np.append(is_late, True)) + 2
        return durations[max(first - 1, 0) : last]

    def _lay_out(self, edges: Array) -> Array:
        """The number of parts that each panel needs."""
        mesh = Mesh(edges, _ORDER)
        rates = mesh.by_panel(self.hazard(mesh.nodes))
        gains = rates @ mesh.rule.weights * mesh.widths
        used = np.argmax(np.append(np.cumsum(gains) > NOBODY_LEFT, True)) + 1
        self.mesh, rates, gains = Mesh(edges[: used + 1], _ORDER), rates[:used], gains[:used]
        self._rates = rates
        self._before = np.cumsum(gains) - gains
        missed = mesh.rule.tail(rates) * self.mesh.widths * np.exp(-self._before)
        parts = np.where(gains > _STEEPEST, np.ceil(_SPARE_PARTS * gains / _STEEPEST), 1)
        parts = np.maximum(parts, np.where(missed <= _TOLERANCE, 1, 2))
        return np.minimum(parts, _MOST_PARTS).astype(int)

    def at_nodes(self) -> Array:
        """The survival at the nodes of the mesh."""
        mesh = self.mesh
        within = self._rates @ mesh.rule.primitive(mesh.rule.nodes).T * mesh.widths[:, None]
        return np.exp(-self._before[:, None] - within).ravel()

    def cumulative_hazard(self, durations: Array) -> Array:
        return self.mesh.integral(self._rates, durations)

    def __call__(self, durations: Array) -> Array:
        return np.exp(-self.cumulative_hazard(durations))
