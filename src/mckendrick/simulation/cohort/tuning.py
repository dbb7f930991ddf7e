"""The choice of the coarsest plan, by trial runs."""

from mckendrick.errors import ConvergenceError
from mckendrick.simulation.cohort.passes import Pass, Passes
from mckendrick.simulation.cohort.plan import Resolution
from mckendrick.simulation.cohort.planner import Planner


def first_pass(passes: Passes, planner: Planner, resolution: Resolution) -> Pass:
    """A run whose steps follow the fastest flows that it shows."""
    for attempt in range(20):
        plan = planner.plan()
        passes.check_affordable(plan, resolution._replace(parts=4))  # the least that will follow
        done = passes.run(plan, resolution)
        step = plan.step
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
