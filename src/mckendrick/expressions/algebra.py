"""Substitution, derivatives and separation of variables on expression graphs."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import TypeVar

import numpy as np

from mckendrick.expressions import graph
from mckendrick.expressions.graph import ATOMS, ONE, ZERO, A, Node, add_all, apply, const, walk
from mckendrick.expressions.memory import remembered
from mckendrick.numerics.arrays import Array

MAX_TERMS = 64

Group = TypeVar("Group", bound=Hashable)


def rebuild(node: Node, args: list[Node]) -> Node:
    """The same operation on other arguments."""
    if tuple(args) == node.args:
        return node
    if node.op == "moment":
        return graph.moment(node.value, "a" in node.free, args[0])
    if node.op == "integral":
        return graph.integral(args[0])
    if node.op == "kernel":
        return graph.kernel(*args)
    if node.op == "at":
        return at_age(*args)
    if node.op == "jump":
        return graph.jump(args[0], node.value)
    return apply(node.op, *args, value=node.value)


def rewrite(root: Node, rule: Callable[[Node], Node], first: Mapping[Node, Node] = {}) -> Node:
    """Apply `rule` to every node from the leaves up, inside atoms too. The nodes in `first` are
    replaced whole."""
    done: dict[Node, Node] = {}
    for node in walk([root], stop=first.__contains__ if first else None):
        done[node] = first.get(node) or rule(rebuild(node, [done[arg] for arg in node.args]))
    return done[root]


def substitute(root: Node, changes: Mapping[Node, Node]) -> Node:
    """Replace nodes where they stand free. A change of `a` takes the fields to the new age."""
    done: dict[Node, Node] = {}
    for node in walk([root], stop=graph.is_atom):
        if node in changes:
            done[node] = changes[node]
        elif node.op == "at":
            done[node] = _field_at(node.args[0], substitute(node.args[1], changes))
        elif node.op in ATOMS:
            done[node] = _field_at(node, changes.get(A, A))
        else:
            done[node] = rebuild(node, [done[arg] for arg in node.args])
    return done[root]


def _field_at(atom: Node, age: Node) -> Node:
    if age is A or "a" not in atom.free:
        return atom
    return graph.make("at", (atom, age), None, (atom.free - {"a"}) | age.free)


def at_age(node: Node, age: Node) -> Node:
    return substitute(node, {A: age})


def without_pulses(node: Node) -> Node:
    """What a pulse multiplies."""
    pulses = graph.pulses_in(node)
    return substitute(node, dict.fromkeys(pulses, ONE)) if pulses else node


def hazard_of(tail: Node) -> Node:
    """The slope of a gamma_tail or a normal_tail in its last argument."""
    x = tail.args[-1]
    if tail.op == "normal_tail":
        return apply("exp", tail - x * x / 2) / np.sqrt(2 * np.pi)
    shape = tail.args[0]
    return apply("exp", (shape - 1) * apply("log", x) + (tail - x) - apply("lgamma", shape))


class _Slope:
    """A partial derivative of a Python function, by differences of fourth order."""

    def __init__(self, function: Callable[..., Array], index: int) -> None:
        self.function = function
        self.index = index

    def __call__(self, *args: Array) -> Array:
        x = args[self.index]

        def moved(by: Array | float) -> Array:
            return self.function(*args[: self.index], x + by, *args[self.index + 1 :])

        h = 2e-4 * np.abs(x)
        slope = (8 * (moved(h) - moved(-h)) - (moved(2 * h) - moved(-2 * h))) / (12 * h)
        if np.all(x != 0):
            return np.asarray(slope)
        return np.where(x != 0, slope, (moved(1e-100) - moved(0.0)) / 1e-100)


def chain_rule(node: Node, slopes: list[Node]) -> Node:
    x, y, dx, dy = node.args[0], node.args[-1], slopes[0], slopes[-1]
    match node.op:
        case "add" | "sub":
            return apply(node.op, dx, dy)
        case "mul":
            return dx * y + x * dy
        case "div":
            return (dx - node * dy) / y
        case "pow":
            return y * apply("pow", x, y - 1) * dx + node * apply("log", x) * dy
        case "min" | "max":
            first, second = (dx, dy) if node.op == "min" else (dy, dx)
            # At a tie take the side that a growing population would move to.
            tie = apply(node.op, dx, dy)
            untied = apply("where", apply("lt", x, y), first, second)
            return apply("where", apply("eq", x, y), tie, untied)
        case "where":
            return apply("where", x, slopes[1], dy)
        case "abs":
            return apply("where", apply("lt", x, 0), -dx, dx)
        case "exp":
            return node * dx
        case "log":
            return dx / x
        case "sqrt":
            return dx / (node * 2)
        case "sin":
            return apply("cos", x) * dx
        case "cos":
            return -apply("sin", x) * dx
        case "tanh":
            return (ONE - node * node) * dx
        case "mod":
            return dx - dy * (x - node) / y
        case "normal_tail" | "gamma_tail" if dx is ZERO or x is y:
            return hazard_of(node) * dy
        case "call" | "lgamma" | "gamma_tail":
            function = node.value or graph.OPERATIONS[node.op]
            return add_all(
                apply("call", *node.args, value=_Slope(function, index)) * slope
                for index, slope in enumerate(slopes)
                if slope is not ZERO
            )
    return ZERO  # comparisons and tables are flat between their jumps


@remembered(20_000)
def derivative(root: Node, by: Node) -> Node:
    """The partial derivative by a variable or an atom, other atoms being held fixed."""
    done: dict[Node, Node] = {}
    for node in walk([root], stop=graph.is_atom):
        slopes = [] if node.op in ATOMS else [done[arg] for arg in node.args]
        if node is by:
            done[node] = ONE
        elif all(slope is ZERO for slope in slopes):
            done[node] = ZERO
        else:
            done[node] = chain_rule(node, slopes)
    return done[root]


_Product = list[tuple[Node, int]]


def _expand(root: Node, mixed: Callable[[Node], bool]) -> list[_Product]:
    """A sum of products of powers, in which only the `mixed` nodes are opened."""
    done: dict[Node, list[_Product]] = {}
    for node in walk([root], stop=graph.is_atom):
        terms: list[_Product] = [] if node is ZERO else [[(node, 1)]]
        # Products that read the population are opened too, so that T(b) / T(b) cancels.
        cancelling = node.op in ("mul", "div") and "state" in node.free
        if cancelling or (node.op in ("add", "sub", "mul", "div", "where") and mixed(node)):
            x, y = done[node.args[0]], done[node.args[-1]]
            if node.op == "add":
                terms = x + y
            elif node.op == "sub":
                terms = x + [[(const(-1), 1), *term] for term in y]
            elif node.op == "mul":
                terms = [left + right for left in x for right in y]
            elif node.op == "div":
                below = y[0] if len(y) == 1 else [(node.args[1], 1)]
                terms = [term + [(part, -power) for part, power in below] for term in x]
            else:
                test = graph.truth(node.args[0])
                on = x[0] if len(x) == 1 and test is node.args[0] else [(test, 1)]
                terms = [on + term for term in done[node.args[1]]]
                terms += [[(ONE - test, 1), *term] for term in y]
        small = len(terms) <= MAX_TERMS and all(len(term) <= MAX_TERMS for term in terms)
        done[node] = terms if small else [[(node, 1)]]
    return done[root]


def separate(root: Node, group: Callable[[Node], Group], mixed: Group) -> list[dict[Group, Node]]:
    """Write `root` as a sum of products, with one factor for each group.

    `group` sorts nodes; those it calls `mixed` are split further where algebra allows.
    """
    terms = []
    for product in _expand(root, lambda node: group(node) == mixed):
        powers: Counter[Node] = Counter()
        for node, power in product:
            powers[node] += power
        factors: dict[Group, Node] = {}
        # Multiply first and divide last, so that 0 / 0 is seen as such.
        for node, power in sorted(powers.items(), key=lambda item: -item[1]):
            if power:
                op, key = "mul" if power > 0 else "div", group(node)
                for _ in range(abs(power)):
                    factors[key] = apply(op, factors.get(key, ONE), node)
        terms.append(factors)
    return terms


def summands(root: Node) -> list[Node]:
    """The terms of a sum, each once with its count."""
    counts: Counter[Node] = Counter({root: 1})
    terms = []
    for node in reversed(walk([root], stop=graph.is_atom)):
        if counts[node] and node.op == "add":
            for arg in node.args:
                counts[arg] += counts[node]
        elif counts[node]:
            terms.append(node * counts[node])
    return terms[::-1]


def gathered(nodes: Iterable[Node]) -> Node:
    """A sum. One integral of it is cheaper, and lets a solver see that flows within it cancel."""
    result = add_all(nodes)
    terms = summands(result) if result.op == "add" else []
    sums_over_age = [term.args[0] for term in terms if term.op == "integral"]
    if len(sums_over_age) < 2:
        return result
    others = add_all(term for term in terms if term.op != "integral")
    return graph.integral(add_all(sums_over_age)) + others
