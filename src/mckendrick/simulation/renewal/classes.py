"""A pool split by what is settled when people enter it, so that each part has a stay of its own."""

from dataclasses import replace

from mckendrick.expressions.algebra import substitute
from mckendrick.expressions.graph import TAU, ZERO, Node, NumberNeededError, pulse
from mckendrick.simulation.interface import Starts
from mckendrick.system.splitting import entry_classes, split
from mckendrick.system.system import Link, System, Way


def _shared_out(
    system: System, starts: Starts, name: str, shares: dict[str, Node]
) -> tuple[System, Starts]:
    """Those who enter a pool that has been split, or start in it, go to its parts by age."""
    links: list[Link] = []
    for link in system.links:
        if link.target == name:
            links += [replace(link, target=x, rate=link.rate * y) for x, y in shares.items()]
        else:
            links.append(link)
    kept = tuple(pair for pair in starts if pair[0] != name)
    parted = tuple(
        (part, replace(start, density=start.density * share))
        for own, start in starts
        if own == name
        for part, share in shares.items()
    )
    return replace(system, links=tuple(links)), kept + parted


def _alone(link: Link, own: Way) -> Link:
    """A link out of the part whose people all take one way."""
    if not (link.way and link.way.share):
        return link
    if link.way is not own:
        return replace(link, rate=ZERO, way=None)
    rate = own.hazard if own.fixed is None else pulse(TAU - own.fixed)
    return replace(link, rate=rate, way=replace(own, share=None))


def _by_way(system: System, starts: Starts, name: str) -> tuple[System, Starts]:
    """Where stays are taken by shares of those who enter, and differ or the shares do by age."""
    ways = [x.way for x in system.leaving.get(name, ()) if x.way and x.way.share]
    shares = [way.share or ZERO for way in ways]
    clocks = frozenset[str]().union(*(share.free for share in shares))
    if "t" in clocks or not (clocks or len({(way.tail, way.fixed) for way in ways}) > 1):
        return system, starts
    parts = {f"{name}:way{k}": way for k, way in enumerate(ways)}
    pools = (
        replace(system.pools[name], name=part, longest=way.fixed or float("inf"))
        for part, way in parts.items()
    )
    system = split(system, name, [(pool, lambda node: node) for pool in pools])
    links = (_alone(x, parts[x.source]) if x.source in parts else x for x in system.links)
    at_entry = (substitute(share, {TAU: ZERO}) for share in shares)
    system = replace(system, links=tuple(links))
    return _shared_out(system, starts, name, dict(zip(parts, at_entry, strict=True)))


def _by_entry_age(system: System, starts: Starts, name: str) -> tuple[System, Starts]:
    try:
        classes = entry_classes(system, name)
    except NumberNeededError:  # a parameter moves the ages, and no structure holds for all
        return system, starts
    if not classes:
        return system, starts
    system = split(system, name, [(x.pool, x.read) for x in classes])
    reading = {x.pool.name: x.read for x in classes}
    links = (
        replace(x, way=x.way.mapped(reading[x.source])) if x.way and x.source in reading else x
        for x in system.links
    )
    system = replace(system, links=tuple(links))
    return _shared_out(system, starts, name, {x.pool.name: x.within for x in classes})


def sorted_at_entry(system: System, starts: Starts) -> tuple[System, Starts]:
    """Pools that share their clock with others, or start spread over it, stay whole."""
    spread = {name for name, start in starts if start.spread}
    for sort in (_by_way, _by_entry_age):
        for name, pool in list(system.pools.items()):
            if pool.timed and not pool.kin and name not in spread:
                system, starts = sort(system, starts, name)
    return system, starts
