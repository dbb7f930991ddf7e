"""The compiled interpreter that runs one model's time step on whole arrays of cells.

It is compiled once for all models. A register is a number, a vector over the age cells, a vector
over one axis of duration cells, or a plane with a row for each duration cell. Its shape is given
by two columns of `registers`: that axis (0 for none), and whether it runs over age.
"""

from typing import NamedTuple

from mckendrick.numerics.arrays import Array
from mckendrick.simulation.cells import (
    CALL,
    DOT,
    ENTER,
    KERNEL,
    RECAST,
    SAMPLE,
    TABLE,
    WHERE,
    dot,
    elementwise,
    fill,
    kernel,
    sample,
    table,
)
from mckendrick.simulation.jit import compiled, entry_point

OFFSET, AXIS, AGED, STRIDE = range(4)


class Machine(NamedTuple):
    memory: Array
    code: Array  # operation, result, three operands, place in `constants`, length of its group
    registers: Array
    constants: Array
    stride: int  # between the rows of a plane
    cells: Array  # how many are in use, by axis; axis 0 is age
    first: Array  # by axis and row: the age cell before which the row is empty
    edges: Array  # by axis
    sharp: Array  # by axis and edge: whether the density may jump there
    scratch: int  # where in memory three spare rows start


@compiled
def _operand(
    memory: Array, register: Array, row: int, low: int, n: int, spare: int, aged: int
) -> int:
    """Where one row of a register starts; at `spare` if it had to be spread over the cells."""
    start = register[OFFSET] + row * register[STRIDE]
    if register[AGED]:
        return start + low
    if n == 1 or (register[AXIS] and not aged):
        return start
    fill(memory[spare:], n, memory[start])
    return spare


@compiled
def _rows(machine: Machine, start: int, stop: int) -> None:
    """Run instructions of one shape together, row by row, so that planes stay in the cache."""
    memory, code, registers, count = machine.memory, machine.code, machine.registers, machine.cells
    axis, aged = 0, 0
    for at in range(start, stop):
        for k in range(1, 4):
            axis, aged = (
                max(axis, registers[code[at, k], AXIS]),
                max(aged, registers[code[at, k], AGED]),
            )
        if code[at, 0] == DOT:
            result = registers[code[at, 1]]
            fill(memory[result[OFFSET] :], count[0] if result[AGED] else 1, 0.0)
    spare, length = machine.scratch, machine.edges.shape[1]
    for row in range(count[axis] if axis and aged else 1):
        low = machine.first[axis, row] if aged else 0
        n = (count[0] if aged else count[axis] if axis else 1) - low
        for at in range(start, stop):
            op, result = code[at, 0], registers[code[at, 1]]
            out = memory[result[OFFSET] + row * result[STRIDE] + low * result[AGED] :]
            x = memory[_operand(memory, registers[code[at, 2]], row, low, n, spare, aged) :]
            y = memory[
                _operand(memory, registers[code[at, 3]], row, low, n, spare + length, aged) :
            ]
            if op == DOT:
                dot(out, x[:n], y, result[AGED] == 1)
            elif op == TABLE:
                table(machine.constants, code[at, 5], out[:n], x, y, code[at, 4] == 1)
            else:
                z = (
                    _operand(memory, registers[code[at, 4]], row, low, n, spare + 2 * length, aged)
                    if op == WHERE
                    else 0
                )
                elementwise(op, out[:n], x, y, memory[z:])


@entry_point
def execute(machine: Machine, at: int, stop: int) -> int:
    """Run instructions; return where it stopped, which is early at a call to Python."""
    memory, code, registers, cells = (
        machine.memory,
        machine.code,
        machine.registers,
        machine.cells[0],
    )
    while at < stop and code[at, 0] != CALL:
        op, result, y = code[at, 0], registers[code[at, 1]], registers[code[at, 3]]
        out, x = memory[result[OFFSET] :], memory[registers[code[at, 2], OFFSET] :]
        if op == KERNEL:
            kernel(machine.constants, code[at, 5], machine.edges[0], out[:cells], x)
        elif op == SAMPLE:
            n = cells if result[AGED] else 1
            sample(machine.edges[0], machine.sharp[0], out[:n], x[:cells], memory[y[OFFSET] :])
        elif op == RECAST:  # from a vector over age to one over the other person's age
            for i in range(cells):
                out[i] = x[i]
        elif op == ENTER:  # in place: add y to the first row, or to the first cell
            for i in range(cells if y[AGED] else 1):
                out[i] += memory[y[OFFSET] + i]
        else:
            _rows(machine, at, at + code[at, 6])
        at += code[at, 6]
    return at
