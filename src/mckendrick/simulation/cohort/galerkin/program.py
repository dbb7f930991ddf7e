"""One time step of a model, as a program for the machine. Its parameters stay slots."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mckendrick.expressions import graph, landmarks
from mckendrick.expressions.algebra import substitute
from mckendrick.expressions.graph import ONE, ZERO, A, Node, add_all, atoms_of, const, walk
from mckendrick.numerics.arrays import Array
from mckendrick.simulation.cohort.galerkin.assembler import NUMBERS, Value
from mckendrick.simulation.cohort.galerkin.families import BY_AGE, TIME_AXIS
from mckendrick.simulation.cohort.galerkin.reading import Reading, Solved
from mckendrick.system import sums
from mckendrick.system.system import Link, System, pools_read

# Tuned: each pool reads the others anew, so the program grows with the square of their number.
_MOST_POOLS = 48


class Count(NamedTuple):
    """A tally, with the positions of the links that it takes."""

    links: tuple[int, ...]
    weight: Node


def _is_by_age(system: System, link: Link) -> bool:
    """Whether those who take the link have an age as they do."""
    return system.pools[link.source].aged if link.source else link.kind == "inflow"


def _is_plain(system: System, link: Link) -> bool:
    """Whether it is a hazard, a birth or an inflow that starts at most one clock."""
    if link.kind not in ("rate", "births", "inflow") or link.pulse:
        return False
    target = system.pools.get(link.target or "")
    return _is_by_age(system, link) or not (target and target.aged and target.timed)


def is_suited(system: System, more: Sequence[Node]) -> bool:
    """Whether the rates, the sums in the values and `more` jump only where one clock has a fixed
    value, and read the population only through densities and their weighted sums."""
    pools = system.pools.values()
    if len(pools) > _MOST_POOLS or any(np.isfinite(pool.longest) for pool in pools):
        return False
    if not all(_is_plain(system, link) for link in system.links):
        return False
    if np.isinf(system.ages[1]) and all(link.target for link in system.links):
        return False  # nobody leaves, which the general scheme shows to round-off
    roots = [*system.rates, *more, *(x for node in system.values.values() for x in atoms_of(node))]
    if any(node.op in ("kernel", "at", "call", "pulse") for node in walk(roots)):
        return False
    return all(len(x.free) <= 1 and "state" not in x.free for x in landmarks.switches(roots))


def _flux(system: System, link: Link) -> Node:
    """The people who take a link in unit time, by age if they have one."""
    return sums.over_durations(system.pools[link.source], link.rate) if link.source else link.rate


def _counted(system: System, count: Count) -> Node:
    """The rate at which a tally rises."""
    youngest = substitute(count.weight, {A: const(system.ages[0])})
    links = (system.links[k] for k in count.links)
    return add_all(
        graph.integral(_flux(system, link) * count.weight)
        if _is_by_age(system, link)
        else _flux(system, link) * youngest
        for link in links
    )


def _solve_pool(read: Reading, name: str) -> Solved:
    """The pool in the environment as it is known so far."""
    system, family, number = read.system, read.families[name], read.pools[name]
    links = [link for link in system.links if link.target == name]
    by_age = add_all(_flux(system, link) for link in links if _is_by_age(system, link))
    ageless = add_all(_flux(system, link) for link in links if not _is_by_age(system, link))
    if not system.pools[name].aged:
        by_age, ageless = ZERO, ageless + graph.integral(by_age)
    # People join a line of the pool's own family, or start one from a line of the parent's.
    arriving = {TIME_AXIS: ageless, BY_AGE: by_age}
    hazard = read.do("clean", family, read(system.hazard(name), family))
    free = read.do("survive", family, hazard)
    entered = read.number(ZERO)
    if family != TIME_AXIS:
        flow = read.modes(arriving[read.parents[family]], read.parents[family])
        entered = read.do("enter", family, flow, into=NUMBERS, data=number)
    if family > BY_AGE:
        return Solved(read.do("chain", family, free), entered)
    forced = read(arriving[family], family)
    if arriving[family] is not ZERO:
        forced = read.do("respond", family, hazard, forced)
    return Solved(read.do("chain", family, free, forced, entered, data=number), entered)


def _sweep_order(system: System) -> list[str]:
    """Each pool after those that feed it or that it reads, as far as cycles allow. A cycle is
    entered at the pool that the model lists first."""
    needs: dict[str, set[str]] = {name: set() for name in system.pools}
    for link in system.links:
        for name in filter(None, (link.source, link.target)):
            needs[name] |= pools_read(link.rate) | {link.source or name}
    done: dict[str, None] = {}
    while waiting := [name for name in system.pools if name not in done]:
        ready = (name for name in waiting if needs[name] <= {*done, name})
        done[next(ready, waiting[0])] = None
    return list(done)


def _registers(values: Sequence[Value]) -> Array:
    return np.array([value.register for value in values], dtype=np.int64)


class Program:
    """After a step, these registers hold:

    series    the modes in time of each pool's total, each count's rate, the rate of entry to the
              model, the `atoms` that the `reported` values and named flows read, and then the
              `guesses` of the environment
    ends      each pool's total at the end of the step
    profiles  the modes along the lines by age, of each compartment that has an age
    fields    likewise, of the fields
    """

    def __init__(self, system: System, counts: Sequence[Count], fields: Sequence[Node]) -> None:
        self.system = system
        self.counts = len(counts)
        read = Reading(system)
        for name in _sweep_order(system):
            read.add_solved(name, _solve_pool(read, name))
        accepted = [
            read.do("accept", guess.family, read(atom, guess.family), guess, into=NUMBERS)
            for atom, guess in read.guesses.items()
        ]

        self.reported = {
            "values": [*system.values.values()],
            "flows": [*sums.named_flows(system).values()],
        }
        reported = (node for nodes in self.reported.values() for node in nodes)
        self.atoms = list(dict.fromkeys(atom for node in reported for atom in atoms_of(node)))
        entries = Count(tuple(k for k, link in enumerate(system.links) if not link.source), ONE)
        totals = [sums.total(pool) for pool in system.pools.values()]
        rates = [_counted(system, count) for count in (*counts, entries)]
        series = [read.modes(node, TIME_AXIS) for node in (*totals, *rates, *self.atoms)]
        guesses = {
            family: [x for x in read.guesses.values() if x.family == family]
            for family in (TIME_AXIS, BY_AGE)
        }
        series += [read.do("to modes", TIME_AXIS, guess) for guess in guesses[TIME_AXIS]]
        profiles = [read.modes(self._by_age(owner), BY_AGE) for owner in system.owners_with("aged")]
        by_age = [read.modes(node, BY_AGE) for node in fields]
        checks = [self._check(read, link) for link in system.links]
        # These come last, since they overwrite the densities that all else starts from.
        ends = [
            read.do(
                "settle",
                read.families[name],
                solved.field,
                solved.entered,
                into=NUMBERS,
                data=read.pools[name],
            )
            for name, solved in ((name, read.solved[name]) for name in system.pools)
        ]

        self.code = read.assembler.assemble(accepted, [*checks, *series, *profiles, *by_age, *ends])
        self.series, self.ends = _registers(series), _registers(ends)
        self.profiles, self.fields = _registers(profiles), _registers(by_age)
        self.guesses, self.guesses_by_age = map(_registers, guesses.values())
        self.numbers = {node: value.register for node, value in read.numbers.items()}
        self.register_families = np.array(read.assembler.families)
        self.constants = read.constants
        self.families = read.families
        self.parents = np.array(read.parents, dtype=np.int64)
        self.coefficients = [list(read.coefficients[k]) for k in range(len(read.parents))]

    def _by_age(self, owner: str) -> Node:
        parts = (pool for pool in self.system.pools.values() if pool.owner == owner)
        return add_all(sums.over_durations(pool, ONE) for pool in parts)

    def _check(self, read: Reading, link: Link) -> Value:
        unborn = BY_AGE if link.kind == "inflow" else TIME_AXIS
        family = read.families[link.source] if link.source else unborn
        rate = read(link.rate, family)
        if link.source and family <= BY_AGE:  # where nobody is, the rate need not make sense
            people = read.do("abs", family, read.solved[link.source].field)
            rate = read.do("mul", family, rate, people)
        return read.do("check", family, rate, into=NUMBERS)
