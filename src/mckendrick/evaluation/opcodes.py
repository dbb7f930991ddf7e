"""The instructions of a program.

A section of code is a row of *layers*, which END closes. A layer is an opcode, a count, and the
operands of so many instructions, none of which reads another's result. So the groups of a model,
which repeat the same operations, are the array axis of a layer. Operands are addresses:

    SUM          result, n, then n pairs of numbers whose products are added
    VECTOR_SUM   result, m, n, then m pairs of a number and a vector, and n of a number and two
    DOT          result, two vectors
    RECIPROCAL   result, a vector
    CONTACT      result, people by node, ages, the panels' middles, the index of its data
    any other    result, then x, y and z; for a TABLE, z is the index of its data
    VECTOR + op  the same, with each argument followed by its stride: 1, or 0 for a number
"""

END, SUM, VECTOR_SUM, DOT, RECIPROCAL, CONTACT, TABLE = range(7)
DIV, POW, MIN, MAX, LT, LE, EQ, WHERE, MOD = range(7, 16)
EXP, LOG, SQRT, SIN, COS, TANH, ABS, LGAMMA, GAMMA_TAIL, NORMAL_TAIL = range(16, 26)
VECTOR = 32

FUNCTIONS = {
    "table": TABLE,
    "div": DIV,
    "pow": POW,
    "min": MIN,
    "max": MAX,
    "lt": LT,
    "le": LE,
    "eq": EQ,
    "where": WHERE,
    "mod": MOD,
    "exp": EXP,
    "log": LOG,
    "sqrt": SQRT,
    "sin": SIN,
    "cos": COS,
    "tanh": TANH,
    "abs": ABS,
    "lgamma": LGAMMA,
    "gamma_tail": GAMMA_TAIL,
    "normal_tail": NORMAL_TAIL,
}
