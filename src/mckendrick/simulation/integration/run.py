"""One run at one resolution, by whichever of the two methods is faster at the time."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mckendrick.errors import ConvergenceError
from mckendrick.expressions.graph import Node
from mckendrick.numerics.arrays import LANES, Array
from mckendrick.numerics.jit import first_call
from mckendrick.simulation.faults import negative_rate
from mckendrick.simulation.integration import explicit, records
from mckendrick.simulation.integration.arrangement import Arrangement
from mckendrick.simulation.integration.landmarks import landmarks_of
from mckendrick.simulation.integration.listing import Listing
from mckendrick.simulation.integration.starting import Initial, Projection, initial
from mckendrick.simulation.integration.timetable import timetable
from mckendrick.simulation.interface import Problem

# Work is in the nanoseconds of `Arrangement.cost`.
MAX_WORK = 6e10  # of one run
_WORK_BETWEEN_REPORTS = 5e7  # so that progress shows, and Ctrl-C is heard
_WORK_BEFORE_FORECAST = 2e9  # tuned: by then the pace says whether the run can end in time
_MAX_BYTES = 8e8

_FIRST_STEP = 1e-4  # of the run
_SHORT_STEP = 1e-3  # of the run, times the tolerance
_STIFF_STEPS = 5000  # tuned: with fewer explicit steps to go, the implicit method seldom wins
_NEGLIGIBLE_FAULT = 0.1  # of the tolerance: a step that overshoots can make a rate negative

Report = Callable[[float], None]  # takes the share of the run that is done


class Resolution(NamedTuple):
    """The error allowed in a step, the least number of steps in a segment, the nodes of a panel,
    and into how many each fixed panel is cut."""

    tolerance: float
    least_steps: int
    order: int
    split: int


class Run(NamedTuple):
    """`arrays` has the recorded "numbers" and each set of bands. A run `is_stiff` if it took
    implicit steps."""

    arrays: dict[str, Array]
    steps: int
    work: float
    is_stiff: bool


def _listing(problem: Problem, implicit: bool) -> Listing:
    binding, outputs = problem.binding, problem.outputs
    structure, is_negative = binding.structure, binding.values < 0

    def make() -> Listing:
        negative = (structure.slots[k].value for k in np.flatnonzero(is_negative))
        return Listing(structure, outputs, negative_slots=frozenset(negative), implicit=implicit)

    signs = is_negative[: len(structure.parameters)].tobytes()
    return structure.kept(("listing", outputs.tallies, outputs.fields, signs, implicit), make)


def _prepared(
    problem: Problem, resolution: Resolution, implicit: bool
) -> tuple[Arrangement, Initial]:
    """Each part is kept for as long as the parameters that it reads stay as they are."""
    binding, structure = problem.binding, problem.binding.structure
    listing, marks = _listing(problem, implicit), landmarks_of(problem)
    table = structure.kept((marks, resolution.split), partial(timetable, marks, resolution.split))

    def arrange() -> tuple[Arrangement, Projection | None]:
        made = Arrangement(listing, table, resolution.order, problem.outputs, binding)
        return made, Projection(made, marks) if marks.ages else None

    def positions() -> tuple[Array, Array]:
        kernels = (x for x in listing.program.tables if isinstance(x, Node))
        densities = (start.density for _, start in problem.starts)
        return structure.positions(kernels), structure.positions(densities)

    in_kernels, in_starts = structure.kept((listing, problem.starts), positions)
    key = listing, table, resolution.order, problem.outputs
    arrangement, projection = binding.kept(key, in_kernels, arrange)
    start = partial(initial, problem, arrangement, projection)
    return arrangement, binding.kept((arrangement, problem.starts), in_starts, start)


def _memory(problem: Problem, arrangement: Arrangement, start: Initial) -> Array:
    if 8 * arrangement.size > _MAX_BYTES:
        raise ConvergenceError(
            "the panels of age need more than the limit on memory", "Loosen rtol."
        )
    room = np.zeros(arrangement.size + LANES)
    memory = room[-room.ctypes.data // room.itemsize % LANES :]  # lanes on lines of the cache
    places, table = arrangement.places, arrangement.table
    memory[arrangement.given] = arrangement.listing.program.given_numbers(problem.binding)
    memory[places["snap"]] = 8 * table.snap
    if arrangement.nodes:
        memory[places["oldest"]] = table.fixed[-1]
        memory[places["ones"] : places["ones"] + arrangement.nodes] = 1.0
    memory[places["state"] : places["state"] + len(start.state)] = start.state
    memory[places["floor"] : places["floor"] + len(start.floors)] = start.floors
    return memory


def _run_state(resolution: Resolution, until: float, pause_at: int) -> records.RunState:
    values = {
        "tolerance": resolution.tolerance,
        "short_step": until * max(_SHORT_STEP * resolution.tolerance, 1e-13),
        "least_steps": resolution.least_steps,
        "stiff_steps": _STIFF_STEPS,
        "step": _FIRST_STEP * until,
        "last_error": 1.0,
        "segment": -1,
        "pause_at": pause_at,
    }
    row = tuple([values.get(name, 0) for name in records.RUN.names or ()])
    return np.array([row], dtype=records.RUN)[0]


def _check_progress(status: int, time: float, work: float, until: float) -> None:
    if status == records.STALLED:
        raise ConvergenceError(
            f"the steps shrink to nothing at t = {time:.4g}",
            "Look for a rate that is undefined or infinite there, or for growth without bound.",
        )
    if status == records.CHATTERING:
        raise ConvergenceError(
            f"the population hovers at a threshold of a rate from about t = {time:.4g}",
            "Smooth the switch, as with tanh, or use the method 'cohort'.",
        )
    if work > _WORK_BEFORE_FORECAST and work * until > MAX_WORK * time:
        raise ConvergenceError(
            f"the run would pass the limit on work, having reached t = {time:.4g}",
            "Loosen rtol or shorten the run. A very fast rate, or chaos, has this effect.",
        )


def _check_faults(arrangement: Arrangement, memory: Array, rtol: float) -> None:
    listing, places = arrangement.listing, arrangement.places
    amounts = memory[places["fault_amounts"] :][: len(listing.faults)]
    if not (listing.faults and amounts.any()):
        return
    times = memory[places["fault_times"] :][: len(amounts)]
    for k in np.argsort(times, kind="stable"):
        link = list(listing.faults)[k]
        ends = (listing.equations.place[end] for end in (link.source, link.target) if end)
        size = min(memory[places["largest"] + listing.group_of[end]] for end in ends)
        if not amounts[k] <= _NEGLIGIBLE_FAULT * rtol * size:
            raise negative_rate(link, amounts[k], times[k])


def _method(status: int, current: Any) -> Any:
    if status == records.STIFF:
        from mckendrick.simulation.integration import implicit  # compiled only if it is needed

        return implicit.advance
    return explicit.advance if status == records.NOT_STIFF else current


def integrate(
    problem: Problem, resolution: Resolution, *, rtol: float, report: Report, implicit: bool = False
) -> Run:
    """The program gets what `implicit` steps need only once a run has shown that it is stiff."""
    arrangement, start = _prepared(problem, resolution, implicit)
    memory, times = _memory(problem, arrangement, start), problem.outputs.times
    numbers = np.empty((len(times), arrangement.listing.recorded))
    profiles = np.zeros((len(times), arrangement.profile_width))
    until, batch = float(times[-1]), int(_WORK_BETWEEN_REPORTS / arrangement.cost) + 1
    state = _run_state(resolution, until, batch)
    arrays = memory, arrangement.code, arrangement.data, numbers.ravel(), profiles.ravel()
    advance = explicit.advance
    while (status := first_call(advance, *arrays, arrangement.layout, state)) != records.FINISHED:
        if status == records.STIFF and not implicit:
            return integrate(problem, resolution, rtol=rtol, report=report, implicit=True)
        _check_faults(arrangement, memory, rtol)
        _check_progress(status, state.time, state.evaluations * arrangement.cost, until)
        report(state.time / until)
        if status != records.PAUSED:
            state.suspicions = 0
        if status == records.NOT_STIFF:
            # It is tried again only if the explicit steps become much shorter, or many are gone.
            state.stiff_steps = max(_STIFF_STEPS, 2 * (until - state.time) / state.stable_step)
            state.step = state.stable_step
        advance = _method(status, advance)
        state.pause_at = state.evaluations + batch
    _check_faults(arrangement, memory, rtol)
    found: dict[str, Array] = {"numbers": numbers}
    for name, (columns, shape) in arrangement.columns.items():
        found[name] = profiles[:, columns].reshape(len(times), *shape)
    return Run(found, int(state["steps"]), state["evaluations"] * arrangement.cost, implicit)
