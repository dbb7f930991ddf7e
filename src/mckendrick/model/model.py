"""The model: an immutable statement of compartments, flows and parameters."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import date
from functools import partial
from pathlib import Path
from types import MappingProxyType
from typing import Any

from mckendrick.data.files import replacing
from mckendrick.data.functions import Function, Units, as_function
from mckendrick.data.tables import Table, read_table
from mckendrick.errors import InputError, suggest
from mckendrick.expressions.graph import Node
from mckendrick.model import parts
from mckendrick.model.compiled import CompiledModel, MoreValues
from mckendrick.model.compiler import Compiler
from mckendrick.model.groups import Groups
from mckendrick.model.parts import Change, Compartment, Data, Expression, Flow, Mixing, Origin
from mckendrick.model.text import fixed_text, parameters_text
from mckendrick.numerics.recent import Recent
from mckendrick.showing import Shown
from mckendrick.system.binding import Binding
from mckendrick.system.system import System

KEYS = (
    *("name", "time_unit", "start_date", "age", "groups", "parameters", "tables", "compartments"),
    *("definitions", "mixing", "initial", "scenarios", "fit", "data", "flows", "changes"),
)


class Model(Shown):
    """A population or epidemic model, checked as it is built.

    The arguments are the keys of the model file. `age` is `(min, max)` or a mapping with those
    keys. Compartments, flows and tables may be instances or mappings with the file's keys. Where
    the file takes an expression, a vectorised Python function will do too; its arguments are
    named after what it needs, as in `lambda a, beta: ...`. What differs by group is held under
    dotted names, such as `contacts.high`.
    """

    name: str
    time_unit: str
    start_date: date | None
    age: tuple[float, float] | None
    groups: Mapping[str, tuple[str, ...]]
    parameters: Mapping[str, float]
    tables: Mapping[str, Table]
    compartments: Mapping[str, Compartment]
    definitions: Mapping[str, Expression]
    mixing: Mapping[str, Mixing]
    flows: tuple[Flow, ...]
    changes: tuple[Change, ...]
    scenarios: Mapping[str, Mapping[str, float]]
    initial: Mapping[str, Expression]
    data: Mapping[str, Data]
    fit: Mapping[str, tuple[float, float]]
    _origin: Origin
    _tables: Mapping[str, Function]
    _compiled: CompiledModel
    _binding: Binding
    _texts: Recent[tuple[str, str]]

    def __init__(
        self,
        *,
        compartments: Mapping[str, Compartment | Mapping[str, Any]],
        flows: Sequence[Flow | Mapping[str, Any]] = (),
        name: str = "",
        time_unit: str = "",
        age: tuple[float, float] | Mapping[str, float] | None = None,
        parameters: Mapping[str, Any] | None = None,
        definitions: Mapping[str, Any] | None = None,
        tables: Mapping[str, Table | Mapping[str, Any]] | None = None,
        initial: Mapping[str, Any] | None = None,
        groups: Mapping[str, Sequence[str] | int] | None = None,
        mixing: Mapping[str, Mixing | Mapping[str, Any]] | None = None,
        changes: Sequence[Change | Mapping[str, Any]] = (),
        scenarios: Mapping[str, Mapping[str, Any]] | None = None,
        start_date: date | None = None,
        data: Mapping[str, Mapping[str, Any]] | None = None,
        fit: Mapping[str, Any] | None = None,
    ) -> None:
        given = locals()
        vars(self).update(vars(build({key: given[key] for key in KEYS}, Origin("", Path.cwd()))))

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A model cannot be changed; with_parameters makes a new one.")

    def __reduce__(self) -> tuple[Any, ...]:
        keys = {key: getattr(self, key) for key in KEYS}
        plain = {
            k: dict(value) if isinstance(value, Mapping) else value for k, value in keys.items()
        }
        return build, (plain, self._origin, self._tables)

    def __repr__(self) -> str:
        return f"<Model {self.name!r}: {', '.join(self.compartments)}; {len(self.flows)} flows>"

    def with_parameters(self, /, **values: Any) -> "Model":
        """The same model with other values for some of its parameters. For one that differs by
        group, give a dictionary: `contacts={"high": 5}`."""
        model = Model.__new__(Model)
        vars(model).update(vars(self))
        _set_parameters(model, values)
        vars(model)["_binding"] = self._compiled.bind(model.parameters)
        return model

    def to_toml(self, path: str | os.PathLike[str] | None = None) -> str:
        """The text of the model's file. Given a `path`, it is also written there, whole or not
        at all, with the paths of its tables made relative to that place."""
        folder = self._origin.folder if path is None else Path(path).absolute().parent
        head, tail = self._texts.get(folder, partial(fixed_text, self, folder))
        text = "\n".join(filter(None, (head, parameters_text(self.parameters), tail)))
        if path is not None:
            with replacing(Path(path)) as scratch:
                scratch.write_text(text, encoding="utf-8")
        return text


def binding_of(model: Model) -> Binding:
    """The compiled form with its slots, and their values."""
    if not isinstance(model, Model):
        raise InputError(
            f"expected a model, but found {model!r:.60}", "Read one with mckendrick.load(...)."
        )
    return model._binding


def system_of(model: Model) -> System:
    """The compiled form, in numbers."""
    return binding_of(model).system


def compile_model(model: Model, more_values: MoreValues = lambda _: {}) -> CompiledModel:
    def make_compiler(nodes: Mapping[str, Node], values: Mapping[str, float]) -> Compiler:
        return Compiler(model, model._origin, model._tables, nodes, values=values)

    return CompiledModel(make_compiler, model.parameters, more_values)


def with_definition(model: Model, name: str, text: Expression) -> Model:
    keys = {key: getattr(model, key) for key in KEYS}
    keys["definitions"] = {**model.definitions, name: text}
    return build(keys, model._origin, model._tables)


def compiler_of(
    model: Model, trial: Mapping[str, Node] = {}, altered: Mapping[str, Callable[[Node], Node]] = {}
) -> Compiler:
    """The meaning of the model's names, for what needs more than the compiled form."""
    return Compiler(model, model._origin, model._tables, trial, altered)


def trial_system(model: Model, values: Mapping[str, float]) -> System:
    """The compiled form at other values of some parameters, for a solver that checks signs."""
    return model._compiled.bind({**model.parameters, **values}, checked=False).system


def _set_parameters(model: Model, settings: Mapping[str, Any]) -> None:
    """Of a model that is being made. No message may then point to their lines in the file."""
    origin = model._origin
    with origin.at():
        values = _settings(model, Groups(model.groups), settings)
    lines = dict(origin.lines)
    for key in [("parameters",), *(("parameters", name) for name in values)]:
        lines.pop(key, None)
    vars(model).update(
        parameters=MappingProxyType(dict(model.parameters.items()) | values),
        _origin=replace(origin, lines=lines),
    )


def _settings(model: Model, groups: Groups, given: Mapping[str, Any]) -> dict[str, float]:
    """New values of parameters, under their dotted names."""
    found = {}
    for name, value in (pair for item in given.items() for pair in groups.entries(*item)):
        base, place = groups.parted(name)
        if name not in model.parameters:  # its labels may stand in another order
            name = next((x for x in model.parameters if groups.parted(x) == (base, place)), name)
        if name not in model.parameters:
            remedy = suggest(name, model.parameters, "parameters")
            if own := [x for x in model.parameters if x.startswith(f"{name}.")]:
                remedy = f"It differs by group: name one, such as {own[0]}."
            if any(x.partition(".")[0] == base for x in model.definitions):
                remedy = f"'{name}' is a definition; move it to [parameters] to set it."
            raise InputError(f"unknown parameter '{name}'", remedy)
        found[name] = parts.number(value)
    return found


def fit_bounds(model: Model, given: Mapping[str, Any]) -> dict[str, tuple[float, float]]:
    """Under the parameters' dotted names. The bounds of one that differs by group hold for each."""
    found: dict[str, tuple[float, float]] = {}
    for name, ends in (pair for item in given.items() for pair in parts.bounds(*item)):
        members = [key for key in model.parameters if key.startswith(f"{name}.")]
        found |= dict.fromkeys(members or _settings(model, Groups(model.groups), {name: 0.0}), ends)
    return found


def with_data(model: Model, data: Mapping[str, Any]) -> Model:
    keys = {key: getattr(model, key) for key in KEYS}
    return build({**keys, "data": data}, model._origin, model._tables)


def _age_range(given: Any, origin: Origin) -> tuple[float, float] | None:
    if given is None:
        return None
    with origin.at("age"):
        if isinstance(given, Sequence) and not isinstance(given, str) and len(given) == 2:
            given = {"min": given[0], "max": given[1]}
        parts.expect(given, Mapping, "a table with min and max")
        parts.check_keys(given, ("min", "max"), origin, "age")
        if "max" not in given:
            raise InputError("the age range has no `max`", "Give the oldest age, or inf.")
    with origin.at("age", "min"):
        low = parts.number(given.get("min", 0))
    with origin.at("age", "max"):
        high = parts.number(given["max"], finite=False)
        if not 0 <= low < high:
            raise InputError(f"the age range is {low:g} to {high:g}", "It needs 0 <= min < max.")
    return low, high


def units_of(model: Model) -> Units:
    return Units(model.time_unit, model.start_date, model.age or (float("inf"), float("inf")))


def _functions(model: Model, origin: Origin) -> dict[str, Function]:
    found: dict[str, Function] = {}
    for name, table in sorted(model.tables.items(), key=lambda item: item[1].kind == "contacts"):
        with origin.at("tables", name):
            people = {key: x for key, x in found.items() if model.tables[key].kind == "population"}
            read = read_table(table, origin.folder)
            found[name] = as_function(name, table, read, units_of(model), people)
    return found


def build(
    keys: Mapping[str, Any],
    origin: Origin,
    steps: Mapping[str, Function] | None = None,
    settings: Mapping[str, Any] = {},
) -> Model:
    """A model from the keys of its file. `steps` holds its tables if they are already read, and
    `settings` other values of parameters, which are in place before any check of the rates."""

    def table(name: str) -> Mapping[str, Any]:
        with origin.at(name):
            given = {} if keys.get(name) is None else keys[name]
            return parts.expect(given, Mapping, f"a [{name}] table")

    def section(name: str, read: Callable[[Any, str], Any]) -> Mapping[str, Any]:
        found = {}
        for key, value in table(name).items():
            with origin.at(name, key):
                parts.check_name(key)
                found[key] = read(value, key)
        return MappingProxyType(found)

    def by_group(name: str, read: Callable[[Any], Any]) -> Mapping[str, Any]:
        found: dict[str, Any] = {}
        for key, value in table(name).items():
            with origin.at(name, key):
                parts.check_name(groups.parted(key)[0] if isinstance(key, str) else key)
                found |= {entry: read(x) for entry, x in groups.entries(key, value)}
        return MappingProxyType(found)

    def of_parts(name: str, kind: type[Any]) -> Mapping[str, Any]:
        return section(name, lambda value, key: parts.read_part(kind, value, origin, name, key))

    def listed(name: str, kind: type[Any]) -> tuple[Any, ...]:
        with origin.at(name):
            given = parts.expect(keys.get(name, ()), (list, tuple), f"a list of [[{name}]]")
        return tuple(parts.read_part(kind, x, origin, name, i) for i, x in enumerate(given))

    model = Model.__new__(Model)
    state = vars(model)
    for key in ("name", "time_unit"):
        with origin.at(key):
            state[key] = parts.expect(keys.get(key, ""), str, "text in quotes")
    with origin.at("start_date"):
        state["start_date"] = None if (day := keys.get("start_date")) is None else parts.day(day)
    groups = Groups(section("groups", lambda value, name: parts.labels(name, value)))
    state.update(
        age=_age_range(keys.get("age"), origin),
        groups=groups.dimensions,
        parameters=by_group("parameters", parts.number),
        tables=section("tables", lambda x, key: parts.kept_table(x, origin, "tables", key)),
        compartments=of_parts("compartments", Compartment),
        definitions=by_group("definitions", parts.expression),
        mixing=of_parts("mixing", Mixing),
        flows=listed("flows", Flow),
        initial=by_group("initial", parts.expression),
    )
    state["data"] = section("data", lambda x, key: parts.kept_data(x, origin, "data", key))
    fitted: dict[str, tuple[float, float]] = {}
    for name, given in table("fit").items():
        with origin.at("fit", name):
            fitted |= fit_bounds(model, {name: given})
    state["fit"] = MappingProxyType(fitted)
    changes, scenarios = [], {}
    for index, change in enumerate(listed("changes", Change)):
        with origin.at("changes", index):
            parts.expect(change.at_time, (str, float, date), "one time")
            entries = (pair for item in change.set.items() for pair in groups.entries(*item))
            changes.append(replace(change, set={k: parts.expression(x) for k, x in entries}))
    for name, values in table("scenarios").items():
        with origin.at("scenarios", name):
            parts.expect(values, Mapping, "a table such as { coverage = 0.8 }")
            scenarios[parts.expect(name, str, "a name")] = _settings(model, groups, values)
    state.update(changes=tuple(changes), scenarios=MappingProxyType(scenarios))
    state.update(_origin=origin, _texts=Recent(2))
    if settings:
        _set_parameters(model, settings)
    if not model.compartments:
        raise InputError(
            "the model has no compartments",
            'Add a [compartments] table, with lines such as S = { clocks = ["age"] }.',
            origin.label,
        )
    state["_tables"] = _functions(model, origin) if steps is None else steps
    state["_compiled"] = compile_model(model)
    state["_binding"] = model._compiled.bind(model.parameters)
    return model
