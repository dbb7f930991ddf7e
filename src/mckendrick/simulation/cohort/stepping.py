"""The compiled loop over time: half a move, the flows, half a move, the pulses, a record."""

from typing import NamedTuple

from mckendrick.numerics.jit import compiled, entry_point, inlined
from mckendrick.numerics.pointers import Pointer, ahead, pointers
from mckendrick.simulation.cohort.cells import BEGIN, CALL, FINISH, LOOK
from mckendrick.simulation.cohort.machine import COLUMNS, OP, Machine, execute
from mckendrick.simulation.cohort.polynomials import add_to_bands
from mckendrick.simulation.cohort.transport import STEP, TIME, Cohorts, move, open_cohorts

AT, DONE, NOTED = range(3)  # the next instruction, the steps taken and the outputs written
PAUSED, CALLING, BROKEN, FULL = range(4)
LARGEST = 1e280  # people; beyond this a run stops


class Course(NamedTuple):
    times: Pointer  # of the plan
    pinned: Pointer
    parts: int  # into which each of its steps is cut
    usual: float  # the usual step, so cut
    outputs: Pointer  # the numbers of the steps that they follow, then -1
    progress: Pointer
    late: Pointer  # half a move that nothing looks at, to be made together with the next


class Log(NamedTuple):
    places: Pointer  # in memory, of the numbers to write down
    bounded: int  # how many of the first of them must stay finite
    numbers: Pointer
    sums: Pointer  # for each vector to sum by band: its place, where its edges start and stop in
    # `bands`, where it goes in a row of `profiles`, and whether it may be negative
    bands: Pointer
    profiles: Pointer
    number_count: int  # in one row
    sum_count: int
    band_count: int  # in one row of `profiles`


@compiled
def _time(course: Course, number: int) -> float:
    whole, part = divmod(number, course.parts)
    start = course.times[whole]
    return start + (course.times[whole + 1] - start) * (part / course.parts) if part else start


@compiled
def _jumps(course: Course, number: int) -> bool:
    return (number % course.parts == 0) & (course.pinned[number // course.parts] == 1)


@compiled
def _note(machine: Machine, log: Log, row: int) -> bool:
    memory, order = machine.memory, machine.orders[0]
    for k in range(log.bounded):
        if not memory[log.places[k]] < LARGEST:
            return False
    for k in range(log.number_count):
        log.numbers[row * log.number_count + k] = memory[log.places[k]]
    cells = machine.nodes[0] // order
    for k in range(log.sum_count):
        job = ahead(log.sums, 5 * k)
        people, bands = ahead(memory, job[0]), ahead(log.bands, job[1])
        out = ahead(log.profiles, row * log.band_count + job[3])
        add_to_bands(people, machine.edges, cells, order, bands, job[2] - job[1], out, job[4] == 1)
    return True


@entry_point
def advance(machine: Machine, cohorts: Cohorts, course: Course, log: Log, last: int) -> int:
    """Go on until `last` steps are taken, or Python is needed, and say why it stopped.
    With `last` below 0, only lay out the cells."""
    return _advance(pointers(machine), pointers(cohorts), pointers(course), pointers(log), last)


@inlined
def _advance(machine: Machine, cohorts: Cohorts, course: Course, log: Log, last: int) -> int:
    memory, progress, at = machine.memory, course.progress, course.progress[AT]
    while True:
        at = progress[AT] = execute(machine, at)
        op, done = machine.code[at * COLUMNS + OP], progress[DONE]
        time, filled, empty = 0.0, 0.0, 0.0
        if op == CALL:
            return CALLING
        if op == BEGIN and last >= 0:
            if done >= last:
                return PAUSED
            start = _time(course, done)
            memory[STEP] = _time(course, done + 1) - start
            pin = _jumps(course, done)
            if done and not open_cohorts(cohorts, machine.most_edges, done, start, pin):
                return FULL
            time, filled, empty = start + memory[STEP] / 2, course.late[0], memory[STEP] / 2
            course.late[0] = 0.0
        elif op == FINISH:
            done = progress[DONE] = done + 1
            if (
                done != course.outputs[progress[NOTED]]
                and machine.code[(at + 1) * COLUMNS + OP] == LOOK
            ):
                course.late[0], at = memory[STEP] / 2, 0
                continue
            time, filled = _time(course, done), memory[STEP] / 2
        elif op == LOOK:
            at = at + 1 if done == course.outputs[progress[NOTED]] else 0
            # At a jump in time, what follows it is reported.
            memory[TIME] += 4e-12 * max(memory[TIME], course.usual * course.parts)
            memory[STEP] = course.usual
            continue
        elif op != BEGIN:
            if not _note(machine, log, progress[NOTED]):
                return BROKEN
            progress[NOTED], at = progress[NOTED] + 1, 0
            continue
        move(machine, cohorts, time, filled, empty, _jumps(course, max(done - 1, 0)))
        if last < 0:
            return PAUSED
        at += 1
