"""Array expressions to instructions for the machine, each computed once."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mckendrick.numerics.arrays import Array
from mckendrick.simulation.machine import OPS

Shape = tuple[int, bool]  # the duration axis (0 for none), and whether it runs over age

NUMBER: Shape = (0, False)
BY_AGE: Shape = (0, True)


@dataclass(eq=False)
class Value:
    """An instruction's result; with no `op`, a register that something else fills."""

    shape: Shape
    op: str = ""
    args: tuple["Value", ...] = ()
    data: Any = None
    register: int = -1


@dataclass
class Listing:
    """`sections` holds where each run of code starts and stops; `calls` the Python functions."""

    code: Array
    shapes: list[Shape]
    sections: list[tuple[int, int]]
    calls: dict[int, Value]
    data: dict[int, Value]  # instructions that need constants


@dataclass
class Assembler:
    inputs: list[Value] = field(default_factory=list)
    numbers: dict[float, Value] = field(default_factory=dict)
    _made: dict[Any, Value] = field(default_factory=dict)

    def input(self, shape: Shape) -> Value:
        self.inputs.append(Value(shape))
        return self.inputs[-1]

    def number(self, x: float) -> Value:
        if x not in self.numbers:
            self.numbers[x] = self.input(NUMBER)
        return self.numbers[x]

    def do(self, op: str, *args: Value, shape: Shape | None = None, data: Any = None) -> Value:
        shape = shape or (max(x.shape[0] for x in args), any(x.shape[1] for x in args))
        key = (op, args, shape, data)
        # `enter` writes into its first operand, which must therefore be nobody else's.
        if op == "enter":
            return Value(shape, op, (Value(shape, "copy", args[:1]), args[1]))
        return self._made.setdefault(key, Value(shape, op, args, data))

    def assemble(self, sections: Sequence[Sequence[tuple[Value, Value]]]) -> Listing:
        """Code for lists of assignments to inputs. A list's assignments all happen at its end."""
        shapes = [value.shape for value in self.inputs]
        for register, value in enumerate(self.inputs):
            value.register = register
        listing = Listing(np.empty(0), shapes, [], {}, {})
        rows: list[list[int]] = []
        spare: dict[Shape, list[int]] = defaultdict(list)
        for assignments in sections:
            start = len(rows)
            order = _in_order([value for _, value in assignments])
            last = {arg: i for i, value in enumerate(order) for arg in value.args}
            last |= {value: len(order) for _, value in assignments}
            for i, value in enumerate(order):
                dying = [arg for arg in dict.fromkeys(value.args) if arg.op and last[arg] == i]
                same = value.op == "copy" and dying and dying[0].shape == value.shape
                if value.op == "enter" or same:
                    value.register = dying.pop(0).register
                elif spare[value.shape]:
                    value.register = spare[value.shape].pop()
                else:
                    value.register = len(shapes)
                    shapes.append(value.shape)
                if not same:
                    self._emit(value, rows, listing)
                for arg in dying:
                    spare[arg.shape].append(arg.register)
            for target, value in assignments:
                rows.append([OPS.index("copy"), target.register, *[value.register] * 3, 0])
            for value in dict.fromkeys(value for _, value in assignments if value.op):
                spare[value.shape].append(value.register)
            listing.sections.append((start, len(rows)))
        listing.code = np.array(rows, dtype=np.int64).reshape(-1, 6)
        return listing

    @staticmethod
    def _emit(value: Value, rows: list[list[int]], listing: Listing) -> None:
        operands = [arg.register for arg in value.args]
        x, y, z = (operands + operands[-1:] * 2)[:3]
        if value.op == "call":
            args = tuple(Value(arg.shape, register=arg.register) for arg in value.args)
            listing.calls[len(rows)] = Value(value.shape, "call", args, value.data, value.register)
        elif value.op in ("table", "kernel"):
            listing.data[len(rows)] = value
            z = len(operands) - 1
        rows.append([OPS.index(value.op), value.register, x, y, z, 0])


def _in_order(roots: list[Value]) -> list[Value]:
    seen: set[Value] = set()
    order = []
    stack = [(root, False) for root in reversed(roots)]
    while stack:
        value, ready = stack.pop()
        if ready:
            order.append(value)
        elif value.op and value not in seen:
            seen.add(value)
            stack += [(value, True), *((arg, False) for arg in reversed(value.args))]
    return order
