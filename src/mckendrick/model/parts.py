"""The parts from which a model is stated, and the checks on their form."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import MISSING, dataclass, field, fields, replace
from datetime import date, datetime
from numbers import Real
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

from mckendrick.data.rows import as_columns, is_frame
from mckendrick.data.tables import Table, inline
from mckendrick.errors import InputError, suggest
from mckendrick.expressions.parser import NAME, RESERVED
from mckendrick.model.stays import check_form

FORMAT = 1  # of the model file

Expression: TypeAlias = str | float | Callable[..., Any]
Key: TypeAlias = tuple[str | int, ...]
Part = TypeVar("Part", "Compartment", "Flow", "Mixing", "Change", "Data", Table)
MIXING_EXPRESSIONS = (
    *("population", "activity", "function"),
    *("like_share", "age_share", "age_sd", "age_gap"),
)
# Results have dimensions of these names already.
_TAKEN = (
    "age",
    "duration",
    "compartment",
    "value",
    "flow",
    "scenario",
    "totals",
    "values",
    "flows",
)


@dataclass(frozen=True, kw_only=True)
class Compartment:
    """People in one state. `clocks` may hold "age", "duration", both or neither, and `groups`
    the dimensions by which they are told apart."""

    clocks: Sequence[str] = ()
    infected: bool = False
    groups: Sequence[str] = ()


@dataclass(frozen=True, kw_only=True)
class Flow:
    """A movement of people; the keys of `[[flows]]`, with `from_` for `from`.

    Give `to` and `births`, or `to` and `inflow`. Or give `from_` (and `to`, unless people leave
    the model) with a `rate`, a `stay`, a `capacity`, or a `share` and its moment.
    """

    name: str | None = None
    from_: str | Sequence[str] | None = None
    to: str | None = None
    rate: Expression | None = None
    births: Expression | None = None
    inflow: Expression | None = None
    stay: Expression | Mapping[str, Expression] | None = None
    share: Expression | None = None
    at_age: Expression | Sequence[Expression] | None = None
    at_duration: Expression | Sequence[Expression] | None = None
    at_time: Expression | date | Sequence[Expression | date] | None = None
    capacity: Expression | None = None
    eligible: Expression | None = None


@dataclass(frozen=True, kw_only=True)
class Mixing:
    """The keys of `[mixing.NAME]`."""

    population: Expression
    activity: Expression
    function: Expression | None = None
    between: str | None = None
    marriage: str | None = None
    like_with_like: str | None = None
    like_share: Expression | None = None
    age_share: Expression | None = None
    age_sd: Expression | None = None
    age_gap: Expression | None = None


@dataclass(frozen=True, kw_only=True)
class Change:
    """The keys of `[[changes]]`."""

    at_time: Expression | date
    set: Mapping[str, Expression]


@dataclass(frozen=True, kw_only=True)
class Data:
    """The keys of `[data.NAME]`."""

    kind: str
    file: Any = None
    values: Mapping[str, Any] | None = None
    sheet: str | None = None
    select: Mapping[str, Any] | None = None
    decimal: str | None = None
    keep: str | None = None
    combine: str | None = None
    age: str | None = None
    time: str | float | date | None = None
    share: Expression | None = None
    positive: str | None = None
    negative: str | None = None
    tested: str | None = None
    flow: str | None = None
    count: str | None = None
    period: float | None = None
    reported: Expression | None = None
    dispersion: Expression | None = None


@dataclass(frozen=True)
class Origin:
    """The file that a model came from, and the line of each of its keys."""

    label: str = ""
    folder: Path = Path()
    lines: Mapping[Key, int] = field(default_factory=dict)

    def place(self, *key: str | int) -> str:
        if key[:1] in (("flows",), ("changes",)) and len(key) > 1:
            words = ", ".join([f"{str(key[0])[:-1]} {int(key[1]) + 1}", *map(str, key[2:])])
        else:
            words = ".".join(map(str, key))
        known = next((key[:n] for n in range(len(key), 0, -1) if key[:n] in self.lines), None)
        where = f"{self.label}, line {self.lines[known]}" if known else self.label
        return f"{where} ({words})" if where and words else where or words

    @contextmanager
    def at(self, *key: str | int) -> Iterator[None]:
        """Give this key's place to any input error that has none yet."""
        try:
            yield
        except InputError as error:
            if error.place:
                raise
            raise InputError(error.problem, error.remedy, self.place(*key)) from error.__cause__


def expect(value: Any, kinds: type | tuple[type, ...], wanted: str) -> Any:
    if not isinstance(value, kinds) or (isinstance(value, bool) and kinds is not bool):
        raise InputError(f"expected {wanted}, but found {value!r:.60}", f"Write {wanted} here.")
    return value


def number(value: Any, *, finite: bool = True) -> float:
    if isinstance(value, str):
        raise InputError(
            f"expected a number, but found {value!r:.60}",
            "Write a plain number, without quotes. An expression belongs in [definitions].",
        )
    expect(value, Real, "a number")
    try:
        result = float(value)
    except OverflowError:
        result = math.nan
    if math.isnan(result) or (finite and math.isinf(result)):
        raise InputError(f"{value!s:.30} is not a finite number", "Give a finite number.")
    return result


def expression(value: Any) -> Expression:
    if isinstance(value, str) or callable(value):
        return value
    return number(expect(value, Real, "an expression in quotes, or a number"))


def check_name(name: Any) -> None:
    if not isinstance(name, str) or not NAME.fullmatch(name):
        raise InputError(
            f"{name!r} cannot be a name", "Use letters, digits and _, and start with a letter."
        )
    if name in RESERVED:
        raise InputError(
            f"the name '{name}' is reserved",
            f"Choose another; {', '.join(RESERVED)} have fixed meanings.",
        )


def check_keys(given: Mapping[str, Any], known: Sequence[str], origin: Origin, *key: Any) -> None:
    for name in given:
        if name not in known:
            remedy = suggest(str(name), known, "keys")
            raise InputError(f"unknown key '{name}'", remedy, origin.place(*key, name))


def as_keys(part: Any) -> dict[str, Any]:
    """A part under the keys of the model file, without those left at their defaults."""
    values = ((item, getattr(part, item.name)) for item in fields(part))
    return {
        item.name.rstrip("_"): value
        for item, value in values
        if value is not item.default and not (isinstance(value, tuple) and not value)
    }


def _names(value: Any) -> tuple[str, ...]:
    listed = [value] if isinstance(value, str) else expect(value, Sequence, "a list of names")
    names = tuple(expect(item, str, "a name in quotes") for item in listed)
    if len(set(names)) < len(names):
        raise InputError("the list names something twice", "Remove the repeat.")
    return names


def _clocks(value: Any) -> tuple[str, ...]:
    for clock in _names(value):
        if clock not in ("age", "duration"):
            raise InputError(
                f"unknown clock '{clock}'", suggest(clock, ("age", "duration"), "clocks")
            )
    return _names(value)


def labels(name: str, value: Any) -> tuple[str, ...]:
    """The groups of a dimension: a list of names, or how many to number."""
    if name in _TAKEN:
        raise InputError(f"a dimension cannot be called '{name}'", f"Call it {name}_group, say.")
    if isinstance(value, int) and not isinstance(value, bool) and 0 < value <= 5000:
        return tuple(f"{name}{k}" for k in range(1, value + 1))
    if isinstance(value, str) or not isinstance(value, Sequence) or not value:
        raise InputError(
            f"expected a list of groups, but found {value!r:.60}",
            'Write a list such as ["low", "high"], or how many there are, up to 5000.',
        )
    for label in _names(value):
        check_name(label)
    return _names(value)


def day(value: Any) -> date:
    if isinstance(value, datetime) or not isinstance(value, date):
        raise InputError(
            f"expected a date, but found {value!r:.60}", "Write it as 2020-03-23, with no quotes."
        )
    return value


def _moments(value: Any) -> Any:
    if isinstance(value := _frozen(value), tuple) and value:
        return tuple(day(x) if isinstance(x, date) else expression(x) for x in value)
    return day(value) if isinstance(value, date) else expression(value)


def _stay(value: Any) -> Any:
    if not isinstance(value, Mapping):
        return expression(value)
    check_form(value)
    return {key: expression(x) for key, x in value.items()}


def _frozen(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _frozen(x) for key, x in value.items()}
    return tuple(map(_frozen, value)) if isinstance(value, list | tuple) else value


_READERS: dict[str, Callable[[Any], Any]] = {
    "clocks": _clocks,
    "from": lambda value: value if isinstance(value, str) else _names(value),
    **dict.fromkeys(("scale", "total", "period"), number),
    "time": lambda x: day(x) if isinstance(x, date) else x if isinstance(x, str) else number(x),
    **dict.fromkeys(("reported", "dispersion"), expression),
    "file": lambda x: x if is_frame(x) else str(expect(x, (str, Path), "a path in quotes")),
    **dict.fromkeys(
        ("column", "age_column", "sheet"), lambda x: str(expect(x, (str, int), "a title in quotes"))
    ),
    "select": lambda value: dict(expect(value, Mapping, 'a table such as { name = "Kenya" }')),
    **dict.fromkeys(("values", "ages", "years", "bands"), _frozen),
    "groups": _names,
    "stay": _stay,
    "set": lambda value: dict(expect(value, Mapping, "a table such as { beta = 0.1 }")),
    **dict.fromkeys(("at_age", "at_duration", "at_time"), _moments),
    **dict.fromkeys(("rate", "births", "inflow", "share", "capacity", "eligible"), expression),
    **dict.fromkeys(MIXING_EXPRESSIONS, expression),
    **dict.fromkeys(
        ("infected", "reciprocal", "smooth"), lambda value: expect(value, bool, "true or false")
    ),
}


def read_part(kind: type[Part], given: Any, origin: Origin, *key: str | int) -> Part:
    """A checked part, from an instance or from a table with the model file's keys."""
    with origin.at(*key):
        keys = as_keys(given) if isinstance(given, kind) else expect(given, Mapping, "a table { }")
        known = {item.name.rstrip("_"): item for item in fields(kind)}
        check_keys(keys, list(known), origin, *key)
        for name, item in known.items():
            if item.default is MISSING and name not in keys:
                raise InputError(f"the key `{name}` is missing", "Add it.")
    values = {}
    for name, value in keys.items():
        with origin.at(*key, name):
            read = _READERS.get(name, lambda text: expect(text, str, "text in quotes"))
            values[known[name].name] = read(value)
    return kind(**values)


def kept_table(given: Any, origin: Origin, *key: str) -> Table:
    """A DataFrame can change, and has no place in a model file; its numbers are kept instead."""
    table = read_part(Table, given, origin, *key)
    return read_part(Table, inline(table), origin, *key) if is_frame(table.file) else table


def kept_data(given: Any, origin: Origin, *key: str) -> Data:
    data = read_part(Data, given, origin, *key)
    return replace(data, file=None, values=as_columns(data.file)) if is_frame(data.file) else data


def bounds(name: str, value: Any) -> Iterator[tuple[str, tuple[float, float]]]:
    """The entries of [fit] under one key, by their dotted names."""
    if isinstance(value, Mapping):
        for label, inner in value.items():
            yield from bounds(f"{name}.{label}", inner)
        return
    if not isinstance(ends := _frozen(value), tuple) or len(ends) != 2:
        raise InputError(f"the bounds of {name} are {value!r:.60}", "Write them as [low, high].")
    if not number(ends[0]) < number(ends[1]):
        raise InputError(f"the bounds of {name} are {list(ends)}", "Give the lower one first.")
    yield name, (float(ends[0]), float(ends[1]))
