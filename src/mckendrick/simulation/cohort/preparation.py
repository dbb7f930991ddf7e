"""A system made ready for time stepping: point masses set apart, initial densities as functions."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from mckendrick.expressions import landmarks
from mckendrick.expressions.algebra import rebuild, substitute
from mckendrick.expressions.graph import ONE, TAU, ZERO, A, Node, T, apply, const, walk
from mckendrick.numerics.arrays import Array
from mckendrick.simulation.interface import Starts
from mckendrick.system.splitting import separate_arrivals, split, with_point_mass
from mckendrick.system.system import Start, System

MAX_CLASSES = 40


@dataclass(frozen=True)
class Prepared:
    """`entry_ages` bounds the age at entry in the pools that are split by it.
    `started` keeps the initial people on the last cells."""

    system: System
    entry_ages: dict[str, tuple[float, float]]
    started: dict[str, tuple[object, Array]] = field(default_factory=dict)


def _entry_switch(node: Node) -> bool:
    """Whether the node jumps with the age at entry, a - tau, and with nothing else."""
    if node.op not in ("lt", "le", "table") or node.free != {"a", "tau"}:
        return False
    form = landmarks.linear_form(node.args[0] - (node.args[1] if node.op != "table" else 0))
    return form is not None and form.get("a", 0) == -form.get("tau", np.nan)


def _by_entry_age(system: System, name: str, found: dict[str, tuple[float, float]]) -> System:
    """Split a pool where its rates jump with the age at entry, which no cell could follow."""
    low, high = system.ages
    jumps = [node for node in walk(system.duration_terms(name)) if _entry_switch(node)]
    edges = landmarks.breakpoints([substitute(node, {TAU: ZERO}) for node in jumps], A, low, high)
    if not 2 < len(edges) <= MAX_CLASSES:
        return system
    classes = {f"{name}:{i}": (edges[i], edges[i + 1]) for i in range(len(edges) - 1)}

    def fixed(entry: float, root: Node) -> Node:
        inside = {A: const(entry), TAU: ZERO}
        nodes = walk([root], stop=lambda node: "tau" not in node.free)
        return substitute(root, {n: substitute(n, inside) for n in nodes if _entry_switch(n)})

    parts = [
        (replace(system.pools[name], name=part), partial(fixed, min((x + y) / 2, x + 1)))
        for part, (x, y) in classes.items()
    ]
    system = split(system, name, parts)
    links = []
    for link in system.links:
        if link.target != name:
            links.append(link)
            continue
        for part, (x, y) in classes.items():
            within = (apply("le", x, A) if x > low else ONE) * (
                apply("lt", A, y) if y < high else ONE
            )
            links.append(replace(link, target=part, rate=link.rate * within))
    initial = {key: start for key, start in system.initial.items() if key != name}
    if name in system.initial:
        initial |= dict.fromkeys(classes, system.initial[name])
    found.update(classes)
    return replace(system, links=tuple(links), initial=initial)


def prepare(system: System, starts: Starts, until: float) -> Prepared:
    initial: dict[str, Start] = {}
    for name, start in starts:
        if system.pools[name].timed and not start.spread:
            system = with_point_mass(system, name, ":start", T, 0.0)
            name += ":start"
        initial[name] = start
    system = separate_arrivals(replace(system, initial=initial), T, until * (1 + 1e-11))
    entry_ages: dict[str, tuple[float, float]] = {}
    for name, pool in list(system.pools.items()):
        if pool.aged and pool.timed and not pool.kin:
            system = _by_entry_age(system, name, entry_ages)

    def inside(node: Node) -> Node:
        """A cell's centre can have tau above the age, where a root or logarithm may not exist."""
        if node.op not in ("sqrt", "log", "pow", "call") or not node.free >= {"a", "tau"}:
            return node
        shorter = apply("min", TAU, (A - system.ages[0]) * (1 - 1e-9))
        return rebuild(node, [substitute(arg, {TAU: shorter}) for arg in node.args])

    return Prepared(system.rewritten(inside), entry_ages)
