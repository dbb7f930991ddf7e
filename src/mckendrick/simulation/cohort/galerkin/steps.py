"""The time steps and their orders: first from the survey, then from what a pass shows."""

from dataclasses import dataclass, replace
from math import ceil, log, log10

import numpy as np

from mckendrick.numerics.arrays import Array, distinct, subdivide
from mckendrick.simulation.cohort.galerkin.families import BY_AGE, TIME_AXIS, Mesh
from mckendrick.simulation.cohort.galerkin.legendre import MOST_ORDER
from mckendrick.simulation.cohort.galerkin.program import Program
from mckendrick.simulation.cohort.galerkin.survey import Survey, UnsuitedError

# Tuned, all three. The cost of a step grows with the square of the number of steps that a life
# line spans, so beyond these the general scheme is faster.
_MOST_STEPS = 1000
_MOST_STEPS_A_LIFE = 64
_MOST_EVENTS = 200

# Tuned, all.
EXTRA = 2  # nodes by which two passes differ, at least
_SUDDEN = 8  # the ratio of one step to the last beyond which another goes between them
_NARROWING = 0.2  # a share w of the longest step starts with w to this power of the usual nodes
_GAIN_A_NODE = 5
_MARGIN = 3  # by which a refined step aims below its limit
_NEARLY = 1.5  # times that aim, under which a step is left as it is
_MOST_PARTS = 4  # of a step, since what a poor pass shows of it is a guess
_LEAST_ORDER = 3
_INITIAL_PANELS = 3  # on a clock, at least

_NEAR = 1e-11  # of the longest time: points this close differ by round-off


@dataclass(frozen=True)
class Steps:
    """The edges of the steps, and the nodes in each. A panel of life lines that is as wide as any
    has the `usual_order`. `extra` nodes are added to all of them."""

    times: Array
    orders: Array
    usual_order: int
    extra: int = 0


def _usual_order(accuracy: float) -> int:
    """Tuned: what a smooth solution needs on the longest step, for that step's `accuracy`."""
    return min(max(ceil(1.3 - 0.8 * log10(accuracy)), 4), 12)


def _events(survey: Survey, deepest: int) -> Array:
    """The times at which the environment or one of its `deepest` first derivatives may jump.

    A jump in entries comes back one derivative higher when those people meet a jump in duration,
    and so does a jump between cohorts that meets one in age. A jump in the rates leaves only a
    kink between the cohorts, unless it is in the births.
    """
    ages = np.append(survey.clocks[BY_AGE].jumps, survey.life)
    durations = np.concatenate([np.empty(0), *(x.jumps for x in survey.clocks[BY_AGE + 1 :])])
    levels = [np.append(survey.clocks[TIME_AXIS].jumps, 0.0)]
    first = [np.subtract.outer(ages, np.append(survey.initial[BY_AGE].jumps, 0.0)).ravel()]
    for clock, initial in list(zip(survey.clocks, survey.initial, strict=True))[BY_AGE + 1 :]:
        first.append(np.subtract.outer(clock.jumps, initial.jumps).ravel())
    for level in range(1, deepest + 1):
        found = [np.add.outer(levels[-1], durations).ravel()]
        found += first if level == 1 else [np.add.outer(levels[-2], ages).ravel()]
        later = np.unique(np.concatenate(found))
        levels.append(later[later > 0][:_MOST_EVENTS])
    return np.concatenate(levels)


def _checked(survey: Survey, times: Array, orders: Array, usual: int) -> Steps:
    spanned = np.searchsorted(times, times + survey.life) - np.arange(len(times))
    if len(times) > _MOST_STEPS or spanned.max() > _MOST_STEPS_A_LIFE:
        raise UnsuitedError
    return Steps(times, orders.astype(np.int64), usual)


def _graded(times: Array, longest: float) -> Array:
    """A long step that follows a far shorter one starts with one of their geometric mean, since
    the weaker echoes of an event are still to come."""
    widths = np.minimum(np.diff(times), longest)
    sudden = np.flatnonzero(widths[1:] > _SUDDEN * widths[:-1])
    means = np.sqrt(widths[sudden] * widths[sudden + 1])
    return np.union1d(times, times[sudden + 1] + np.maximum(means, widths[sudden + 1] / _SUDDEN))


def first_steps(survey: Survey, until: float, rtol: float) -> Steps:
    # Tuned: a derivative more for each factor of a hundred.
    events = _events(survey, deepest=max(2, round(-log10(rtol) / 2)))
    times = distinct(np.append(events, survey.clocks[TIME_AXIS].cuts), 0.0, until)
    times = times[np.append(np.diff(times) > 100 * _NEAR * until, True)]
    times[0] = 0.0
    times = _graded(times, survey.longest_step)
    counts = np.ceil(np.diff(times) / survey.longest_step - 1e-6)
    if counts.sum() > _MOST_STEPS:
        raise UnsuitedError
    times, usual = subdivide(times, counts), _usual_order(rtol / counts.sum())
    orders = np.ceil(usual * (np.diff(times) / survey.longest_step) ** _NARROWING)
    return _checked(survey, times, np.maximum(orders, max(_LEAST_ORDER, usual // 2 + 1)), usual)


def _divided(survey: Survey, steps: Steps, counts: Array, orders: Array) -> Steps:
    times = subdivide(steps.times, counts)
    return _checked(survey, times, np.repeat(orders, counts.astype(int)), steps.usual_order)


def shortened(survey: Survey, steps: Steps, failed: int) -> Steps:
    """With no step, from the one that `failed` on, over half as long as that."""
    widths = np.diff(steps.times)
    counts = np.ceil(widths / widths[failed] * 2 - 1e-6)
    counts[:failed] = 1
    return _divided(survey, steps, counts, steps.orders)


def raised(steps: Steps, excess: Array) -> Steps:
    """With more nodes where the errors should be less by the factors `excess`."""
    more = np.ceil(np.log(np.maximum(excess, 1.0)) / log(_GAIN_A_NODE)).astype(np.int64)
    return replace(steps, orders=np.minimum(steps.orders + more, MOST_ORDER - EXTRA))


def refined(survey: Survey, steps: Steps, excess: Array) -> Steps:
    """Steps whose errors should be less by the factors `excess`, and by a margin.

    A node more gains a fixed factor, up to a little over the usual order. For what is then left,
    the error falls as the step to the power of its order.
    """
    wanted = np.log(np.where(excess * _MARGIN > _NEARLY, excess * _MARGIN, 1.0))
    highest = min(steps.usual_order + 1, MOST_ORDER - EXTRA)
    orders = np.minimum(steps.orders + np.ceil(wanted / log(_GAIN_A_NODE)), highest)
    left = wanted - (orders - steps.orders) * log(_GAIN_A_NODE)
    counts = np.clip(np.ceil(np.exp(left / orders) - 1e-9), 1, _MOST_PARTS)
    return _divided(survey, steps, counts, orders)


def _rows(lists: list[Array], width: int) -> Array:
    rows = np.full((len(lists), width), np.inf)
    for row, points in zip(rows, lists, strict=True):
        row[: len(points)] = points
    return rows


def mesh_of(program: Program, survey: Survey, steps: Steps) -> Mesh:
    until = steps.times[-1]
    breaks = [np.append(0.0, clock.cuts) for clock in survey.clocks]
    breaks[TIME_AXIS] = np.empty(0)
    # A sum over durations kinks at the ages where the first entrants meet a jump.
    delays = [0.0]
    for clock, parent in list(zip(survey.clocks, program.parents, strict=True))[BY_AGE + 1 :]:
        delays += list(clock.jumps) if parent == BY_AGE else []
    kinks = np.add.outer(np.append(0.0, survey.clocks[BY_AGE].jumps), delays)
    breaks[BY_AGE] = distinct(np.append(breaks[BY_AGE], kinks), 0.0, survey.life)
    initial = [-x.edges[::-1] for x in survey.initial]
    reach = np.array([x.edges[-1] for x in survey.initial])
    lives = np.full(len(breaks), np.inf)
    lives[BY_AGE] = survey.life
    width = 1 + max(map(len, (*breaks, *initial)))
    return Mesh(
        times=steps.times,
        orders=steps.orders,
        steps=len(steps.orders),
        extra=steps.extra,
        usual_order=steps.usual_order,
        merged_order=max(steps.usual_order - 1, _LEAST_ORDER),
        near=float(_NEAR * max(until, reach.max() / 100)),
        families=len(breaks),
        parents=program.parents,
        lives=lives,
        widest=np.maximum(survey.longest_step, reach / _INITIAL_PANELS),
        row_width=width,
        breaks=_rows(breaks, width),
        initial=_rows(initial, width),
    )
