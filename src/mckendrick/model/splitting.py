"""Parts of a compartment that are better kept as pools of their own.

People whose duration is known from another clock (born into the compartment, or in it since
t = 0) are a point mass in duration. As a pool without that clock they are followed exactly.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

from mckendrick.model.algebra import substitute
from mckendrick.model.graph import TAU, A, Node, add_all
from mckendrick.model.sums import over_durations
from mckendrick.model.system import Pool, System

Part = tuple[Pool, Callable[[Node], Node]]


def split(system: System, name: str, parts: Sequence[Part]) -> System:
    """Replace a pool by parts, each with its own reading of the pool's rates and weights.

    Flows into the pool are left as they are, for the caller to route.
    """

    def shared(node: Node) -> Node:
        if node.op != "moment" or node.value != name:
            return node
        return add_all(over_durations(pool, read(node.args[0])) for pool, read in parts)

    system = system.rewritten(shared)
    links = []
    for link in system.links:
        if link.source == name:
            links += [replace(link, source=pool.name, rate=read(link.rate)) for pool, read in parts]
        else:
            links.append(link)
    pools = {}
    for other in system.pools.values():
        for pool in [part for part, _ in parts] if other.name == name else [other]:
            pools[pool.name] = pool
    return replace(system, pools=pools, links=tuple(links))


def with_point_mass(system: System, name: str, part: str, duration: Node) -> System:
    """Add an empty pool `part` for the members of `name` whose duration is `duration`."""
    pool = system.pools[name]
    fixed = replace(pool, name=part, timed=False)
    return split(
        system, name, [(pool, lambda node: node), (fixed, lambda n: substitute(n, {TAU: duration}))]
    )


def separate_newborns(system: System) -> System:
    """Send births into a compartment with both clocks to a pool in which duration is age."""
    for name, pool in system.pools.items():
        born = any(link.kind == "births" and link.target == name for link in system.links)
        if born and pool.aged and pool.timed:
            part = f"{name}:born"
            system = with_point_mass(system, name, part, A - system.ages[0])
            links = tuple(
                replace(link, target=part) if (link.kind, link.target) == ("births", name) else link
                for link in system.links
            )
            system = replace(system, links=links)
    return system
