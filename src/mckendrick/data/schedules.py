"""One value for each age band, and perhaps each year, out of a table of any shape."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from mckendrick.data import cells
from mckendrick.data.cells import Band
from mckendrick.data.columns import (
    Wanted,
    age_column,
    age_label,
    best_of,
    is_label,
    is_numeric,
    is_year,
    texts_of,
    title_of,
    value_columns,
    year_of,
)
from mckendrick.data.headers import Column
from mckendrick.data.mortality import measure_of
from mckendrick.data.rows import Row
from mckendrick.data.sheets import MAX_CELLS, Sheet, is_age, listed
from mckendrick.errors import InputError
from mckendrick.numerics.arrays import Array


@dataclass(frozen=True)
class Entry:
    age: str | None
    year: float | None
    cell: str
    row: Row


@dataclass(frozen=True)
class Found:
    """`values` has a row for each year, or one row. `title` says what they are."""

    bands: list[Band] | None
    years: list[float] | None
    values: Array
    title: str
    labels: list[str]
    notes: list[str]


def _one_measure(
    sheet: Sheet, rows: list[Row], wanted: Wanted, value: Column
) -> tuple[list[Row], str]:
    """Where measures are stacked: the rows of the one that suits the kind, and its name."""
    for column in (x for x in sheet.columns if not is_numeric(sheet, x)):
        firsts = {cells.folded(row[column.index]): row for _, row in reversed(rows)}
        names = [row[column.index] for row in firsts.values()]
        known = any(measure_of(x, "1") for x in names) and wanted.kind == "mortality"
        best = [
            names[k] for k in best_of(names, wanted.kind, [x[value.index] for x in firsts.values()])
        ]
        if len(best) == 1 and (known or len(names) > 1):
            name = cells.folded(best[0])
            return [x for x in rows if cells.folded(x[1][column.index]) == name], best[0]
    return rows, ""


def _is_spoilt_age(column: Column) -> bool:
    title = cells.folded(column.titles[0])
    return bool(re.search(r"\d|^#|^inf|^n/?an?$", title) or (not title and column.index))


def _entries(sheet: Sheet, wanted: Wanted) -> tuple[list[Entry], str, list[Column]]:
    """With what they are, and the columns that they have used."""
    across = [x for x in sheet.columns if x.titles and cells.band(x.titles[0])]
    down = (x for x in sheet.columns if x not in across and is_age(x))
    aged = wanted.age_column is not None or any(
        any(map(cells.band, texts_of(sheet.rows[:50], x))) for x in down
    )
    year = next(filter(is_year, sheet.columns), None) if wanted.by_year else None

    def when(row: Row) -> float | None:
        found = cells.first_year(row[1][year.index]) if year else None
        if year and found is None:
            problem = f"'{row[1][year.index]}' is not a year"
            raise InputError(problem, "Write it as 2015 or 2015-2020.", sheet.place(row[0]))
        return found

    if len(across) > 1 and not aged:
        beside = range(across[0].index - 1, across[-1].index + 2)
        across += [
            x
            for x in sheet.columns
            if x not in across and x.index in beside and _is_spoilt_age(x) and is_numeric(sheet, x)
        ]
        rows = sheet.rows
        if wanted.column is not None:
            others = [x for x in sheet.columns if x not in across]
            names = {row[x.index]: None for _, row in rows for x in others}
            rows = [
                r
                for r in rows
                if cells.key(wanted.column) in {cells.key(r[1][x.index]) for x in others}
            ]
            if not rows:
                raise InputError(
                    f"ages run across {sheet.label}, and no row is called '{wanted.column}'",
                    f"Choose a row with `select`, or name one of: {listed(names)}.",
                )
        rows, title = _one_measure(sheet, rows, wanted, across[0])
        found = [Entry(x.titles[0], when(r), r[1][x.index], r) for r in rows for x in across]
        return found, title, [*across, *filter(None, [year])]
    age = age_column(sheet, wanted.age_column)
    columns = value_columns(sheet, age, wanted)
    rows, title = _one_measure(sheet, sheet.rows, wanted, columns[0])
    found = [
        Entry(
            age_label(sheet, age, row[1]) if age else None,
            when(row) or (year_of(x) if wanted.by_year else None),
            row[1][x.index],
            row,
        )
        for x in columns
        for row in rows
    ]
    title = title or title_of(columns[0])
    return found, title, [*columns, *filter(None, [age, year])]


def several_rows(
    sheet: Sheet, rows: Sequence[Row], used: Sequence[Column], what: str
) -> InputError:
    differing = [x for x in sheet.columns if x not in used and len({*texts_of(rows, x)}) > 1]
    labels = [x for x in differing if is_label(sheet, x) and "index" not in x.label.lower()]
    choices = [f"{x.label} = {listed(texts_of(rows, x))}" for x in (labels or differing)[:4]]
    lines = listed(f"{line}" for line, _ in rows)
    remedy = "\n  ".join(["Choose among them with `select`:", *choices])
    return InputError(
        f"{sheet.label} has several rows for {what} (lines {lines})",
        (remedy if choices else "Remove the repeats.")
        + '\nIf they are counts to be added up, set combine = "sum".',
    )


def _combined(sheet: Sheet, rows: Sequence[Row], used: Sequence[Column], wanted: Wanted) -> str:
    """What the rows of one age differ in, in words. A total among them would count twice."""
    apart = [x for x in sheet.columns if x not in used and len({*texts_of(rows, x)}) > 1]
    apart = [x for x in apart if is_label(sheet, x)]
    for column in apart:
        for text in texts_of(rows, column):
            if cells.is_summary(text) or cells.folded(text) in (
                "both",
                "both sexes",
                "persons",
                "t",
            ):
                raise InputError(
                    f"the rows with {column.label} = {text} hold the others already",
                    "Select those alone, or list the others in `select`.",
                )
    over = "; ".join(f"{x.label} = {listed(texts_of(rows, x))}" for x in apart)
    return f"Each value is the {wanted.combine} of several rows" + (f": {over}." if over else ".")


def check_bands(bands: Sequence[Band], labels: Sequence[str], where: str, plain: bool) -> None:
    """With `plain`, a single age missing from an even series is a gap too."""
    steps = np.round(np.diff([x.low for x in bands]), 9)
    usual, count = Counter(steps.tolist()).most_common(1)[0] if len(steps) else (0, 0)
    even = plain and count >= max(4, 0.6 * len(steps))
    for k, (this, following) in enumerate(pairwise(bands)):
        if this.high is None:
            skips = even and k and steps[k] > usual == steps[k - 1] and steps[k] % usual == 0
            gap = bool(skips and usual in [*steps[k + 1 : k + 2], usual][:1])
            wrong = gap or not steps[k]
        else:
            gap = following.low > this.high
            wrong = not np.isclose([this.high, this.high + this.unit], following.low).any()
        if wrong:
            raise InputError(
                f"{where} has {'a gap' if gap else 'an overlap'} in age: {labels[k]} is followed "
                f"by {labels[k + 1]}",
                "Make the bands meet. Write a wider band with both its ends, as in 10-19.",
            )


def _starts_after(bands: Sequence[Band]) -> bool:
    """Whether the open band leaves out its own number, as "over 64" does after 0-4 and 5-64."""
    if len(bands) < 2 or bands[-1].high != math.inf or not bands[-1].unit:
        return False
    return bands[-2].high == bands[-1].low and (len(bands) == 2 or bands[-3].high != bands[-2].low)


def extract(sheet: Sheet, wanted: Wanted) -> Found:
    entries, title, used = _entries(sheet, wanted)
    notes = [f"The values are those of '{title}'."] if measure_of(title, "1") else []
    if title and not (notes or wanted.by_year or wanted.column or title.isdigit()):
        notes = [f"The values are those of '{title}'."]
    if sums := [x for x in entries if x.age and cells.is_summary(x.age)]:
        notes.append(f"The rows '{listed(x.age or '' for x in sums)}' are left out.")
    entries = [x for x in entries if not (x.age and cells.is_summary(x.age))]
    while entries and entries[-1].age and not cells.band(entries[-1].age):
        if cells.is_number(entries[-1].cell) or cells.is_date(entries[-1].age):
            break
        entries.pop()  # a footnote
    if wanted.by_year and any(x.year is None for x in entries):
        raise InputError(
            f"{sheet.label} has no years", "It needs a column called Year, or years as titles."
        )
    values = sheet.numbers([(x.row[0], x.cell) for x in entries])
    groups: dict[tuple[float | None, Band], list[int]] = {}
    labels: dict[Band, str] = {}
    counts: Counter[float | None] = Counter()
    for k, entry in enumerate(entries):
        if entry.age is None:
            band = Band(counts[entry.year])
            counts[entry.year] += 1
        elif wanted.age_column and (year := cells.first_year(entry.age)):
            band = Band(year)
        else:
            band = cells.checked_band(entry.age, sheet.place(entry.row[0]))
        groups.setdefault((entry.year, band), []).append(k)
        labels.setdefault(band, entry.age or f"{band.low + 1:g}")
    for (_, band), same in groups.items():
        if len(same) > 1 and (not wanted.combine or sheet.cut):
            rows = [entries[k].row for k in same]
            raise several_rows(sheet, rows, used, f"age {labels[band]}")
    if repeats := [same for same in groups.values() if len(same) > 1]:
        notes.append(_combined(sheet, [entries[k].row for k in repeats[0]], used, wanted))
        if wanted.kind != "curve" and len({len(same) for same in groups.values()}) > 1:
            raise InputError(
                f"{sheet.label} has more rows for some ages than for others",
                "Add those that are missing, or choose rows with `select`.",
            )
    if sheet.cut or not entries:
        problem = "is too large to hold whole" if sheet.cut else "has no values"
        raise InputError(f"{sheet.label} {problem}", "Choose its rows with `select`.")
    bands = sorted(labels, key=Band.order)
    years = sorted({x.year or 0.0 for x in entries})
    if len(years) * len(bands) > MAX_CELLS:
        raise InputError(
            f"{sheet.label} has {len(years)} years and {len(bands)} ages, too many to hold",
            "Check those columns, or choose rows with `select`.",
        )
    table = np.full((len(years), len(bands)), np.nan)
    places = {band: k for k, band in enumerate(bands)}
    periods = {year: k for k, year in enumerate(years)}
    for (year, band), same in groups.items():
        if len(known := values[same][np.isfinite(values[same])]):
            whole = known.mean() if wanted.combine == "mean" else known.sum()
            table[periods[year or 0.0], places[band]] = whole
    ageless, names = entries[0].age is None, [labels[x] for x in bands]
    if _starts_after(bands):
        bands[-1] = Band(bands[-1].low + 1, math.inf)
    if ageless and len(bands) > 1:
        for column in (x for x in sheet.columns if x not in used and is_label(sheet, x)):
            notes.append(f"The file has no ages; its column '{column.label}' was not used.")
    return Found(
        None if ageless else bands,
        years if wanted.by_year else None,
        table,
        title,
        names,
        notes,
    )
