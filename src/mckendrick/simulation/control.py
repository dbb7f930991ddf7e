"""Runs at finer and finer resolution, extrapolated until the totals meet the tolerance."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mckendrick.errors import ConvergenceError
from mckendrick.model import landmarks
from mckendrick.model.graph import walk
from mckendrick.model.system import System
from mckendrick.numerics.arrays import Array, distinct, positions
from mckendrick.numerics.extrapolation import Extrapolation, Result
from mckendrick.simulation.passes import Pass, Passes, Progress
from mckendrick.simulation.plan import Plan, Planner
from mckendrick.simulation.reading import is_tracked
from mckendrick.simulation.recording import Request
from mckendrick.simulation.run import Size
from mckendrick.simulation.tuning import first_pass

_CHEAP_WORK = 5e8


class Solution(NamedTuple):
    values: Result
    errors: Result


def _powers(plan: Plan) -> list[float]:
    """The powers of the step in the error, lowest first."""
    fractions = {power for axis in plan.axes.values() for power in axis.powers}
    powers = {round(k * x + whole, 3) for x in fractions for k in (1, 2, 3) for whole in (0, 1)}
    return sorted(powers | {2.0, 3.0, 4.0, 5.0, 6.0})[:6]


def _is_rough(passes: Passes, done: Pass) -> bool:
    """Whether some jump falls inside cells or steps, so that errors shrink erratically."""
    system, plan = passes.system, done.plan
    for link in system.links:
        crossed = link.pulse and "t" not in link.pulse.free
        if link.kind == "quota" or (
            crossed
            and landmarks.switches([link.share])
            and link.share.free & {"a", "tau"}
            and system.pools[link.source or ""].timed
        ):
            return True
    for node in walk(system.rates):
        if (node.op == "at" and "b" not in node.free) or (
            node.op == "call" and "state" in node.free
        ):
            return True
    for name, axis in plan.axes.items():  # a pulse of hazard that takes few steps to cross
        hazards = (system.hazard(x) for x in ([name] if name else system.pools))
        pulsed = any(("tau" if name else "a") in hazard.free for hazard in hazards)
        if pulsed and (np.diff(axis.narrow) < 4 * plan.step).any():
            return True
    met = np.minimum(done.result["below"].max(axis=0), done.result["above"].max(axis=0)) > 0
    idle = {x for x, crossed in zip(passes.scheme.kinks, met, strict=True) if not crossed}
    idle -= {x.args[0] - x.args[1] for x in walk(system.rates) if x.op in ("lt", "le")}
    switches = (x for x in landmarks.switches(system.rates) if x not in idle)
    return not all(is_tracked(x) or x.free == {"a", "b"} for x in switches)


def _roundoff(done: Pass) -> float:
    return 2e-16 * (10 + np.sqrt(len(done.plan.times) * done.parts))


def _late(errors: Array) -> Array:
    return errors[-max(len(errors) // 6, 1) :].max(axis=0)


def _worst(solution: Solution, passes: Passes, done: Pass) -> float:
    """The largest error in a total, or in a band that was asked for, relative to the total."""
    system, worst = passes.system, solution.errors["totals"].max(axis=0)
    if "bands" in solution.errors:
        aged = np.isin(system.owners, system.owners_with("aged"))
        worst[aged] = np.maximum(worst[aged], solution.errors["bands"].max(axis=(0, 2)))
    # Where only the final counts are wanted, the timing of the totals may be looser.
    relative = (worst / done.sizes).max() / (30 if passes.request.bound else 1)
    for tallies in passes.request.bound:
        counts, errors = (part["tallies"][:, tallies] for part in solution)
        relative = max(relative, _late(errors).max() / (counts[-1].sum() + 1e-300))
    return float(relative) + _roundoff(done)


def _flows_and_values_meet(solution: Solution, rtol: float) -> bool:
    return all(
        np.all(
            np.nan_to_num(solution.errors[key]).max(axis=0)
            <= rtol * np.abs(np.nan_to_num(solution.values[key])).max(axis=0)
        )
        for key in ("values", "flows", "tallies")
    )


def _spread(errors: Array) -> Array:
    """Errors kept from dipping where an estimate passes through zero: each is the largest
    nearby in time and in band, and for a total or a flow the largest so far."""
    errors = np.nan_to_num(errors)
    for axis in (0, *range(2, errors.ndim)):
        line = np.moveaxis(errors, axis, 0)
        for _ in range(2):
            line[:-1] = np.maximum(line[:-1], line[1:])
            line[1:] = np.maximum(line[1:], line[:-1])
    return errors if errors.ndim > 2 else np.maximum.accumulate(errors, axis=0)


def _refine(passes: Passes, done: Pass) -> tuple[Solution, Pass] | None:
    """Halve until the tolerance is met; None if a finer run shows a clock to be cut too short."""
    plan, rtol = done.plan, passes.rtol
    # Where a cut falls within a cohort differs from run to run, which is noise of third order.
    noise = 0.05 if plan.axes else 0.0
    table = Extrapolation(_powers(plan), noise=noise)
    faulty, spare = 0, 2
    while not passes.cuts_people_off(done):
        faulty = faulty + 1 if done.fault else 0
        if done.fault and faulty >= 3:  # so it is the model's, not the step's
            raise done.fault
        if done.finished:
            table.add(done.result)
            table.erratic = table.erratic or _is_rough(passes, done)
        else:
            table.clear()
        options = [Solution(*pair) for pair in table.candidates()]
        if options and not done.fault:
            reached, index = min((_worst(x, passes, done), i) for i, x in enumerate(options))
            if reached <= rtol:
                # Flows and values are not bound by rtol, but get it where that is cheap.
                cheap = (
                    spare
                    and not passes.request.bound
                    and Size(passes.scheme, plan, 2 * done.parts).work < _CHEAP_WORK
                )
                if not cheap or _flows_and_values_meet(options[index], rtol):
                    return options[index], done
                spare -= 1
            # Give up at once if even convergence of fifth order would take too long.
            halvings = max(1, int(np.log2(max(reached / rtol, 1)) / 5))
            halvings = 30 if _roundoff(done) > rtol else halvings
            passes.check_affordable(plan, done.parts * 2**halvings, reached)
        done = passes.run(plan, 2 * done.parts)
    return None


@np.errstate(all="ignore")
def solve(system: System, request: Request, rtol: float, progress: Progress) -> Solution:
    # Further times find each total's largest value, and keep the error estimate steady.
    until, more = request.times[-1], 33 * (len(request.times) < 33)
    times = distinct(np.append(request.times, np.linspace(0, until, more)), 0, until)
    passes = Passes(system, replace(request, times=times), rtol, progress)
    # Following the first entries closely pays only at tight tolerances.
    planner = Planner(passes.system, times, [x.weight for x in request.tallies], bursts=rtol < 5e-6)
    while (found := _refine(passes, first_pass(passes, planner))) is None:
        planner.reach *= 3
        if planner.reach > 1e9:
            raise ConvergenceError(
                "people keep reaching the end of a clock that has none", "Give [age] a finite max."
            )
    (values, errors), done = found
    rows = positions(times, request.times)
    final = _late(errors["tallies"]) + _roundoff(done) * values["tallies"][-1]
    errors = {key: _spread(x) for key, x in errors.items()}
    errors["tallies"][-1] = final if request.bound else errors["tallies"][-1]
    # Nor is an early total believed to be far more accurate, for its size, than the worst.
    least = 0.3 * errors["totals"][-1] / done.sizes * np.maximum.accumulate(values["totals"])
    errors["totals"] = np.maximum(errors["totals"], least) + _roundoff(done) * done.sizes
    errors = {key: x[rows] for key, x in errors.items()}
    # Extrapolation can take a count of nearly nobody just below zero.
    values = {key: (x if key == "values" else np.maximum(x, 0))[rows] for key, x in values.items()}
    return Solution(values, errors)
