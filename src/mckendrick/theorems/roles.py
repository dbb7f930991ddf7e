"""The susceptible and the infected compartment that every paper's model has, and their flows."""

from dataclasses import dataclass, replace

from mckendrick.expressions import graph
from mckendrick.expressions.graph import ONE, ZERO, Node, add_all
from mckendrick.system.system import Link, System, pools_read
from mckendrick.theorems.results import require


@dataclass(frozen=True)
class Roles:
    """`system` lacks the pools that affect no other."""

    system: System
    susceptible: str
    infected: str

    def rate(self, source: str | None, target: str | None, kind: str = "rate") -> Node:
        ends = source, target, kind
        return add_all(x.rate for x in self.system.links if (x.source, x.target, x.kind) == ends)

    def into(self, name: str) -> list[Link]:
        return [link for link in self.system.links if link.target == name]

    @property
    def force(self) -> Node:
        return self.rate(self.susceptible, self.infected)

    @property
    def mortality(self) -> Node:
        """The rate at which the susceptible leave other than by infection."""
        leaving = (x for x in self.system.links if x.source == self.susceptible)
        return add_all(x.rate for x in leaving if x.target != self.infected)

    @property
    def removal(self) -> Node:
        return self.system.hazard(self.infected)

    def require_ages(self, aged: bool) -> None:
        for name in (self.susceptible, self.infected):
            words = "needs" if aged else "must not have"
            require(self.system.pools[name].aged == aged, f"{name} {words} the age clock")

    def require_recruitment(self, *, immigration: bool, recovery: bool) -> None:
        """Fixed entry into the susceptible only, and fixed rates of leaving."""
        entries = [x for x in self.into(self.susceptible) if not x.source]
        require(entries, f"nobody is recruited into {self.susceptible}")
        for link in entries:
            require("state" not in link.rate.free, f"{link.label} depends on the population")
            require(immigration or link.kind == "births", f"{link.label} adds people at every age")
        for link in self.into(self.susceptible):
            require(recovery or not link.source, f"{link.label} returns people to the susceptible")
        for link in self.into(self.infected):
            require(link.source == self.susceptible, f"{link.label} is not an infection by contact")
        for name, rate in ((self.susceptible, self.mortality), (self.infected, self.removal)):
            require("state" not in rate.free, f"a rate of leaving {name} depends on the population")

    def with_duration(self) -> "Roles":
        """The same model, with a duration clock that nothing reads if the infected have none."""
        pool = self.system.pools[self.infected]
        if pool.timed:
            return self
        old, new = graph.state(pool.name, pool.aged), graph.moment(pool.name, pool.aged, ONE)
        system = self.system.rewritten(lambda node: new if node is old else node)
        pools = {**system.pools, pool.name: replace(pool, timed=True)}
        return replace(self, system=replace(system, pools=pools))


def require_plain(system: System) -> None:
    for link in (link for link in system.links if link.rate is not ZERO):
        require(not link.pulse, f"{link.label} acts at one moment, not at a rate")
        require(link.kind in ("rate", "births", "inflow"), f"{link.label} is not a plain rate")


def roles_in(system: System) -> Roles:
    infected = list(dict.fromkeys(system.pools[name].owner for name in system.infected))
    require(len(infected) == 1, f"it needs one infected compartment, not {len(infected)}")
    for link in system.links:
        require("t" not in link.rate.free, f"{link.label} depends on t")
    require(system.infected == infected, f"people are born into {infected[0]}")
    new = [x for x in system.links if x.source and system.is_new(x) and x.rate is not ZERO]
    sources = list(dict.fromkeys(system.pools[link.source or ""].owner for link in new))
    require(sources, "nobody is infected by contact")
    require(len(sources) == 1, f"it needs one susceptible compartment, not {', '.join(sources)}")
    require(not system.pools[sources[0]].timed, f"{sources[0]} must not have the duration clock")
    for link in new:
        by_contact = system.while_only(link.rate, system.pools.keys() - infected) is ZERO
        require(
            by_contact and infected[0] in pools_read(link.rate),
            f"{link.label} does not vanish with {infected[0]}",
        )
    return Roles(system.without_sinks(), sources[0], infected[0])
