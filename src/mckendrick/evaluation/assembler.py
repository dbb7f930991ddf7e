"""Expression graphs to instructions, each computed once and no more often than it changes.

Every value has a *level*: how often its inputs change. Sums and products are regrouped so that
what changes seldom is combined first, and what is left is one sum of products.

Besides the arithmetic of the graphs there are two operations: `dot` of two vectors, and `contact`,
whose arguments are people, ages and the panels' middles, and whose value is the kernel.
"""

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import groupby
from typing import NamedTuple

from mckendrick.evaluation import opcodes
from mckendrick.expressions.graph import Node, walk
from mckendrick.numerics.arrays import padded

CONSTANT = 0  # the level of numbers and slots
_MOST_FACTORS = 12  # tuned: a longer product is not opened, so that doubling definitions stay small


class Address(NamedTuple):
    """So many numbers and so many vectors into the memory."""

    numbers: int
    vectors: int


@dataclass(frozen=True, eq=False)
class Value:
    """An instruction, or without an `opcode` an input. `depth` counts the instructions before it,
    and `index` orders values as they were made."""

    address: Address
    is_vector: bool
    level: int
    index: int
    opcode: int | None = None
    args: tuple["Value", ...] = ()
    data: Hashable = None
    depth: int = 0


@dataclass(frozen=True)
class Block:
    """Some vectors and then some numbers, one after another in the memory."""

    start: Address
    vectors: int
    numbers: int

    def address(self, k: int) -> Address:
        numbers, vectors = self.start
        return Address(numbers + max(k - self.vectors, 0), vectors + min(k, self.vectors))


_Product = tuple[Value, ...]
_Sum = list[_Product]


def _rank(value: Value) -> tuple[int, int]:
    return value.level, value.index


def _is_given(node: Node) -> bool:
    """Whether it is a number that Python must supply: a slot, or a Python function of slots."""
    return node.op == "slot" or (node.op == "call" and not node.free)


class Assembler:
    """`constants` and `given` say which numbers must be in the memory before any code runs.
    Sums over all nodes are never of a level below `reducing`."""

    def __init__(self, *, reducing: int) -> None:
        self.end = Address(0, 0)
        self.constants: dict[float, Value] = {}
        self.given: dict[Node, Value] = {}
        self._reducing = reducing
        self._count = 0
        self._free: list[Address] = []
        self._made: dict[Hashable, Value] = {}
        self._values: dict[Node, Value] = {}
        self._sums: dict[Node, _Sum] = {}
        self._one = self._constant(1.0)
        self.ones = self._input(self.block(vectors=1).start, is_vector=True, level=CONSTANT)

    def block(self, *, vectors: int = 0, numbers: int = 0) -> Block:
        block = Block(self.end, vectors, numbers)
        self.end = Address(self.end.numbers + padded(numbers), self.end.vectors + vectors)
        return block

    def _room(self, is_vector: bool) -> Address:
        if is_vector:
            return self.block(vectors=1).start
        if not self._free:
            block = self.block(numbers=padded(1))
            self._free = [block.address(k) for k in reversed(range(block.numbers))]
        return self._free.pop()

    def _input(self, address: Address, *, is_vector: bool, level: int) -> Value:
        self._count += 1
        return Value(address, is_vector, level, self._count)

    def declare(self, node: Node, level: int, address: Address | None = None) -> Address:
        """An input: a vector if it depends on age."""
        is_vector = "a" in node.free
        address = address or self._room(is_vector)
        self._values[node] = self._input(address, is_vector=is_vector, level=level)
        return address

    def _constant(self, number: float) -> Value:
        if number not in self.constants:
            self.constants[number] = self._input(self._room(False), is_vector=False, level=CONSTANT)
        return self.constants[number]

    def _do(
        self, opcode: int, args: Sequence[Value], data: Hashable = None, into: Address | None = None
    ) -> Value:
        key = opcode, tuple(args), data, into
        if key not in self._made:
            reduces = opcode in (opcodes.DOT, opcodes.CONTACT)
            is_vector = opcode != opcodes.DOT and any(x.is_vector for x in args)
            self._count += 1
            self._made[key] = Value(
                address=into or self._room(is_vector),
                is_vector=is_vector,
                level=max([self._reducing * reduces, *(x.level for x in args)]),
                index=self._count,
                opcode=opcode,
                args=tuple(args),
                data=data,
                depth=1 + max((x.depth for x in args), default=0),
            )
        return self._made[key]

    def _times(self, x: Value, y: Value) -> Value:
        if x is self._one or y is self._one:
            return y if x is self._one else x
        return self._add([(x, y) if y.is_vector else (y, x)])

    def _pair(self, product: _Product) -> _Product:
        """Two factors with the same product. If one is a vector, the second is."""
        numbers = sorted((x for x in product if not x.is_vector), key=_rank)
        vectors = sorted((x for x in product if x.is_vector), key=_rank)
        last = (vectors or numbers).pop()
        number, vector = (reduce(self._times, x, self._one) for x in (numbers, vectors))
        return self._times(number, vector), last

    def _add(self, pairs: _Sum, into: Address | None = None) -> Value:
        """All of the pairs are numbers, or none."""
        pairs = sorted(pairs, key=lambda pair: pair[0].is_vector)
        opcode = opcodes.VECTOR_SUM if pairs[0][1].is_vector else opcodes.SUM
        return self._do(opcode, [x for pair in pairs for x in pair], into=into)

    def _summed(self, terms: _Sum, into: Address | None = None, is_vector: bool = False) -> Value:
        """The terms of each level are added before those of the next join them."""
        if len(terms) == 1 == len(terms[0]) and not into:
            return terms[0][0]
        pairs = [self._pair(product) for product in terms]
        numbers = [pair for pair in pairs if not pair[1].is_vector]
        if numbers and (is_vector or len(numbers) < len(pairs)):
            pairs = [pair for pair in pairs if pair[1].is_vector]
            pairs.append((self._summed(numbers), self.ones))

        def level(pair: _Product) -> int:
            return max(x.level for x in pair)

        carried: _Sum = []
        for _, own in groupby(sorted(pairs, key=level), level):
            carried = [(self._one, self._add(carried))] if len(carried) > 1 else carried
            carried += own
        return self._add(carried, into)

    def _value(self, node: Node) -> Value:
        if node not in self._values:
            self._values[node] = self._summed(self._sums[node])
        return self._values[node]

    def _terms(self, node: Node, uses: Counter[Node]) -> _Sum:
        """The node as part of a sum. One that is needed again is computed once, unless that
        would cost as much as it saves."""
        terms = self._sums.get(node)
        if terms and (uses[node] == 1 or (len(terms) == 1 and len(terms[0]) <= 2)):
            return terms
        return [(self._value(node),)]

    def _factors(self, node: Node, uses: Counter[Node]) -> _Product:
        terms = self._terms(node, uses)
        is_open = len(terms) == 1 and len(terms[0]) < _MOST_FACTORS
        return terms[0] if is_open else (self._value(node),)

    def _quotient(self, node: Node, uses: Counter[Node]) -> _Product:
        above, below = self._factors(node.args[0], uses), self._value(node.args[1])
        if below.is_vector:
            return (*above, self._do(opcodes.RECIPROCAL, [below]))
        if any(x.is_vector or x.level > below.level for x in above):
            return (*above, self._do(opcodes.DIV, [self._one, below]))
        return (self._do(opcodes.DIV, [self._value(node.args[0]), below]),)

    def _vector(self, node: Node) -> Value:
        value = self._value(node)
        return value if value.is_vector else self._times(value, self.ones)

    def _read(self, node: Node, uses: Counter[Node]) -> None:
        args = node.args
        if node.op == "const":
            self._values[node] = self._constant(node.value)
        elif _is_given(node):
            self.declare(node, CONSTANT)
            self.given[node] = self._values[node]
        elif node.op == "add":
            self._sums[node] = self._terms(args[0], uses) + self._terms(args[1], uses)
        elif node.op == "sub":
            taken = (self._constant(-1.0), *self._factors(args[1], uses))
            self._sums[node] = [*self._terms(args[0], uses), taken]
        elif node.op == "mul":
            self._sums[node] = [self._factors(args[0], uses) + self._factors(args[1], uses)]
        elif node.op == "div":
            self._sums[node] = [self._quotient(node, uses)]
        elif node.op in ("dot", "contact"):
            opcode = opcodes.DOT if node.op == "dot" else opcodes.CONTACT
            self._values[node] = self._do(opcode, list(map(self._vector, args)), node.value)
        else:
            values = list(map(self._value, args))
            self._values[node] = self._do(opcodes.FUNCTIONS[node.op], values, node.value)

    def read(self, roots: Iterable[Node]) -> None:
        """Graphs that are read together share their parts best."""

        def is_leaf(node: Node) -> bool:
            return node in self._values or node in self._sums or _is_given(node)

        roots = list(roots)
        nodes = walk(roots, stop=is_leaf)
        uses = Counter([*roots, *(arg for node in nodes for arg in node.args)])
        uses.update(node for node in nodes if node in self._sums)
        for node in nodes:
            if node not in self._values and node not in self._sums:
                self._read(node, uses)

    def write(self, roots: Sequence[Node], block: Block) -> list[Value]:
        """The instructions that put graphs, which have been read, into a block."""
        return [
            self._summed(
                [(self._values[node],)] if node in self._values else self._sums[node],
                into=block.address(k),
                is_vector=k < block.vectors,
            )
            for k, node in enumerate(roots)
        ]
