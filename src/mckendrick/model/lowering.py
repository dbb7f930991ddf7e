"""Syntax trees to expression graphs: the meaning of every name and operator."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import reduce

import numpy as np

from mckendrick.data.tables import Steps, Table
from mckendrick.errors import InputError, suggest
from mckendrick.model import graph, sums
from mckendrick.model.algebra import at_age, summands
from mckendrick.model.graph import ONE, A, B, Node, add_all, apply, const
from mckendrick.model.parser import VARIABLES, Syntax
from mckendrick.model.system import Pool

# Contacts a person makes per unit time among T people (Thieme and Castillo-Chavez, 4.1 to 4.4).
_LAWS: dict[str, tuple[str, Callable[..., Node]]] = {
    "mass_action": ("T, beta", lambda size, beta: beta * size),
    "constant_contacts": ("T, contacts", lambda _, contacts: contacts),
    "michaelis_menten": ("T, beta, kappa", lambda size, beta, k: beta * size / (k * size + 1)),
    "heesterbeek_metz": ("T, theta", lambda size, theta: _paired(size * theta * 2)),
}
FUNCTIONS = {
    **dict.fromkeys(("exp", "log", "sqrt", "sin", "cos", "tanh", "abs"), (1, 1, "x")),
    **dict.fromkeys(("min", "max"), (2, math.inf, "x, y")),
    "where": (3, 3, "condition, x, y"),
    **{name: (usage.count(",") + 1,) * 2 + (usage,) for name, (usage, _) in _LAWS.items()},
    "total": (1, 2, "compartment, weight"),
    "contact": (2, 2, "compartment, kernel"),
    "disease_free": (1, 1, "compartment"),
}
_ARITHMETIC = {"+": "add", "-": "sub", "*": "mul", "/": "div", "**": "pow"}
CLOCK_OF = {"a": "age", "b": "age", "tau": "duration"}


@dataclass(frozen=True)
class Term:
    """A graph, and what its text uses: the variables and "disease_free", each with the name
    through which it came in. Unlike the graph, `uses` does not change with the parameters."""

    node: Node
    uses: Mapping[str, str] = field(default_factory=dict)

    def through(self, variable: str) -> str:
        """Words for how a variable is used."""
        name = self.uses[variable]
        return f"'{variable}'" if name == variable else f"'{variable}' (through '{name}')"


def steady(name: str, aged: bool) -> Node:
    """The placeholder for disease_free(name), which a solver fills in."""
    return graph.make("state", (), ("steady", name), ("state", "a") if aged else ("state",))


def _merged(node: Node, terms: list[Term]) -> Term:
    return Term(node, {key: name for term in reversed(terms) for key, name in term.uses.items()})


def _paired(x: Node) -> Node:
    return x / (x + 1 + apply("sqrt", x * 2 + 1))


def _compare(operator: str, x: Node, y: Node) -> Node:
    if operator in ("==", "!="):
        return apply("eq", x, y) if operator == "==" else ONE - apply("eq", x, y)
    op = "le" if "=" in operator else "lt"
    return apply(op, x, y) if "<" in operator else apply(op, y, x)


def _chain(operators: tuple[str, ...], nodes: list[Node]) -> Node:
    if operators[0] == "and":
        return reduce(Node.__mul__, map(graph.truth, nodes))
    if operators[0] == "or":
        return ONE - reduce(Node.__mul__, (ONE - graph.truth(node) for node in nodes))
    if operators[0] not in _ARITHMETIC:
        return reduce(Node.__mul__, map(_compare, operators, nodes, nodes[1:]))
    result = nodes[0]
    for operator, node in zip(operators, nodes[1:], strict=True):
        result = apply(_ARITHMETIC[operator], result, node)
    terms = summands(result) if result.op == "add" else []
    sums_over_age = [term.args[0] for term in terms if term.op == "integral"]
    if len(sums_over_age) < 2:
        return result
    # One integral of the sum is cheaper, and lets a solver see that flows within it cancel.
    others = add_all(term for term in terms if term.op != "integral")
    return graph.integral(add_all(sums_over_age)) + others


class Scope:
    """The names of one model."""

    def __init__(self, ages: tuple[float, float], pools: Mapping[str, Pool]) -> None:
        self.ages = ages
        self.pools = pools
        self.terms: dict[str, Term] = {}
        for name, pool in pools.items():
            density = sums.over_durations(pool, ONE)
            self.terms[name] = Term(density, {"a": name} if pool.aged else {})

    def define_table(self, name: str, table: Table, steps: Steps, population: Syntax) -> None:
        if table.kind != "contacts":
            self.terms[name] = Term(apply("table", A, value=steps), {"a": name})
            return
        people = self.lower(population)
        if set(people.uses) - {"t"} != {"a"}:
            raise InputError(
                f"the population '{table.population}' is not a density by age",
                'Name a population table, or a definition such as N = "S + I + R".',
            )
        same_band = Steps(steps.edges, np.eye(len(steps.values)))
        in_band = graph.kernel(apply("table", A, B, value=same_band), people.node)
        node = apply("table", A, B, value=steps) / at_age(in_band, B)
        if table.reciprocal:
            node = (node + apply("table", B, A, value=steps) / in_band) * 0.5
        self.terms[name] = Term(node, {**people.uses, "a": name, "b": name})

    def lower(self, tree: Syntax) -> Term:
        if tree.kind == "number":
            return Term(const(tree.value))
        if tree.kind == "name":
            return self._name(tree.value)
        if tree.kind == "call":
            return self._call(tree.value, tree.args)
        terms = [self.lower(arg) for arg in tree.args]
        nodes = [term.node for term in terms]
        if tree.kind == "chain":
            node = _chain(tree.value, nodes)
        elif tree.kind == "python":
            node = apply("call", *nodes, value=tree.value)
        else:
            node = {"+": nodes[0], "-": -nodes[0], "not": ONE - graph.truth(nodes[0])}[tree.kind]
        return _merged(node, terms)

    def _name(self, name: str) -> Term:
        if name in VARIABLES:
            return Term(graph.var(name), {name: name})
        if name in self.terms:
            return Term(self.terms[name].node, dict.fromkeys(self.terms[name].uses, name))
        if name == "pi":
            return Term(const(math.pi))
        if name in FUNCTIONS:
            raise InputError(f"'{name}' is a function", f"Write {name}({FUNCTIONS[name][2]}).")
        raise AssertionError(f"unchecked name {name}")

    def _call(self, name: str, args: tuple[Syntax, ...]) -> Term:
        if name in self.terms or name not in FUNCTIONS:
            return self._at_age(name, args)
        fewest, most, usage = FUNCTIONS[name]
        if not fewest <= len(args) <= most:
            raise InputError(
                f"{name} cannot take {len(args)} argument{'s' * (len(args) > 1)}",
                f"Write {name}({usage}).",
            )
        if usage.startswith("compartment"):
            return self._over_members(name, args)
        terms = [self.lower(arg) for arg in args]
        nodes = [term.node for term in terms]
        if name in _LAWS:
            return _merged(_LAWS[name][1](*nodes), terms)
        if name in ("min", "max"):
            return _merged(reduce(lambda x, y: apply(name, x, y), nodes), terms)
        return _merged(apply(name, *nodes), terms)

    def _at_age(self, name: str, args: tuple[Syntax, ...]) -> Term:
        term = self._name(name)
        if "a" not in term.uses or name in VARIABLES or len(args) != 1:
            hidden = f" Your '{name}' hides the function of that name." * (name in FUNCTIONS)
            raise InputError(
                f"'{name}' is not a function of one age, so {name}(...) has no meaning",
                f"To multiply, write {name} * (...).{hidden}",
            )
        age = self.lower(args[0])
        node = at_age(term.node, age.node)
        for atom in graph.atoms_of(node):
            if atom.op == "at" and (
                atom.args[1].free & {"tau", "state"} or atom.args[1].free >= {"a", "b"}
            ):
                raise InputError(
                    f"'{name}' depends on the population, so it cannot be taken at this age",
                    "Take it at a fixed age, or at an age that depends on a alone or b alone.",
                )
        rest = Term(node, {key: via for key, via in term.uses.items() if key != "a"})
        return _merged(node, [age, rest])

    def _over_members(self, name: str, args: tuple[Syntax, ...]) -> Term:
        if args[0].kind != "name" or args[0].value not in self.pools:
            hint = (
                suggest(args[0].value, self.pools, "compartments") if args[0].kind == "name" else ""
            )
            raise InputError(
                f"the first argument of {name} must be one compartment",
                f"For several, write {name}(X, ...) + {name}(Y, ...). {hint}".strip(),
            )
        pool = self.pools[args[0].value]
        if name == "disease_free":
            uses = {name: name, **self.terms[pool.name].uses}
            return Term(steady(pool.name, pool.aged), uses)
        weight = self.lower(args[1]) if len(args) > 1 else Term(ONE)
        age = "a" if name == "total" else "b"
        for variable, present in ((age, pool.aged), ("tau", pool.timed)):
            if variable in weight.uses and not present:
                raise InputError(
                    f"{name}({pool.name}, ...) uses {weight.through(variable)}, "
                    f"but {pool.name} has no {CLOCK_OF[variable]} clock",
                    f'Add "{CLOCK_OF[variable]}" to the clocks of {pool.name}, or drop the term.',
                )
        if name == "total" and "b" in weight.uses:
            raise InputError(
                f"total({pool.name}, ...) uses {weight.through('b')}",
                "In total the member's age is a; b belongs inside contact.",
            )
        uses = {key: via for key, via in weight.uses.items() if key not in graph.CLOCKS}
        if name == "total":
            return Term(sums.total(pool, weight.node), uses)
        return Term(sums.contact(pool, weight.node, self.ages), {**uses, "a": "contact"})
