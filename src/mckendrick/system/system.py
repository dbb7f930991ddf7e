"""The compiled form of a model: pools of people, and flows whose rates are expression graphs."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from mckendrick.expressions.algebra import rebuild, substitute, without_pulses
from mckendrick.expressions.graph import (
    TAU,
    ZERO,
    A,
    B,
    Node,
    T,
    add_all,
    atoms_of,
    pulses_in,
    sample,
    state,
    walk,
)
from mckendrick.expressions.memory import remembered
from mckendrick.numerics.ordering import reach

# Tuned: the nodes of a full contact matrix between some hundreds of groups.
_MOST_EMPTIED = 500_000


@dataclass(frozen=True)
class Pool:
    """A compartment, or a part of the compartment `owner` that needs fewer clocks.

    Nobody stays beyond the duration `longest`. Pools with the same `kin` pass people on with their
    durations. In a part, everybody entered when a clock had the value in `since`.
    """

    name: str
    aged: bool
    timed: bool
    infected: bool
    owner: str
    longest: float = math.inf
    kin: str = ""
    since: tuple[Node, float] | None = None
    is_signed: bool = False  # whether it stands for part of a stay, and may be negative


@dataclass(frozen=True)
class Way:
    """The stay that a link was stated as. `share` of those who enter take it, and leave by its own
    `hazard`, whose integral is `tail`, or after a `fixed` time. Without a share, it competes."""

    share: Node | None
    hazard: Node
    tail: Node
    fixed: float | None

    def mapped(self, function: Callable[[Node], Node]) -> "Way":
        share = self.share and function(self.share)
        return Way(share, function(self.hazard), function(self.tail), self.fixed)


@dataclass(frozen=True)
class Link:
    """One flow, of one of these kinds.

    births, inflow  it has no source
    rate            a hazard; or, if the rate holds a pulse, a share of those who reach the pulse
    move            a hazard that leaves the duration as it is
    restart         a hazard whose people enter their target at its youngest age
    quota           the hazard that takes a fixed number, for as long as anybody is left
    dilution        what keeps a population that grows, or has no size of its own, at one size
    """

    kind: str
    source: str | None
    target: str | None
    rate: Node
    name: str | None
    place: str
    way: Way | None = field(default=None, compare=False)
    is_signed: bool = False  # whether it stands for part of a stay, and may be negative

    @property
    def pulse(self) -> Node | None:
        if self.rate.free.isdisjoint(("a", "tau", "t")):  # spares a walk over all the groups
            return None
        return next(iter(pulses_in(self.rate)), None)

    @property
    def share(self) -> Node:
        return without_pulses(self.rate)

    @property
    def label(self) -> str:
        """The flow in the user's words."""
        source, target = (end and end.partition(":")[0] for end in (self.source, self.target))
        if not source:
            return f"the {'birth rate' if self.kind == 'births' else 'inflow'} into {target}"
        what = "flow" if self.pulse or self.kind == "quota" else "rate"
        return f"the {what} from {source}" + (f" to {target}" if target else "")


@dataclass(frozen=True)
class Start:
    """A pool's initial density: in its duration too if `spread`, else all at duration 0."""

    density: Node
    spread: bool
    place: str


@dataclass(frozen=True)
class Hold:
    """How a system's dilution holds its population at one size.

    growing      whether the size is 1 since it would grow or shrink, rather than from [initial]
    shares_only  whether only shares matter, so that a state may grow or shrink and yet be steady
    isolated     whether its steady states are then isolated
    damping      minus the characteristic root that each dilution adds
    seeds        the pools that are occupied without infection for that reason
    resident     gives the steady state of those
    """

    growing: bool
    shares_only: bool
    isolated: bool
    damping: float
    seeds: frozenset[str] = frozenset()
    resident: Callable[[], Any] | None = None


@remembered(20_000)
def pools_read(root: Node) -> frozenset[str]:
    return frozenset(node.value for node in walk([root]) if node.op in ("state", "moment"))


def _vanishes(node: Node, ages: tuple[float, float]) -> bool:
    """Whether a node that algebra cannot see into, such as a Python function, is 0 throughout."""
    random = np.random.default_rng(0)
    lived = min(ages[1] - ages[0], 100.0) * random.random((2, 2000))
    points = {atom: 10 ** random.uniform(-6, 9, 2000) for atom in atoms_of(node)}
    points |= {A: ages[0] + lived[0], B: ages[0] + lived[1], T: 100 * random.random(2000)}
    values = sample(node, {**points, TAU: lived[0] * random.random(2000)})
    return not np.nan_to_num(values).any()


class _Emptying:
    """What expressions come to while only the `live` pools hold people. Rates share most of their
    nodes, so each is rewritten once."""

    def __init__(self, live: frozenset[str], ages: tuple[float, float]) -> None:
        self._live = live
        self._ages = ages
        self._done: dict[Node, Node] = {}

    def __call__(self, root: Node) -> Node:
        if "state" not in root.free:
            return root
        if (known := self._done.get(root)) is not None:
            return known
        if len(self._done) > _MOST_EMPTIED:
            self._done = {}
        done = self._done
        for node in walk([root], stop=lambda node: node in done or "state" not in node.free):
            if node not in done and "state" in node.free:
                done[node] = self._emptied(node, [done.get(arg, arg) for arg in node.args])
        return done[root]

    def _emptied(self, node: Node, args: list[Node]) -> Node:
        if node.op == "mul" and ZERO in args:  # the commonest case, as in a contact matrix
            return ZERO
        if node.op == "add" and ZERO in args:
            return args[args[0] is ZERO]
        new = rebuild(node, args)
        if new.op in ("state", "moment") and new.value not in self._live:
            return ZERO
        opaque = new.op in ("call", "min") and ZERO in new.args and new is not node
        return ZERO if opaque and _vanishes(new, self._ages) else new


_emptying = remembered(64)(_Emptying)


@dataclass(frozen=True, eq=False)
class System:
    ages: tuple[float, float]
    pools: Mapping[str, Pool]
    links: tuple[Link, ...]
    values: Mapping[str, Node] = field(default_factory=dict)
    initial: Mapping[str, Start] = field(default_factory=dict)
    hold: Hold | None = None

    @cached_property
    def aged(self) -> bool:
        return any(pool.aged for pool in self.pools.values())

    @cached_property
    def timed(self) -> bool:
        return any(pool.timed for pool in self.pools.values())

    @cached_property
    def infected(self) -> list[str]:
        return [name for name, pool in self.pools.items() if pool.infected]

    @property
    def owners(self) -> list[str]:
        """The user's compartments."""
        return list(dict.fromkeys(pool.owner for pool in self.pools.values()))

    @cached_property
    def parts(self) -> Mapping[str, list[str]]:
        """The pools of each of the user's compartments."""
        found: dict[str, list[str]] = {}
        for name, pool in self.pools.items():
            found.setdefault(pool.owner, []).append(name)
        return found

    def owners_with(self, clock: Literal["aged", "timed"]) -> list[str]:
        return list(dict.fromkeys(x.owner for x in self.pools.values() if getattr(x, clock)))

    @property
    def flow_names(self) -> list[str]:
        return list(dict.fromkeys(link.name for link in self.links if link.name))

    @property
    def rates(self) -> list[Node]:
        return [link.rate for link in self.links]

    @property
    def expressions(self) -> list[Node]:
        densities = (start.density for start in self.initial.values())
        return [*self.rates, *self.values.values(), *densities]

    def longest_stay(self, name: str) -> float:
        pool = self.pools[name]
        return min(pool.longest, self.ages[1] - self.ages[0] if pool.aged else math.inf)

    def hazard(self, name: str) -> Node:
        """The total per-capita rate of leaving a pool, but for pulses."""
        return add_all(link.rate for link in self.leaving.get(name, ()) if not link.pulse)

    @cached_property
    def leaving(self) -> Mapping[str | None, list[Link]]:
        found: dict[str | None, list[Link]] = {}
        for link in self.links:
            found.setdefault(link.source, []).append(link)
        return found

    def pulses(self, name: str) -> dict[Node, Node]:
        """The share that each pulse takes from a pool."""
        found: dict[Node, Node] = {}
        for link in self.leaving.get(name, ()):
            if link.pulse:
                found[link.pulse] = found.get(link.pulse, ZERO) + link.share
        return found

    def kin(self, name: str) -> list[Pool]:
        """The pools that share the duration clock of this pool, or of this name for a kin."""
        kin = self.pools[name].kin if name in self.pools else name
        return [x for x in self.pools.values() if x.kin == kin] if kin else [self.pools[name]]

    @cached_property
    def _weights(self) -> Mapping[str, list[Node]]:
        """Of each pool's moments."""
        found: dict[str, list[Node]] = {}
        for node in walk([*self.rates, *self.values.values()]):
            if node.op == "moment":
                found.setdefault(node.value, []).append(node.args[0])
        return found

    def duration_terms(self, name: str) -> list[Node]:
        """The expressions in which tau is the duration in this pool, with their atoms blanked."""
        names = [pool.name for pool in self.kin(name)]
        weights = [weight for name in names for weight in self._weights.get(name, ())]
        pulses = [x.rate for name in names for x in self.leaving.get(name, ()) if x.pulse]
        blank = state("", aged=False)
        terms = [*map(self.hazard, names), *weights, *pulses]
        return [substitute(term, dict.fromkeys(atoms_of(term), blank)) for term in terms]

    def is_new(self, link: Link) -> bool:
        """Whether R0 counts the flow: a new infection, or a birth if nobody can be infected."""
        if not self.infected:
            return link.source is None
        from_infected = link.source is not None and self.pools[link.source].infected
        return link.target is not None and self.pools[link.target].infected and not from_infected

    def rewritten(self, rule: Callable[[Node], Node]) -> "System":
        """The system with `rule` applied to every node of its rates and values."""
        done: dict[Node, Node] = {}
        for node in walk([*self.rates, *self.values.values()]):
            done[node] = rule(rebuild(node, [done[arg] for arg in node.args]))
        links = (replace(link, rate=done[link.rate]) for link in self.links)
        values = {name: done[node] for name, node in self.values.items()}
        return replace(self, links=tuple(links), values=values)

    def while_only(self, node: Node, live: Iterable[str]) -> Node:
        """An expression while every pool but the `live` ones is empty."""
        return self.emptying(live)(node)

    def emptying(self, live: Iterable[str]) -> Callable[[Node], Node]:
        """`while_only` for many expressions."""
        return _emptying(frozenset(live), self.ages)

    def only(self, live: Collection[str]) -> "System":
        """The system while every other pool is empty. Flows into those lead out of the model."""
        live = frozenset(live)
        emptied = self.emptying(live)
        links = tuple(
            replace(link, rate=rate)
            if link.target in live or not link.target
            else replace(link, rate=rate, target=None, kind=link.kind.replace("move", "rate"))
            for link in self.links
            if (link.source or link.target) in live and (rate := emptied(link.rate)) is not ZERO
        )
        pools = {name: pool for name, pool in self.pools.items() if name in live}
        values = {name: emptied(node) for name, node in self.values.items()}
        return System(self.ages, pools, links, values, hold=self.hold)

    @cached_property
    def uninfected(self) -> "System":
        return self.only({name for name, pool in self.pools.items() if not pool.infected})

    def without_infection(self) -> "System":
        """The pools that can be occupied while nobody is infected."""
        healthy, held = self.uninfected, self.hold.seeds if self.hold else ()
        entered = healthy.closure([*held, *(x.target or "" for x in healthy.links if not x.source)])
        return healthy.only(entered) if entered else healthy

    def without_sinks(self, kept: Iterable[str] = ()) -> "System":
        """The system less the pools that affect no other, and are not `kept`."""
        needed = {*kept, *(name for link in self.links for name in pools_read(link.rate))}
        ways = [(x.target, x.source) for x in self.links if x.source and x.target]
        return replace(self.only(reach(ways, needed, backward=True)), values={})

    def without_followers(self) -> "System":
        """Less the sinks that have both clocks and a last age. They are costly, and add neither
        steady states nor roots."""
        kept = [name for name, x in self.pools.items() if not (x.aged and x.timed)]
        if self.hold or math.isinf(self.ages[1]) or len(kept) == len(self.pools):
            return self
        core = self.without_sinks(kept)
        return core if 0 < len(core.pools) < len(self.pools) else self

    def is_active(self, link: Link, live: Collection[str]) -> bool:
        """Whether anybody takes the flow while only the `live` pools hold people."""
        sourced = link.source is None or link.source in live
        return sourced and self.while_only(link.rate, live) is not ZERO

    def fed_by(self, live: Collection[str]) -> set[str]:
        """The pools that people enter while only the `live` ones hold anybody."""
        live = frozenset(live)
        return {link.target for link in self.links if link.target and self.is_active(link, live)}

    def closure(self, seeds: Iterable[str]) -> frozenset[str]:
        """The pools that come to hold people if the `seeds` do."""
        live, ways = frozenset(seeds), [x for x in self.links if x.target]
        sure = [
            (x.target, x.source) for x in ways if "state" not in x.rate.free and x.rate is not ZERO
        ]
        while True:
            live = frozenset(reach(sure, [None, *live]) - {None})
            emptied = self.emptying(live)
            opening = (
                x for x in ways if x.target not in live and (not x.source or x.source in live)
            )
            more = {x.target or "" for x in opening if emptied(x.rate) is not ZERO}
            if not more:
                return live
            live |= more
