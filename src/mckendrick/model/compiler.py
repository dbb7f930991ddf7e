"""From a stated model to its compiled form, with every check on the way."""

from collections.abc import Mapping
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from typing import TYPE_CHECKING

from mckendrick.data.tables import Steps
from mckendrick.errors import InputError, suggest
from mckendrick.model.functions import function_syntax
from mckendrick.model.graph import const
from mckendrick.model.lowering import CLOCK_OF, FUNCTIONS, Scope, Term
from mckendrick.model.parser import VARIABLES, Syntax, parse
from mckendrick.model.parts import Expression, Flow, Origin
from mckendrick.model.signs import check_signs
from mckendrick.model.splitting import separate_newborns
from mckendrick.model.survival import longest_stay
from mckendrick.model.system import Link, Pool, Start, System

if TYPE_CHECKING:
    from mckendrick.model.model import Model


def compile_model(
    model: "Model", origin: Origin, tables: Mapping[str, Steps], trial: Mapping[str, float] = {}
) -> System:
    """With `trial` values of some parameters, the signs of the rates are not checked."""
    compiler = _Compiler(model, origin)
    compiler.define(tables, {**model.parameters, **trial})
    links = [link for i, flow in enumerate(model.flows) for link in compiler.links(i, flow)]
    terms = {name: compiler.scope.terms[name] for name in model.definitions}
    values = {name: term.node for name, term in terms.items() if set(term.uses) <= {"t"}}
    initial = {name: compiler.start(name, text) for name, text in model.initial.items()}
    system = System(compiler.scope.ages, compiler.pools, tuple(links), values, initial)
    pools = {n: replace(x, longest=longest_stay(system.hazard(n))) for n, x in system.pools.items()}
    system = replace(system, pools=pools)
    if not trial:
        check_signs(system)
    return separate_newborns(system)


class _Compiler:
    def __init__(self, model: "Model", origin: Origin) -> None:
        self.model = model
        self.origin = origin
        self.pools = {
            name: Pool(name, "age" in part.clocks, "duration" in part.clocks, part.infected, name)
            for name, part in model.compartments.items()
        }
        if model.age is None and (aged := [n for n, pool in self.pools.items() if pool.aged]):
            raise InputError(
                f"{aged[0]} has the age clock, but the model has no age range",
                "Add an [age] table with `max` (which may be inf).",
                origin.place("compartments", aged[0]),
            )
        self.scope = Scope(model.age or (0.0, float("inf")), self.pools)
        self.names: dict[str, str] = {}
        for section in ("parameters", "compartments", "tables", "definitions"):
            for name in getattr(model, section):
                if name in self.names:
                    raise InputError(
                        f"'{name}' is also in [{self.names[name]}]",
                        "Rename one of them.",
                        origin.place(section, name),
                    )
                self.names[name] = section

    def syntax(self, text: Expression, *key: str | int) -> Syntax:
        """The parsed expression, in which every name is known."""
        known = [*self.names, *VARIABLES, *FUNCTIONS, "pi"]
        with self.origin.at(*key):
            if callable(text):
                tree = function_syntax(text, {*self.names, *VARIABLES}, self.origin.place(*key))
            else:
                tree = parse(text) if isinstance(text, str) else Syntax("number", text)
            for name in tree.names():
                if name not in self.names and name not in known[len(self.names) :]:
                    raise InputError(f"unknown name '{name}'", self.remedy_for(name, known))
        return tree

    def remedy_for(self, name: str, known: list[str]) -> str:
        usual = {"age": "a", "time": "t", "duration": "tau", "ln": "log", "e": "exp(1)"}
        if name in usual:
            return f"Write {usual[name]}."
        hint = suggest(name, known)
        return hint if hint.startswith("Did") else "Add it to [parameters] or [definitions]."

    def define(self, tables: Mapping[str, Steps], parameters: Mapping[str, float]) -> None:
        """Give every parameter, table and definition its meaning, each after those it uses."""
        model = self.model
        for name, value in parameters.items():
            self.scope.terms[name] = Term(const(value))
        trees = {n: self.syntax(text, "definitions", n) for n, text in model.definitions.items()}
        for name, table in model.tables.items():
            trees[name] = self.syntax(table.population or 0.0, "tables", name, "population")
        needs = {name: [n for n in tree.names() if n in trees] for name, tree in trees.items()}
        try:
            order = list(TopologicalSorter(needs).static_order())
        except CycleError as error:
            cycle = error.args[1][::-1]
            raise InputError(
                f"the definitions form a cycle: {' -> '.join(cycle)}",
                "Write one of them without the others.",
                self.origin.place(self.names[cycle[0]], cycle[0]),
            ) from None
        for name in order:
            with self.origin.at(self.names[name], name):
                if name in tables:
                    self.scope.define_table(name, model.tables[name], tables[name], trees[name])
                else:
                    self.scope.terms[name] = self.scope.lower(trees[name])

    def pool(self, name: str, *key: str | int) -> Pool:
        if name not in self.pools:
            remedy = suggest(name, self.pools, "compartments")
            raise InputError(f"unknown compartment '{name}'", remedy, self.origin.place(*key))
        return self.pools[name]

    def links(self, index: int, flow: Flow) -> list[Link]:
        key = ("flows", index)
        kinds = [kind for kind in ("rate", "births", "inflow") if getattr(flow, kind) is not None]
        named = [flow.from_] if isinstance(flow.from_, str) else list(flow.from_ or ())
        if len(kinds) != 1 or bool(named) != (kinds == ["rate"]) or not (named or flow.to):
            given = ["from"] * bool(named) + ["to"] * bool(flow.to) + kinds
            raise InputError(
                f"this flow has {', '.join(given) or 'no keys'}, which is none of the three kinds",
                "Give from and rate (with to, unless people leave the model), "
                "or to and births, or to and inflow.",
                self.origin.place(*key),
            )
        kind = kinds[0]
        sources = [self.pool(name, *key, "from") for name in named]
        target = None if flow.to is None else self.pool(flow.to, *key, "to")
        with self.origin.at(*key, kind):
            term = self.scope.lower(self.syntax(getattr(flow, kind), *key, kind))
            if "disease_free" in term.uses:
                raise InputError(
                    f"the {kind} uses {term.through('disease_free')}", "It belongs in [initial]."
                )
            for source in sources:
                _check_clocks(term, source, "the rate")
            if target and not sources:
                _check_entry(kind, term, target)
        for source in sources:
            if target and target.aged and not source.aged:
                raise InputError(
                    f"{source.name} has no age clock, so its people cannot enter {target.name}, "
                    "which has one",
                    f'Add "age" to the clocks of {source.name}, or use births or inflow.',
                    self.origin.place(*key, "to"),
                )
        place = self.origin.place(*key, kind)
        ends: list[str | None] = [*named] or [None]
        return [Link(kind, end, flow.to, term.node, flow.name, place) for end in ends]

    def start(self, name: str, text: Expression) -> Start:
        pool = self.pool(name, "initial", name)
        with self.origin.at("initial", name):
            term = self.scope.lower(self.syntax(text, "initial", name))
            _check_clocks(term, pool, "the initial value")
        return Start(term.node, "tau" in term.uses, self.origin.place("initial", name))


def _check_partner(term: Term, what: str) -> None:
    if "b" in term.uses:
        raise InputError(
            f"{what} uses {term.through('b')} outside contact(...)",
            "b is the age of the other person in contact(X, kernel); a person's own age is a.",
        )


def _check_clocks(term: Term, pool: Pool, what: str) -> None:
    _check_partner(term, what)
    for variable, present in (("a", pool.aged), ("tau", pool.timed)):
        if variable in term.uses and not present:
            clock = CLOCK_OF[variable]
            other = "; or sum over ages with total(...)" if variable == "a" else ""
            raise InputError(
                f"{what} uses {term.through(variable)}, but {pool.name} has no {clock} clock",
                f'Add "{clock}" to the clocks of {pool.name}{other}.',
            )


def _check_entry(kind: str, term: Term, target: Pool) -> None:
    _check_partner(term, kind)
    if kind == "inflow" and not target.aged:
        raise InputError(
            f"inflow is by age, but {target.name} has no age clock",
            f'Use births instead, or add "age" to the clocks of {target.name}.',
        )
    for variable in ("a", "tau") if kind == "births" else ("tau",):
        if variable in term.uses:
            raise InputError(
                f"{kind} uses {term.through(variable)}, but nobody has that clock before entering",
                "Sum over the parents, as in total(N, fertility).",
            )
