"""A pool split by what is settled when people enter it, so that each part has a stay of its own."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TypeAlias

from mckendrick.expressions.algebra import substitute
from mckendrick.expressions.graph import TAU, ZERO, Node, NumberNeededError, pulse
from mckendrick.simulation.interface import Starts
from mckendrick.system.splitting import entry_classes, split
from mckendrick.system.system import Link, System, Way

# The share of those who enter a pool that each of its parts gets, by age.
Shares: TypeAlias = Mapping[str, Node]
Routes: TypeAlias = Mapping[str, Shares]


def routed(link: Link, routes: Routes) -> Iterator[Link]:
    """The link to each part of its target."""
    if link.target is None or link.target not in routes:
        yield link
        return
    for part, share in routes[link.target].items():
        yield from routed(replace(link, target=part, rate=link.rate * share), routes)


def _shared_out(starts: Starts, name: str, shares: Shares) -> Starts:
    kept = tuple(pair for pair in starts if pair[0] != name)
    parted = tuple(
        (part, replace(start, density=start.density * share))
        for own, start in starts
        if own == name
        for part, share in shares.items()
    )
    return kept + parted


def _alone(link: Link, own: Way) -> Link:
    """A link out of the part whose people all take one way."""
    if not (link.way and link.way.share):
        return link
    if link.way is not own:
        return replace(link, rate=ZERO, way=None)
    rate = own.hazard if own.fixed is None else pulse(TAU - own.fixed)
    return replace(link, rate=rate, way=replace(own, share=None))


def _by_way(system: System, name: str) -> tuple[System, Shares]:
    """Where stays are taken by shares of those who enter, and differ or the shares do by age."""
    ways = [x.way for x in system.leaving.get(name, ()) if x.way and x.way.share]
    shares = [way.share or ZERO for way in ways]
    clocks = frozenset[str]().union(*(share.free for share in shares))
    stays = {(way.tail, way.fixed) for way in ways}
    if "t" in clocks or not (clocks or len(stays) > 1):
        return system, {}
    parts = {f"{name}:way{k}": way for k, way in enumerate(ways)}
    pools = (
        replace(system.pools[name], name=part, longest=way.fixed or float("inf"))
        for part, way in parts.items()
    )
    system = split(system, name, [(pool, lambda node: node) for pool in pools])
    links = (_alone(x, parts[x.source]) if x.source in parts else x for x in system.links)
    at_entry = (substitute(share, {TAU: ZERO}) for share in shares)
    system = replace(system, links=tuple(links))
    return system, dict(zip(parts, at_entry, strict=True))


def _by_entry_age(system: System, name: str) -> tuple[System, Shares]:
    try:
        classes = entry_classes(system, name)
    except NumberNeededError:  # a parameter moves the ages, and no structure holds for all
        return system, {}
    if not classes:
        return system, {}
    system = split(system, name, [(x.pool, x.read) for x in classes])
    reading = {x.pool.name: x.read for x in classes}
    links = (
        replace(x, way=x.way.mapped(reading[x.source])) if x.way and x.source in reading else x
        for x in system.links
    )
    system = replace(system, links=tuple(links))
    return system, {x.pool.name: x.within for x in classes}


def sorted_at_entry(system: System, starts: Starts) -> tuple[System, Starts, Routes]:
    """Pools that share their clock with others, or start spread over it, stay whole.

    Only pulses are sent to the parts here. Other links are yet to be `routed`: a hazard times a
    share by age would no longer be a function of duration alone.
    """
    spread = {name for name, start in starts if start.spread}
    routes: dict[str, Shares] = {}
    for sort in (_by_way, _by_entry_age):
        for name, pool in list(system.pools.items()):
            if not pool.timed or pool.kin or name in spread:
                continue
            system, shares = sort(system, name)
            if shares:
                routes[name] = shares
                starts = _shared_out(starts, name, shares)
    links = (x for link in system.links for x in routed(link, routes if link.pulse else {}))
    return replace(system, links=tuple(links)), starts, routes
