"""An expression that reads the population, as the steps to redo at each state."""

from collections.abc import Callable, Container
from typing import Any, NamedTuple

import numpy as np

from mckendrick.expressions.graph import OPERATIONS, Node, is_atom, walk
from mckendrick.expressions.memory import remembered

GRID_VARIABLES = frozenset({"a", "tau", "t"})


class Recipe(NamedTuple):
    """`fixed` are the largest parts that the grid alone decides, and `atoms` what else is read."""

    fixed: list[Node]
    atoms: list[Node]
    steps: list[tuple[Node, Callable[..., Any], tuple[Node, ...]]]

    @np.errstate(all="ignore")
    def run(self, known: dict[Node, Any]) -> None:
        """Add each step's value to `known`, which has those of the other parts."""
        for node, operation, args in self.steps:
            if node not in known:
                known[node] = operation(*map(known.__getitem__, args))


def recipe_beyond(root: Node, known: Container[Node]) -> Recipe:
    """Without the parts that are `known`."""

    def is_leaf(node: Node) -> bool:
        return node in known or is_atom(node) or node.free <= GRID_VARIABLES

    recipe = Recipe([], [], [])
    for node in walk([root], stop=is_leaf):
        if node in known:
            continue
        if is_leaf(node):
            (recipe.atoms if is_atom(node) else recipe.fixed).append(node)
        elif node.op != "var":  # a variable that is not the grid's is one of the state's settings
            recipe.steps.append((node, node.value or OPERATIONS[node.op], node.args))
    return recipe


@remembered(4096)
def recipe_of(root: Node) -> Recipe:
    return recipe_beyond(root, ())
