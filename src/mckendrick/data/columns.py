"""Which column of a sheet holds the ages, the years and the values."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from mckendrick.data import cells
from mckendrick.data.headers import Column
from mckendrick.data.mortality import MEASURES, measure_of
from mckendrick.data.rows import Row
from mckendrick.data.sheets import Sheet, age_unit, is_age, listed
from mckendrick.errors import InputError

_YEAR = re.compile(r"(calendar |reference )?(years?|period|time)( ?period)?")
_LABEL = re.compile(r".*(code|\bid|index|variant|notes?|rownames|grpspan)|locid|sexid|")
_UPPER = re.compile(r"age[ _.]?(to|end|upper|max)|(upper|max|end|to)[ _.]?age.*")
_FERTILITY = re.compile(r"asfr|n?fx|(age.specific )?fertility( rate)?")


@dataclass(frozen=True)
class Wanted:
    kind: str
    column: str | None = None
    age_column: str | None = None
    by_year: bool = False
    combine: str | None = None


def texts_of(rows: Sequence[Row], column: Column) -> list[str]:
    return [row[column.index] for _, row in rows]


def is_year(column: Column) -> bool:
    return bool(column.titles and _YEAR.fullmatch(cells.folded(column.titles[0])))


def is_numeric(sheet: Sheet, column: Column) -> bool:
    texts = [x for x in texts_of(sheet.rows[:500], column) if not cells.is_missing(x)]
    return 2 * sum(map(cells.is_number, texts)) >= max(len(texts), 1)


def is_label(sheet: Sheet, column: Column) -> bool:
    """Whether it tells rows apart, rather than holds values."""
    title = cells.folded(column.titles[0]) if column.titles else "value"
    return is_year(column) or bool(_LABEL.fullmatch(title)) or not is_numeric(sheet, column)


def _mostly(edges: Sequence[float | None]) -> bool:
    return 2 * edges.count(None) < len(edges)


def age_column(sheet: Sheet, name: str | None) -> Column | None:
    if name is not None:
        return sheet.column(name)

    def edges(column: Column) -> list[float | None]:
        return [x.low if (x := cells.band(y)) else None for y in texts_of(sheet.rows[:500], column)]

    found = [x for x in sheet.columns if is_age(x) and not cells.band(x.label)]
    found = [x for x in found if any(y is not None for y in edges(x))] or found[:1]
    if len({tuple(edges(x)) for x in found}) > 1:
        raise InputError(
            f"it is not clear which column of {sheet.label} holds the ages",
            f"Name one with `age_column`: {listed(x.label for x in found)}.",
        )
    if found or len(sheet.columns) == 1:
        return found[0] if found else None
    # With no such title: labels such as 5-9, or rising numbers in a first column with no title.
    for column in sheet.columns:
        texts = texts_of(sheet.rows[:500], column)
        if 2 * sum(bool(cells.band(x)) and not cells.is_number(x) for x in texts) >= len(texts):
            return column
    first = sheet.columns[0]
    counting = first.titles and edges(first) in ([*range(k, k + len(edges(first)))] for k in (0, 1))
    return first if first.titles in ((), ("",)) and _mostly(edges(first)) and not counting else None


def age_label(sheet: Sheet, column: Column, row: list[str]) -> str:
    """With the end of the band if that has a column of its own, and the unit in the title."""
    label = row[column.index]
    if not cells.is_number(label):
        return label
    for other in sheet.columns[sheet.columns.index(column) + 1 :][:1]:
        if _UPPER.fullmatch(cells.folded(other.label)) and cells.band(row[other.index]):
            label += f"-{row[other.index]}" if cells.is_number(row[other.index]) else ""
    return label + age_unit(column)


def best_of(titles: Sequence[str], kind: str, first: Sequence[str]) -> list[int]:
    """The places of the titles that name what a table of this kind holds; else all."""
    if kind == "mortality":
        measures = [measure_of(*pair) for pair in zip(titles, first, strict=True)]
        best = next((x for x in MEASURES if x in measures), "")
        found = [k for k, x in enumerate(measures) if x == best]
    else:
        named = (_FERTILITY.fullmatch(cells.folded(x)) and kind == "fertility" for x in titles)
        found = [k for k, fits in enumerate(named) if fits]
    return found or list(range(len(titles)))


def title_of(column: Column) -> str:
    named = [x for x in column.titles if measure_of(x, "1")]
    return named[0] if named else column.label


def value_columns(sheet: Sheet, age: Column | None, wanted: Wanted) -> list[Column]:
    free = [x for x in sheet.columns if x != age and x not in sheet.chosen and not is_age(x)]
    free = [x for x in free if not _UPPER.fullmatch(cells.folded(x.label))]
    if wanted.column is not None:
        found = sheet.called(wanted.column, [x for x in sheet.columns if x not in sheet.chosen])
    else:
        found = [x for x in free if not is_label(sheet, x)]
        if wanted.kind in ("mortality", "fertility"):  # n is the width of a band there
            found = [x for x in found if x.label.lower() != "n"]
        found = found or [x for x in free if is_numeric(sheet, x)] or free
    first = [sheet.rows[0][1][x.index] for x in found]
    found = [found[k] for k in best_of(list(map(title_of, found)), wanted.kind, first)]
    if not found:
        raise InputError(f"{sheet.label} has no column of values", "Add one beside the ages.")
    years = [x for x in found if year_of(x)]
    if wanted.by_year and years and len({*map(year_of, years)}) == len(years):
        return years
    if len(found) > 1:
        raise InputError(
            f"it is not clear which column of {sheet.label} holds the values",
            f"Name one with `column`: {listed((x.label for x in found), 32)}."
            + " For all the years, set years = true." * (len(years) > 1),
        )
    return found


def year_of(column: Column) -> float | None:
    return next(filter(None, map(cells.first_year, column.titles)), None)
