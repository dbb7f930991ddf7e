"""Sums over many groups, as unknowns of their own in a linearisation.

With n groups and one force of infection, each of n equations has n derivatives. With that sum as
a further unknown, each has a few, and only the sum's own equation has n.
"""

from collections import Counter
from collections.abc import Iterable

from mckendrick.expressions.algebra import rebuild
from mckendrick.expressions.graph import CLOCKS, Node, is_atom, make, walk

_FEW_TERMS = 8  # Tuned: a shorter sum costs less in place than as an unknown.
_SUM = "shared sum"


def sum_behind(atom: Node) -> Node | None:
    """The sum that an atom stands for, if it stands for one."""
    stands_in = atom.op == "state" and isinstance(atom.value, tuple) and atom.value[0] == _SUM
    return atom.value[1] if stands_in else None


class SharedSums:
    """`terms` has the terms of each long sum without a clock, under the atom that stands for it."""

    def __init__(self, roots: Iterable[Node]) -> None:
        nodes = [node for node in walk(roots) if "state" in node.free]
        uses = Counter(arg for node in nodes for arg in node.args)
        added = {arg for node in nodes if node.op == "add" for arg in node.args}
        self.terms: dict[Node, list[Node]] = {}
        self._short: dict[Node, Node] = {}
        partial: dict[Node, list[Node]] = {}  # the terms of sums that only a longer one uses
        for node in nodes:
            if node.op == "add" and node.free.isdisjoint(CLOCKS):
                terms, more = (partial.pop(x, []) or [self.shortened(x)] for x in node.args)
                terms += more
                if uses[node] == 1 and node in added:
                    partial[node] = terms
                elif sum("state" in term.free for term in terms) > _FEW_TERMS:
                    self._short[node] = atom = make("state", (), (_SUM, node), ("state",))
                    self.terms[atom] = terms

    def shortened(self, root: Node) -> Node:
        """The expression with an atom in place of each long sum."""
        short = self._short

        def is_settled(node: Node) -> bool:
            return node in short or is_atom(node) or "state" not in node.free

        if self.terms and not is_settled(root):
            for node in walk([root], stop=is_settled):
                if not is_settled(node):
                    short[node] = rebuild(node, [short.get(arg, arg) for arg in node.args])
        return short.get(root, root)
