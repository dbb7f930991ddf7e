"""The generation-time distribution, by following one generation of cases."""

from dataclasses import replace
from functools import partial

from mckendrick.expressions import graph, landmarks
from mckendrick.expressions.graph import ONE, ZERO, A, Node, T, apply, const
from mckendrick.numerics.arrays import Array
from mckendrick.steady.collocation.equations import supply
from mckendrick.steady.collocation.layout import AGE
from mckendrick.steady.collocation.state import State
from mckendrick.steady.reproduction.threshold import ByEntry
from mckendrick.steady.starts import Smooth, as_starts
from mckendrick.system.system import Link, Pool, Start, System

CAUSED = "@caused"


def first_generation(
    system: System,
    state: State,
    cases: ByEntry,
    values: ByEntry,
    r0: float,
    span: float,
    growth: float,
) -> System:
    """A system that starts with a vanishing number of typical `cases`, and whose next cases are
    only counted, by their reproductive `values`, in a pool that fills from 0 to 1. In a population
    with a rate of `growth`, they count by their share of it."""
    occupied = {system.pools[name].owner for name, total in state.totals.items() if total}
    kept = occupied | {pool.owner for pool in state.equations.system.pools.values()}
    system = system.only([name for name, pool in system.pools.items() if pool.owner in kept])
    few = 1e-14 * min((total for total in state.totals.values() if total), default=1.0)

    def by_age(field: Array | None) -> Node:
        if field is None or not field.any():
            return ZERO
        mesh = state.grid.meshes[AGE]
        kinks = landmarks.breakpoints(system.rates, A, mesh.edges[0], mesh.edges[-1])
        return apply(
            "max", apply("call", A, value=Smooth(partial(mesh.interpolate, field), kinks[1:-1])), 0
        )

    initial = dict(x for name in occupied for x in as_starts(system, state, name, ONE, ""))
    for name, share in cases.at_start.items():
        density = const(share)
        if system.pools[name].aged:
            newborn = 1e-6 * span
            density = apply("lt", A, system.ages[0] + newborn) * (share / newborn)
            density += by_age(cases.by_age[name])
        initial[name] = Start(density * few, False, "")
    links, caused = [], ZERO
    for link in system.links:
        if not system.is_new(link) or link.target not in values.at_start:
            links.append(link)
            continue
        links += [replace(link, target=None)] if link.source else []
        brought, value = supply(system, link), values.at_start[link.target]
        caused += brought.start * value
        if link.target in values.by_age:
            caused += graph.integral(brought.along * by_age(values.by_age[link.target]))
        else:
            caused += brought.along * value
    caused = caused / (few * r0) * apply("exp", T * -growth)
    pools = {**system.pools, CAUSED: Pool(CAUSED, False, False, True, CAUSED)}
    links.append(Link("births", None, CAUSED, caused, None, ""))
    return System(system.ages, pools, tuple(links), {CAUSED: caused}, initial)
