"""Runs at finer and finer resolution, extrapolated until the totals meet the tolerance."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mckendrick.errors import ConvergenceError, InputError
from mckendrick.model import landmarks
from mckendrick.model.graph import TAU, A, Node, walk
from mckendrick.model.system import Link, System
from mckendrick.numerics.arrays import Array, distinct
from mckendrick.numerics.extrapolation import Extrapolation, Result
from mckendrick.simulation.plan import Plan, Planner
from mckendrick.simulation.preparation import prepare
from mckendrick.simulation.recording import Request, record
from mckendrick.simulation.run import Run, Size
from mckendrick.simulation.scheme import Scheme, is_tracked

# A unit of work is one instruction on one cell.
MAX_WORK = 1e12
MAX_BYTES = 3e9
_CHEAP_WORK = 5e8

_FIRST_ERROR = 1e-2  # of the coarsest run: small enough for extrapolation to work from there

# Called with the number of the pass, the work done since the last call, and the pass's whole work.
Progress = Callable[[int, float, float], None]


class Solution(NamedTuple):
    values: Result
    errors: Result


def _powers(plan: Plan) -> list[float]:
    """The powers of the step in the error, lowest first."""
    fractions = {power for axis in plan.axes.values() for power in axis.powers}
    powers = {round(k * x + whole, 3) for x in fractions for k in (1, 2, 3) for whole in (0, 1)}
    return sorted(powers | {2.0, 3.0, 4.0, 5.0, 6.0})[:6]


def _is_rough(system: System) -> bool:
    """Whether some jump falls inside cells or steps, so that errors shrink erratically."""
    nodes = walk(system.rates)
    opaque = any(node.op == "at" or (node.op == "call" and "state" in node.free) for node in nodes)
    switches = landmarks.switches(system.rates)
    return opaque or not all(is_tracked(x) or x.free == {"a", "b"} for x in switches)


def _spread(errors: Array, by_band: bool) -> Array:
    """Errors kept from dipping where an estimate passes through zero: each is the largest
    nearby in time and in band, and for a total or a flow the largest so far."""
    errors = np.nan_to_num(errors)
    for axis in (0, *range(2, errors.ndim)):
        for _ in range(2):
            line = np.moveaxis(errors, axis, 0)
            line[:-1] = np.maximum(line[:-1], line[1:])
            line[1:] = np.maximum(line[1:], line[:-1])
    return errors if by_band else np.maximum.accumulate(errors, axis=0)


class Control:
    def __init__(self, system: System, request: Request, rtol: float, progress: Progress) -> None:
        self.timed = [name for name, pool in system.pools.items() if pool.timed]
        self.prepared = prepare(system)
        self.system, self.rtol, self.progress = self.prepared.system, rtol, progress
        self.scheme = Scheme(self.system)
        self.wanted = request.times
        # Further times find each total's largest value, and keep the error estimate steady.
        more = np.linspace(0, request.times[-1], 33) if len(request.times) < 33 else []
        self.request = replace(
            request, times=distinct(np.append(request.times, more), 0, request.times[-1])
        )
        self.planner = Planner(self.system, self.request.times)
        self.passes = 0
        self.faults: dict[Link, tuple[float, float]] = {}

    def run(self, plan: Plan, parts: int, reached: float = np.inf) -> dict[str, Array]:
        size = Size(self.scheme, plan, parts)
        if size.work > MAX_WORK or size.bytes > MAX_BYTES:
            raise self._beyond_reach(reached, "memory" if size.bytes > MAX_BYTES else "work")
        self.passes += 1
        run = Run(self.prepared, self.scheme, plan, parts)
        with np.errstate(all="ignore"):
            result = record(
                run,
                self.system,
                self.request,
                self.timed,
                lambda done: self.progress(self.passes, done, size.work),
            )
        self.faults = {
            link: (run.number(x), run.number(y)) for link, (x, y) in self.scheme.faults.items()
        }
        return result

    def _beyond_reach(self, reached: float, limit: str) -> ConvergenceError:
        far = f" (it reached {reached:.1e})" if reached < 1 else ""
        return ConvergenceError(
            f"the simulation cannot meet rtol {self.rtol:g} within the limit on {limit}{far}",
            "Loosen rtol or shorten the run. A very fast or singular rate, or chaos, has this effect.",
        )

    def _fault(self, result: Result) -> InputError | ConvergenceError | None:
        """What went wrong in a run, if anything did."""
        totals = result["totals"][np.isfinite(result["totals"]).all(axis=1)]
        sizes = dict(zip(self.system.owners, totals.max(axis=0, initial=0.0), strict=True))
        stopped = len(totals) < len(self.request.times)
        exploded = len(totals) > 0 and totals.sum(axis=1).max() > 1e40 * (1 + totals[0].sum())
        for link, (amount, since) in sorted(self.faults.items(), key=lambda item: item[1][1]):
            size = min(
                sizes[self.system.pools[end].owner] for end in (link.source, link.target) if end
            )
            if amount > 0.1 * self.rtol * size and not exploded:
                what = "negative" if np.isfinite(amount) else "undefined or infinite"
                return InputError(
                    f"{link.label} turns {what} at about t = {since:.4g}",
                    "It must stay finite and 0 or more: write max(0, ...), or guard it with where.",
                    link.place,
                )
        if not stopped:
            return None
        return ConvergenceError(
            f"the population grows beyond all bounds after t = {self.request.times[max(len(totals) - 1, 0)]:.4g}",
            "Stop the run earlier, or add a flow that limits growth.",
        )

    def first_run(self) -> tuple[Plan, dict[str, Array]]:
        """A plan whose steps follow the fastest flows that its own run shows."""
        planner = self.planner
        for attempt in range(20):
            plan = planner.plan()
            result = self.run(plan, 1)
            if np.isnan(result["totals"]).any():
                if attempt >= 3:
                    return plan, result
                planner.step = plan.step / 3
                continue
            # At t = 0 itself a hazard such as tau**-0.5 is infinite, and says nothing.
            most = {key: result[key][1:].max(axis=0) for key in ("turnover", "sudden")}
            most["totals"] = result["totals"].max(axis=0)
            with np.errstate(all="ignore"):
                pace = np.nanmax(np.append(most["turnover"] / most["totals"], 0.0))
            if (most["sudden"] > self.rtol * most["turnover"]).any():
                planner.step = plan.step / 4
            elif pace * plan.step > 1.2:
                planner.step = max(0.7 / pace, plan.step / 16)
            elif self._cuts_people_off(result):
                planner.reach *= 3
            else:
                return plan, result
        raise ConvergenceError(
            "no time step could be found that follows the fastest flow",
            "Look for a rate that grows without bound.",
        )

    def balanced(self, plan: Plan, result: Result) -> tuple[Plan, Result]:
        """A plan in which the steps and the cohorts of each clock err about equally.

        Halving all three at once would spend most of the work where it is not needed.
        """
        planner, scale = self.planner, result["totals"].max(axis=0) + 1e-300
        clocks = [
            x for x, axes in ((A, {None}), (TAU, set(self.scheme.axes))) if axes & plan.axes.keys()
        ]

        def trial(finer: float, wider: dict[Node, float]) -> tuple[float, Plan, Result]:
            changed = copy(planner)
            changed.finer, changed.wider = planner.finer * finer, planner.wider | wider
            other = changed.plan()
            found = self.run(other, 1)
            return float(np.max(np.abs(found["totals"] - result["totals"]) / scale)), other, found

        while clocks and np.isfinite(scale).all():
            by_cohorts = {clock: trial(1, {clock: 2.0})[0] / 3 for clock in clocks}
            change, shorter, its_result = trial(2, {})
            by_steps, others = change * 4 / 3, sum(by_cohorts.values())
            if not np.isfinite(by_steps + others):
                break
            if by_steps < max(4 * others, _FIRST_ERROR) or planner.finer >= 16:
                for clock, error in by_cohorts.items():
                    rest = max(by_steps + others - error, self.rtol)
                    wide = error > max(4 * rest, _FIRST_ERROR / 4)
                    planner.wider[clock] = 0.5 if wide else 2.0 if error < rest / 16 else 1.0
                if set(planner.wider.values()) != {1.0}:
                    plan = planner.plan()
                    result = self.run(plan, 1)
                break
            planner.finer *= 2
            plan, result = shorter, its_result
        return plan, result

    def _cuts_people_off(self, result: Result) -> bool:
        sizes = result["totals"].max(axis=0)
        return bool(result["cut_off"][-1] > 0.01 * self.rtol * sizes[sizes > 0].min(initial=np.inf))

    def solve(self) -> Solution:
        plan, result = self.balanced(*self.first_run())
        table = Extrapolation(_powers(plan))
        fastest = 4.0 if _is_rough(self.system) else 24.0
        parts, reached, faulty, spare = 1, np.inf, 0, 2
        while True:
            if self._cuts_people_off(result):  # a finer run went where the first did not
                self.planner.reach *= 3
                return self.solve()
            fault = self._fault(result)
            faulty = faulty + 1 if fault else 0
            if fault and faulty >= 3:
                raise fault
            if np.isnan(result["totals"]).any():
                table = Extrapolation(table.powers)
            else:
                table.add(result)
            scale = result["totals"].max(axis=0) + 1e-300
            floor = 2e-16 * (10 + np.sqrt(len(plan.times) * parts)) * scale
            options = [
                (self._worst(errors, floor, scale), values, errors)
                for values, errors in table.candidates(fastest)
            ]
            if options and not fault:
                reached, values, errors = min(options, key=lambda option: option[0])
                if reached <= self.rtol:
                    best, spare = Solution(values, errors), spare - 1
                    # Flows and values are not bound by rtol, but get it where that is cheap.
                    cheap = spare >= 0 and Size(self.scheme, plan, 2 * parts).work < _CHEAP_WORK
                    if not cheap or self._others_met(best):
                        return self._reported(best, floor)
                # Even at fifth order, how many more halvings would it take?
                needed = parts * 2 ** int(np.log2(max(reached / self.rtol, 1)) / 5)
                if (floor / scale).max() > self.rtol or Size(
                    self.scheme, plan, needed
                ).work > MAX_WORK:
                    raise self._beyond_reach(reached, "work")
            parts *= 2
            result = self.run(plan, parts, reached)

    def _worst(self, errors: Result, floor: Array, scale: Array) -> float:
        """The largest error in a total, or in a band that was asked for, relative to the total."""
        worst = errors["totals"].max(axis=0) + floor
        if "bands" in errors:
            aged = [
                any(x.aged and x.owner == name for x in self.system.pools.values())
                for name in self.system.owners
            ]
            worst[aged] = np.maximum(worst[aged], errors["bands"].max(axis=(0, 2)))
        return float((worst / scale).max())

    def _others_met(self, solution: Solution) -> bool:
        sizes, errors = (
            {key: np.abs(np.nan_to_num(x[key])).max(axis=0) for key in ("values", "flows")}
            for x in solution
        )
        return all((errors[key] <= self.rtol * sizes[key]).all() for key in sizes)

    def _reported(self, solution: Solution, floor: Array) -> Solution:
        values, errors = solution
        rows = np.searchsorted(self.request.times, self.wanted * (1 - 2e-12))
        errors = {key: _spread(x, x.ndim > 2) for key, x in errors.items()}
        errors["totals"] = errors["totals"] + floor
        # Extrapolation can take a count of nearly nobody just below zero.
        values = {key: x if key == "values" else np.maximum(x, 0) for key, x in values.items()}
        return Solution(
            {k: x[rows] for k, x in values.items()}, {k: x[rows] for k, x in errors.items()}
        )


def solve(system: System, request: Request, rtol: float, progress: Progress) -> Solution:
    return Control(system, request, rtol, progress).solve()
