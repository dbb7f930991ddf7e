"""Graph traversal without recursion."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TypeVar

Item = TypeVar("Item", bound=Hashable)


def post_order(roots: Iterable[Item], children: Callable[[Item], Sequence[Item]]) -> list[Item]:
    """Every item under `roots`, once, and each after its children."""
    seen: set[Item] = set()
    found = []
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        item, ready = stack.pop()
        if ready:
            found.append(item)
        elif item not in seen:
            seen.add(item)
            stack.append((item, True))
            stack += [(child, False) for child in reversed(children(item))]
    return found
