"""Instructions as the code that the interpreter reads, for vectors of any length."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import groupby

import numpy as np

from mckendrick.evaluation import opcodes
from mckendrick.evaluation.assembler import Address, Assembler, Value
from mckendrick.numerics.arrays import Array
from mckendrick.numerics.ordering import post_order
from mckendrick.system.binding import Binding, Structure

_ARGUMENTS = 3  # of a function; one that has fewer repeats its first


def needed(results: Iterable[Value]) -> list[Value]:
    """The instructions that some results take, themselves included."""
    return [x for x in post_order(results, lambda value: value.args) if x.opcode is not None]


def _plain(number: int) -> Address:
    return Address(number, 0)


def _layer_of(value: Value) -> tuple[int, int]:
    assert value.opcode is not None
    is_function = value.opcode >= opcodes.TABLE
    return value.depth, value.opcode + opcodes.VECTOR * (is_function and value.is_vector)


class Program:
    """`starts` says where each section begins in the code. `tables` lists what the data must hold:
    each a table of steps or a contact kernel."""

    def __init__(
        self, assembler: Assembler, sections: Mapping[str, Sequence[Value]], structure: Structure
    ) -> None:
        self.end = assembler.end
        self.starts: dict[str, int] = {}
        self.tables: dict[Hashable, int] = {}
        words: list[Address] = []
        for name, values in sections.items():
            self.starts[name] = len(words)
            for (_, opcode), members in groupby(sorted(values, key=_layer_of), _layer_of):
                layer = list(members)
                words += [_plain(opcode), _plain(len(layer))]
                words += [word for value in layer for word in self._operands(value)]
            words.append(_plain(opcodes.END))
        self._words = np.array(words, dtype=np.int64)
        slots = {x: value for x, value in assembler.given.items() if x.op == "slot"}
        calls = {x: value for x, value in assembler.given.items() if x.op != "slot"}
        given = [*assembler.constants.values(), *slots.values(), *calls.values()]
        self._given = np.array([value.address for value in given], dtype=np.int64)
        self._constants = np.array(list(assembler.constants))
        self._slots = np.array([structure.position(x) for x in slots], dtype=int)
        self._calls = list(calls)

    def _operands(self, value: Value) -> list[Address]:
        addresses = [x.address for x in value.args]
        if value.opcode == opcodes.SUM:
            return [value.address, _plain(len(addresses) // 2), *addresses]
        if value.opcode == opcodes.VECTOR_SUM:
            pairs = value.data
            assert isinstance(pairs, int)
            triples = (len(addresses) - 2 * pairs) // 3
            return [value.address, _plain(pairs), _plain(triples), *addresses]
        if value.opcode in (opcodes.DOT, opcodes.RECIPROCAL):
            return [value.address, *addresses]
        if value.opcode == opcodes.CONTACT:
            return [value.address, *addresses, self._table(value)]
        args = [*value.args, *value.args[:1] * (_ARGUMENTS - len(addresses))]
        addresses = [x.address for x in args]
        if value.opcode == opcodes.TABLE:
            addresses[-1] = self._table(value)
        if not value.is_vector:
            return [value.address, *addresses]
        strides = (_plain(x.is_vector) for x in args)
        return [value.address, *(x for pair in zip(addresses, strides, strict=True) for x in pair)]

    def _table(self, value: Value) -> Address:
        return _plain(self.tables.setdefault(value.data, len(self.tables)))

    def code(self, nodes: int) -> Array:
        """For vectors of so many `nodes`."""
        return (self._words @ (1, nodes)).astype(np.int32)

    def given_addresses(self, nodes: int) -> Array:
        return self._given @ (1, nodes)

    def given_numbers(self, binding: Binding) -> Array:
        calls = [binding.number(node) for node in self._calls]
        return np.concatenate([self._constants, binding.values[self._slots], calls])
