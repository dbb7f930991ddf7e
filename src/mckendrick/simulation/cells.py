"""The machine's operations, each a compiled loop over one row of cells."""

import math

import numpy as np

from mckendrick.numerics.arrays import Array
from mckendrick.simulation.jit import compiled

OPS = (
    *("add", "sub", "mul", "div", "pow", "min", "max", "lt", "le", "eq", "where"),
    *("exp", "log", "sqrt", "sin", "cos", "tanh", "abs"),
    *("mod", "lgamma", "gamma_tail", "normal_tail"),
    *("copy", "clean", "fault", "gone"),
    *("table", "dot", "enter", "sample", "kernel", "recast", "call"),
)
ADD, SUB, MUL, DIV, POW, MIN, MAX, LT, LE, EQ, WHERE = range(11)
EXP, LOG, SQRT, SIN, COS, TANH, ABS = range(11, 18)
MOD, LGAMMA, GAMMA_TAIL, NORMAL_TAIL = range(18, 22)
COPY, CLEAN, FAULT, GONE = range(22, 26)
TABLE, DOT, ENTER, SAMPLE, KERNEL, RECAST, CALL = range(26, 33)


@compiled
def fill(out: Array, n: int, value: float) -> None:
    for i in range(n):
        out[i] = value


@compiled
def elementwise(op: int, out: Array, x: Array, y: Array, z: Array) -> None:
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
            out[i] = min(x[i], 1e300) if x[i] > 0 else 0.0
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
    if op == MOD:
        return x - y * np.floor(x / y)
    if op == LGAMMA:
        return math.lgamma(x)
    if op == GAMMA_TAIL:
        return _gamma_tail(x, y)
    if op == NORMAL_TAIL:
        if x < 30:
            return -np.log(math.erfc(x * 0.5**0.5) / 2)
        return x * x / 2 + np.log((x + 1 / (x + 2 / (x + 3 / (x + 4 / x)))) * (2 * np.pi) ** 0.5)
    return np.tanh(x) if op == TANH else abs(x)


@compiled
def _gamma_tail(shape: float, x: float) -> float:
    """As in numerics.tails: by the lower part's series, or by Legendre's continued fraction."""
    front = shape * np.log(x) - x - math.lgamma(shape)
    if x < shape + 1:
        total = term = 1 / shape
        while term > 1e-16 * total:
            shape += 1
            term *= x / shape
            total += term
        return -np.log(1 - np.exp(front) * total)
    n = 12 + int(90 / x + min(2 * shape**0.5, 1e4))
    fraction = x + 2 * n + 1 - shape
    for k in range(n, 0, -1):
        fraction = x + 2 * k - 1 - shape - k * (k - shape) / fraction
    return np.log(fraction) - front


@compiled
def _band(constants: Array, at: int, x: float) -> int:
    """The band of `x` among edges that are stored after their number."""
    low, high = 0, int(constants[at])
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if constants[at + 1 + middle] <= x else (low, middle)
    return low


@compiled
def table(constants: Array, at: int, out: Array, x: Array, y: Array, square: bool) -> None:
    edges = int(constants[at])
    second = at + 1 + edges
    later = int(constants[second])
    for i in range(len(out)):
        band = _band(constants, at, x[i])
        if square:
            band = band * (later + 1) + _band(constants, second, y[i])
        out[i] = constants[second + 1 + later + band]


@compiled
def dot(out: Array, x: Array, y: Array, by_cell: bool | np.bool_) -> None:
    if by_cell:
        for i in range(len(x)):
            out[i] += 0.0 if (x[i] == 0) | (y[i] == 0) else x[i] * y[i]
    else:
        total = 0.0
        for i in range(len(x)):
            total += 0.0 if (x[i] == 0) | (y[i] == 0) else x[i] * y[i]
        out[0] += total


@compiled
def sample(edges: Array, sharp: Array, out: Array, field: Array, ages: Array) -> None:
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
def kernel(constants: Array, at: int, edges: Array, out: Array, people: Array) -> None:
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
                        before, value = (
                            value,
                            u * value + _RECURRENCE[degree] * (u * value - before),
                        )
                low = upto
            out[i] = total
        for r in range(0 if gathering else rank):
            dot(middle[r:], matrices[r * size : (r + 1) * size], modes, np.bool_(False))
        for j in range(0 if gathering else size):
            modes[j] = 0
            dot(
                modes[j:],
                matrices[rank * (size + j) : rank * (size + j + 1)],
                middle,
                np.bool_(False),
            )


_RECURRENCE = np.arange(16) / np.arange(1, 17)
