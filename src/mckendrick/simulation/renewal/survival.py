"""The share of those who enter that is left after each duration, to near round-off."""

from collections.abc import Sequence

import numpy as np

from mckendrick.errors import ConvergenceError
from mckendrick.expressions.graph import TAU, Node, add_all, sample
from mckendrick.numerics.arrays import Array, cumulative, distinct
from mckendrick.numerics.panels import Mesh

NOBODY_LEFT = 34.0  # derived: a cumulative hazard whose survival is round-off
_ORDER = 14  # derived: panels that double in width then follow a power of tau to 1e-10
_HALVINGS = 900  # of the duration, toward a hazard that is infinite at 0
_NEGLIGIBLE = 1e-14  # a cumulative hazard
_TOLERANCE = 1e-10  # on a panel's share of the cumulative hazard
_MOST_ROUNDS = 30


class Survival:
    """S(tau) = exp(-∫ hazard), on panels that double in width from 0 and are split where needed.

    The `mesh` has the given `edges`, and stops short of the last where nobody is left.
    """

    def __init__(self, hazards: Sequence[Node], edges: Array) -> None:
        self._hazard = add_all(hazards)
        halved = edges[-1] * 0.5 ** np.arange(_HALVINGS)[::-1]
        rates = np.nan_to_num(self._rates(halved))
        first = np.argmax(np.append(rates * halved > _NEGLIGIBLE, True))
        # The trapezoid rule can overestimate a steep hazard, hence the margin.
        is_late = cumulative(halved[first:], rates[first:]) > 8 * NOBODY_LEFT
        last = first + np.argmax(np.append(is_late, True)) + 2
        graded = halved[min(max(first - 1, 0), _HALVINGS - 1) : last]
        edges = distinct(np.append(edges, graded), 0.0, graded[-1])
        for _ in range(_MOST_ROUNDS):
            poor = self._lay_out(edges)
            edges = self.mesh.edges
            if not poor.any():
                return
            edges = np.union1d(edges, (edges[:-1] + self.mesh.widths / 2)[poor])
        raise ConvergenceError(
            "a hazard of duration is too rough to be summed", "Look for a pole in it."
        )

    def _rates(self, durations: Array) -> Array:
        return sample(self._hazard, {TAU: durations})

    def _lay_out(self, edges: Array) -> Array:
        """Which panels are too wide."""
        mesh = Mesh(edges, _ORDER)
        rates = mesh.by_panel(self._rates(mesh.nodes))
        gains = rates @ mesh.rule.weights * mesh.widths
        used = np.argmax(np.append(np.cumsum(gains) > NOBODY_LEFT, True)) + 1
        self.mesh, rates, gains = Mesh(edges[: used + 1], _ORDER), rates[:used], gains[:used]
        self._at_nodes = rates.ravel()
        missed = mesh.rule.tail(rates) * self.mesh.widths * np.exp(gains - np.cumsum(gains))
        return ~(missed <= _TOLERANCE) | (gains > 4)

    def cumulative_hazard(self, durations: Array) -> Array:
        return self.mesh.integral(self._at_nodes, durations)

    def __call__(self, durations: Array) -> Array:
        return np.exp(-self.cumulative_hazard(durations))
