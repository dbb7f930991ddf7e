"""A model's initial state, by pool, as functions of the clocks."""

from dataclasses import replace
from functools import lru_cache, partial

from mckendrick.analysis.disease_free import disease_free
from mckendrick.analysis.holding import stable_share, steady_form
from mckendrick.analysis.newton import adapted, converge
from mckendrick.analysis.starts import filled
from mckendrick.analysis.state import State
from mckendrick.analysis.validity import check_quotas
from mckendrick.errors import NotApplicable
from mckendrick.model.graph import ZERO, T, const
from mckendrick.model.system import Start, System


@lru_cache(maxsize=16)
def _at_start(system: System) -> System:
    """With the rates as they are just after t = 0."""
    system = system.rewritten(lambda node: const(1e-100) if node is T else node)
    return replace(system, values={})


@lru_cache(maxsize=16)
def _disease_free(system: System) -> State:
    check_quotas(system.uninfected)
    held = steady_form(system)
    if held.hold and held.hold.growing:
        raise NotApplicable(
            "the population has no steady state without infection: it grows or shrinks for ever"
        )
    return adapted(converge(disease_free(held), lambda _: {}, 1e-10).fine, 1e-8)


def _lookup(system: System, function: str, name: str) -> tuple[State, float]:
    if function == "stable":
        return stable_share(_at_start(system), function, name)
    return _disease_free(_at_start(system)), 1.0


def initial_state(system: System) -> list[tuple[str, Start]]:
    """A pool can be listed twice: for those at duration 0, and for those spread over durations."""
    lookup = partial(_lookup, system)
    starts = (pair for name in system.initial for pair in filled(system, name, lookup))
    return [(name, start) for name, start in starts if start.density is not ZERO]
