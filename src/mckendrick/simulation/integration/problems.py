"""What a solver hands to the time stepper: its problem with no duration left in it."""

from collections.abc import Callable
from dataclasses import dataclass

from mckendrick.numerics.arrays import Array
from mckendrick.simulation.interface import Problem

Arrays = dict[str, Array]


def _as_they_are(arrays: Arrays) -> Arrays:
    return arrays


@dataclass(frozen=True)
class Discretised:
    """It `is_exact` if no higher level of detail would change it. `finish` makes the arrays of its
    runs those of the original problem."""

    problem: Problem
    is_exact: bool = True
    finish: Callable[[Arrays], Arrays] = _as_they_are


# Gives a problem at a level of detail, from 0 up.
Discretise = Callable[[Problem, int], Discretised]


def as_it_is(problem: Problem, level: int) -> Discretised:
    return Discretised(problem)
