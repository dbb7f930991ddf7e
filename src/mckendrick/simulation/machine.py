"""The compiled interpreter that runs one model's time step on whole arrays of cells.

It is compiled once for all models. A register is a number, a vector over the age cells, a vector
over one axis of duration cells, or a plane with a row for each duration cell. Its shape is given
by two columns of `registers`: that axis (0 for none), and whether it runs over age.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numba import njit

from mckendrick.numerics.arrays import Array

OPS = (
    *("add", "sub", "mul", "div", "pow", "min", "max", "lt", "le", "eq", "where"),
    *("exp", "log", "sqrt", "sin", "cos", "tanh", "abs"),
    *("copy", "clean", "fault", "gone"),
    *("table", "dot", "enter", "sample", "kernel", "call"),
)
ADD, SUB, MUL, DIV, POW, MIN, MAX, LT, LE, EQ, WHERE = range(11)
EXP, LOG, SQRT, SIN, COS, TANH, ABS = range(11, 18)
COPY, CLEAN, FAULT, GONE = range(18, 22)
TABLE, DOT, ENTER, SAMPLE, KERNEL, CALL = range(22, 28)

OFFSET, AXIS, AGED = range(3)


class Machine(NamedTuple):
    memory: Array
    code: Array  # rows of: operation, result, three operands, place in `constants`
    registers: Array
    constants: Array
    stride: int  # between the rows of a plane
    count: Array  # cells in use, by axis; axis 0 is age
    first: Array  # by axis and row: the age cell before which the row is empty
    edges: Array  # by axis
    sharp: Array  # by axis and edge: whether the density may jump there
    scratch: int  # where in memory three spare rows start


# No loop allocates, so Numba's reference counting is off (`_nrt`): it compiles and runs faster.
_OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}, "_nrt": False}

Function = TypeVar("Function", bound=Callable[..., Any])


def entry_point(function: Function) -> Function:
    """Compile a function that Python calls, and keep it on disk where there is a place for it."""
    try:
        return njit(cache=True, nogil=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
    except RuntimeError:
        return njit(nogil=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


def compiled(function: Function) -> Function:
    """Compile a function that only compiled code calls."""
    return njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


@compiled
def fill(out: Array, n: int, value: float) -> None:
    for i in range(n):
        out[i] = value


@compiled
def _elementwise(op: int, out: Array, x: Array, y: Array, z: Array) -> None:
    n = len(out)
    if op == MUL:
        for i in range(n):
            out[i] = 0.0 if (x[i] == 0) | (y[i] == 0) else x[i] * y[i]
    elif op == ADD:
        for i in range(n):
            out[i] = x[i] + y[i]
    elif op == SUB:
        for i in range(n):
            out[i] = x[i] - y[i]
    elif op == DIV:
        for i in range(n):
            out[i] = 0.0 if x[i] == 0 else x[i] / y[i]
    elif op == COPY:
        for i in range(n):
            out[i] = x[i]
    elif op == GONE:
        # 1 - exp(-x) to sixth order, in a form that vectorises and stays within [0, 1].
        for i in range(n):
            u = min(x[i], 1e3)
            p = u * (1 + u * (1 / 2 + u * (1 / 6 + u * (1 / 24 + u * (1 / 120 + u * (1 / 720))))))
            out[i] = p / (1 + p)
    elif op == CLEAN:
        for i in range(n):
            out[i] = min(x[i], 1e100) if x[i] > 0 else 0.0
    elif op == FAULT:
        for i in range(n):
            out[i] = max(-x[i], 0.0) if x[i] < np.inf else np.inf
    elif op == LT:
        for i in range(n):
            out[i] = 1.0 if x[i] < y[i] else 0.0 if x[i] >= y[i] else np.nan
    elif op == LE:
        for i in range(n):
            out[i] = 1.0 if x[i] <= y[i] else 0.0 if x[i] > y[i] else np.nan
    elif op == WHERE:
        for i in range(n):
            out[i] = z[i] if x[i] == 0 else y[i] if x[i] == x[i] else np.nan
    elif op == EXP:
        for i in range(n):
            out[i] = np.exp(x[i])
    else:
        for i in range(n):
            out[i] = _rare(op, x[i], y[i])


@compiled
def _rare(op: int, x: float, y: float) -> float:
    if x != x or y != y:
        return np.nan
    if op == POW:
        return x**y
    if op == MIN:
        return min(x, y)
    if op == MAX:
        return max(x, y)
    if op == EQ:
        return 1.0 if x == y else 0.0
    if op == LOG:
        return np.log(x)
    if op == SQRT:
        return np.sqrt(x)
    if op == SIN:
        return np.sin(x)
    if op == COS:
        return np.cos(x)
    return np.tanh(x) if op == TANH else abs(x)


@compiled
def _band(constants: Array, at: int, x: float) -> int:
    """The band of `x` in a table stored as: number of edges, edges, values."""
    low, high = 0, int(constants[at])
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if constants[at + 1 + middle] <= x else (low, middle)
    return low


@compiled
def _table(constants: Array, at: int, out: Array, x: Array, y: Array, square: bool) -> None:
    edges = int(constants[at])
    for i in range(len(out)):
        band = _band(constants, at, x[i])
        if square:
            band = band * (edges + 1) + _band(constants, at, y[i])
        out[i] = constants[at + 1 + edges + band]


@compiled
def _dot(out: Array, x: Array, y: Array, by_cell: bool) -> None:
    if by_cell:
        for i in range(len(x)):
            out[i] += 0.0 if (x[i] == 0) | (y[i] == 0) else x[i] * y[i]
    else:
        total = 0.0
        for i in range(len(x)):
            total += 0.0 if (x[i] == 0) | (y[i] == 0) else x[i] * y[i]
        out[0] += total


@compiled
def _sample(edges: Array, sharp: Array, out: Array, field: Array, ages: Array) -> None:
    """A field at other ages, by the line through its cell and the next younger one."""
    n = len(field)
    for i in range(len(out)):
        out[i] = 0.0
        if n and edges[0] <= ages[i] <= edges[n]:
            k, high = 0, n - 1
            while k < high:
                middle = (k + high) // 2
                k, high = (middle + 1, high) if edges[middle + 1] < ages[i] else (k, middle)
            out[i] = field[k]
            if k and not sharp[k]:
                slope = (field[k] - field[k - 1]) / (edges[k + 1] - edges[k - 1])
                out[i] += slope * (2 * ages[i] - edges[k] - edges[k + 1])


@compiled
def _kernel(constants: Array, at: int, edges: Array, out: Array, people: Array) -> None:
    """A contact sum: Legendre moments of `people` on fixed panels, through two matrices, and
    back. Stored as: order, rank, number of panels, their edges, the matrices, working space."""
    order, rank, panels = int(constants[at]), int(constants[at + 1]), int(constants[at + 2])
    size = panels * order
    ends, matrices = constants[at + 3 :], constants[at + 4 + panels :]
    modes, middle = matrices[2 * rank * size :], matrices[2 * rank * size + size :]
    fill(modes, size + rank, 0.0)
    for gathering in range(2):
        panel = 0
        for i in range(len(out)):
            low, high, total = edges[i], edges[i + 1], 0.0
            while low < high:  # each part of the cell in its own panel, at two Gauss points
                while panel < panels - 1 and ends[panel + 1] <= low:
                    panel += 1
                upto = min(high, ends[panel + 1]) if panel < panels - 1 else high
                weight = (upto - low) / (high - edges[i]) / 2
                for offset in (0.2113248654051871, 0.7886751345948129):
                    age = low + offset * (upto - low)
                    u = (2 * age - ends[panel] - ends[panel + 1]) / (ends[panel + 1] - ends[panel])
                    before, value = 0.0, weight
                    for degree in range(order):
                        if gathering:
                            total += modes[panel * order + degree] * value
                        else:
                            modes[panel * order + degree] += people[i] * value
                        before, value = value, u * value + _RECURRENCE[degree] * (u * value - before)
                low = upto
            out[i] = total
        for r in range(0 if gathering else rank):
            _dot(middle[r:], matrices[r * size : (r + 1) * size], modes, np.bool_(False))
        for j in range(0 if gathering else size):
            modes[j] = 0
            _dot(modes[j:], matrices[rank * (size + j) : rank * (size + j + 1)], middle, np.bool_(False))


_RECURRENCE = np.arange(16) / np.arange(1, 17)


@compiled
def _operand(memory: Array, shape: Array, stride: int, row: int, low: int, n: int, spare: int, aged: int) -> int:
    """Where one row of a register starts; at `spare` if it had to be spread over the cells."""
    start = shape[OFFSET]
    if shape[AXIS] and aged:
        start += row * stride if shape[AGED] else row
    if shape[AGED]:
        return start + low
    if n == 1 or (shape[AXIS] and not aged):
        return start
    fill(memory[spare:], n, memory[start])
    return spare


@entry_point
def execute(machine: Machine, start: int, stop: int) -> int:
    """Run instructions; return where it stopped, which is early at a call to Python."""
    memory, code, registers, constants, stride, count, first, edges, sharp, scratch = machine
    for at in range(start, stop):
        op, data = code[at, 0], code[at, 5]
        result, x, y = registers[code[at, 1]], registers[code[at, 2]], registers[code[at, 3]]
        if op == CALL:
            return at
        target = memory[result[OFFSET] :]
        if op == KERNEL:
            _kernel(constants, data, edges[0], target[: count[0]], memory[x[OFFSET] :])
            continue
        if op == SAMPLE:
            field, cells = memory[x[OFFSET] :][: count[0]], count[0] if result[AGED] else 1
            _sample(edges[0], sharp[0], target[:cells], field, memory[y[OFFSET] :])
            continue
        if op == ENTER:  # in place: add y to the first row, or to the first cell
            for i in range(count[0] if y[AGED] else 1):
                target[i] += memory[y[OFFSET] + i]
            continue
        axis, aged = result[AXIS], result[AGED]
        if op == DOT:
            fill(target, count[0] if aged else 1, 0.0)
            axis, aged = max(x[AXIS], y[AXIS]), max(x[AGED], y[AGED])
        high = count[0] if aged else count[axis] if axis else 1
        for row in range(count[axis] if axis and aged else 1):
            low = first[axis, row] if axis and aged else 0
            n, length = high - low, edges.shape[1]
            u = memory[_operand(memory, x, stride, row, low, n, scratch, aged) :][:n]
            v = w = memory[_operand(memory, y, stride, row, low, n, scratch + length, aged) :]
            if op == WHERE:
                z = registers[code[at, 4]]
                w = memory[_operand(memory, z, stride, row, low, n, scratch + 2 * length, aged) :]
            if op == DOT:
                _dot(target[low * result[AGED] :], u, v, result[AGED] == 1)
            elif op == TABLE:
                _table(constants, data, target[row * stride + low :][:n], u, v, code[at, 4] == 1)
            else:
                _elementwise(op, target[row * stride + low :][:n], u, v, w)
    return stop
