"""One factor of the characteristic function, and the search for its zeros."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from mckendrick.analysis.grid import COARSE, FINE
from mckendrick.analysis.layout import AGE, Layout, Wishes
from mckendrick.analysis.linear import Linearisation
from mckendrick.analysis.newton import FIRST_TOLERANCE, ROUNDOFF
from mckendrick.analysis.spectrum import MAX_GROWTH, growth_at, layout_for, local_growth
from mckendrick.errors import ConvergenceError
from mckendrick.numerics import zeros
from mckendrick.numerics.arrays import Array
from mckendrick.numerics.bordered import Bordered, Kind
from mckendrick.numerics.zeros import Line, Zero

Linearise = Callable[[Layout, int], Linearisation]

_MOST_AT_ONCE = 30  # zeros hunted between two lines
_EXTRA_PANELS = 120  # what listing stable roots may add to a layout


def eigenvalues(system: Bordered, shake: float = 0.0) -> Array:
    """The zeros of a factor with no fields, which is a polynomial."""
    matrix = system.small(np.zeros(1))[0]
    matrix = matrix * (1 + shake * np.cos(np.arange(matrix.size)).reshape(matrix.shape))
    moving = system.kinds == Kind.DYNAMIC
    through = np.linalg.solve(matrix[~moving][:, ~moving], matrix[~moving][:, moving])
    return np.linalg.eigvals(matrix[moving][:, ~moving] @ through - matrix[moving][:, moving])


def _log_determinant(system: Bordered) -> zeros.LogFunction:
    def log_f(z: Array) -> Array:
        with np.errstate(all="ignore"):
            sign, size = np.linalg.slogdet(system.small(z.astype(complex)))
        return size + 1j * np.angle(sign)

    return log_f


class Factor:
    """A feedback loop that runs through fields.

    `found` holds every zero to the right of `complete_to`, at the coarse order.
    """

    def __init__(self, linearise: Linearise, layout: Layout, keys: Collection[Any], scale: float) -> None:
        self.linearise, self.layout, self.keys = linearise, layout, keys
        self.first_size = self._panels()
        self.found: list[Zero] = []
        self.complete_to = np.inf
        self.state, self.loop = linearise(layout, COARSE).state, self.system(COARSE)
        self.local = local_growth(self.state, self.loop)
        # Zeros are spaced by about 2 pi over the longest delay.
        delays = []
        for axis, rates in self.local.items():
            weights = self.state.grid.meshes[axis].weights
            decayed = np.cumsum(np.maximum(-rates, 0) * weights)
            reach = np.interp(decayed + 3, decayed + 1e-12 * np.cumsum(weights), np.cumsum(weights))
            delays.append(max((reach - np.cumsum(weights)).max(), 3 / max(-rates.min(), 3 * scale)))
        for name in {row.value for row, _, _ in self.loop.memories}:
            tau = self.state.lines(name).tau
            delays.append(tau[self.state.survival(name) > 0.05].max(initial=tau.min()))
        self.scale = max(1 / max(delays, default=1 / scale), scale / 3)

    def _panels(self) -> int:
        return sum(len(edges) for edges in self.layout.edges.values())

    def system(self, order: int) -> Bordered:
        return self.linearise(self.layout, order).system.restricted(self.keys)

    def _normalised(self, order: int, real: float) -> zeros.LogFunction:
        """The factor divided by what it tends to, which has no zero right of the line."""
        log_f = _log_determinant(self.system(order))
        own = [self.loop.blocks.get((key, key), 0.0) for key, v in self.loop.variables.items() if v.kind is Kind.DYNAMIC]
        poles = np.array([real - self.scale - np.abs(rate).max() for rate in own])
        return lambda z: log_f(z) - np.log(z[:, None] - poles).sum(axis=1)

    def line(self, real: float, budget: float = np.inf) -> Line | None:
        """Scan a line on a layout where the two orders agree, so that they count alike (Rouché)."""
        for _ in range(12):
            before = self.layout
            self.layout = layout_for(self.linearise(before, COARSE).state, self.system(COARSE), real)
            if self._panels() > self.first_size + budget:
                break
            if self.layout is not before:
                continue
            line = zeros.scan(self._normalised(COARSE, real), real, self.scale)
            if line is None:
                break
            # Where the samples crowd, a zero lies almost on the line; it is judged once located.
            apart = np.flatnonzero(np.gradient(line.z.imag) > 1e-3 * self.scale)
            active = np.abs(zeros.wrapped(line.logs[apart])) > 0.1
            last = np.flatnonzero(active).max(initial=0)
            checked = apart[: last + 6 : max(2, last // 60)]
            finer = self._normalised(FINE, real)(line.z[checked])
            differ = ~(np.abs(zeros.wrapped(finer - line.logs[checked])) < 0.3)
            if not differ.any():
                return line
            self._resolve_frequency(real, line.z[checked][differ].imag)
        return None

    def _resolve_frequency(self, real: float, heights: Array) -> None:
        """Narrow the panels across which an oscillation survives, or else all of them."""
        before, state = self.layout, self.linearise(self.layout, COARSE).state
        local = local_growth(state, self.system(COARSE))
        width = 9 / max(min(heights.max(), 3 * heights.min()), 1e-300)
        for axis, mesh in state.grid.meshes.items():
            if axis in local or (axis == AGE and self.loop.memories):
                rates = mesh.by_panel(local.get(axis, real)).max(axis=1)
                narrower = np.maximum(width, mesh.widths / 4)
                lasting = (real - rates) * mesh.widths < 12
                self.layout = self.layout.capped(axis, np.where(lasting, narrower, np.inf))
        if self.layout is before:
            for axis, edges in before.edges.items():
                self.layout = self.layout.capped(axis, np.diff(edges) / 2)

    def _hunt(self, line: Line, leftmost: float) -> bool:
        """Locate the zeros to the right of a line; say whether they are all that it counted."""
        log_f = _log_determinant(self.system(COARSE))
        found = list(self.found)

        def missing() -> int:
            return line.count - sum(zero.count for zero in found if zero.z.real > line.real)

        def try_from(starts: Array) -> None:
            found.extend(zeros.polish(log_f, starts, self.scale, leftmost, found))

        if not 0 <= missing() <= _MOST_AT_ONCE:
            return False
        if missing():
            # The layout may have changed since the earlier zeros were found.
            starts = zeros.guesses(line)
            starts = np.append(starts[starts.real > line.real - 0.2 * self.scale], [x.z for x in found])
            found = []
            try_from(starts)
        if missing() > 0:
            try_from(zeros.on_real_axis(log_f, line.real, self.scale))
        for shift in (0.1, 1.0, 0.3, 3.0, 10.0):
            if missing() > 0:
                starts = zeros.dips(line, [x for x in found if x.z.real > line.real])
                try_from(starts + shift * (self.scale + abs(line.real) / 4) * (1 + 0.4j))
        if missing():
            return False
        self.found = sorted((x for x in found if x.z.real > line.real), key=lambda x: -x.z.real)
        self.complete_to = line.real
        return True

    def _deepest(self, floor: float) -> float:
        """The leftmost line that round-off allows, if that is to the right of `floor`."""
        near, far = 0.0, max(floor, -1e6 * self.scale)
        if growth_at(self.state, self.loop, self.local, far) <= MAX_GROWTH:
            return far
        while near - far > 1e-3 * (self.scale - near):
            middle = max((near + far) / 2, 4 * near - self.scale)
            allowed = growth_at(self.state, self.loop, self.local, middle) <= MAX_GROWTH
            near, far = (middle, far) if allowed else (near, middle)
        return near

    def search(self, axis: Line, wanted: int, floor: float) -> None:
        """Move a line until it has the `wanted` number of zeros to its right, all located."""
        limit = self._deepest(floor)
        line: Line | None = axis
        real, failed, hopeless = axis.real, None, 0
        for _ in range(16):
            if line and self._hunt(line, min(real, limit) - self.scale):
                if sum(x.multiplicity for x in self.found) >= wanted or real <= limit:
                    return
            else:
                failed, hopeless = real, hopeless + (line is None)
            if failed is None:
                real = max(limit, min(2.3 * real, -self.scale))
            elif np.isinf(self.complete_to):
                real = max(3 * failed, self.scale)
            elif hopeless > (0 if self.found else 2) or self.complete_to - failed < 2e-3 * abs(failed):
                return
            else:
                real = (self.complete_to + failed) / 2
            before = self.layout
            try:
                line = self.line(real, _EXTRA_PANELS)
            except ConvergenceError:
                line = None
            self.layout = self.layout if line else before

    def refined(self, wanted: list[Zero], rtol: float, scale: float) -> list[tuple[Zero, float]]:
        """Each zero at the fine order with its error, which may stay above the tolerance."""
        tolerance, best = FIRST_TOLERANCE * 30, [(zero, np.inf) for zero in wanted]
        coarse: list[Zero | None] = list(wanted)
        open_ = list(range(len(wanted)))
        while True:
            starts = [best[i][0] for i in open_]
            coarse, fine = (self._near(order, starts) for order in (COARSE, FINE))
            for i, one, other in zip(open_, coarse, fine, strict=True):
                if one and other and one.count == other.count == wanted[i].count:
                    error = max(abs(one.z - other.z), 50 * ROUNDOFF * (abs(one.z) + self.scale))
                    best[i] = min(best[i], (other, error), key=lambda pair: pair[1])
            open_ = [i for i in open_ if best[i][1] > rtol * max(abs(best[i][0].z), scale)]
            before = self.layout
            while open_ and self.layout is before and tolerance > 1e-10:
                linear, wishes = self.linearise(before, COARSE), Wishes(before, tolerance)
                for z in (best[i][0].z for i in open_):
                    linear.wish_for_mode(wishes, self.system(COARSE).null_vector(z), z)
                try:
                    self.layout = wishes.granted()
                except ConvergenceError:
                    return best
                tolerance /= 30 if self.layout is before else 5
            if self.layout is before or self._panels() > self.first_size + 3 * _EXTRA_PANELS:
                return best

    def _near(self, order: int, starts: list[Zero]) -> list[Zero | None]:
        """The zero next to each start, on the present layout."""
        log_f = _log_determinant(self.system(order))
        found = zeros.encircle(log_f, np.array([zero.z for zero in starts]), self.scale)
        for i, start in enumerate(starts):
            if found[i] is None:
                moved = zeros.polish(log_f, np.array([start.z]), self.scale, start.z.real - self.scale)
                gaps = sorted(abs(other.z - start.z) for other in self.found)
                if moved and abs(moved[0].z - start.z) < 0.4 * min([*gaps[1:2], self.scale]):
                    found[i] = moved[0]
        return found
