"""Passes on better and better steps, until two of different orders agree to the tolerance."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mckendrick.numerics.arrays import Array
from mckendrick.numerics.extrapolation import Result
from mckendrick.simulation.cohort.galerkin.legendre import MOST_ORDER
from mckendrick.simulation.cohort.galerkin.preparation import prepared
from mckendrick.simulation.cohort.galerkin.results import (
    Course,
    Report,
    StepErrors,
    course_of,
    shown_steps,
    step_errors,
)
from mckendrick.simulation.cohort.galerkin.run import DivergedError, Runner
from mckendrick.simulation.cohort.galerkin.steps import (
    EXTRA,
    Steps,
    first_steps,
    mesh_of,
    raised,
    refined,
    shortened,
)
from mckendrick.simulation.cohort.galerkin.survey import UnsuitedError, survey_of
from mckendrick.simulation.cohort.judging import steadied
from mckendrick.simulation.interface import Outputs, Problem, Progress

_LEAST_RTOL = 1e-11  # Tuned: below it, round-off keeps the sweeps from settling.
_MOST_PASSES = 14  # Tuned: what needs more is not smooth, and is one for the general scheme.
_FINE_PASSES = 2  # Tuned: of ever higher order on the same steps, before those are refined.
_PROGRESS = 3  # Tuned: better steps that gain less than this factor will not get there.
_RESTART = 10  # Tuned: by about this the last fine pass had gained on the first.
_FURTHER = 3  # Tuned: by which the sweeps settle further for each extra node.
_LEAST_CHANGE = 1e-13  # Tuned: round-off changes the environment by about this in each sweep.

# Tuned, as multiples of rtol.
_LAST_MODE = 5  # of a coarse pass's totals, with which the fine pass usually meets the tolerance
_HANDED_ON = 30  # likewise, of its relative size squared
_WITHIN_REACH = 100  # an excess that more nodes in the fine pass usually mend
_UNBOUND = 30  # the error of the sums in flows and values, against their largest
_FIELDS = 5  # that of fields, on average over the bands
_SWEEPS = 0.15  # the change at which a coarse pass's sweeps stop
_STEPS = 8  # in a pass with more steps, that change is less in proportion


class _Answer(NamedTuple):
    values: Result
    errors: Result
    reached: float  # the worst error, over the tolerance


def _relative(errors: Array, course_sizes: Array) -> Array:
    """By step: the worst error against its quantity's largest size."""
    return (errors / (course_sizes.max(axis=0) + 1e-300)).max(axis=1, initial=0.0)


def _truncation(course: Course, times: Array) -> tuple[Array, Array]:
    """By step, what the last modes of the totals say of their error at the `times`, and later.

    A small number that grows later hands on its relative error, which at the step's end is about
    the square of that within it.
    """
    last, sizes = course.totals.last_mode(), course.totals.sizes()
    later = np.maximum.accumulate(sizes[::-1])[::-1]
    handed_on = np.minimum(last / (sizes + 1e-300), 1.0) ** 2 * later
    shown = shown_steps(course.done, times[times > 0])
    return _relative(last, sizes) * shown, _relative(handed_on, sizes)


def _excess(fine: Course, errors: StepErrors) -> Array:
    """By step, the error that the tolerance applies to."""
    found = [
        _relative(errors.totals, fine.totals.sizes()),
        _relative(errors.counts, fine.counts.sizes()),
        _relative(errors.sums, fine.sums.sizes()) / _UNBOUND,
    ]
    return np.max(found, axis=0)


def _in_bands(outputs: Outputs, values: Result, errors: Result) -> float:
    """Likewise in the bands that the user asked for, and in fields."""
    found = [0.0]
    if "bands" in errors:
        largest = values["bands"].sum(axis=2).max(axis=0) + 1e-300
        found.append((errors["bands"].max(axis=(0, 2)) / largest).max(initial=0.0))
    if outputs.field_bands is not None:
        error, size = (np.abs(x["fields"]) / np.diff(outputs.field_bands) for x in (errors, values))
        relative = error.mean(axis=2) / (size.max(axis=(0, 2)) + 1e-300)
        found.append(relative.max(initial=0.0) / _FIELDS)
    return float(np.max(found))


class _Refinement:
    def __init__(self, problem: Problem, rtol: float, progress: Progress) -> None:
        binding, self.program, starts = prepared(problem)
        self.outputs, self.rtol = problem.outputs, rtol
        until = float(self.outputs.times[-1])
        self.survey = survey_of(binding, self.program, starts, until)
        self.steps = first_steps(self.survey, until, rtol)
        self.runner = Runner(binding, self.program, starts, self.outputs, progress)
        self.report = Report(self.program, self.outputs.times, binding.slot_values())
        self.sweeps = _SWEEPS * rtol
        self.reached = np.inf

    def run(self, steps: Steps, coarse: Course | None = None) -> Course:
        """The first pass on some steps, or one of higher orders than a `coarse` one."""
        if self.runner.passes == _MOST_PASSES:
            raise UnsuitedError
        mesh = mesh_of(self.program, self.survey, steps)
        # A finer pass sweeps further too, so that the difference shows what stopping short costs.
        tolerance = self.sweeps * min(_STEPS / mesh.steps, 1.0) / _FURTHER**steps.extra
        done = self.runner.run(mesh, max(tolerance, _LEAST_CHANGE), coarse.done if coarse else None)
        return course_of(self.program, done)

    def attempt(self) -> _Answer | None:
        """If there is no answer on these steps, they are made better."""
        times, steps = self.outputs.times, self.steps
        coarse = self.run(steps)
        local, handed_on = (x / self.rtol for x in _truncation(coarse, times))
        excess = np.maximum(local / _LAST_MODE, handed_on / _HANDED_ON)
        if (handed_on > _HANDED_ON).any() or excess.max() > _WITHIN_REACH:
            self.steps = refined(self.survey, steps, excess)
            return None
        steps, first_excess = raised(steps, excess), excess
        for _ in range(_FINE_PASSES):
            steps = replace(steps, extra=steps.extra + EXTRA)
            fine = self.run(steps, coarse)
            by_step = step_errors(fine, coarse, times)
            values, errors = self.report(fine, coarse, by_step)
            excess = _excess(fine, by_step) / self.rtol
            excess = np.maximum(excess, _in_bands(self.outputs, values, errors) / self.rtol)
            reached = excess.max()
            if not np.isfinite(reached) or (reached <= 1 and fine.done.faulty):
                raise UnsuitedError  # the general scheme says what is wrong, if it matters
            if reached <= 1:
                return _Answer(values, errors, reached)
            if reached > _WITHIN_REACH or fine.done.orders.max() + EXTRA > MOST_ORDER:
                break
            coarse = fine
        if reached > self.reached / _PROGRESS:
            raise UnsuitedError
        self.reached = reached
        # The next attempt starts lower than this one ended. And the fault may be in the panels.
        steps = refined(self.survey, self.steps, np.maximum(first_excess, 1) * excess * _RESTART)
        self.steps = replace(steps, usual_order=steps.usual_order + 1)
        self.sweeps /= _FURTHER**EXTRA
        return None


@np.errstate(all="ignore")
def solve(problem: Problem, rtol: float, progress: Progress) -> tuple[Result, Result, int]:
    """The values, their errors, and the number of steps. Raises UnsuitedError."""
    if rtol < _LEAST_RTOL or problem.outputs.durations is not None:
        raise UnsuitedError
    refinement, found = _Refinement(problem, rtol, progress), None
    while found is None:
        try:
            found = refinement.attempt()
        except DivergedError as error:
            refinement.steps = shortened(refinement.survey, refinement.steps, error.step)
    values, errors, reached = found
    # An estimate can be too low. What room rtol leaves goes to cover that.
    margin = np.clip(0.9 / (reached + 1e-300), 1, 3)
    roundoff = {key: 1e-14 * np.nan_to_num(np.abs(x)).max(axis=0) for key, x in values.items()}
    errors = {key: margin * steadied(x) + roundoff[key] for key, x in errors.items()}
    # A polynomial can take a count of nearly nobody just below zero.
    values = {
        key: x if key in ("values", "fields") else np.maximum(x, 0) for key, x in values.items()
    }
    return values, errors, len(refinement.steps.orders)
