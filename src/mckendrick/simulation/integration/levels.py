"""The detail of a run, and how the next one gets more."""

from typing import NamedTuple

from mckendrick.numerics.arrays import Array, subdivide
from mckendrick.simulation.integration import meshes
from mckendrick.simulation.integration.landmarks import landmarks_of
from mckendrick.simulation.integration.preparing import Resolution
from mckendrick.simulation.integration.run import Run
from mckendrick.simulation.interface import Problem

AGE, DURATION = "age", "duration"
LEAST_TOLERANCE = 1e-15  # derived: round-off

_FIRST_TOLERANCES = (0.25, 0.08)  # tuned, as shares of rtol: most runs then need no third
_TIGHTENING = 4.0  # from one run to the next
_LATER_TIGHTENING = 2.0  # with a clock, after the second run: the steps are then seldom at fault
_ORDERS = (2, 3, 4, 5, 6, 7, 8)  # nodes of a panel; after the last, all panels are halved
_HIGH_ORDER_BELOW = 3e-6  # tuned: for such an rtol the lowest order is never enough
_FEW_PANELS = 10  # tuned: nor is it for a run in which people can cross so many panels
_STEPS_A_PANEL = 0.45  # tuned, times the order squared: a narrower panel would shorten the steps
# Tuned: the parts of the neediest panel are a multiple of this power of the shortfall.
_CUTS, _CUTS_POWER, _MOST_CUTS = 1.3, 0.4, 13


class Level(NamedTuple):
    """`duration` counts from 0 up."""

    resolution: Resolution
    duration: int = 0


def first(problem: Problem, rtol: float) -> Level:
    marks = landmarks_of(problem)
    is_demanding = rtol < _HIGH_ORDER_BELOW
    is_demanding |= bool(marks.ages) and marks.until > _FEW_PANELS * meshes.narrowest(marks)
    tolerance = max(_FIRST_TOLERANCES[is_demanding] * rtol, LEAST_TOLERANCE)
    return Level(Resolution(tolerance, least_steps=1, order=_ORDERS[is_demanding]))


def coarse_in_age(level: Level) -> Level:
    """For runs of which only the difference matters, so their steps may be longer too."""
    tolerance = _TIGHTENING * level.resolution.tolerance
    return Level(Resolution(tolerance, least_steps=1, order=_ORDERS[0]), level.duration)


def _finer_ages(run: Run, shortfall: float) -> tuple[int, Array]:
    """With more nodes in every panel, so that the change shows the error of them all. Where the
    tolerance is a `shortfall` times too small, the roughest panels are cut too."""
    order, edges = run.resolution.order, run.table.fixed
    if order == _ORDERS[-1]:
        return order, subdivide(edges, 2)
    order = _ORDERS[_ORDERS.index(order) + 1]
    if shortfall:
        cuts = min(_CUTS * shortfall**_CUTS_POWER, _MOST_CUTS)
        narrowest = _STEPS_A_PANEL * order**2 * run.mean_step
        edges = meshes.refined(edges, run.roughness, cuts=cuts, narrowest=narrowest)
    return order, edges


def raised(level: Level, run: Run, clocks: tuple[str, ...], shortfall: float) -> Level:
    """With more detail on some clocks than a run had, and always with shorter steps."""
    tolerance, least_steps, order, edges = level.resolution
    tolerance /= _LATER_TIGHTENING if clocks and least_steps > 1 else _TIGHTENING
    if AGE in clocks:
        order, edges = _finer_ages(run, shortfall)
    # With one step more in each segment, two runs never take the very same steps.
    resolution = Resolution(max(tolerance, LEAST_TOLERANCE), least_steps + 1, order, edges)
    return Level(resolution, level.duration + (DURATION in clocks))
