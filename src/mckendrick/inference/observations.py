"""A data set's rows, read into arrays in the model's units."""

import re
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from mckendrick.data import cells
from mckendrick.data.columns import age_column, age_label
from mckendrick.data.rows import column_rows, rows_of
from mckendrick.data.schedules import several_rows
from mckendrick.data.sheets import Sheet
from mckendrick.data.tables import DAYS
from mckendrick.errors import InputError, suggest
from mckendrick.expressions import graph
from mckendrick.expressions.parser import parse
from mckendrick.model.groups import Groups, Place, plain
from mckendrick.model.lowering import FUNCTIONS, Scope
from mckendrick.model.model import Model, compiler_of, units_of, with_data
from mckendrick.model.parts import Data, Origin, as_keys
from mckendrick.numerics.arrays import Array

_COMMON = {"kind", "file", "values", "sheet", "select", "decimal", "keep", "combine", "age", "time"}
# For each kind, the keys that it needs and those that it may have.
_KEYS = {
    "prevalence": (("share", "positive"), ("negative", "tested")),
    "counts": (("flow", "count", "time"), ("period", "reported", "dispersion")),
}
_RESULTS = {
    **dict.fromkeys(("pos", "positive", "yes", "true", "+"), "1"),
    **dict.fromkeys(("neg", "negative", "no", "false"), "0"),
}


@dataclass(frozen=True)
class Observations:
    """One entry a row. `ages` and `times` have the two ends of each band or period, which are
    equal at a point; `times` is None at equilibrium. `trials` is None for counts."""

    data: Data
    observed: Array
    trials: Array | None
    ages: Array | None
    times: Array | None
    groups: dict[str, Array]
    missing: int  # rows left out

    @cached_property
    def places(self) -> list[tuple[Place, Array]]:
        """Each combination of groups in the data, with its rows."""
        labels = list(zip(*self.groups.values(), strict=True)) or [()] * len(self.observed)
        return [
            (dict(zip(self.groups, own, strict=True)), np.flatnonzero([x == own for x in labels]))
            for own in dict.fromkeys(labels)
        ]


class _Reader:
    def __init__(self, model: Model, data: Data, origin: Origin, name: str) -> None:
        self.model, self.data, self.units = model, data, units_of(model)
        self.at = partial(origin.at, "data", name)
        if (data.file is None) == (data.values is None):
            raise InputError("a data set needs either `file` or `values`", "Give one of them.")
        source = rows_of(origin.folder / data.file, data.sheet) if data.file else None
        self.sheet = Sheet(source or column_rows(data.values), data.select or {}, data.decimal)
        if self.sheet.cut:
            raise InputError("the data are too many to hold", "Choose rows with `select`.")
        if data.keep is not None:
            kept = np.nan_to_num(self.numbers("keep")) != 0
            self.sheet.rows = [row for row, keep in zip(self.sheet.rows, kept, strict=True) if keep]

    def texts(self, name: str) -> list[tuple[int, str]]:
        index = self.sheet.column(name).index
        return [(line, row[index]) for line, row in self.sheet.rows]

    def _column(self, name: str) -> Array:
        texts = [(line, _RESULTS.get(cells.folded(x), x)) for line, x in self.texts(name)]
        return self.sheet.numbers(texts)

    def numbers(self, key: str) -> Array:
        """The column that a key names, or its expression in columns."""
        with self.at(key):
            text = getattr(self.data, key)
            if self.sheet.has(text) or not re.search(r"[-+*/<>=(^]|^[\d.]+$", text):
                return self._column(text)
            tree, scope = parse(text), Scope((0.0, np.inf), Groups({}), {}, {})
            names = {x for x in tree.names() if self.sheet.has(x) or x not in (*FUNCTIONS, "pi")}
            scope.terms |= {name: plain(graph.var(name)) for name in names}
            points = {graph.var(name): self._column(name) for name in names}
            blank = {graph.var(""): np.zeros(len(self.sheet.rows))}
            values = graph.sample(scope.lower(tree).cells[()], blank | points)
            return np.where(np.isnan(sum(points.values())), np.nan, values)

    def refuse(self, wrong: Array, problem: str, remedy: str) -> None:
        if wrong.any():
            raise InputError(problem, remedy, self.sheet.place(self.sheet.rows[wrong.argmax()][0]))

    def people(self, key: str) -> Array:
        found = self.numbers(key)
        wrong = (found < 0) | (np.abs(found - np.round(found)) > 1e-6) | np.isinf(found)
        self.refuse(wrong, f"`{key}` is not a whole number of people", "Give counts, not rates.")
        return np.round(found)

    def ages(self) -> Array | None:
        """A plain number is an exact age for prevalence, and a band's lower edge for counts."""
        text, exact = self.data.age, self.data.kind == "prevalence"
        if text is not None and not self.sheet.has(text):
            bands = [cells.Band(x) for x in self.numbers("age").tolist()]
        elif (column := age_column(self.sheet, text)) is None:
            return None
        else:
            bands = [
                cells.Band(np.nan)
                if cells.is_missing(cell := row[column.index]) or cells.is_summary(cell)
                else cells.checked_band(age_label(self.sheet, column, row), self.sheet.place(line))
                for line, row in self.sheet.rows
            ]
        lows = sorted({x.low for x in bands if x.low == x.low})
        following = dict(pairwise([*lows, np.inf]))
        ranged = sum(x.high is not None for x in {*bands}) > len(lows) / 2
        shared = any(x.high in following and x.unit for x in bands)  # as in 0-5, 5-10

        def high(band: cells.Band) -> float:
            if band.high is None:
                return band.low if exact and not ranged else following.get(band.low, np.nan)
            return band.high + band.unit * (not shared)

        ages = np.array([(x.low, high(x)) for x in bands]).reshape(-1, 2) * self.units.a_year
        if self.model.age is None:
            raise InputError(
                "the data have ages, but the model has none",
                "Give its compartments the age clock, or remove that column.",
            )
        low, top = self.model.age
        outside = (ages[:, 0] < low) | (ages[:, 0] > top) | (ages[:, 0] == top) & (ages[:, 1] > top)
        remedy = 'Widen [age], or leave such rows out, as with keep = "age < 80".'
        self.refuse(outside, "this age is outside those of the model", remedy)
        return np.minimum(ages, top)

    def _time_of(self, day: date) -> float:
        self.units.time_of_year(np.zeros(1))  # says if the model has no start_date
        assert self.model.start_date
        return (day - self.model.start_date).days / DAYS["year"] * self.units.a_year

    def times(self) -> Array:
        given, count = self.data.time, len(self.sheet.rows)
        if not isinstance(given, str):
            return np.full(count, self._time_of(given) if isinstance(given, date) else given)
        texts = self.texts(given) if self.sheet.has(given) else []
        if not any(cells.is_date(x) and not cells.is_number(x) for _, x in texts):
            found = self.numbers("time")
            years = re.search("(?i)year", given) and texts and np.nanmin(found) > 1000
            return self.units.time_of_year(found) if years else found
        times = []
        for line, text in texts:
            try:
                day = None if cells.is_missing(text) else date.fromisoformat(text.replace("/", "-"))
            except ValueError:
                remedy = "Write it as 2020-03-23; day and month are not guessed."
                raise InputError(f"'{text}' is no date", remedy, self.sheet.place(line)) from None
            times.append(self._time_of(day) if day else np.nan)
        return np.array(times)

    def periods(self, starts: Array) -> Array:
        if (length := self.data.period) is not None:
            if length <= 0:
                raise InputError(f"`period` is {length:g}", "Give a time above 0.")
            return np.column_stack([starts, starts + length])
        edges = np.unique(starts[np.isfinite(starts)])
        steps = np.diff(edges)
        if not len(steps) or steps.max() > 1.15 * steps.min():
            raise InputError(
                "the times are not evenly spaced, so the length of a period is not known",
                "Give it in the model's time unit, as in period = 7.",
            )
        ends = np.append(edges[1:], edges[-1] + steps[-1])
        return np.column_stack([starts, ends[np.searchsorted(edges[:-1], starts)]])

    def groups(self) -> dict[str, Array]:
        """From each column that has the name of a dimension."""
        found = {}
        for name, labels in self.model.groups.items():
            known = {cells.key(x): x for x in labels}
            for line, text in self.texts(name) if self.sheet.has(name) else ():
                if cells.key(text) not in known and not cells.is_missing(text):
                    remedy = suggest(text, labels, "groups")
                    raise InputError(f"unknown {name} '{text}'", remedy, self.sheet.place(line))
            if self.sheet.has(name):
                found[name] = np.array([known.get(cells.key(x), "") for _, x in self.texts(name)])
        return found

    def trials(self, positive: Array) -> Array:
        data = self.data
        if data.tested and data.negative:
            raise InputError("both `tested` and `negative` are given", "Remove one.")
        trials = self.people("tested") if data.tested else np.ones(len(positive))
        trials = positive + self.people("negative") if data.negative else trials
        remedy = "Name the column of those `tested` or `negative`; without, a row is one person."
        self.refuse(positive > trials, "more are positive than were tested", remedy)
        return trials


def _check_keys(data: Data) -> None:
    if data.kind not in _KEYS:
        raise InputError(f"unknown kind '{data.kind}'", suggest(data.kind, _KEYS, "kinds"))
    given, (needed, allowed) = as_keys(data), _KEYS[data.kind]
    for key in (key for key in needed if key not in given):
        raise InputError(f"{data.kind} data need `{key}`", f"Give {', '.join(needed)}.")
    for key in given.keys() - {*_COMMON, *needed, *allowed}:
        raise InputError(f"`{key}` does not go with {data.kind} data", "Remove it.")
    if data.combine not in (None, "sum"):
        raise InputError(f"`combine` is '{data.combine}'", 'Write "sum".')


def _merged(found: Observations, reader: _Reader, kept: Array) -> Observations:
    """Rows of one age, time and group as one. They must be single people, or meant to be summed."""
    labels = [np.unique(x, return_inverse=True)[1] for x in found.groups.values()]
    parts = [x for x in (found.times, found.ages, *labels) if x is not None]
    keys = np.column_stack([np.zeros(len(kept)), *parts])[kept]
    _, first, index = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    rows, data, index = np.flatnonzero(kept), found.data, index.ravel()
    people = data.kind == "prevalence" and not (data.tested or data.negative)
    if len(first) < len(rows) and not (people or data.combine):
        same = [reader.sheet.rows[k] for k in rows[index == np.bincount(index).argmax()]]
        raise several_rows(reader.sheet, same, [], "the same age, time and group")

    def summed(values: Array) -> Array:
        return np.bincount(index, values[kept])

    return replace(
        found,
        observed=summed(found.observed),
        trials=None if found.trials is None else summed(found.trials),
        ages=None if found.ages is None else found.ages[rows[first]],
        times=None if found.times is None else found.times[rows[first]],
        groups={name: x[rows[first]] for name, x in found.groups.items()},
    )


def in_place(model: Model) -> Model:
    """With the rows of its data sets in the model itself, for a machine that lacks their files."""
    origin, found = compiler_of(model).origin, {}
    for name, data in model.data.items():
        with origin.at("data", name):
            sheet = _Reader(model, data, origin, name).sheet
            columns = {x.label: [row[x.index] for _, row in sheet.rows] for x in sheet.columns}
            mark = sheet.decimal_of(
                [x for own in columns.values() for x in own[:200] if cells.is_number(x)]
            )
        found[name] = replace(
            data, file=None, sheet=None, select=None, values=columns, decimal=mark
        )
    return with_data(model, found) if found else model


def read(model: Model, origin: Origin, name: str) -> Observations:
    with origin.at("data", name):
        _check_keys(data := model.data[name])
        reader, counts = _Reader(model, data, origin, name), data.kind == "counts"
        observed = reader.people("count" if counts else "positive")
        trials, times = None if counts else reader.trials(observed), None
        if data.time is not None:
            starts = reader.times()
            remedy = "Start the model earlier, or leave such rows out with `keep`."
            reader.refuse(starts < 0, "this time is before t = 0", remedy)
            times = reader.periods(starts) if counts else np.column_stack([starts, starts])
        ages, groups = reader.ages(), reader.groups()
        numbers = np.column_stack([x for x in (observed, trials, times, ages) if x is not None])
        known = np.all(
            [~np.isnan(numbers).any(axis=1), *(x != "" for x in groups.values())], axis=0
        )
        kept = known if trials is None else known & (trials > 0)
        if not kept.any():
            raise InputError("no row has all the numbers that are needed", "Check the columns.")
        found = Observations(data, observed, trials, ages, times, groups, int((~known).sum()))
        return _merged(found, reader, kept)
