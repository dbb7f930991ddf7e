"""What keeps a problem from adaptive steps, whatever is done with its durations."""

from functools import partial

from mckendrick.errors import ConvergenceError
from mckendrick.simulation.integration.landmarks import landmarks_of
from mckendrick.simulation.integration.reading import obstacle
from mckendrick.simulation.interface import Outputs, Problem
from mckendrick.system.system import System


def _in_expressions(system: System, outputs: Outputs) -> str | None:
    if any(link.kind == "quota" for link in system.links):
        return "a capacity without a rate stops at once when nobody is left"
    weights = (tally.weight for tally in outputs.tallies)
    return obstacle([*system.rates, *system.values.values(), *weights, *outputs.fields])


def in_expressions(problem: Problem) -> str | None:
    structure, outputs = problem.binding.structure, problem.outputs
    key = "obstacle", outputs.tallies, outputs.fields
    return structure.kept(key, partial(_in_expressions, structure.system, outputs))


def in_landmarks(problem: Problem) -> str | None:
    """Of a problem without durations, whose expressions are no obstacle."""
    try:
        landmarks_of(problem)
    except ConvergenceError as error:
        return error.problem
    return None
