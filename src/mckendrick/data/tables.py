"""Data tables as functions of age that are constant on each band."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mckendrick.data.delimited import read_column, read_matrix
from mckendrick.errors import InputError, suggest
from mckendrick.numerics.arrays import Array

KINDS = ("mortality", "fertility", "population", "curve", "contacts")
DAYS = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}


@dataclass(frozen=True, kw_only=True)
class Table:
    """A function of age, from a file or from `values`; the keys of `[tables.NAME]`.

    Ages are years and rates are per year (or per `per`), whatever the model's time unit.
    """

    kind: str
    file: str | Path | None = None
    sheet: str | None = None
    values: Sequence[Any] | None = None
    ages: Sequence[float] | None = None
    select: Mapping[str, Any] | None = None
    column: str | None = None
    scale: float | None = None
    per: str | None = None
    participant: str | None = None
    population: str | None = None
    reciprocal: bool | None = None


@dataclass(frozen=True, eq=False)
class Steps:
    """Values on the bands that `edges` part: one more along each axis than there are edges."""

    edges: Array
    values: Array

    def __call__(self, *ages: Array) -> Array:
        bands = tuple(np.searchsorted(self.edges, age, side="right") for age in ages)
        return np.asarray(self.values[bands])


def days_in(unit: str) -> float:
    name = unit.strip().lower().removesuffix("s")
    if name not in DAYS:
        raise InputError(
            f"years and dates cannot be converted to '{unit}'", suggest(unit, DAYS, "units")
        )
    return DAYS[name]


def _numbers(values: object, key: str, dimensions: int) -> Array:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if array.ndim != dimensions or not array.size or not np.isfinite(array).all():
        shape = "a list of numbers" if dimensions == 1 else "rows of numbers, all of one length"
        raise InputError(f"`{key}` must be {shape}", "Check for gaps and for text.")
    return array


def _contents(table: Table, folder: Path) -> tuple[Array, Array]:
    """Lower band edges and values, as they are written."""
    if (table.file is None) == (table.values is None):
        raise InputError("a table needs either `file` or `values`", "Give exactly one of them.")
    if table.sheet is not None:
        raise InputError("workbooks cannot be read", "Save the sheet as CSV and drop `sheet`.")
    matrix = table.kind == "contacts"
    ages, values = table.ages, table.values
    if table.file is not None and matrix:
        values = read_matrix(folder / table.file)
    elif table.file is not None:
        found, values, title = read_column(folder / table.file, table.select or {}, table.column)
        if table.kind == "mortality" and re.fullmatch(r"n?[qlp]\(?x\)?", title.lower()):
            raise InputError(
                f"the column '{title}' does not hold death rates", "Use a column of rates (mx)."
            )
        if found is not None and ages is not None:
            raise InputError("the file has its own ages", "Remove `ages`.")
        ages = ages if found is None else found
    if ages is None:
        raise InputError("the table has no ages", "Give the lower band edges: ages = [0, 5, ...].")
    edges, numbers = _numbers(ages, "ages", 1), _numbers(values, "values", 2 if matrix else 1)
    if (np.diff(edges) <= 0).any():
        raise InputError("`ages` must rise", "List the lower band edges from youngest to oldest.")
    if set(numbers.shape) != {len(edges)}:
        size = " by ".join(map(str, numbers.shape))
        raise InputError(
            f"the table has {size} values for {len(edges)} ages", "Give one lower edge a band."
        )
    return edges, numbers * (1.0 if table.scale is None else table.scale)


def read_table(table: Table, folder: Path, time_unit: str, ages: tuple[float, float]) -> Steps:
    """The table in the model's time unit. A contacts table has its participants in rows."""
    if table.kind not in KINDS:
        raise InputError(f"unknown kind '{table.kind}'", suggest(table.kind, KINDS, "kinds"))
    if table.kind == "contacts" and (
        table.participant not in ("rows", "columns") or table.population is None
    ):
        raise InputError(
            "a contacts table needs `participant` and `population`",
            'Set participant = "rows" or "columns", and population to the density of people.',
        )
    if table.per and not time_unit:
        raise InputError("`per` needs the model's time unit", 'Add time_unit = "year", say.')
    edges, values = _contents(table, folder)
    if table.kind != "curve" and (values < 0).any():
        raise InputError(f"a {table.kind} table has a negative value", "Check values and `scale`.")
    unit = days_in(time_unit or "year")
    edges = edges * (DAYS["year"] / unit)
    if table.kind in ("mortality", "fertility", "contacts") or table.per:
        values = values * (unit / days_in(table.per or "year"))
    if table.kind in ("fertility", "population"):
        if table.kind == "population" and edges[-1] < ages[1] < math.inf:
            edges = np.append(edges, ages[1])
        elif len(edges) > 1:
            edges = np.append(edges, 2 * edges[-1] - edges[-2])
        else:
            raise InputError("the width of a single band is unknown", "Give at least two bands.")
        values = values / np.diff(edges) if table.kind == "population" else values
        return Steps(edges, np.pad(values, 1))
    if edges[0] > ages[0] * (1 + 1e-12):
        raise InputError(
            f"the table starts at age {edges[0]:g}, but the model at {ages[0]:g}",
            "Add a band for the younger ages, or raise [age] min.",
        )
    return Steps(edges[1:], values.T if table.participant == "columns" else values)
