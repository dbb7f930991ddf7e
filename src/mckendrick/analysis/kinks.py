"""Rates that have no derivative where some pools are empty.

Examples are F * M / (F + M) for two sexes, and min(0.5 * I, beds) / I. Such a model is linearised
with a vanishing number of people in those pools, in the make-up that an invader settles into.
"""

from collections.abc import Collection, Iterator

from mckendrick.model.graph import ZERO, Node, walk
from mckendrick.model.system import System

VANISHING = 1e-40


def _critical(rate: Node) -> Iterator[list[Node]]:
    """Sets of expressions such that the rate is not smooth where all of a set are 0."""
    for node in walk([rate]):
        args = {"div": node.args[1:], "pow": node.args[:1]}.get(node.op, node.args)
        if node.op in ("div", "pow", "sqrt", "log", "call"):
            yield [arg for arg in args if "state" in arg.free]
        elif node.op in ("min", "max", "lt", "le", "eq") and "state" in node.free:
            yield list(args)


def kinked_pools(system: System, occupied: Collection[str], *, infection: bool) -> list[str]:
    """The empty pools that need a vanishing population: those that only an `infection` fills,
    or else the others. None do if the rates are smooth."""
    healthy = system.without_infection().pools.keys() if system.infected else system.pools.keys()

    def vanishes(args: list[Node], live: Collection[str]) -> bool:
        return bool(args) and all(system.while_only(arg, live) is ZERO for arg in args)

    for link in system.links:
        if not infection and not {link.source, link.target} <= {None, *healthy}:
            continue
        for args in _critical(link.rate):
            if vanishes(args, occupied) and vanishes(args, {*healthy, *occupied}) == infection:
                empty = [name for name in system.pools if name not in occupied]
                return [name for name in empty if (name not in healthy) == infection]
    return []
