"""Graph traversal without recursion."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import lru_cache
from typing import Any, TypeVar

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


def reach(
    couplings: Iterable[tuple[Any, Any]], sources: Iterable[Any], backward: bool = False
) -> set[Any]:
    """The sources and all that they drive, where each coupling is (driven, driver)."""
    following = defaultdict(list)
    for row, column in couplings:
        following[row if backward else column].append(column if backward else row)
    return _spread(following, sources)


def _spread(following: defaultdict[Any, list[Any]], sources: Iterable[Any]) -> set[Any]:
    found = set(sources)
    stack = list(found)
    while stack:
        new = set(following[stack.pop()]) - found
        found |= new
        stack += new
    return found


@lru_cache(maxsize=256)
def strong_groups(keys: tuple[Any, ...], couplings: tuple[tuple[Any, Any], ...]) -> list[set[Any]]:
    """The strongly connected groups, each after those that drive it."""
    drivers, driven = defaultdict(list), defaultdict(list)
    for row, column in couplings:
        drivers[row].append(column)
        driven[column].append(row)
    found: list[tuple[int, set[Any]]] = []
    placed: set[Any] = set()
    for key in keys:
        if key not in placed:
            before = _spread(drivers, [key])
            found.append((len(before), before & _spread(driven, [key])))
            placed |= found[-1][1]
    return [group for _, group in sorted(found, key=lambda pair: pair[0])]
