"""The choice of the coarsest plan, by trial runs."""

from copy import copy

import numpy as np

from mckendrick.errors import ConvergenceError
from mckendrick.model.graph import TAU, A, Node
from mckendrick.simulation.passes import Pass, Passes
from mckendrick.simulation.plan import Planner

_FIRST_ERROR = 1e-2  # of the coarsest run: small enough for extrapolation to work from there


def _keeping_pace(passes: Passes, planner: Planner) -> Pass:
    """A run whose steps follow the fastest flows that it shows."""
    for attempt in range(20):
        done = passes.run(planner.plan())
        step = done.plan.step
        if not done.finished:
            if attempt >= 3:
                return done
            planner.step = step / 3
            continue
        # At t = 0 itself a hazard such as tau**-0.5 is infinite, and says nothing.
        turnover, sudden = (done.result[key][1:].max(axis=0) for key in ("turnover", "sudden"))
        pace = (turnover / done.sizes).max()
        if (sudden > passes.rtol * turnover).any():
            planner.step = step / 4
        elif pace * step > 1.2:
            planner.step = max(0.7 / pace, step / 16)
        elif passes.cuts_people_off(done):
            planner.reach *= 3
        else:
            return done
    raise ConvergenceError(
        "no time step could be found that follows the fastest flow",
        "Look for a rate that grows without bound.",
    )


def first_pass(passes: Passes, planner: Planner) -> Pass:
    """A run in which the steps and the cohorts of each clock err about equally.

    Otherwise halving them all would spend most of the work where it is not needed.
    """
    done = _keeping_pace(passes, planner)
    clocks = {A if name is None else TAU for name in done.plan.axes}

    def trial(finer: float, wider: dict[Node, float]) -> tuple[float, Pass]:
        changed = copy(planner)
        changed.finer, changed.wider = planner.finer * finer, planner.wider | wider
        other = passes.run(changed.plan())
        return np.max(np.abs(other.result["totals"] - done.result["totals"]) / done.sizes), other

    while clocks and done.finished:
        by_cohorts = {clock: trial(1, {clock: 2.0})[0] / 3 for clock in clocks}
        change, shorter = trial(2, {})
        by_steps, others = change * 4 / 3, sum(by_cohorts.values())
        if not np.isfinite(by_steps + others):
            break
        if by_steps > max(4 * others, _FIRST_ERROR) and planner.finer < 16:
            planner.finer, done = 2 * planner.finer, shorter
            continue
        factors = {}
        for clock, error in by_cohorts.items():
            rest = max(by_steps + others - error, passes.rtol)
            if error > max(4 * rest, _FIRST_ERROR / 4):
                factors[clock] = 0.5
            elif error < rest / 16:
                factors[clock] = 2.0
        return trial(1, factors)[1] if factors else done
    return done
