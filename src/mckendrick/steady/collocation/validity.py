"""Conditions that a model and its steady states must meet for the analysis to mean anything."""

import numpy as np

from mckendrick.errors import ConvergenceError, InputError, NotApplicable
from mckendrick.expressions import graph
from mckendrick.expressions.graph import apply, walk
from mckendrick.numerics.ordering import reach
from mckendrick.steady.collocation.equations import axis_of
from mckendrick.steady.collocation.grid import Grid
from mckendrick.steady.collocation.layout import AGE
from mckendrick.steady.collocation.state import State
from mckendrick.system import sums
from mckendrick.system.signs import bad_value
from mckendrick.system.system import System, pools_read


def check_rtol(rtol: float, least: float) -> None:
    if not isinstance(rtol, int | float) or not 0 < rtol < 1:
        raise InputError(f"rtol is {rtol!r}", "Give a number between 0 and 1, such as 1e-6.")
    if rtol < least:
        raise ConvergenceError(
            f"rtol {rtol:g} is beyond double precision", f"Ask for {least:g} or more."
        )


def check_autonomous(system: System) -> None:
    for link in system.links:
        if "t" in link.rate.free:
            raise NotApplicable(
                f"{link.label} depends on t, so the model has no steady state",
                "Simulate it, or set the parameter that brings in t to 0.",
                link.place,
            )
    check_quotas(system)


def check_quotas(system: System) -> None:
    for link in system.links:
        if link.kind == "quota" and link.rate is not graph.ZERO:
            raise NotApplicable(
                f"{link.label} takes people at once while doses last, which only a simulation "
                "can follow",
                "Give it a `rate` beside its `capacity`: how fast people come while it lasts.",
                link.place,
            )


def check_open(system: System) -> None:
    """Refuse a model in which people can rest for ever: any number of them would be steady."""
    if system.hold and not system.hold.isolated:
        raise NotApplicable(
            "the population is closed and some people never become susceptible again, "
            "so the model has no isolated steady state",
            "`final-size` gives the outcome of its outbreak, and `simulate` its course.",
        )
    free: set[str | None] = {None, *(name for name, pool in system.pools.items() if pool.aged)}
    # Births into a pool can hold its size without deaths, as in r * N * (1 - N / K).
    free |= {x.target for x in system.links if not x.source and x.target in pools_read(x.rate)}
    ways = [(x.source, x.target) for x in system.links if x.source and x.rate is not graph.ZERO]
    free = reach(ways, free)
    if trapped := [name for name in system.pools if name not in free]:
        raise NotApplicable(
            f"nobody in {', '.join(trapped)} ever leaves the model, "
            "so it has no isolated steady state",
            "`simulate` runs it as it is. For R0 and equilibria, give it births and deaths. "
            "To count deaths, name their flow rather than collect them in a compartment.",
        )


def is_feasible(state: State) -> bool:
    """Whether no rate is negative at the state. One that is so regardless of it is an error."""
    system = state.equations.system
    with np.errstate(all="ignore"):
        links = [link for link in system.links if not link.pulse and link.kind != "dilution"]
        gross = [state.value(sums.flow(system, x, apply("abs", x.rate))) for x in links]
        turnover = max(state.totals.values(), default=0.0) * 1e-6 + max(gross, default=0.0)
        for link in links:
            if (
                not state.value(sums.flow(system, link, apply("max", -link.rate, 0)))
                <= 1e-7 * turnover
            ):
                if "state" in link.rate.free:
                    return False
                raise InputError(
                    f"{link.label} is negative or undefined at ages or durations that people reach",
                    "It must be 0 or more: check the parameters, or write max(0, ...).",
                    link.place,
                )
    return all(total >= 0 for total in state.totals.values())


def check_balance(state: State) -> None:
    """Refuse a state that only the dilution keeps steady, unless its shares then stay steady."""
    system = state.equations.system
    if system.hold and not system.hold.shares_only:
        rates = {link.rate for link in system.links if link.kind == "dilution"}
        slack = 1e-5 if any(pool.aged or pool.timed for pool in system.pools.values()) else 1e-9
        if any(abs(state.value(rate)) > slack * system.hold.damping for rate in rates):
            raise NotApplicable(
                "infection upsets the balance of births and deaths, so the population changes "
                "for as long as it lasts",
                "`simulate` follows it. For steady shares, let every rate depend on shares only.",
            )


def check_fixed_rates(system: System, grid: Grid) -> None:
    """Refuse a rate that needs no population and is negative or undefined on the grid."""
    for link in system.links:
        axis = axis_of(system.pools[link.source or link.target or ""])
        if axis and not link.pulse and link.rate.free == {"a" if axis == AGE else "tau"}:
            values, mesh = graph.sample(link.rate, grid.fixed[axis]), grid.meshes[axis]
            wrong = ~(values >= -1e-14 * np.abs(np.nan_to_num(values)).max())
            if wrong.any():
                where = {next(iter(link.rate.free)): mesh.nodes[wrong][0]}
                raise bad_value(link.label, values[wrong][0], where, link.place)


def jumps_with_population(system: System) -> bool:
    return any(x.op in ("lt", "le", "table") and "state" in x.free for x in walk(system.rates))


def check_jumps(state: State) -> None:
    """Refuse a jump whose place moves with the population: no derivative would see it move."""
    system = state.equations.system
    for link in system.links:
        for node in walk([link.rate]):
            if node.op not in ("lt", "le", "table") or "state" not in node.free:
                continue
            if not node.free & graph.CLOCKS:
                continue
            moving = bool(node.free & {"tau", "b"})
            if not moving:
                # Guards such as N > 0 flip only where there is next to nobody.
                present = sum(
                    np.abs(state.field(sums.over_durations(pool, graph.ONE), AGE))
                    for pool in system.pools.values()
                    if pool.aged
                )
                values = state.field(node, AGE)[present > 1e-9 * np.max(present)]
                moving = len(np.unique(values)) > 1
            if moving:
                raise InputError(
                    f"{link.label} jumps at an age or duration that depends on the population, "
                    "which only simulate can handle",
                    "Smooth the jump, for instance with (1 + tanh(x / width)) / 2.",
                    link.place,
                )
