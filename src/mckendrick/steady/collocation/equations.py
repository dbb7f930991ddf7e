"""The steady-state equations of a system, as expressions."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from mckendrick.expressions import graph, landmarks
from mckendrick.expressions.algebra import substitute
from mckendrick.expressions.graph import (
    ATOMS,
    TAU,
    ZERO,
    A,
    B,
    Node,
    add_all,
    apply,
    const,
    var,
    walk,
)
from mckendrick.numerics.bordered import Kind
from mckendrick.steady.collocation.layout import AGE
from mckendrick.steady.collocation.passages import Passage
from mckendrick.steady.collocation.plain import SolvingTape
from mckendrick.steady.collocation.sharing import SharedSums
from mckendrick.system import sums
from mckendrick.system.system import Link, Pool, System

# Tuned: with more pools, it pays to keep work from growing as their square.
MANY_POOLS = 24


def unknown(pool: Pool) -> Node:
    """What fixes a pool: its number, its density on its one clock, or its entry rate by age."""
    if pool.timed and not pool.aged:
        return graph.make("state", (), pool.name, ("state", "tau"))
    return graph.state(pool.name, pool.aged)


def axis_of(pool: Pool) -> str | None:
    return AGE if pool.aged else pool.kin or pool.name if pool.timed else None


@dataclass(frozen=True)
class Supply:
    """People per unit time who enter a pool: `along` its axis, and at the `start` of it."""

    along: Node = ZERO
    start: Node = ZERO

    def __add__(self, other: "Supply") -> "Supply":
        return Supply(self.along + other.along, self.start + other.start)

    def __mul__(self, factor: Node) -> "Supply":
        return Supply(self.along * factor, self.start * factor)


def supply(system: System, link: Link) -> Supply:
    """What a flow brings to its target."""
    target = system.pools[link.target or ""]
    if link.kind == "move":  # with both clocks, the life lines carry those who move
        return Supply(ZERO if target.aged else link.rate * unknown(system.pools[link.source or ""]))
    if link.source is None:
        people = link.rate
    else:
        source = system.pools[link.source]
        people = (sums.over_durations if target.aged else sums.total)(source, link.rate)
    at_start = link.kind == "births" if target.aged else target.timed
    return Supply(start=people) if at_start else Supply(along=people)


@dataclass(frozen=True)
class Dial:
    """An unknown factor exp(`level`) on some flows, which one more equation must fix.

    That equation is  sum of weight * log(total) + pull * level = aim.  A pool in `padded` gains
    and loses its own number at the given rate, so that it has a turnover for the dial to act on.
    Unless it is `steerable`, the weights are 0.
    """

    index: int
    links: frozenset[int]
    padded: tuple[tuple[str, float], ...] = ()
    steerable: bool = True

    @cached_property
    def level(self) -> Node:
        return graph.make("state", (), ("dial", self.index), ("state",))

    @cached_property
    def pull(self) -> Node:
        return var(f"pull {self.index}")

    @cached_property
    def aim(self) -> Node:
        return var(f"aim {self.index}")

    def weight(self, name: str) -> Node:
        return var(f"weight {self.index} {name}")


class Equations:
    """With `conserve`, a dial also scales what its flows take from their sources.

    `kinds` and `axes` list the unknowns; `sides` holds the right side of each one's equation,
    except for the moments over duration, which the life lines give.
    """

    def __init__(
        self, system: System, dials: Sequence[Dial] = (), *, conserve: bool = False
    ) -> None:
        self.system = system
        self.dials = dials
        self.totals = {name: sums.total(pool) for name, pool in system.pools.items()}
        self.pools = {name: unknown(pool) for name, pool in system.pools.items()}
        self.hazards = dict.fromkeys(system.pools, ZERO)
        self.turned: dict[str, Supply] = {}  # the part of each pool's supply that dials scale
        supplies = dict.fromkeys(system.pools, Supply())
        factors = {i: apply("exp", dial.level) for dial in dials for i in dial.links}
        for i, link in enumerate(system.links):
            factor = factors.get(i, graph.ONE)
            if link.source and not link.pulse:
                self.hazards[link.source] += link.rate * factor if conserve else link.rate
            if link.target:
                brought = supply(system, link)
                if graph.pulses_in(brought.along):
                    brought = Supply(graph.jump(brought.along, AGE))
                supplies[link.target] += brought * factor
                if i in factors:
                    self.turned[link.target] = self.turned.get(link.target, Supply()) + brought
        for dial in dials:
            for name, rate in dial.padded:
                brought = Supply(self.pools[name] * rate)
                self.hazards[name] += const(rate)
                supplies[name] += brought * apply("exp", dial.level)
                self.turned[name] = self.turned.get(name, Supply()) + brought
        self.supplies = supplies
        self.passages = {
            name: Passage(system, name)
            for name, pool in system.pools.items()
            if pool.aged and pool.timed and (pool.kin or system.pulses(name))
        }
        self.hazards |= {name: passage.common for name, passage in self.passages.items()}
        self._oblique: dict[str, tuple[Node, ...]] = {}
        self.kinds: dict[Node, Kind] = {}
        self.axes: dict[Node, str | None] = {}
        self.sides: dict[Node, Supply] = {}
        for name, pool in system.pools.items():
            node = self.pools[name]
            if pool.aged and pool.timed:
                self._add(node, Kind.ALGEBRAIC, AGE, supplies[name])
            else:
                kind = Kind.TRANSPORT if axis_of(pool) else Kind.DYNAMIC
                loss, axis = self.hazards[name] * node, axis_of(pool)
                for pulse, share in system.pulses(name).items():
                    if landmarks.moment_of(pulse) != (TAU, pool.longest):
                        loss += graph.jump(pulse * share * node, axis or "")
                self._add(node, kind, axis, supplies[name] + Supply(-loss))
        for dial in dials:
            totals = self.totals.items() if dial.steerable else ()
            logs = add_all(dial.weight(name) * apply("log", x) for name, x in totals)
            side = Supply(logs + dial.pull * dial.level - dial.aim)
            self._add(dial.level, Kind.CONSTRAINT, None, side)
        roots = [part for side in self.sides.values() for part in (side.along, side.start)]
        roots += [*self.hazards.values(), *self.totals.values()]
        # A field at the other person's age is read from the same field of a.
        atoms = [substitute(x, {B: A}) for x in walk(roots) if x.op in ATOMS]
        atoms = [node for node in dict.fromkeys(atoms) if node not in self.kinds]
        self.moments = [node for node in atoms if self.is_moment(node)]
        self.globals = [node for node in atoms if not self.is_moment(node)]
        for node in self.moments:
            self.kinds[node], self.axes[node] = Kind.ALGEBRAIC, AGE

    @cached_property
    def tape(self) -> SolvingTape | None:
        """Of the sides, if these are ordinary differential equations."""
        plain = self.sides and not self.globals and not any(self.axes.values())
        roots = [side.along for side in self.sides.values()]
        return SolvingTape(roots, list(self.sides)) if plain else None

    @cached_property
    def shared(self) -> SharedSums:
        parts = (part for side in self.sides.values() for part in (side.along, side.start))
        return SharedSums(parts if len(self.pools) > MANY_POOLS else ())

    def _add(self, node: Node, kind: Kind, axis: str | None, side: Supply) -> None:
        self.kinds[node], self.axes[node], self.sides[node] = kind, axis, side

    def is_moment(self, atom: Node) -> bool:
        """Whether the atom sums over the durations of a pool with both clocks."""
        return atom.op == "moment" and self.system.pools[atom.value].aged

    def entries(self, name: str) -> list[Node]:
        """The entry rates of all who can be in a pool with both clocks."""
        return [self.pools[pool.name] for pool in self.system.kin(name)]

    def oblique(self, name: str) -> tuple[Node, ...]:
        """The switches in a pool's rates and weights that involve both of its clocks."""
        if name not in self._oblique:
            kept = [self.passages[name].kept] if name in self.passages else []
            switches = landmarks.switches([*self.system.duration_terms(name), *kept])
            self._oblique[name] = tuple(x for x in switches if x.free == {"a", "tau"})
        return self._oblique[name]

    def integrand(self, atom: Node) -> tuple[str, Node]:
        """The axis over which a global atom gathers, and what it gathers."""
        if atom.op == "moment":
            axis = axis_of(self.system.pools[atom.value])
            return axis or "", atom.args[0] * self.pools[atom.value]
        if atom.op == "jump":
            return atom.value, atom.args[0]
        return AGE, atom.args[0 if atom.op == "at" else -1]
