"""Groups, such as sex or risk: their dimensions and labels, and things that differ by them.

A thing of one group has a dotted name, such as S.f.high. An *axis* is a dimension as it is for
the person concerned ("risk") or for the other person in a contact ("risk'").
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import product
from math import prod
from typing import Any

from mckendrick.errors import InputError, suggest
from mckendrick.expressions.graph import ONE, ZERO, Node, const

MAX_CELLS = 100_000
_MOST_PRODUCTS = 32
Place = Mapping[str, str]  # a label for each of some axes


def of_other(dimension: str) -> str:
    return dimension + "'"


def dotted(name: str, labels: Iterable[str]) -> str:
    return ".".join([name, *labels])


@dataclass(frozen=True)
class Term:
    """A graph for each combination of labels on its `axes`, and what its text uses: the variables
    and some functions, each with the name through which it came in. Unlike the graphs, `axes` and
    `uses` do not change with the parameters.

    One that differs by both people's groups may also be known as a sum of `products`, whose
    factors differ by fewer. A contact sum over those costs the groups, not their square.
    """

    cells: Mapping[tuple[str, ...], Node]
    uses: Mapping[str, str] = field(default_factory=dict)
    axes: tuple[str, ...] = ()
    products: tuple[tuple["Term", ...], ...] = ()

    def at(self, place: Place) -> Node:
        return self.cells[tuple(place[axis] for axis in self.axes)]

    def through(self, variable: str) -> str:
        """Words for how a variable is used."""
        name = self.uses[variable]
        return f"'{variable}'" if name == variable else f"'{variable}' (through '{name}')"


class _Lazy(Mapping[tuple[str, ...], Node]):
    """Cells that are made when they are asked for."""

    def __init__(
        self, groups: "Groups", axes: tuple[str, ...], node: Callable[[Place], Node]
    ) -> None:
        self.groups, self.axes = groups, axes
        self.node = cache(lambda labels: node(dict(zip(axes, labels, strict=True))))

    def __getitem__(self, labels: tuple[str, ...]) -> Node:
        return self.node(labels)

    def __iter__(self) -> Iterator[tuple[str, ...]]:
        return (tuple(place.values()) for place in self.groups.places(self.axes))

    def __len__(self) -> int:
        return sum(1 for _ in self)


def plain(node: Node, uses: Mapping[str, str] | None = None) -> Term:
    return Term({(): node}, uses or {})


class Groups:
    def __init__(self, dimensions: Mapping[str, Sequence[str]]) -> None:
        self.dimensions = dimensions
        self.dimension_of = {x: name for name, labels in dimensions.items() for x in labels}
        self._labels = {**dimensions, **{of_other(name): x for name, x in dimensions.items()}}

    def ordered(self, axes: Iterable[str]) -> tuple[str, ...]:
        wanted = set(axes)
        return tuple(axis for axis in self._labels if axis in wanted)

    def places(self, axes: Iterable[str], fixed: Place | None = None) -> Iterator[dict[str, str]]:
        """Every combination of labels on the axes, but for those that are `fixed`."""
        axes, fixed = self.ordered(axes), fixed or {}
        choices = [[fixed[axis]] if axis in fixed else self._labels[axis] for axis in axes]
        if prod(map(len, choices)) > MAX_CELLS:
            raise InputError(
                f"this has over the limit of {MAX_CELLS} combinations of groups",
                "Use fewer groups.",
            )
        return (dict(zip(axes, labels, strict=True)) for labels in product(*choices))

    def term(
        self, axes: Iterable[str], node: Callable[[Place], Node], uses: Mapping[str, str]
    ) -> Term:
        axes = self.ordered(axes)
        return Term({tuple(x.values()): node(x) for x in self.places(axes)}, uses, axes)

    def lifted(self, function: Callable[..., Node], *terms: Term) -> Term:
        """A function of graphs, applied group by group."""
        uses = {key: name for term in reversed(terms) for key, name in term.uses.items()}
        if not (axes := [axis for term in terms for axis in term.axes]):
            return plain(function(*(term.cells[()] for term in terms)), uses)
        return self.term(axes, lambda place: function(*(x.at(place) for x in terms)), uses)

    def factored(self, function: Callable[..., Node], signs: Sequence[str], *terms: Term) -> Term:
        """`lifted`, for a function that joins the terms by these signs: all + and -, or * and /."""
        axes = self.ordered(axis for term in terms for axis in term.axes)
        own = [axis for axis in axes if axis in self.dimensions]
        products = list(terms[0].products or [(terms[0],)])
        if not 0 < len(own) < len(axes):
            return self.lifted(function, *terms)
        for sign, term in zip(signs, terms[1:], strict=True):
            more = term.products or [(term,)]
            if sign == "/":
                more = [(self.lifted(lambda node: ONE / node, term),)]
            if sign in "+-":
                products += [(plain(const(-1)), *x) if sign == "-" else x for x in more]
            else:
                products = [(*x, *y) for x in products for y in more]
            if len(products) > _MOST_PRODUCTS or max(map(len, products)) > _MOST_PRODUCTS:
                return self.lifted(function, *terms)
        uses = {key: name for term in reversed(terms) for key, name in term.uses.items()}
        cells = _Lazy(self, axes, lambda place: function(*(x.at(place) for x in terms)))
        return Term(cells, uses, axes, tuple(products))

    def summed(self, term: Term, axes: Iterable[str], add: Callable[[list[Node]], Node]) -> Term:
        inner = list(self.places(axes))
        rest = [axis for axis in term.axes if axis not in inner[0]]
        return self.term(
            rest, lambda place: add([term.at({**place, **x}) for x in inner]), term.uses
        )

    def swapped(self, term: Term) -> Term:
        """With the groups of the two people in a contact exchanged."""
        swap = {axis: axis[:-1] if axis[-1] == "'" else of_other(axis) for axis in term.axes}
        return self.term(
            swap.values(), lambda place: term.at({x: place[y] for x, y in swap.items()}), term.uses
        )

    def place_of(self, labels: Iterable[str]) -> dict[str, str]:
        """The second label of a dimension is the other person's."""
        place: dict[str, str] = {}
        for label in labels:
            if label not in self.dimension_of:
                remedy = suggest(label, self.dimension_of, "groups")
                raise InputError(f"unknown group '{label}'", remedy)
            axis = self.dimension_of[label]
            axis = of_other(axis) if axis in place else axis
            if axis in place:
                raise InputError(f"this names {axis[:-1]} three times", "Remove one.")
            place[axis] = label
        return place

    def chosen(self, name: str, axes: Sequence[str], labels: Iterable[str]) -> dict[str, str]:
        """The place that some labels after a name pick, on the axes that it has."""
        place = self.place_of(labels)
        for axis in place:
            if axis not in axes:
                raise InputError(
                    f"'{name}' does not differ by {axis_words(axis)}", f"Remove .{place[axis]}."
                )
        return place

    def assembled(self, name: str, parts: Mapping[tuple[str, ...], Term], whole: bool) -> Term:
        """One term from one for each group. Unless it must be `whole`, the rest are 0."""
        if list(parts) == [()]:
            return parts[()]
        places = {labels: self.place_of(labels) for labels in parts}
        axes = self.ordered(next(iter(places.values())))
        found = {tuple(x.get(axis) for axis in axes): parts[key] for key, x in places.items()}
        if len(found) < len(parts) or any(self.ordered(x) != axes for x in places.values()):
            raise InputError(
                f"the entries of '{name}' overlap or differ in their dimensions",
                "Give each group once, and by the same dimensions.",
            )
        for labels in (tuple(place.values()) for place in self.places(axes)):
            if whole and labels not in found:
                raise InputError(f"{dotted(name, labels)} has no value", "Give one for each group.")
        every = self.lifted(lambda *_: ZERO, *parts.values())

        def node(place: Place) -> Node:
            part = found.get(tuple(place[axis] for axis in axes))
            return part.at(place) if part else ZERO

        return self.term([*axes, *every.axes], node, every.uses)

    def entries(self, name: str, value: Any) -> Iterator[tuple[str, Any]]:
        """Each dotted name and its value, in nested tables or lists."""
        value = value.tolist() if hasattr(value, "tolist") else value
        if self.dimensions and isinstance(value, list | tuple):
            fitting = [x for x in self.dimensions.values() if len(x) == len(value)]
            if len(fitting) != 1:
                raise InputError(
                    f"a list of {len(value)} fits {'several' if fitting else 'none'} of the "
                    "dimensions in [groups]",
                    "Give an entry for each group, and in a matrix a row for each; or name them, "
                    f"as in {{ {next(iter(self.dimension_of))} = 1, ... }}.",
                )
            value = dict(zip(fitting[0], value, strict=True))
        if not (self.dimensions and isinstance(value, Mapping) and value):
            self.place_of(name.split(".")[1:])
            yield name, value
            return
        for label, inner in value.items():
            yield from self.entries(f"{name}.{label}", inner)

    def parted(self, name: str) -> tuple[str, dict[str, str]]:
        """A name without its labels, and their place."""
        words, labels = name.split("."), []
        while len(words) > 1 and words[-1] in self.dimension_of:
            labels.append(words.pop())
        return ".".join(words), self.place_of(labels[::-1])


def axis_words(axis: str) -> str:
    return f"the other person's {axis[:-1]}" if axis[-1] == "'" else axis


def by_name(flat: Mapping[str, Any]) -> dict[str, dict[tuple[str, ...], Any]]:
    """Dotted keys as a name with the labels of each of its entries."""
    found: dict[str, dict[tuple[str, ...], Any]] = {}
    for key, value in flat.items():
        name, *labels = key.split(".")
        found.setdefault(name, {})[tuple(labels)] = value
    return found


def nested(flat: Mapping[str, Any]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in flat.items():
        *path, last = key.split(".")
        table = found
        for word in path:
            table = table.setdefault(word, {})
        table[last] = value
    return found
