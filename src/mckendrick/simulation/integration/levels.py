"""The detail of a run, and how the next one gets more."""

from typing import NamedTuple

from mckendrick.numerics.arrays import Array, subdivide
from mckendrick.simulation.integration import meshes
from mckendrick.simulation.integration.preparing import Resolution
from mckendrick.simulation.integration.run import Run

AGE, DURATION = "age", "duration"
LEAST_TOLERANCE = 1e-15  # derived: round-off

_FIRST_TOLERANCE = 0.25  # tuned, as a share of rtol: most runs then need no third
_TIGHTENING = 4.0  # from one run to the next
_LATER_TIGHTENING = 2.0  # with a clock, after the second run: the steps are then seldom at fault
_ORDERS = (2, 3, 4, 5, 6, 7, 8)  # nodes of a panel; after the last, all panels are halved
_HIGH_ORDER_BELOW = 3e-6  # tuned: for such an rtol the lowest order is never enough
_GAIN_OF_A_NODE = 2.0  # tuned: the factor by which it cuts an error that is slow to fall
_LEAST_GAIN = 4.0  # tuned: once runs have disagreed, the roughest panels are always cut


class Level(NamedTuple):
    """`duration` counts from 0 up."""

    resolution: Resolution
    duration: int = 0


def first(rtol: float) -> Level:
    tolerance = max(_FIRST_TOLERANCE * rtol, LEAST_TOLERANCE)
    return Level(Resolution(tolerance, least_steps=1, order=_ORDERS[rtol < _HIGH_ORDER_BELOW]))


def _finer_ages(run: Run, shortfall: float) -> tuple[int, Array]:
    """With more nodes in every panel, so that the change shows the error of them all. Where the
    tolerance is a `shortfall` times too small, the roughest panels are cut too."""
    order, edges = run.resolution.order, run.table.fixed
    if order == _ORDERS[-1]:
        return order, subdivide(edges, 2)
    if shortfall:
        gain = max(shortfall / _GAIN_OF_A_NODE, _LEAST_GAIN)
        edges = meshes.refined(edges, run.roughness, gain)
    return _ORDERS[_ORDERS.index(order) + 1], edges


def raised(level: Level, run: Run, clocks: tuple[str, ...], shortfall: float) -> Level:
    """With more detail on some clocks than a run had, and always with shorter steps."""
    tolerance, least_steps, order, edges = level.resolution
    tolerance /= _LATER_TIGHTENING if clocks and least_steps > 1 else _TIGHTENING
    if AGE in clocks:
        order, edges = _finer_ages(run, shortfall)
    # With one step more in each segment, two runs never take the very same steps.
    resolution = Resolution(max(tolerance, LEAST_TOLERANCE), least_steps + 1, order, edges)
    return Level(resolution, level.duration + (DURATION in clocks))
