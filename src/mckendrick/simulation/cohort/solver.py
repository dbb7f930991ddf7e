"""The solver that takes every model."""

from dataclasses import replace

from mckendrick.simulation.interface import Problem, Progress, Solution


class CohortSolver:
    """Cohorts that move along the characteristics of both clocks, so that ageing is exact.

    Order: 2 in time, raised by Richardson extrapolation; 3 to 6 along each clock.
    Limits: the step follows the fastest flow throughout, so stiff models are slow.
    Counts never turn negative, and people balance exactly.
    """

    name = "cohort"
    suits = "it follows cohorts along both clocks, and takes every model"

    def refusal(self, problem: Problem) -> str | None:
        return None

    def drawback(self, problem: Problem) -> str | None:
        return None

    def solve(self, problem: Problem, rtol: float, progress: Progress) -> Solution:
        from mckendrick.simulation.cohort.control import solve

        binding = problem.binding
        starts = tuple(
            (name, replace(start, density=binding.bound(start.density)))
            for name, start in problem.starts
        )
        values, errors, steps = solve(binding.system, starts, problem.outputs, rtol, progress)
        return Solution(values, errors, self.name, steps)


SOLVER = CohortSolver()
