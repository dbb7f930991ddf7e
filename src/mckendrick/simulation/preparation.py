"""A system made ready for time stepping: point masses set apart, initial densities as functions."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial

import numpy as np

from mckendrick.analysis import profiles
from mckendrick.analysis.disease_free import disease_free
from mckendrick.analysis.layout import AGE
from mckendrick.analysis.newton import adapted, converge
from mckendrick.analysis.state import State
from mckendrick.errors import InputError
from mckendrick.model import landmarks
from mckendrick.model.algebra import derivative, rebuild, rewrite, substitute
from mckendrick.model.graph import ONE, TAU, ZERO, A, Node, T, add_all, apply, atoms_of, const, walk
from mckendrick.model.lowering import steady
from mckendrick.model.splitting import split, with_point_mass
from mckendrick.model.system import Start, System
from mckendrick.numerics.arrays import Array

MAX_CLASSES = 40


@dataclass(frozen=True, eq=False)
class Smooth:
    """A function of the clocks that is smooth between the `edges` of its first argument."""

    function: Callable[..., Array]
    edges: Array = field(default_factory=lambda: np.empty(0))

    def __call__(self, *args: Array) -> Array:
        return self.function(*args)


@dataclass(frozen=True)
class Prepared:
    """`entry_ages` bounds the age at entry in the pools that are split by it."""

    system: System
    entry_ages: dict[str, tuple[float, float]]


@lru_cache(maxsize=16)
def _steady_state(system: System) -> State:
    """The disease-free state, of the rates as they are just after t = 0."""
    at_start = system.rewritten(lambda node: const(1e-100) if node is T else node)
    state = disease_free(replace(at_start, values={}, initial={}))
    return adapted(converge(state, lambda _: {}, 1e-10).fine, 1e-8)


def _steady_density(state: State, name: str) -> Node:
    """A pool's disease-free density, summed over duration."""
    if name not in state.totals:
        return ZERO
    if not state.equations.system.pools[name].aged:
        return const(state.totals[name])
    edges = state.grid.meshes[AGE].edges
    kinks = landmarks.breakpoints(state.equations.system.rates, A, edges[0], edges[-1])
    return apply("call", A, value=Smooth(partial(profiles.age_density, state, name), kinks[1:-1]))


def _starts(system: System, name: str, start: Start) -> list[tuple[str, Start]]:
    """An initial value with disease_free filled in. A compartment's own keeps its durations."""
    pool, density = system.pools[name], substitute(start.density, {T: ZERO})
    marks = [node for node in walk([density]) if node.op == "state"]
    if not marks:
        return [(name, replace(start, density=density))]
    try:
        state = _steady_state(system)
    except InputError as error:
        problem = f"disease_free has no value, since {error.problem}"
        raise InputError(
            problem, "Give the initial density as an expression.", start.place
        ) from None

    def filled(node: Node) -> Node:
        if node.op != "state":
            return node
        parts = [n for n, part in system.pools.items() if part.owner == node.value[1]]
        return add_all(_steady_density(state, part) for part in parts)

    settled = partial(rewrite, rule=filled)
    own = steady(name, pool.aged)
    factor = derivative(density, own)
    if not pool.timed or start.spread or factor is ZERO or own in atoms_of(factor):
        return [(name, replace(start, density=settled(density)))]
    found = [(name, replace(start, density=settled(substitute(density, {own: ZERO}))))]
    if name in state.totals:
        joint = Smooth(partial(profiles.joint_density, state, name))
        spread = apply("call", A if pool.aged else ZERO, TAU, value=joint)
        found.append((name, Start(settled(factor) * spread, True, start.place)))
    if (born := f"{name}:born") in system.pools:
        found.append((born, replace(start, density=settled(factor) * _steady_density(state, born))))
    return found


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


def prepare(system: System) -> Prepared:
    initial: dict[str, Start] = {}
    starts = [pair for item in system.initial.items() for pair in _starts(system, *item)]
    for name, start in starts:
        if start.density is ZERO:
            continue
        if system.pools[name].timed and not start.spread:
            system = with_point_mass(system, name, f"{name}:start", T)
            name += ":start"
        initial[name] = start
    system = replace(system, initial=initial)
    entry_ages: dict[str, tuple[float, float]] = {}
    for name, pool in list(system.pools.items()):
        if pool.aged and pool.timed:
            system = _by_entry_age(system, name, entry_ages)

    def inside(node: Node) -> Node:
        """A cell's centre can have tau above the age, where a root or logarithm may not exist."""
        if node.op not in ("sqrt", "log", "pow", "call") or not node.free >= {"a", "tau"}:
            return node
        shorter = apply("min", TAU, (A - system.ages[0]) * (1 - 1e-9))
        return rebuild(node, [substitute(arg, {TAU: shorter}) for arg in node.args])

    return Prepared(system.rewritten(inside), entry_ages)
