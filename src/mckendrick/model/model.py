"""The model: an immutable statement of compartments, flows and parameters."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType
from typing import Any

from mckendrick.data.files import replacing
from mckendrick.data.tables import Steps, Table, read_table
from mckendrick.errors import InputError, suggest
from mckendrick.model import parts
from mckendrick.model.compiler import compile_model
from mckendrick.model.parts import Compartment, Expression, Flow, Origin
from mckendrick.model.system import System

FORMAT = 1
SECTIONS = ("age", "parameters", "tables", "compartments", "definitions", "flows", "initial")
KEYS = ("name", "time_unit", *SECTIONS)


class Model:
    """A population or epidemic model, checked as it is built.

    The arguments are the keys of the model file. `age` is `(min, max)` or a mapping with those
    keys. Compartments, flows and tables may be instances or mappings with the file's keys. Where
    the file takes an expression, a vectorised Python function will do too; its arguments are
    named after what it needs, as in `lambda a, beta: ...`.
    """

    name: str
    time_unit: str
    age: tuple[float, float] | None
    parameters: Mapping[str, float]
    tables: Mapping[str, Table]
    compartments: Mapping[str, Compartment]
    definitions: Mapping[str, Expression]
    flows: tuple[Flow, ...]
    initial: Mapping[str, Expression]
    _origin: Origin
    _steps: Mapping[str, Steps]
    _system: System

    def __init__(
        self,
        *,
        compartments: Mapping[str, Compartment | Mapping[str, Any]],
        flows: Sequence[Flow | Mapping[str, Any]] = (),
        name: str = "",
        time_unit: str = "",
        age: tuple[float, float] | Mapping[str, float] | None = None,
        parameters: Mapping[str, float] | None = None,
        definitions: Mapping[str, Expression] | None = None,
        tables: Mapping[str, Table | Mapping[str, Any]] | None = None,
        initial: Mapping[str, Expression] | None = None,
    ) -> None:
        given = (
            name,
            time_unit,
            age,
            parameters,
            tables,
            compartments,
            definitions,
            flows,
            initial,
        )
        vars(self).update(vars(build(dict(zip(KEYS, given, strict=True)), Origin("", Path.cwd()))))

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A model cannot be changed; with_parameters makes a new one.")

    def __reduce__(self) -> tuple[Any, ...]:
        keys = {key: getattr(self, key) for key in KEYS}
        plain = {
            k: dict(value) if isinstance(value, Mapping) else value for k, value in keys.items()
        }
        return build, (plain, self._origin, self._steps)

    def __repr__(self) -> str:
        return f"<Model {self.name!r}: {', '.join(self.compartments)}; {len(self.flows)} flows>"

    def with_parameters(self, /, **values: float) -> "Model":
        """The same model with other values for some of its parameters."""
        keys = {key: getattr(self, key) for key in KEYS}
        return build(*with_settings(keys, self._origin, values), self._steps)

    def to_toml(self, path: str | os.PathLike[str] | None = None) -> str:
        """The text of the model's file. Given a `path`, it is also written there, whole or not
        at all, with the paths of its tables made relative to that place."""
        import tomli_w

        folder = self._origin.folder if path is None else Path(path).absolute().parent
        document: dict[str, Any] = {
            "format": FORMAT,
            "name": self.name,
            "time_unit": self.time_unit,
        }
        if self.age:
            document["age"] = {"min": self.age[0], "max": self.age[1]}
        document["parameters"] = dict(self.parameters)
        document["tables"] = {name: parts.as_keys(table) for name, table in self.tables.items()}
        for table in document["tables"].values():
            if "file" in table and folder != self._origin.folder:
                file = (self._origin.folder / table["file"]).resolve()
                table["file"] = Path(os.path.relpath(file, folder.resolve())).as_posix()
        document["compartments"] = {n: parts.as_keys(part) for n, part in self.compartments.items()}
        document["definitions"] = dict(self.definitions)
        document["initial"] = dict(self.initial)
        flows = [parts.as_keys(flow) for flow in self.flows]
        if any(
            callable(v) for part in (self.definitions, self.initial, *flows) for v in part.values()
        ):
            raise InputError(
                "a model with Python functions cannot be written as TOML",
                "Give those rates as expressions in quotes.",
            )
        blocks = [tomli_w.dumps({key: value for key, value in document.items() if value})]
        text = "\n".join(blocks + [f"[[flows]]\n{tomli_w.dumps(flow)}" for flow in flows])
        if path is not None:
            with replacing(Path(path)) as scratch:
                scratch.write_text(text, encoding="utf-8")
        return text


def system_of(model: Model) -> System:
    """The compiled form, for the solvers."""
    if not isinstance(model, Model):
        raise InputError(
            f"expected a model, but found {model!r:.60}", "Read one with mckendrick.load(...)."
        )
    return model._system


def with_definition(model: Model, name: str, text: Expression) -> Model:
    keys = {key: getattr(model, key) for key in KEYS}
    keys["definitions"] = {**model.definitions, name: text}
    return build(keys, model._origin, model._steps)


def trial_system(model: Model, values: Mapping[str, float]) -> System:
    """The compiled form at other values of some parameters, for a solver that checks signs."""
    return compile_model(model, model._origin, model._steps, values)


def with_settings(
    keys: Mapping[str, Any], origin: Origin, values: Mapping[str, float]
) -> tuple[Mapping[str, Any], Origin]:
    """A model's keys with other parameter values, which no longer stand on a line of its file."""
    parameters, definitions = keys.get("parameters", {}), keys.get("definitions", {})
    if not values or not isinstance(parameters, Mapping):
        return keys, origin
    for name in values:
        if name not in parameters:
            remedy = suggest(name, parameters, "parameters")
            if isinstance(definitions, Mapping) and name in definitions:
                remedy = f"'{name}' is a definition; move it to [parameters] to set it."
            raise InputError(f"unknown parameter '{name}'", remedy, origin.label)
    moved = {("parameters",), *(("parameters", name) for name in values)}
    lines = {key: line for key, line in origin.lines.items() if key not in moved}
    return {**keys, "parameters": {**parameters, **values}}, replace(origin, lines=lines)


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


def build(
    keys: Mapping[str, Any], origin: Origin, steps: Mapping[str, Steps] | None = None
) -> Model:
    """A model from the keys of its file. `steps` holds its tables if they are already read."""

    def section(name: str, read: Callable[[Any, str], Any]) -> Mapping[str, Any]:
        found = {}
        with origin.at(name):
            given = {} if keys.get(name) is None else keys[name]
            for key, value in parts.expect(given, Mapping, f"a [{name}] table").items():
                with origin.at(name, key):
                    parts.check_name(key)
                    found[key] = read(value, key)
        return MappingProxyType(found)

    model = Model.__new__(Model)
    state = vars(model)
    for key in ("name", "time_unit"):
        with origin.at(key):
            state[key] = parts.expect(keys.get(key, ""), str, "text in quotes")
    with origin.at("flows"):
        flows = parts.expect(keys.get("flows", ()), (list, tuple), "a list of [[flows]]")
    state.update(
        age=_age_range(keys.get("age"), origin),
        parameters=section("parameters", lambda value, _: parts.number(value)),
        tables=section("tables", lambda x, n: parts.read_part(Table, x, origin, "tables", n)),
        compartments=section(
            "compartments", lambda x, n: parts.read_part(Compartment, x, origin, "compartments", n)
        ),
        definitions=section("definitions", lambda value, _: parts.expression(value)),
        flows=tuple(parts.read_part(Flow, x, origin, "flows", i) for i, x in enumerate(flows)),
        initial=section("initial", lambda value, _: parts.expression(value)),
    )
    if not model.compartments:
        raise InputError(
            "the model has no compartments",
            'Add a [compartments] table, with lines such as S = { clocks = ["age"] }.',
            origin.label,
        )
    if steps is None:
        steps = {}
        for name, table in model.tables.items():
            with origin.at("tables", name):
                ages = model.age or (float("inf"), float("inf"))
                steps[name] = read_table(table, origin.folder, model.time_unit, ages)
    state.update(_origin=origin, _steps=steps, _system=compile_model(model, origin, steps))
    return model
