"""Runs at finer and finer resolution, until two agree to the tolerance.

The second run is finer than the first in every way at once: in its steps, its panels of age and its
durations. So their difference holds every source of error, and the finer run is returned. If that
is not enough, the clock that made the larger change gets more detail, always with shorter steps.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mckendrick.errors import ConvergenceError
from mckendrick.numerics.arrays import Array, distinct, positions
from mckendrick.simulation.integration.judging import Judge, change, widen
from mckendrick.simulation.integration.problems import Arrays, Discretise, as_it_is
from mckendrick.simulation.integration.run import MAX_WORK, Resolution, Run, integrate
from mckendrick.simulation.interface import Outputs, Problem, Progress, Solution

_FIRST_TOLERANCE = 0.1  # tuned, as a share of rtol: most runs then need no third
_TIGHTENING = 5.0  # from one run to the next
_LEAST_TOLERANCE = 1e-15  # derived: round-off
_ORDERS = (2, 3, 5)  # nodes of a panel; after these, panels are halved
_MOST_SPLIT = 64
_HIGH_ORDER_BELOW = 3e-6  # tuned: for such an rtol the lowest order is never enough
_LEAST_TIMES = 33  # outputs, so that each total's peak is seen and the estimate is steady

_CHEAP_WORK = 3e7  # tuned: of a run that may be followed by another for what rtol does not bind
_SPARE_RUNS = 2  # for that purpose
_WORK_BEFORE_OUTLOOK = 3e8  # tuned: cheaper runs may still be too coarse to show the convergence
_LEAST_GAIN = 2.0  # that two more runs are hoped to make
_MOST_RUNS = 14
_CUT_OFF = 0.01  # of rtol: the people who may reach the end of an endless age


class _Level(NamedTuple):
    """Of detail, from 0 up."""

    time: int
    age: int
    duration: int


def _with_more_times(outputs: Outputs) -> tuple[Outputs, Array | slice]:
    """And where the times that were asked for are among them."""
    if len(outputs.times) >= _LEAST_TIMES:
        return outputs, slice(None)
    until = outputs.times[-1]
    times = distinct(np.append(outputs.times, np.linspace(0, until, _LEAST_TIMES)), 0, until)
    return replace(outputs, times=times), positions(times, outputs.times)


def _resolution(level: _Level, rtol: float, has_age: bool) -> Resolution:
    tolerance = max(_FIRST_TOLERANCE * rtol / _TIGHTENING**level.time, _LEAST_TOLERANCE)
    detail = level.age + (rtol < _HIGH_ORDER_BELOW) if has_age else 0
    highest = len(_ORDERS) - 1
    return Resolution(
        tolerance=tolerance,
        least_steps=level.time + 1,  # so that two runs never take the very same steps
        order=_ORDERS[min(detail, highest)],
        split=2 ** max(detail - highest, 0),
    )


@dataclass(frozen=True)
class _Rung:
    level: _Level
    resolution: Resolution
    run: Run


class _Outlook:
    """Gives up once the runs so far show that the tolerance would cost too much."""

    def __init__(self, rtol: float) -> None:
        self.rtol = rtol
        self._past: list[tuple[float, float]] = []

    def _is_hopeless(self, miss: float, rung: _Rung) -> bool:
        if len(self._past) >= _MOST_RUNS or rung.resolution.split >= _MOST_SPLIT:
            return True
        if rung.resolution.tolerance <= _LEAST_TOLERANCE or not np.isfinite(miss):
            return True
        if len(self._past) < 2 or rung.run.work < _WORK_BEFORE_OUTLOOK:
            return False
        earlier_miss, earlier_work = self._past[-2]
        gain = max(earlier_miss / miss, _LEAST_GAIN)
        growth = max(rung.run.work / earlier_work, 1.0)
        needed = rung.run.work * growth ** (np.log(miss / self.rtol) / np.log(gain))
        return bool(needed > MAX_WORK)

    def check(self, miss: float, rung: _Rung) -> None:
        if self._is_hopeless(miss, rung):
            raise ConvergenceError(
                f"the simulation cannot meet rtol {self.rtol:g}: it reached {miss:.1e}",
                "Loosen rtol or shorten the run. A very fast rate, or chaos, has this effect.",
            )
        self._past.append((miss, rung.run.work))


class _Ladder:
    """`changes` holds the last change that more detail made, by the clocks that got it."""

    def __init__(
        self, problem: Problem, discretise: Discretise, rtol: float, progress: Progress
    ) -> None:
        self.problem, self.discretise, self.rtol, self.progress = (
            problem,
            discretise,
            rtol,
            progress,
        )
        self.changes: dict[tuple[str, ...], Arrays] = {}
        self._clocks: tuple[str, ...] = ()
        self._is_stiff = False
        self._runs, self._shown = 0, 0.0

    def _report(self, share: float) -> None:
        self.progress(self._runs, share - self._shown, 1.0)
        self._shown = share

    def _run(self, level: _Level) -> _Rung:
        discretised = self.discretise(self.problem, level.duration)
        has_age = discretised.problem.binding.structure.system.aged
        self._clocks = ("age",) * has_age + ("duration",) * (not discretised.is_exact)
        self._runs, self._shown = self._runs + 1, 0.0
        resolution = _resolution(level, self.rtol, has_age)
        run = integrate(
            discretised.problem,
            resolution,
            rtol=self.rtol,
            report=self._report,
            implicit=self._is_stiff,
        )
        self._is_stiff = run.is_stiff
        return _Rung(level, resolution, run._replace(arrays=discretised.finish(run.arrays)))

    def _raised(self, rung: _Rung, clocks: tuple[str, ...]) -> _Rung:
        time, age, duration = rung.level
        finer = self._run(
            _Level(time + 1, age + ("age" in clocks), duration + ("duration" in clocks))
        )
        self.changes[clocks] = change(rung.run.arrays, finer.run.arrays)
        return finer

    def _tell_apart(self, coarse: _Rung, fine: _Rung) -> None:
        """The change that both clocks made, as one for each, by a run in between."""
        between = self._run(fine.level._replace(duration=coarse.level.duration)).run.arrays
        self.changes = {
            ("age",): change(coarse.run.arrays, between),
            ("duration",): change(between, fine.run.arrays),
        }

    def _worst(self, judge: Judge, rung: _Rung) -> tuple[str, ...]:
        """The clocks whose last change was the largest."""

        def size(clocks: tuple[str, ...]) -> float:
            return judge.misses([self.changes[clocks]], rung.run.arrays, 0.0)[1].bound

        return max(self.changes, key=size) if len(self.changes) > 1 else next(iter(self.changes))

    def climb(self, judge: Judge) -> tuple[Run, Arrays]:
        """The first run that meets the tolerance, or a cheap one after it, and its errors."""
        coarse = self._run(_Level(0, 0, 0))
        fine = self._raised(coarse, self._clocks)
        outlook, spare = _Outlook(self.rtol), _SPARE_RUNS
        while True:
            changes = list(self.changes.values())
            errors, misses = judge.misses(changes, fine.run.arrays, fine.resolution.tolerance)
            if misses.bound <= self.rtol:
                is_wanting = misses.unbound > self.rtol and not self.problem.outputs.bound
                if not (is_wanting and spare and fine.run.work < _CHEAP_WORK):
                    return fine.run, errors
                spare -= 1
            else:
                outlook.check(misses.bound, fine)
                if ("age", "duration") in self.changes:
                    self._tell_apart(coarse, fine)
            coarse, fine = fine, self._raised(fine, self._worst(judge, fine))


@np.errstate(all="ignore")
def refine(
    problem: Problem,
    rtol: float,
    progress: Progress,
    *,
    method: str,
    discretise: Discretise = as_it_is,
) -> Solution:
    structure = problem.binding.structure

    def prepare() -> tuple[Outputs, Array | slice, Judge]:
        outputs, rows = _with_more_times(problem.outputs)
        return outputs, rows, Judge(structure.system, outputs)

    outputs, rows, judge = structure.kept(("judge", problem.outputs), prepare)
    ladder = _Ladder(Problem(problem.binding, problem.starts, outputs), discretise, rtol, progress)
    done, errors = ladder.climb(judge)
    is_endless = structure.system.aged and np.isinf(structure.system.ages[1])
    if is_endless and judge.cut_off(done.arrays) > _CUT_OFF * rtol:
        raise ConvergenceError(
            "people keep reaching the end of a clock that has none", "Give [age] a finite max."
        )
    for name in errors.keys() - {"numbers"}:
        widen(errors[name])
    values = judge.by_name(done.arrays, rows)
    # A polynomial can take a count of nearly nobody just below zero.
    values = {key: x if key == "values" else np.maximum(x, 0) for key, x in values.items()}
    return Solution(values, judge.by_name(errors, rows), method, done.steps)
