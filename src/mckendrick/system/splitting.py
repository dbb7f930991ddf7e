"""Parts of a compartment that are better kept as pools of their own.

People whose duration is known from another clock (they entered at one age, or at one time) are a
point mass in duration. As a pool without that clock they are followed exactly.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

from mckendrick.errors import InputError
from mckendrick.expressions.algebra import substitute
from mckendrick.expressions.graph import ONE, TAU, ZERO, A, Node, add_all, apply, const, walk
from mckendrick.expressions.landmarks import breakpoints, linear_form, moment_of
from mckendrick.system.sums import over_durations
from mckendrick.system.system import Link, Pool, System

Part = tuple[Pool, Callable[[Node], Node]]
MAX_COHORTS = 300
MAX_CLASSES = 40


def with_kin(system: System) -> System:
    """Mark the pools between which people move with their durations."""
    kin = {name: frozenset([name]) for name in system.pools}
    for link in system.links:
        if link.kind == "move" and link.source and link.target:
            joined = kin[link.source] | kin[link.target]
            kin |= dict.fromkeys(joined, joined)
    pools = dict(system.pools)
    for name in (name for name in pools if len(kin[name]) > 1):
        longest = max(system.pools[other].longest for other in kin[name])
        if longest != pools[name].longest:
            raise InputError(
                f"people move between groups of {name.partition('.')[0]} with their durations, "
                "but the longest stay differs by group",
                "Give these groups the same longest stay.",
            )
        pools[name] = replace(pools[name], kin=min(kin[name]))
    return replace(system, pools=pools)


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


@dataclass(frozen=True)
class EntryClass:
    """Those of a pool who entered it between two `ages`: their part, its reading of the pool's
    rates and weights, and the test of whether someone who enters now is among them."""

    pool: Pool
    ages: tuple[float, float]
    read: Callable[[Node], Node]
    within: Node


def _is_entry_switch(node: Node) -> bool:
    """Whether the node jumps with the age at entry, a - tau, and with nothing else."""
    if node.op not in ("lt", "le", "table") or node.free != {"a", "tau"}:
        return False
    form = linear_form(node.args[0] - (node.args[1] if node.op != "table" else 0))
    return form is not None and form.get("a", 0) == -form.get("tau", float("nan"))


def _entered_at(age: float, root: Node) -> Node:
    inside = {A: const(age), TAU: ZERO}
    nodes = walk([root], stop=lambda node: "tau" not in node.free)
    return substitute(root, {x: substitute(x, inside) for x in nodes if _is_entry_switch(x)})


def entry_classes(system: System, name: str) -> list[EntryClass]:
    """The parts between which a pool's rates jump with the age at entry; none if they never do."""
    youngest, oldest = system.ages
    jumps = filter(_is_entry_switch, walk(system.duration_terms(name)))
    edges = breakpoints([substitute(node, {TAU: ZERO}) for node in jumps], A, youngest, oldest)
    if not 2 < len(edges) <= MAX_CLASSES:
        return []
    classes = []
    for k, (low, high) in enumerate(pairwise(edges)):
        above = apply("le", low, A) if low > youngest else ONE
        below = apply("lt", A, high) if high < oldest else ONE
        read = partial(_entered_at, min((low + high) / 2, low + 1))
        pool = replace(system.pools[name], name=f"{name}:{k}")
        classes.append(EntryClass(pool, (low, high), read, above * below))
    return classes


def _since(duration: Node, begun: Node, node: Node) -> Node:
    return begun * substitute(node, {TAU: duration}) if "tau" in node.free else node


def with_point_mass(system: System, name: str, suffix: str, clock: Node, start: float) -> System:
    """Add an empty pool `name + suffix` for the members who entered when a clock was at `start`."""
    if name + suffix in system.pools:
        return system
    first = system.ages[0] if clock is A else 0.0
    read = partial(_since, clock - start, apply("le", start, clock) if start > first else ONE)
    kin = system.kin(name)
    for pool in kin:
        part = replace(pool, name=pool.name + suffix, timed=False, kin="", since=(clock, start))
        system = split(system, pool.name, [(pool, lambda node: node), (part, read)])
    parts = [pool.name + suffix for pool in kin]
    links = (
        replace(x, kind="rate", target=f"{x.target}{suffix}")
        if x.kind == "move" and x.source in parts
        else x
        for x in system.links
    )
    return replace(system, links=tuple(links))


def separate_arrivals(
    system: System, clock: Node, end: float, among: Collection[str] | None = None
) -> System:
    """Send those who enter a timed pool in a pulse, at one age or time, to a pool of their own.
    That is done for all pools, or for those `among` some."""
    suffixes: dict[tuple[float, str], str] = {}
    while True:
        for index, link in enumerate(system.links):  # noqa: B007
            is_wanted = among is None or link.target in among
            target = system.pools.get(link.target or "") if is_wanted else None
            if link.pulse and target and target.timed and (target.aged or clock is not A):
                own, at = moment_of(link.pulse)
                if own is clock:
                    break
        else:
            return system
        assert target
        if at >= end:
            link = replace(link, rate=ZERO)
            system = replace(
                system, links=(*system.links[:index], link, *system.links[index + 1 :])
            )
            continue
        # Parts are numbered, so that their names stay as a parameter moves the age.
        key = float(f"{at:.12g}"), link.place if clock is A else ""
        suffix = suffixes.setdefault(key, f":{clock.value}{len(suffixes)}")
        if len(suffixes) > MAX_COHORTS:
            raise InputError(
                f"fixed stays pass one cohort on over {MAX_COHORTS} times",
                "Give one of the stays a distribution, or shorten the run.",
                link.place,
            )
        links = (*system.links[:index], replace(link, target=target.name + suffix))
        system = replace(system, links=(*links, *system.links[index + 1 :]))
        system = with_point_mass(system, target.name, suffix, clock, at)


def at_birth(system: System) -> System:
    """A pulse at the youngest age takes its share of the births."""
    pulses = [x for x in system.links if x.pulse and moment_of(x.pulse) == (A, system.ages[0])]
    links: list[Link] = []
    for link in (link for link in system.links if link not in pulses):
        taking = [x for x in pulses if link.kind == "births" and x.source == link.target]
        shares = [substitute(x.share, {TAU: ZERO, A: const(system.ages[0])}) for x in taking]
        links.append(replace(link, rate=link.rate * (ONE - add_all(shares))) if taking else link)
        for other, share in zip(taking, shares, strict=True):
            if other.target is None or link.name:
                raise InputError(
                    "at the youngest age, this flow cannot be told from the births",
                    "Write it as a share of the births instead.",
                    other.place,
                )
            links.append(replace(other, kind="births", source=None, rate=link.rate * share))
    return replace(system, links=tuple(links)) if pulses else system


def separate_cohorts(system: System) -> System:
    """Send those who enter a two-clock pool at one age to one in which age gives duration."""
    system = at_birth(system)
    for name, pool in system.pools.items():
        born = any(link.kind == "births" and link.target == name for link in system.links)
        if born and pool.aged and pool.timed:
            system = with_point_mass(system, name, ":born", A, system.ages[0])
            links = tuple(
                replace(x, target=f"{name}:born") if (x.kind, x.target) == ("births", name) else x
                for x in system.links
            )
            system = replace(system, links=links)
    return separate_arrivals(system, A, system.ages[1])
