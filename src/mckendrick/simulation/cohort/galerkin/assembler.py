"""Fields on the families of life lines to instructions for the machine, each computed once."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mckendrick.numerics.arrays import Array
from mckendrick.numerics.ordering import post_order
from mckendrick.simulation.cohort.galerkin.machine import OPS

NUMBERS = -1  # in place of a family, for a register that holds one number

_CODES = {name: code for code, name in enumerate(OPS)}


@dataclass(eq=False, slots=True)
class Value:
    """The result, held by `family`, of an instruction that `acts_on` that or another family.
    With no `op`, something else fills it. It is `guessed` if it changes from sweep to sweep."""

    family: int
    op: str = ""
    args: tuple["Value", ...] = ()
    acts_on: int = 0
    data: int = 0
    guessed: bool = False
    register: int = -1


@dataclass
class Assembler:
    """`families` holds that of each register."""

    families: list[int] = field(default_factory=list)
    _made: dict[Any, Value] = field(default_factory=dict)

    def input(self, family: int, *, guessed: bool = False) -> Value:
        self.families.append(family)
        return Value(family, guessed=guessed, register=len(self.families) - 1)

    def do(
        self, op: str, family: int, *args: Value, into: int | None = None, data: int = 0
    ) -> Value:
        """An operation on a family, whose result is that family's unless it goes `into` another."""
        key = (op, family, args, data)
        if key not in self._made:
            guessed = any(arg.guessed for arg in args)
            holder = family if into is None else into
            self._made[key] = Value(holder, op, args, family, data, guessed)
        return self._made[key]

    def assemble(self, accepted: Sequence[Value], results: Sequence[Value]) -> Array:
        """Code that repeats what leads to the `accepted` guesses, and then finds the `results` in
        their order. What does not change from sweep to sweep comes first."""
        needed = _instructions(arg for value in accepted for arg in value.args)
        once = [value for value in needed if not value.guessed]
        sweep = [*(value for value in needed if value.guessed), *accepted]
        repeat = Value(NUMBERS, "repeat", data=len(once))
        done = {*needed}
        after = [value for value in _instructions(results) if value not in done]
        order = [*once, *sweep, repeat, *after, Value(NUMBERS, "stop")]

        last_use = {arg: at for at, value in enumerate(order) for arg in value.args}
        for arg in (arg for value in sweep for arg in value.args if not arg.guessed):
            last_use[arg] = max(last_use[arg], len(once) + len(sweep))
        last_use |= dict.fromkeys(results, len(order))
        self._allocate(order, last_use)
        return np.array([_row(value) for value in order], dtype=np.int64)

    def _allocate(self, order: Sequence[Value], last_use: dict[Value, int]) -> None:
        """Give values their registers, reusing those that are no longer needed."""
        freed: dict[int, list[Value]] = defaultdict(list)
        spare: dict[int, list[int]] = defaultdict(list)
        for at, value in enumerate(order):
            own = spare[value.family]
            value.register = own.pop() if own else self.input(value.family).register
            freed[last_use.get(value, at)].append(value)
            for dead in freed.pop(at, ()):
                spare[dead.family].append(dead.register)


def _instructions(roots: Iterable[Value]) -> list[Value]:
    return [value for value in post_order(list(roots), lambda value: value.args) if value.op]


def _row(value: Value) -> tuple[int, ...]:
    operands = [arg.register for arg in value.args] or [value.register]
    operands = (operands + operands[-1:] * 2)[:3]
    return _CODES[value.op], value.register, *operands, value.acts_on, value.data
