"""What the time stepper gives a program, and how often each thing changes.

A *segment* is a stretch of time in which no rate jumps and the panels of age keep their order.
Every condition on the clocks is constant on a panel during a segment. It is therefore read at a
point inside both, where round-off cannot put it on the wrong side.
"""

from mckendrick.evaluation.assembler import CONSTANT
from mckendrick.expressions.graph import A, Node, T, make

# The levels: once a segment, as panels move, at each stage, at each factorisation, at each solve.
SEGMENT, MOTION, STAGE, FACTOR, SOLVE = range(CONSTANT + 1, CONSTANT + 6)


def number(name: str) -> Node:
    return make("var", (), name, ("state",))


def vector(name: str) -> Node:
    return make("var", (), name, ("state", "a"))


INNER_TIME, INNER_AGE = number("inner time"), vector("inner age")
SINCE, UPTO = number("since"), number("upto")  # pulses in this range of times are due
SNAP = number("snap")  # ages and times this close are the same
OLDEST = number("oldest")  # the age at which the panels end
LOWER, UPPER = vector("lower"), vector("upper")  # a panel's edges, or -1 for one that moves
MEASURE = vector("measure")  # the quadrature weight of each node
TRACE = vector("trace")  # its weight in the density at the panel's upper edge
LIFT = vector("lift")  # its share of those who enter at the panel's lower edge
DIAGONAL = number("diagonal")  # the step times the diagonal of an implicit method

# Under their names in the layout, with their levels.
INPUTS = {
    "snap": (SNAP, CONSTANT),
    "oldest": (OLDEST, CONSTANT),
    "inner_time": (INNER_TIME, SEGMENT),
    "inner_age": (INNER_AGE, SEGMENT),
    "since": (SINCE, SEGMENT),
    "upto": (UPTO, SEGMENT),
    "lower": (LOWER, SEGMENT),
    "upper": (UPPER, SEGMENT),
    "trace_weights": (TRACE, SEGMENT),
    "age": (A, MOTION),
    "measure": (MEASURE, MOTION),
    "lift": (LIFT, MOTION),
    "time": (T, STAGE),
    "diagonal_step": (DIAGONAL, FACTOR),
}
