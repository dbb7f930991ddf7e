"""One factor of the characteristic function, and the search for its zeros."""

from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import numpy as np

from mckendrick.errors import ConvergenceError
from mckendrick.numerics import zeros
from mckendrick.numerics.arrays import Array
from mckendrick.numerics.bordered import Bordered, Kind
from mckendrick.numerics.zeros import Line, Zero
from mckendrick.steady.collocation.grid import COARSE, FINE
from mckendrick.steady.collocation.layout import AGE, Layout, Wishes
from mckendrick.steady.collocation.linear import Linearisation
from mckendrick.steady.collocation.newton import FIRST_TOLERANCE, ROUNDOFF
from mckendrick.steady.collocation.spectrum import (
    MAX_GROWTH,
    delayed_pools,
    growth_at,
    last_jump,
    layout_for,
    local_growth,
)

Linearise = Callable[[Layout, int], Linearisation]

_MOST_AT_ONCE = 24  # zeros hunted between two lines
# Budgets for one line: its samples, and the cost of each (see Factor._cost).
_SAMPLES, _COST = 300, 1500
_WORTH_OF_A_ZERO = 2.5e5  # after the first, in samples times their cost
_AXIS_SAMPLES, _AXIS_COST = 5000, 12 * _COST


def eigenvalues(system: Bordered, shake: float = 0.0) -> Array:
    """The zeros of a factor with no fields, which is a polynomial."""
    matrix = system.small(np.zeros(1))[0]
    matrix = matrix * (1 + shake * np.cos(np.arange(matrix.size)).reshape(matrix.shape))
    moving = system.kinds == Kind.DYNAMIC
    through = np.linalg.solve(matrix[~moving][:, ~moving], matrix[~moving][:, moving])
    return np.linalg.eigvals(matrix[moving][:, ~moving] @ through - matrix[moving][:, moving])


def log_determinant(system: Bordered) -> zeros.LogFunction:
    def log_f(z: Array) -> Array:
        with np.errstate(all="ignore"):
            sign, size = np.linalg.slogdet(system.small(z.astype(complex)))
        return size + 1j * np.angle(sign)

    return log_f


class Factor:
    """A feedback loop that runs through fields.

    `found` holds every zero to the right of `complete_to`, at the coarse order.
    """

    def __init__(
        self,
        linearise: Linearise,
        layout: Layout,
        keys: Collection[Any],
        scale: float,
        checks: int = 100,
    ) -> None:
        self.checks = checks  # about how many samples of the axis are compared at both orders
        self.linearise, self.layout, self.keys = linearise, layout, keys
        self.first_layout = layout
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
        for name in delayed_pools(self.loop):
            tau = self.state.lines(name).tau
            delays.append(tau[self.state.staying(name) > 0.05].max(initial=tau.min()))
        self.scale = max(1 / max(delays, default=1 / scale), scale / 3)
        self.axis = 1e-7 * self.scale  # a zero on the imaginary axis is not unstable

    def _cost(self, layout: Layout) -> float:
        """The work in one value of the factor, where a panel of a small model counts 10."""
        panels = {axis: len(edges) - 1 for axis, edges in layout.edges.items()}
        width = len(self.loop.kinds)
        if AGE in panels and 2 * width > self.state.grid.size(AGE):  # a kernel of full rank
            width = COARSE * panels[AGE]
        cost = sum(panels[axis] for axis in self.local) * (10 + width * (0.6 + width / 400))
        for row in (row for row, _, _ in self.loop.memories if row.op == "moment"):
            reach = min(1, layout.edges[row.value][-1] / np.ptp(layout.edges[AGE]))
            cost += panels[AGE] * (panels[row.value] + panels[AGE] * reach)
        return cost

    def _overspent(self, budget: float) -> bool:
        return self._cost(self.layout) > max(budget, 1.5 * self._cost(self.first_layout))

    def system(self, order: int) -> Bordered:
        return self.linearise(self.layout, order).system.restricted(self.keys)

    def _normalised(self, order: int, real: float) -> zeros.LogFunction:
        """The factor divided by what it tends to, which has no zero right of the line."""
        log_f = log_determinant(self.system(order))
        own = [
            self.loop.blocks.get((key, key), 0.0)
            for key, v in self.loop.variables.items()
            if v.kind is Kind.DYNAMIC
        ]
        poles = np.array([real - self.scale - np.abs(rate).max() for rate in own])
        return lambda z: log_f(z) - np.log(z[:, None] - poles).sum(axis=1)

    def line(self, real: float, *, thrifty: bool = False) -> Line | None:
        """The count of zeros to the right of a line; None if that is beyond the budget."""
        before = self.layout
        try:
            line = self._scan(real, thrifty)
        except ConvergenceError:
            line = None
        self.layout = self.layout if line else before
        return line

    def _scan(self, real: float, thrifty: bool) -> Line | None:
        """Scan a line on a layout where the two orders agree, so that they count alike (Rouché)."""
        samples, budget, retries = _AXIS_SAMPLES, _AXIS_COST, 2
        if thrifty:  # more is spent on the rightmost zero than on the rest
            samples, budget = _SAMPLES + 10 * len(self.found), _COST * (1 if self.found else 4)
        for _ in range(20):
            if self._overspent(budget):
                break
            before = self.layout
            self.layout = layout_for(
                self.linearise(before, COARSE).state, self.system(COARSE), real
            )
            if self.layout != before:
                continue
            line = zeros.scan(self._normalised(COARSE, real), real, self.scale, samples)
            if line is None or (thrifty and self._missing(line, self.found) > _MOST_AT_ONCE):
                # To the right, the gain can be so large that what wide panels let through counts.
                retries -= 1
                if real <= self.axis or retries < 0 or self._cost(self.layout) > _COST / 4:
                    break
                self._halve_panels()
                continue
            if self._resolve_dips(line):
                continue
            # Where the samples crowd, a zero lies almost on the line; it is judged once located.
            apart = np.flatnonzero(np.gradient(line.z.imag) > 1e-3 * self.scale)
            active = np.abs(zeros.wrapped(line.logs[apart])) > 0.1
            last = np.flatnonzero(active).max(initial=0)
            checked = apart[: last + 6 : max(2, last // (25 if thrifty else self.checks))]
            finer = self._normalised(FINE, real)(line.z[checked])
            differ = ~(np.abs(zeros.wrapped(finer - line.logs[checked])) < 0.3)
            if not differ.any():
                return line
            heights = line.z[checked][differ].imag
            height = min(heights.max(), 3 * heights.min())
            if not any(self._resolve_frequency(real, height, faded) for faded in (0, 3, 7, np.inf)):
                self._halve_panels()
        return None

    def _halve_panels(self) -> None:
        for axis, edges in self.layout.edges.items():
            self.layout = self.layout.capped(axis, np.diff(edges) / 2)

    def _resolve_dips(self, line: Line) -> bool:
        """Resolve the frequencies at which a zero is so near the line that an echo could move it
        across. Both orders damp an echo that is too fast for them, so they would agree."""
        size, gaps = line.logs.real, np.gradient(line.z.imag)
        dips = 1 + np.flatnonzero((size[1:-1] < size[:-2]) & (size[1:-1] < size[2:]))
        shift = 2 * self.scale * np.exp(growth_at(self.state, self.loop, self.local, line.real))
        heights = line.z.imag[dips[(size[dips] < -0.7) & (gaps[dips] < shift)]]
        return bool(len(heights)) and self._resolve_frequency(line.real, heights.max(), 0)

    def _resolve_frequency(self, real: float, height: float, faded: float) -> bool:
        """Narrow the panels across which this oscillation survives; say whether there were any.

        Past the last jump in a rate, little of an oscillation echoes back. An endless clock is
        left alone there, from where the oscillation has `faded` (a logarithm).
        """
        before, state = self.layout, self.linearise(self.layout, COARSE).state
        local = local_growth(state, self.system(COARSE))
        delayed = delayed_pools(self.loop)
        width = 9 / max(height, 1e-300)
        for axis, mesh in state.grid.meshes.items():
            if axis in local or axis in delayed or (axis == AGE and delayed):
                rates = mesh.by_panel(local.get(axis, real)).max(axis=1)
                narrower = np.maximum(width, mesh.widths / 4)
                decay = (real - rates) * mesh.widths
                lasting = decay < 12
                if np.isinf(before.ends[axis]):
                    early = mesh.edges[:-1] < last_jump(state, axis)
                    lasting &= early | (np.cumsum(decay) - decay < faded)
                self.layout = self.layout.capped(axis, np.where(lasting, narrower, np.inf))
        return self.layout != before

    @staticmethod
    def _missing(line: Line, found: list[Zero]) -> int:
        return line.count - sum(zero.count for zero in found if zero.z.real > line.real)

    def _hunt(self, line: Line, leftmost: float) -> bool:
        """Locate the zeros to the right of a line; say whether they are all that it counted."""
        log_f = log_determinant(self.system(COARSE))
        found = list(self.found)

        def missing() -> int:
            return self._missing(line, found)

        def try_from(starts: Array) -> None:
            found.extend(zeros.polish(log_f, starts, self.scale, leftmost, found))

        if not 0 <= missing() <= _MOST_AT_ONCE:
            return False
        if missing():
            # The layout may have changed since the earlier zeros were found.
            starts = zeros.guesses(line)
            starts = np.append(
                starts[starts.real > line.real - 0.2 * self.scale], [x.z for x in found]
            )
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

    def _next_left(self, real: float) -> float:
        """A longer step each time, unless perturbations would grow much more along a clock."""
        growth = partial(growth_at, self.state, self.loop, self.local)
        step = max(-1.5 * real, 1.5 * self.scale)
        while growth(real - step) > growth(real) + 4:
            step *= 0.7
        return real - step

    def search(self, axis: Line | None, wanted: int, floor: float) -> None:
        """Move a line until it has the `wanted` number of zeros to its right, all located."""
        limit = self._deepest(floor)
        line, real, failed, halvings, spent = axis, self.axis, None, 0, 0.0
        for _ in range(40):
            if line and self._hunt(line, min(real, limit) - self.scale):
                if sum(x.multiplicity for x in self.found) >= wanted or real <= limit:
                    return
            else:
                failed = real
            spent += self._cost(self.layout) * (len(line.z) if line else _SAMPLES)
            if self.found and spent > wanted * _WORTH_OF_A_ZERO:
                return
            if failed is None:
                real = max(limit, self._next_left(real))
            elif np.isinf(self.complete_to):
                real = max(3 * failed, self.scale)
            elif halvings >= (3 if self.found else 9):
                return
            else:
                halvings += 1
                real = (self.complete_to + failed) / 2
            line = self.line(real, thrifty=True)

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
            while open_ and self.layout == before and tolerance > 1e-14:
                linear, wishes = self.linearise(before, COARSE), Wishes(before, tolerance)
                for z in (best[i][0].z for i in open_):
                    linear.wish_for_mode(wishes, self.system(COARSE).null_vector(z), z)
                try:
                    self.layout = wishes.granted()
                except ConvergenceError:
                    return best
                tolerance /= 30 if self.layout == before else 5
            if self.layout == before or self._overspent(
                3 * _AXIS_COST if 0 in open_ else 2 * _COST
            ):
                return best

    def _near(self, order: int, starts: list[Zero]) -> list[Zero | None]:
        """The zero next to each start, on the present layout."""
        log_f = log_determinant(self.system(order))
        found = zeros.encircle(log_f, np.array([zero.z for zero in starts]), self.scale)
        for i, start in enumerate(starts):
            if found[i] is None:
                moved = zeros.polish(
                    log_f, np.array([start.z]), self.scale, start.z.real - self.scale
                )
                gaps = sorted(abs(other.z - start.z) for other in self.found)
                if moved and abs(moved[0].z - start.z) < 0.4 * min([*gaps[1:2], self.scale]):
                    found[i] = moved[0]
        return found
