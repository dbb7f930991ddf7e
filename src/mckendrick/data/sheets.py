"""A table with named columns, cut down to the rows that were selected."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache
from itertools import chain, islice
from typing import Any

import numpy as np

from mckendrick.data import cells
from mckendrick.data.headers import Column, Layout, is_note
from mckendrick.data.rows import Row, Rows
from mckendrick.errors import InputError, suggest
from mckendrick.numerics.arrays import Array

MAX_CELLS = 10**7  # that are kept
_SAMPLE = 200
_ACROSS = ("sex", "gender", "year", "period", "time")  # these may stand in the header instead


def _names(text: str) -> set[str]:
    """What a title or a cell answers to: 'nMx - death rate' also to nMx, and q(x) to qx."""
    short = cells.folded(text).partition(" - ")[0]
    return {cells.key(text), cells.key(short), re.sub(r"[()_]", "", short).rstrip(".*")}


def _asked(text: str) -> set[str]:
    return {cells.key(text), re.sub(r"[()_]", "", cells.folded(text))}


def listed(choices: Iterable[str], most: int = 8) -> str:
    distinct = list(dict.fromkeys(choices))
    more = f", ... ({len(distinct)} in all)" * (len(distinct) > most)
    return ", ".join(f"{x:.60}" for x in distinct[:most]) + more


def trimmed(rows: Iterable[Row]) -> Iterator[Row]:
    for line, row in rows:
        if any(row := [cell.strip() for cell in row]):
            yield line, row


class Sheet:
    """`chosen` holds the columns that `select` has used, and `cut` says whether rows were too
    many to keep."""

    def __init__(self, source: Rows, select: Mapping[str, Any], decimal: str | None) -> None:
        if decimal not in (None, ".", ","):
            raise InputError(f"`decimal` is {decimal!r}", 'Write decimal = "." or ",".')
        self.label, self._source, self._decimal = source.label, source, decimal
        sample = list(islice(trimmed(source.rows), _SAMPLE))
        if not sample:
            raise InputError(f"{self.label} is empty", "Check the path.")
        layout = Layout(sample)
        self.columns, self._width = layout.columns, layout.width
        self._sample = [row for _, row in sample[layout.start :]]
        self._header = sample[layout.start - 1][1] if layout.start else []
        self.chosen: list[Column] = []
        wanted = {}
        for name, value in select.items():
            if cells.folded(name) in _ACROSS and not self._matching(name, self.columns):
                self._choose_across(name, value)
            else:
                wanted[self.column(name)] = value
        self.chosen += wanted
        self.rows, self.cut = [], False
        for line, row in trimmed(
            self._selected(chain(sample[layout.start :], source.rows), wanted)
        ):
            if row[: len(self._header)] != self._header or not self._header:
                self.rows += [] if is_note(row) else [(line, self._whole(line, row))]
            if self._width * len(self.rows) > MAX_CELLS:
                self.cut = True
                break
        if not self.rows:
            raise InputError(f"{self.label} has no rows with numbers", "Check the file.")

    def place(self, line: int) -> str:
        return f"{self.label}, {'line' if self._source.separator else 'row'} {line}"

    def _choose_across(self, name: str, value: Any) -> None:
        found = self._matching(value, self.columns)
        if not found:
            self.column(name)
        level = next(k for k, x in enumerate(found[0].titles) if _names(x) & _names(str(value)))
        rivals = [x for x in self.columns if len(x.titles) == len(found[0].titles)]
        if cells.first_year(found[0].titles[level]):
            rivals = [x for x in rivals if cells.first_year(x.titles[level])]
        others = (x for x in rivals if x not in found and not is_age(x))
        self.chosen += [x for x in others if any(map(cells.is_number, self._column(x.index)))]

    def _column(self, index: int) -> list[str]:
        return [row[index] for row in self._sample if index < len(row)]

    def _selected(self, rows: Iterable[Row], wanted: Mapping[Column, Any]) -> Iterable[Row]:
        for column, value in wanted.items():
            rows = self._only(rows, column, value)
        return rows

    def _only(self, rows: Iterable[Row], column: Column, value: Any) -> Iterator[Row]:
        """An empty cell repeats the one above, as a merged cell does."""
        values = value if isinstance(value, list | tuple) else [value]
        keys, seen = {cells.key(x) for x in values}, dict[str, bool]()
        at, taken = column.index, False
        for row in rows:
            if len(row[1]) > at and (cell := row[1][at]) and not cell.isspace():
                if cell not in seen:
                    seen[cell] = not keys.isdisjoint(_names(cell.strip()))
                taken = seen[cell]
            if taken:
                yield row
        found = {name for cell, fits in seen.items() if fits for name in _names(cell.strip())}
        for missing in (x for x in values if cells.key(x) not in found):
            choices = [x.strip() for x in seen]
            near = cells.is_number(str(missing)) or cells.first_year(str(missing))
            raise InputError(
                f"no row of {self.label} has {column.label} = {missing}",
                f"The choices are: {listed(choices, 24) or 'none'}."
                if near
                else suggest(str(missing), choices, "choices"),
            )

    def _whole(self, line: int, row: list[str]) -> list[str]:
        short = len(row) < self._width and not self._source.has_blanks
        if short or any(row[self._width :]):
            raise InputError(
                f"this row has {len(row)} cells, but the table has {self._width} columns",
                "Give every row the same columns; put quotes round a cell that holds a separator.",
                self.place(line),
            )
        return row + [""] * (self._width - len(row))

    @staticmethod
    def _matching(name: Any, columns: Sequence[Column]) -> list[Column]:
        """By the whole title as written, else in any case, else by its parts in any order."""
        text = str(name).strip()
        parts = [_asked(x) for x in re.split(r"\s*[/:|,.]\s*|\s+", text) if x]

        @cache
        def answers(column: Column) -> set[str]:
            return set[str]().union(*map(_names, (column.label, *column.titles)))

        tests = (
            lambda x: x.label == text,
            lambda x: bool(x.titles) and bool(_names(x.titles[0]) & _asked(text)),
            lambda x: bool(answers(x) & _asked(text)),
            lambda x: cells.folded(text) == cells.folded(" ".join(x.titles)),
            lambda x: len(parts) > 1 and all(part & answers(x) for part in parts),
        )
        return next(filter(None, (list(filter(test, columns)) for test in tests)), [])

    def called(self, name: Any, among: Sequence[Column] | None = None) -> list[Column]:
        if found := self._matching(name, self.columns if among is None else among):
            return found
        labels = [x.label for x in (self.columns if among is None else among)]
        remedy = suggest("" if cells.first_year(str(name)) else str(name), labels, "columns")
        raise InputError(f"{self.label} has no column '{name}'", remedy)

    def has(self, name: Any) -> bool:
        return bool(self._matching(name, self.columns))

    def column(self, name: Any) -> Column:
        if len(found := self.called(name)) > 1:
            raise InputError(
                f"{self.label} has several columns called '{name}'",
                f"Name one, or rename the others: {listed(x.label for x in found)}.",
            )
        return found[0]

    def decimal_of(self, texts: Sequence[str]) -> str:
        """From these cells if they tell, else from the rest of the table."""
        if self._decimal or not any("." in x or "," in x for x in texts):
            return self._decimal or "."
        marks = cells.decimal_marks(texts) or cells.decimal_marks(
            cell for row in self._sample for cell in row
        )
        if len(marks) == 1:
            return marks.pop()
        separator, commas = self._source.separator, any("," in x for x in texts)
        if not marks and (separator == "," or (separator != ";" and not commas)):
            return "."
        doubtful = next(x for x in texts if ("," if commas else ".") in x)
        raise InputError(
            f"in {self.label}, it is not clear whether '{doubtful}' has decimals or thousands",
            'Say which is the decimal mark, with decimal = "." or decimal = ",".',
        )

    def numbers(self, entries: Sequence[tuple[int, str]]) -> Array:
        """Of cells with their lines; NaN for one that is missing."""
        mark = self.decimal_of([cell for _, cell in entries])
        read = cache(lambda cell: np.nan if cells.is_missing(cell) else cells.number(cell, mark))
        for line, cell in entries:
            if read(cell) is None:
                raise InputError(
                    f"'{cell}' is not a number",
                    "Write a number, or NA if it is missing.",
                    self.place(line),
                )
        return np.array([read(cell) for _, cell in entries], dtype=float)


def age_unit(column: Column) -> str:
    """The unit that a title gives its plain numbers, as in Age (months), to put after each."""
    unit = re.search(r"(?<![a-z])(month|week|day)s?\b", cells.folded(" ".join(column.titles[:1])))
    return f" {unit[1]}s" if unit else ""


def is_age(column: Column) -> bool:
    """By its title alone."""
    for title in column.titles[:2]:
        words = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", title).casefold().split()
        words = re.sub(r"^age(?=gr|b|c|l|s)", "age ", " ".join(words)).split()
        named = {"age", "ages", "alter", "edad", "\u00e2ge"} & {
            *words[: 1 + (words[:1] == ["lower"])],
            *words[-1:],
        }
        others = {"span", "grpspan", "width", "end", "upper", "to", "max", "id", "specific"}
        if words == ["x"] or (named and len(words) < 5 and not others & {*words}):
            return True
    return False
