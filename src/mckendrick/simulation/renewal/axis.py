"""Fixed stays in a model without age: their duration takes the place of age.

Panels whose edges move then carry each jump in the entries through the stay, and it comes out as
sharp as it went in. A pulse at a duration becomes one at an age, and to enter is to restart.
"""

from collections.abc import Collection
from dataclasses import replace

from mckendrick.expressions.algebra import substitute
from mckendrick.expressions.graph import TAU, A, Node, integral, state
from mckendrick.system.system import Link, System

# Tuned: the axis over the longest stay. People must cross a pulse to be taken, and the first panels
# are a share of the axis: on a longer one they allow longer steps.
_ROOM = 4.0


def as_age(node: Node) -> Node:
    return substitute(node, {TAU: A})


def on_the_age_axis(system: System, names: Collection[str]) -> System:
    """With these pools, each of which has a longest stay, aged in place of timed."""

    def summed(node: Node) -> Node:
        if node.op != "moment" or node.value not in names:
            return node
        return integral(as_age(node.args[0]) * state(node.value, aged=True))

    def moved(link: Link) -> Link:
        rate = as_age(link.rate) if link.source in names else link.rate
        is_restart = link.source and link.target in names and link.kind != "move"
        return replace(link, rate=rate, kind="restart" if is_restart else link.kind)

    pools = {
        name: replace(pool, aged=True, timed=False, kin="") if name in names else pool
        for name, pool in system.pools.items()
    }
    ages = 0.0, _ROOM * max(system.pools[name].longest for name in names)
    links = tuple(map(moved, system.links))
    return replace(system, ages=ages, pools=pools, links=links).rewritten(summed)
