"""Array expressions to instructions for the machine, each computed once."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mckendrick.numerics.arrays import Array
from mckendrick.numerics.ordering import post_order
from mckendrick.simulation.cells import OPS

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


Assignments = Sequence[tuple[Value, Value]]


@dataclass
class Listing:
    """`sections` holds where each run of code starts and stops; `calls` the Python functions."""

    code: Array
    shapes: list[Shape]
    one_row: set[int]  # planes that are needed only a row at a time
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

    def assemble(self, sections: Sequence[Assignments]) -> Listing:
        """Code for lists of assignments to inputs. A list's assignments all happen at its end."""
        writer = _Writer(self.inputs)
        for assignments in sections:
            writer.section(assignments)
        writer.listing.code = np.array(writer.rows, dtype=np.int64).reshape(-1, 7)
        return writer.listing


def _plane(value: Value) -> int:
    """The axis of the plane over which an instruction runs row by row, or 0."""
    shapes = [value.shape, *(arg.shape for arg in value.args)]
    by_rows = value.op not in ("call", "enter", "recast") and any(aged for _, aged in shapes)
    return max(axis for axis, _ in shapes) if by_rows else 0


def _groups(roots: list[Value]) -> list[list[Value]]:
    """The instructions in order, with those on one plane gathered into long runs."""
    waiting = post_order(roots, lambda value: value.args)
    done = {value for value in waiting if not value.op}
    groups: list[list[Value]] = []
    while waiting := [value for value in waiting if value not in done]:
        for value in waiting:
            if not _plane(value) and done.issuperset(value.args):
                groups.append([value])
                done.add(value)
        group: list[Value] = []
        for value in waiting:
            ready = value not in done and done.issuperset(value.args)
            if ready and _plane(value) == _plane((group or [value])[0]) > 0:
                group.append(value)
                done |= set() if value.op == "dot" else {value}  # a sum is whole only at the end
        done.update(group)
        groups += [group] if group else []
    return groups


class _Writer:
    """Gives values their registers, reusing those that are no longer needed."""

    def __init__(self, inputs: list[Value]) -> None:
        self.listing = Listing(np.empty(0), [x.shape for x in inputs], set(), [], {}, {})
        self.rows: list[list[int]] = []
        self.spare: dict[tuple[Shape, bool], list[int]] = defaultdict(list)
        self.inputs = len(inputs)
        for register, value in enumerate(inputs):
            value.register = register

    def _take(self, shape: Shape, one_row: bool) -> int:
        if self.spare[shape, one_row]:
            return self.spare[shape, one_row].pop()
        self.listing.shapes.append(shape)
        self.listing.one_row |= {len(self.listing.shapes) - 1} if one_row else set()
        return len(self.listing.shapes) - 1

    def _release(self, value: Value) -> None:
        if value.register >= self.inputs:
            self.spare[value.shape, value.register in self.listing.one_row].append(value.register)

    def section(self, assignments: Assignments) -> None:
        start, groups = len(self.rows), _groups([value for _, value in assignments])
        order = [value for group in groups for value in group]
        position = {value: i for i, value in enumerate(order)}
        last = {arg: i for i, value in enumerate(order) for arg in value.args}
        last |= {value: len(order) for _, value in assignments}
        # A result is computed straight into its input, if nothing reads the old contents later.
        homes = {}
        for target, value in assignments:
            while value.op == "enter":
                copy = value.args[0]
                value = copy.args[0] if last[copy.args[0]] == position[copy] else copy
            if (
                value.op
                and value.op != "dot"
                and last.get(target, -1) < position[value]
                and _plane(value)
            ):
                homes[value] = target.register
        for group in groups:
            first, later = len(self.rows), []
            for value in group:
                dying = [
                    x for x in dict.fromkeys(value.args) if x.op and last[x] == position[value]
                ]
                same = value.op == "copy" and dying and dying[0].shape == value.shape
                same = same and dying[0].register not in self.listing.one_row
                if value.op == "enter" or same:
                    value.register = dying.pop(0).register
                else:
                    copied = any(x.op == "copy" and value in x.args for x in group)
                    one_row = (
                        bool(_plane(value)) and last[value] <= position[group[-1]] and not copied
                    )
                    value.register = (
                        homes[value] if value in homes else self._take(value.shape, one_row)
                    )
                if not same:
                    self._emit(value)
                for arg in dying:
                    if arg.register in self.listing.one_row:
                        self._release(arg)
                    else:
                        later.append(arg)
            for arg in later:
                self._release(arg)
            if len(self.rows) > first:
                self.rows[first][-1] = len(self.rows) - first
        for target, value in assignments:
            if target.register != value.register:
                self._emit(Value(target.shape, "copy", (value,), register=target.register))
        for value in dict.fromkeys(value for _, value in assignments if value.op):
            self._release(value)
        self.listing.sections.append((start, len(self.rows)))

    def _emit(self, value: Value) -> None:
        operands = [arg.register for arg in value.args]
        x, y, z = (operands + operands[-1:] * 2)[:3]
        if value.op == "call":
            args = tuple(Value(arg.shape, register=arg.register) for arg in value.args)
            self.listing.calls[len(self.rows)] = replace(value, args=args)
        elif value.op in ("table", "kernel"):
            self.listing.data[len(self.rows)] = value
            z = len(operands) - 1
        self.rows.append([OPS.index(value.op), value.register, x, y, z, 0, 1])
