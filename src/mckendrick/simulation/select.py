"""The choice of a solver from the structure of the model."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from importlib import import_module

from mckendrick.errors import ConvergenceError, InputError, NotApplicable, suggest
from mckendrick.simulation.interface import Problem, Progress, Solution, Solver, no_progress

# The fastest first. Each is imported when its turn comes.
METHODS = ("ode", "lines", "renewal", "cohort")
AUTOMATIC = "auto"


@dataclass(frozen=True)
class Choice:
    """The `method` that would run, the `reason`, and why each that ranks higher would not."""

    method: str
    reason: str
    refusals: dict[str, str]


@cache
def _solver(name: str) -> Solver:
    return import_module(f"mckendrick.simulation.{name}.solver").SOLVER


def check_method(method: object) -> None:
    if method not in (AUTOMATIC, *METHODS):
        remedy = suggest(str(method), (AUTOMATIC, *METHODS), "methods")
        raise InputError(f"unknown method {method!r}", remedy)


def choose(problem: Problem) -> Choice:
    refusals = {}
    for name in METHODS:
        solver = _solver(name)
        if (refusal := solver.refusal(problem) or solver.drawback(problem)) is None:
            break
        refusals[name] = refusal
    return Choice(name, _solver(name).suits, refusals)


def _accepting(problem: Problem, method: str) -> Iterator[Solver]:
    if method == AUTOMATIC:
        last_resorts = []
        for solver in map(_solver, METHODS):
            if solver.refusal(problem):
                continue
            if solver.drawback(problem):
                last_resorts.append(solver)
            else:
                yield solver
        yield from last_resorts
        return
    check_method(method)
    if refusal := _solver(method).refusal(problem):
        raise NotApplicable(
            f"the method '{method}' cannot solve this model, since {refusal}",
            f"Leave the method out, which here gives '{choose(problem).method}'.",
        )
    yield _solver(method)


def solve(
    problem: Problem, rtol: float, progress: Progress = no_progress, method: str = AUTOMATIC
) -> Solution:
    """By the first solver that accepts the problem and reaches the tolerance."""
    for solver in _accepting(problem, method):
        try:
            return solver.solve(problem, rtol, progress)
        except ConvergenceError as error:
            failure = error
    raise failure
