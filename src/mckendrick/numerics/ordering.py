"""Graph traversal without recursion."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Any, TypeVar

Item = TypeVar("Item", bound=Hashable)


def post_order(roots: Iterable[Item], children: Callable[[Item], Sequence[Item]]) -> list[Item]:
    """Every item under `roots`, once, and each after its children."""
    seen: set[Item] = set()
    found: list[Item] = []
    item: Any = None
    waiting = iter(roots)
    above: list[tuple[Item, Iterator[Item]]] = []
    while True:
        for child in waiting:
            if child not in seen:
                seen.add(child)
                above.append((item, waiting))
                item, waiting = child, iter(children(child))
                break
        else:
            if not above:
                return found
            found.append(item)
            item, waiting = above.pop()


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
    """The strongly connected groups, each after those that drive it (Kosaraju's algorithm)."""
    drivers, driven = defaultdict(list), defaultdict(list)
    for row, column in couplings:
        drivers[row].append(column)
        driven[column].append(row)
    finished = post_order(keys, drivers.__getitem__)
    unplaced = set(finished)
    groups = []
    for key in reversed(finished):
        if key in unplaced:
            group = post_order([key], lambda item: [x for x in driven[item] if x in unplaced])
            unplaced.difference_update(group)
            groups.append(set(group))
    wanted = set(keys)
    return [group for group in reversed(groups) if not group.isdisjoint(wanted)]


def connected_groups(keys: Iterable[Item], pairs: Iterable[tuple[Item, Item]]) -> list[list[Item]]:
    """The keys that the pairs join, directly or not. Groups and members keep the keys' order."""
    neighbours = defaultdict(list)
    for first, second in pairs:
        neighbours[first].append(second)
        neighbours[second].append(first)
    leader: dict[Item, Item] = {}
    groups = defaultdict(list)
    for key in keys:
        if key not in leader:
            leader |= dict.fromkeys(_spread(neighbours, [key]), key)
        groups[leader[key]].append(key)
    return list(groups.values())
