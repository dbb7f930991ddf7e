"""The compiled form of a model: pools of people, and flows whose rates are expression graphs."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Literal

import numpy as np

from mckendrick.model.algebra import rewrite, substitute
from mckendrick.model.graph import TAU, ZERO, A, B, Node, T, add_all, atoms_of, sample, state, walk


@dataclass(frozen=True)
class Pool:
    """A compartment, or a part of the compartment `owner` that needs fewer clocks.

    Nobody stays beyond the duration `longest`, since the hazard grows without bound there.
    """

    name: str
    aged: bool
    timed: bool
    infected: bool
    owner: str
    longest: float = math.inf


@dataclass(frozen=True)
class Link:
    """One flow. `kind` is the key that gave its rate: rate, births or inflow."""

    kind: str
    source: str | None
    target: str | None
    rate: Node
    name: str | None
    place: str

    @property
    def label(self) -> str:
        """The flow in the user's words."""
        source, target = (end and end.partition(":")[0] for end in (self.source, self.target))
        if self.kind != "rate":
            return f"the {'birth rate' if self.kind == 'births' else 'inflow'} into {target}"
        return f"the rate from {source}" + (f" to {target}" if target else "")


@dataclass(frozen=True)
class Start:
    """A pool's initial density: in its duration too if `spread`, else all at duration 0."""

    density: Node
    spread: bool
    place: str


def pools_read(root: Node) -> set[str]:
    return {node.value for node in walk([root]) if node.op in ("state", "moment")}


def _vanishes(node: Node, ages: tuple[float, float]) -> bool:
    """Whether a node that algebra cannot see into, such as a Python function, is 0 throughout."""
    random = np.random.default_rng(0)
    lived = min(ages[1] - ages[0], 100.0) * random.random((2, 2000))
    points = {atom: 10 ** random.uniform(-6, 9, 2000) for atom in atoms_of(node)}
    points |= {A: ages[0] + lived[0], B: ages[0] + lived[1], T: 100 * random.random(2000)}
    values = sample(node, {**points, TAU: lived[0] * random.random(2000)})
    return not np.nan_to_num(values).any()


@lru_cache(maxsize=20_000)
def _while_only(root: Node, live: frozenset[str], ages: tuple[float, float]) -> Node:
    def emptied(node: Node) -> Node:
        if node.op in ("state", "moment"):
            return node if node.value in live else ZERO
        opaque = node.op in ("call", "min") and ZERO in node.args
        return ZERO if opaque and node not in original and _vanishes(node, ages) else node

    original = set(walk([root]))
    return rewrite(root, emptied)


@dataclass(frozen=True, eq=False)
class System:
    ages: tuple[float, float]
    pools: Mapping[str, Pool]
    links: tuple[Link, ...]
    values: Mapping[str, Node] = field(default_factory=dict)
    initial: Mapping[str, Start] = field(default_factory=dict)

    @property
    def aged(self) -> bool:
        return any(pool.aged for pool in self.pools.values())

    @property
    def infected(self) -> list[str]:
        return [name for name, pool in self.pools.items() if pool.infected]

    @property
    def owners(self) -> list[str]:
        """The user's compartments."""
        return list(dict.fromkeys(pool.owner for pool in self.pools.values()))

    def owners_with(self, clock: Literal["aged", "timed"]) -> list[str]:
        return list(dict.fromkeys(x.owner for x in self.pools.values() if getattr(x, clock)))

    @property
    def rates(self) -> list[Node]:
        return [link.rate for link in self.links]

    def longest_stay(self, name: str) -> float:
        pool = self.pools[name]
        return min(pool.longest, self.ages[1] - self.ages[0] if pool.aged else math.inf)

    def hazard(self, name: str) -> Node:
        """The total per-capita rate of leaving a pool."""
        return add_all(link.rate for link in self.links if link.source == name)

    def duration_terms(self, name: str) -> list[Node]:
        """The expressions in which tau is the duration in this pool, with their atoms blanked."""
        nodes = walk([*self.rates, *self.values.values()])
        weights = [node.args[0] for node in nodes if node.op == "moment" and node.value == name]
        blank = state("", aged=False)
        terms = [self.hazard(name), *weights]
        return [substitute(term, dict.fromkeys(atoms_of(term), blank)) for term in terms]

    def is_new(self, link: Link) -> bool:
        """Whether R0 counts the flow: a new infection, or a birth if nobody can be infected."""
        if not self.infected:
            return link.source is None
        from_infected = link.source is not None and self.pools[link.source].infected
        return link.target is not None and self.pools[link.target].infected and not from_infected

    def rewritten(self, rule: Callable[[Node], Node]) -> "System":
        """The system with `rule` applied to every node of its rates and values."""
        links = (replace(link, rate=rewrite(link.rate, rule)) for link in self.links)
        values = {name: rewrite(node, rule) for name, node in self.values.items()}
        return replace(self, links=tuple(links), values=values)

    def while_only(self, node: Node, live: Iterable[str]) -> Node:
        """An expression while every pool but the `live` ones is empty."""
        return _while_only(node, frozenset(live), self.ages)

    def only(self, live: Collection[str]) -> "System":
        """The system while every other pool is empty. Flows into those lead out of the model."""
        links = tuple(
            replace(link, rate=rate, target=link.target if link.target in live else None)
            for link in self.links
            if (link.source or link.target) in live
            and (rate := self.while_only(link.rate, live)) is not ZERO
        )
        pools = {name: pool for name, pool in self.pools.items() if name in live}
        values = {name: self.while_only(node, live) for name, node in self.values.items()}
        return System(self.ages, pools, links, values)

    def without_infection(self) -> "System":
        """The pools that can be occupied while nobody is infected."""
        healthy = self.only([name for name, pool in self.pools.items() if not pool.infected])
        entered = healthy.closure(x.target for x in healthy.links if x.target and not x.source)
        return healthy.only(entered) if entered else healthy

    def without_sinks(self) -> "System":
        """The system less the pools that affect no other: they only follow the rest."""
        needed = {name for link in self.links for name in pools_read(link.rate)}
        for _ in self.pools:
            needed |= {x.source for x in self.links if x.source and x.target in needed}
        return replace(self.only(needed), values={})

    def is_active(self, link: Link, live: Collection[str]) -> bool:
        """Whether anybody takes the flow while only the `live` pools hold people."""
        sourced = link.source is None or link.source in live
        return sourced and self.while_only(link.rate, live) is not ZERO

    def fed_by(self, live: Collection[str]) -> set[str]:
        """The pools that people enter while only the `live` ones hold anybody."""
        return {link.target for link in self.links if link.target and self.is_active(link, live)}

    def closure(self, seeds: Iterable[str]) -> frozenset[str]:
        """The pools that come to hold people if the `seeds` do."""
        live = set(seeds)
        while more := self.fed_by(live) - live:
            live |= more
        return frozenset(live)
