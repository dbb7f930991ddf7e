"""Populations with no size of their own: those that are closed, or that breed in proportion."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from mckendrick.expressions.algebra import derivative, gathered
from mckendrick.expressions.graph import (
    CLOCKS,
    ZERO,
    A,
    Node,
    add_all,
    apply,
    atoms_of,
    pulse,
    sample,
    var,
    walk,
)
from mckendrick.expressions.memory import remembered
from mckendrick.numerics.ordering import connected_groups, reach, strong_groups
from mckendrick.system import sums
from mckendrick.system.system import Link, System, pools_read

GROWTH = "population_growth_rate"


def _call_degree(node: Node, degrees: list[float], ages: tuple[float, float]) -> float:
    """Of a Python function, by scaling its arguments."""
    random = np.random.default_rng(0)
    points = {var(name): ages[0] + random.random(20) for name in (*CLOCKS, "t")}
    sizes = {
        x: (random.random(20), y)
        for x, y in zip(node.args, degrees, strict=True)
        if "state" in x.free
    }
    small, plain, large = (
        sample(node, points | {x: size * scale**y for x, (size, y) in sizes.items()})
        for scale in (2.0**-40, 1.0, 2.0**40)
    )
    for degree in (0, 1, -1):
        if np.allclose(
            [small * 2.0 ** (40 * degree), large / 2.0 ** (40 * degree)], plain, 1e-11, 0
        ):
            return degree
    return math.nan


def _degrees(roots: Iterable[Node], ages: tuple[float, float]) -> dict[Node, float]:
    """The power by which each part scales with the whole population; NaN if there is none."""
    found: dict[Node, float] = {}
    for node in walk(roots):
        args = [found[arg] for arg in node.args]
        alike = {found[arg] for arg in node.args[node.op == "where" :] if arg is not ZERO} or {0.0}
        common = alike.pop() if len(alike) == 1 else math.nan
        if "state" not in node.free:
            found[node] = 0.0
        elif node.op in ("state", "moment", "integral", "kernel", "at", "mul"):
            found[node] = sum(args) + (node.op in ("state", "moment"))
        elif node.op in ("add", "sub", "min", "max", "abs"):
            found[node] = common
        elif node.op == "where":
            found[node] = common + 0 * args[0]
        elif node.op in ("lt", "le", "eq"):
            found[node] = 0 * common
        elif node.op == "div":
            found[node] = args[0] - args[1]
        elif node.op == "sqrt" or (node.op == "pow" and node.args[1].op == "const"):
            found[node] = args[0] * (0.5 if node.op == "sqrt" else node.args[1].value)
        elif not any(args):
            found[node] = 0.0
        else:
            known = node.op == "call" and not math.isnan(sum(args))
            found[node] = _call_degree(node, args, ages) if known else math.nan
    return found


def degree(root: Node, ages: tuple[float, float]) -> float:
    return _degrees([root], ages)[root]


def scales_freely(links: Iterable[Link], ages: tuple[float, float]) -> bool:
    """Whether twice the people would make twice the flows."""
    flowing = [link for link in links if link.rate is not ZERO]
    degrees = _degrees([link.rate for link in flowing], ages)
    return all(abs(degrees[link.rate] - (not link.source)) < 1e-12 for link in flowing)


def is_linear(system: System) -> bool:
    flows = (sums.flow(system, link, link.rate) for link in system.links)
    parts = [x for node in walk(flows) if node.op != "state" for x in node.args]
    inner = [*parts, *system.rates]
    return scales_freely(system.links, system.ages) and not any(
        "state" in derivative(node, atom).free for node in inner for atom in atoms_of(node)
    )


@remembered(16)
def families(system: System) -> Mapping[str, frozenset[str]]:
    """For each pool, those that its people can have come from or can go to, and itself."""
    ways = ((x.source, x.target) for x in system.links if x.source and x.target)
    groups = map(frozenset, connected_groups(system.pools, ways))
    return {name: group for group in groups for name in group}


def relatives(system: System, names: Collection[str]) -> frozenset[str]:
    """The families of some pools."""
    return frozenset(names).union(*{families(system).get(name, frozenset()) for name in names})


@dataclass(frozen=True)
class Lineage:
    """Uninfected pools that keep one another filled with no recruitment: by births if it `breeds`,
    else because nobody leaves."""

    pools: frozenset[str]
    breeds: bool


def lineages(system: System) -> list[Lineage]:
    healthy = system.uninfected
    ways = [
        (link.target, origin)
        for link in healthy.links
        if link.target
        for origin in ([link.source] if link.source else sorted(pools_read(link.rate)))
    ]
    fed = healthy.closure(link.target or "" for link in healthy.links if not link.source)
    after = reach([(x.target, x.source) for x in system.links if x.source], system.infected)
    sources = {link.source for link in system.links if system.is_new(link)}
    naive = healthy.closure(name for name in healthy.pools if name in sources or name not in after)
    parents = defaultdict[str | None, set[str]](set)
    for link in healthy.leaving.get(None, ()):
        parents[link.target] |= pools_read(link.rate)
    unfed = naive - fed
    found = []
    for group in strong_groups(tuple(healthy.pools), tuple(ways)):
        leaves = any(x.target not in group for name in group for x in healthy.leaving.get(name, ()))
        if any(parents[name] & group for name in group):
            found.append(Lineage(frozenset(group), True))
        elif group <= unfed and not leaves and not any(system.pools[x].aged for x in group):
            found.append(Lineage(frozenset(group), False))
    return found


def members(system: System, lineage: Lineage) -> frozenset[str]:
    """The pools that count as a lineage's people. Those that only follow it, as males may, count
    if they have an age as it has; mosquitoes that follow their hosts do not."""
    aged = any(system.pools[name].aged for name in lineage.pools)
    following = system.closure(lineage.pools) - system.closure(())
    return relatives(
        system, [x for x in following if system.pools[x].aged == aged] + [*lineage.pools]
    )


def headcount(system: System, names: Collection[str]) -> Node:
    return gathered(sums.total(pool) for name, pool in system.pools.items() if name in names)


def growth_rate(system: System, names: Collection[str]) -> Node:
    """Of the number of people in some pools, per person."""

    def crossing(inward: bool) -> list[Node]:
        return [
            sums.flow(system, link, link.rate)
            for link in system.links
            if (link.target in names) == inward and (link.source in names) != inward
        ]

    oldest = pulse(A - system.ages[1]) if math.isfinite(system.ages[1]) else ZERO
    aged_out = [sums.total(x, oldest) for x in system.pools.values() if x.aged and x.name in names]
    net = gathered(crossing(True)) - gathered([*crossing(False), *aged_out])
    return net / headcount(system, names)


def diluted(
    system: System, names: Collection[str], counted: Collection[str], size: float, damping: float
) -> System:
    """With one more hazard for all in `names`, which holds those `counted` at a size.

    It is the same for everybody, so shares change as before. Of the characteristic roots, only the
    one that belongs to the size changes: it becomes -damping.
    """
    rate = growth_rate(system, counted) + apply("log", headcount(system, counted) / size) * damping
    added = [Link("dilution", name, None, rate, None, "") for name in system.pools if name in names]
    return replace(system, links=(*system.links, *added))


def without_recruitment(system: System) -> System:
    """Less whatever enters an empty population."""
    links = (
        x if x.source else replace(x, rate=x.rate - system.while_only(x.rate, ()))
        for x in system.links
    )
    return replace(system, links=tuple(link for link in links if link.rate is not ZERO))


def without_contagion(system: System) -> System:
    links = (x for x in system.links if not (x.source and system.infected and system.is_new(x)))
    return replace(system, links=tuple(links))


def births(system: System) -> Node:
    return add_all(sums.flow(system, x, x.rate) for x in system.links if not x.source)
