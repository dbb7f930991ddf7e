"""Steady states that no branch reaches, by deflated Newton from many starts.

Every pool's supply gets a dial, and Newton drives the dials to 1. That compares gains with losses
by their ratio, so it works at any scale and is not drawn to the empty state.
"""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from mckendrick.errors import NotApplicable
from mckendrick.numerics.arrays import Array
from mckendrick.steady.collocation.equations import Equations
from mckendrick.steady.collocation.newton import Step, newton
from mckendrick.steady.collocation.state import State
from mckendrick.steady.equilibria.branches import log_totals, make_dial, rescaled, seeded
from mckendrick.system import sums
from mckendrick.system.system import System

MAX_STATES = 100


def _balanced(state: State) -> State | None:
    """The state with each dial set so that its pool's gains about match its losses."""
    equations, values, settings = state.equations, dict(state.values), dict(state.settings)
    for dial, (name, pool) in zip(equations.dials, equations.system.pools.items(), strict=True):
        axis = equations.axes[equations.pools[name]]
        weights = state.grid.meshes[axis].weights if axis else np.ones(1)
        gains = weights @ state.supplied(equations.turned[name], axis)
        if pool.aged and pool.timed:
            losses = weights @ state.values[equations.pools[name]]
        else:
            losses = state.value(sums.total(pool, equations.hazards[name]))
            losses += state.totals[name] / weights.sum() if axis else 0.0
        if not (gains > 0 and losses > 0):
            return None
        values[dial.level] = np.log([losses / gains])
        settings |= {dial.pull: 1.0, dial.aim: 0.0}
    return replace(state, values=values, settings=settings)


def _deflated(start: State, known: list[Array]) -> State | None:
    origin = log_totals(start)

    def stretch(state: State, step: Step) -> float | None:
        """Newton's step for the equations times the product of 1 + 1 / distance**2."""
        totals, here = state.totals, log_totals(state)
        if min(totals.values()) <= 0 or np.abs(here - origin).max() > 35:
            return None
        move = np.array([step[node][0] / totals[n] for n, node in state.equations.totals.items()])
        slope = 0.0
        for other in known:
            squared = (here - other) @ (here - other)
            slope -= 2 * ((here - other) @ move) / (squared * (1 + squared))
        return 1 / (1 - slope)

    solved = newton(start, most=30, stretch=stretch)
    if solved is None or solved.noise > 1e-9 or min(solved.state.totals.values()) <= 0:
        return None
    distances = [np.abs(log_totals(solved.state) - other).max() for other in known]
    return solved.state if min(distances, default=1.0) > 1e-3 else None


def detached(system: System, known: list[State], around: State, starts: int) -> list[State]:
    """Steady states with every pool occupied, other than the `known` ones.

    The search ends once `starts` guesses in a row, near `known` or `around`, bring nothing new.
    """
    entering: dict[str | None, list[int]] = defaultdict(list)
    for index, link in enumerate(system.links):
        entering[link.target].append(index)
    targets = [entering[name] for name in system.pools]
    if not all(targets):
        return []
    dials = [replace(make_dial(system, *x), steerable=False) for x in enumerate(targets)]
    equations = Equations(system, dials)
    random = np.random.default_rng(0)
    states = [state.recast(equations) for state in known]
    misses = 0
    while misses < starts:
        if len(states) > MAX_STATES:
            raise NotApplicable(
                f"the steady states with {', '.join(system.pools)} present are not isolated",
                "Look for a total that no flow can change, and give it births and deaths.",
            )
        if states:
            base = states[random.integers(len(states))]
            spread = random.choice([1.0, 3.0])
            factors = 10 ** random.uniform(-spread, spread / 2, len(dials))
            guess = rescaled(base, dict(zip(system.pools, factors, strict=True)))
        else:
            usual = max(around.totals.values(), default=0.0) or 10 ** random.uniform(-3, 9)
            sizes = usual * 10 ** random.uniform(-2, 0.5, len(dials))
            guess = seeded(around.recast(equations), dict(zip(system.pools, sizes, strict=True)))
        with np.errstate(all="ignore"):
            start = _balanced(guess)
        found = start and _deflated(start, [log_totals(state) for state in states])
        states += [found] if found else []
        misses = 0 if found else misses + 1
    return states[len(known) :]
