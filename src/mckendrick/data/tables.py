"""A data table as it is stated, and as it is read: in years, before any model's units."""

import math
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mckendrick.data import cells, mortality
from mckendrick.data.cells import Band
from mckendrick.data.columns import Wanted
from mckendrick.data.matrices import read_matrix
from mckendrick.data.rows import is_frame, rows_of
from mckendrick.data.schedules import Found, check_bands, extract
from mckendrick.data.sheets import Sheet, listed
from mckendrick.data.steps import overlaps
from mckendrick.errors import InputError, suggest
from mckendrick.numerics.arrays import Array
from mckendrick.showing import Shown

KINDS = ("mortality", "fertility", "population", "curve", "contacts")
DAYS = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}
_FOR_FILES = ("sheet", "select", "column", "age_column", "decimal", "combine")


@dataclass(frozen=True, kw_only=True)
class Table:
    """A function of age, from a `file` (a path or a DataFrame) or from `values`; the keys of
    `[tables.NAME]`.

    Ages are years and rates are per year (or per `per`), whatever the model's time unit.
    """

    kind: str
    file: Any = None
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
    age_column: str | None = None
    decimal: str | None = None
    combine: str | None = None
    total: float | None = None
    measure: str | None = None
    years: bool | Sequence[float] | None = None
    bands: Sequence[float] | None = None
    smooth: bool | None = None


@dataclass(frozen=True)
class Schedule(Shown):
    """A table as it is read.

    ages     the lower edge of each band; None for a matrix that has none
    end      where the last band of fertility ends
    years    the first year of each period, if the table varies by year
    values   by band, with a row for each year if there are years; for mortality, hazards
    summary  life_expectancy, total_fertility, total or spectral_radius; a list if by year
    notes    how it was read, in words
    """

    kind: str
    ages: Array | None
    end: float | None
    years: Array | None
    values: Array
    summary: Mapping[str, Any]
    notes: tuple[str, ...]


def days_in(unit: str) -> float:
    name = unit.strip().lower().removesuffix("s")
    if name not in DAYS:
        raise InputError(
            f"years and dates cannot be converted to '{unit}'", suggest(unit, DAYS, "units")
        )
    return DAYS[name]


def numbers_in(values: object, key: str, dimensions: int = 1, *, rising: bool = False) -> Array:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError, OverflowError):
        array = np.array(np.nan)
    if array.ndim != dimensions or not array.size or not np.isfinite(array).all():
        shape = "a list of numbers" if dimensions == 1 else "rows of numbers, all of one length"
        raise InputError(f"`{key}` must be {shape}", "Check for gaps and for text.")
    if rising and (np.diff(array) <= 0).any():
        raise InputError(f"`{key}` must rise", "List the lower edges from first to last.")
    return array


def _found(table: Table, folder: Path) -> Found:
    if (table.file is None) == (table.values is None):
        raise InputError("a table needs either `file` or `values`", "Give exactly one of them.")
    if table.combine not in (None, "sum", "mean"):
        raise InputError(f"`combine` is '{table.combine}'", 'Write "sum" or "mean".')
    matrix, listed_years = table.kind == "contacts", not isinstance(table.years, bool | None)
    for key in ("years", "smooth", "combine", "total") if matrix else ():
        if getattr(table, key):
            raise InputError(f"a contacts table takes no `{key}`", "Remove it.")
    if table.file is None:
        for key in (key for key in _FOR_FILES if getattr(table, key) is not None):
            raise InputError(f"`{key}` is for a file, but this table has `values`", "Remove it.")
        if table.years is True:
            raise InputError("the table has no years", "List them: years = [1990, 2000, ...].")
        values = numbers_in(table.values, "values", 2 if matrix or listed_years else 1)
        years = numbers_in(table.years, "years", rising=True).tolist() if listed_years else None
        if years and len(years) != len(values):
            raise InputError("`values` must have a row for each year", "Add or remove one.")
        return Found(None, years, np.atleast_2d(values), "", [], [])
    if listed_years:
        raise InputError("a file has its own years", "Write years = true; `select` takes a list.")
    source = rows_of(table.file if is_frame(table.file) else folder / table.file, table.sheet)
    if matrix:
        return read_matrix(source, table.select or {}, table.column, table.decimal)
    wanted = Wanted(table.kind, table.column, table.age_column, bool(table.years), table.combine)
    found = _complete(extract(Sheet(source, table.select or {}, table.decimal), wanted), table)
    unit = re.search(
        r"per ?1[0,. ]*00|%|\u2030|^10*00 ?n?[mq]|per ?cent", cells.folded(found.title)
    )
    if unit and table.kind in ("mortality", "fertility") and not (table.scale or table.total):
        raise InputError(
            f"the title '{found.title}' says that the values are not per person",
            "Set `scale`: 0.001 for rates per 1000, or 0.01 for per cent.",
        )
    if found.bands:
        check_bands(found.bands, found.labels, source.label, plain=table.kind != "curve")
        if found.bands[0].low and table.kind in ("mortality", "population"):
            warnings.warn(f"{source.label} has no ages below {found.bands[0].low:g}", stacklevel=2)
    return found


def _complete(found: Found, table: Table) -> Found:
    """Without the bands that have no value, which only the ends of a schedule of rates may be."""
    missing, ages = np.isnan(found.values).sum(axis=0) > 0, np.array(found.labels)
    kept = np.flatnonzero(~np.isnan(found.values).all(axis=0))
    if not missing.any():
        return found
    inner = slice(kept[0] * (table.kind != "mortality"), kept[-1] + 1) if len(kept) else slice(None)
    needed = kept if table.combine else slice(None) if table.kind == "population" else inner
    if not found.bands or not len(kept) or missing[needed].any():
        raise InputError(
            f"the table has no value for age {listed(ages[missing])}",
            "Fill it in, or choose other rows or another column.",
        )
    note = f"Ages with no value are left out: {listed(ages[missing])}."
    bands, labels = [(found.bands or [])[k] for k in kept], ages[kept].tolist()
    return Found(
        bands, found.years, found.values[:, kept], found.title, labels, [*found.notes, note]
    )


def _bands(table: Table, found: Found) -> list[Band] | None:
    count = found.values.shape[1]
    if table.ages is None:
        return found.bands or ([Band(0.0)] if table.kind == "curve" and count == 1 else None)
    ages = numbers_in(table.ages, "ages", rising=True).tolist()
    if found.bands and [x.low for x in found.bands] != ages:
        raise InputError("the file has its own ages", "Remove `ages`.")
    if table.kind == "fertility" and len(ages) == count + 1:
        return [*map(Band, ages[:-2]), Band(*ages[-2:])]
    if len(ages) != count or (table.kind == "contacts" and len(found.values) != count):
        size = " by ".join(map(str, found.values.shape[table.kind != "contacts" :]))
        raise InputError(
            f"the table has {size} values for {len(ages)} ages", "Give one lower edge a band."
        )
    return found.bands or list(map(Band, ages))


def _fertile_edges(bands: list[Band], labels: list[str]) -> Array:
    """An open band, at either end, is as wide as its neighbour."""
    edges, last = [x.low for x in bands], bands[-1]
    if len(bands) > 2 and edges[0] == 0 and labels and not labels[0].lstrip("[( ").startswith("0"):
        edges[0] = max(2 * edges[1] - edges[2], 0.0)
    if last.high is not None and last.high < math.inf:
        inclusive = len(bands) == 1 or bands[-2].high != last.low
        return np.array([*edges, last.high + last.unit * inclusive])
    if len(bands) == 1:
        raise InputError("the width of a single band is unknown", "Give at least two bands.")
    return np.array([*edges, 2 * edges[-1] - edges[-2]])


def _check_size(table: Table, ages: Array, values: Array, total: Array) -> None:
    """Refuse people's rates that are plainly per 1000."""
    if table.file is None or table.scale or table.total or (ages[-1] < 30 and ages[0] < 10):
        return
    if table.kind == "mortality" and np.median(values) > 0.6 and values.max() > 5:
        raise InputError(
            f"the death rates reach {values.max():g}, so they are plainly not per person",
            "Set scale = 0.001 for rates per 1000, or 1e-5 for rates per 100,000.",
        )
    if table.kind == "fertility" and total.max() > 25:
        shares = np.allclose(values.sum(axis=1), 100, rtol=0.005)
        raise InputError(
            f"the table gives {total.max():.6g} children a woman, so its rates are plainly "
            + ("per cent of total fertility" if shares else "per 1000"),
            "Give that total, as in total = 1.75." if shares else "Set scale = 0.001.",
        )


def _measure(table: Table, found: Found, values: Array, notes: list[str]) -> str:
    """Of mortality: as stated, else by the title, else mx."""
    if table.measure is not None:
        if table.measure not in mortality.MEASURES[:4]:
            raise InputError(f"`measure` is '{table.measure}'", "Write mx, qx, px or lx.")
        return table.measure
    measure = mortality.measure_of(found.title, "1")
    years_lived = found.title.strip()[:1] == "L" and math.log10(abs(found.values[0, 0]) or 2) % 1
    if measure == "other" or (measure == "lx" and years_lived):
        raise InputError(f"'{found.title}' gives no death rates", "Use mx, qx or lx.")
    if measure is None and table.file is not None:
        if values.shape[1] > 2 and values[0, -1] == 1 == values.max():
            raise InputError(
                "the last value is 1, as it is for probabilities of dying",
                'Say what they are, with measure = "qx" or "mx".',
            )
        notes.append("No title names the measure, so the values are taken as death rates (mx).")
    return measure or "mx"


def read_table(table: Table, folder: Path) -> Schedule:
    try:
        # An overflow on the way can leave a finite result that is wrong, as x / inf is.
        with np.errstate(over="raise", divide="raise", invalid="raise"):
            schedule = _schedule(table, folder)
        if np.isfinite(schedule.values).all():
            return schedule
    except (FloatingPointError, np.linalg.LinAlgError):
        pass
    raise InputError(
        "the table's numbers are too large or too small to compute with",
        "Check the values, `scale` and `total`; with `total`, no year may be all 0.",
    )


def _schedule(table: Table, folder: Path) -> Schedule:
    if table.kind not in KINDS:
        raise InputError(f"unknown kind '{table.kind}'", suggest(table.kind, KINDS, "kinds"))
    found = _found(table, folder)
    bands, notes, end = _bands(table, found), list(found.notes), None
    values = found.values * (1.0 if table.scale is None else table.scale)
    if table.kind != "curve" and (values < 0).any():
        raise InputError(f"a {table.kind} table has a negative value", "Check values and `scale`.")
    ages = None if bands is None else np.array([x.low for x in bands])
    if table.kind == "contacts":
        if values.shape[0] != values.shape[1]:
            raise InputError("the matrix is not square", "Give a row and a column for each band.")
        radius = {"spectral_radius": float(np.abs(np.linalg.eigvals(values)).max())}
        return Schedule(table.kind, ages, None, None, values, radius, tuple(notes))
    if bands is None or ages is None:
        raise InputError(
            "the table has no ages",
            "Give the lower band edges, ages = [0, 5, ...], or name their `age_column`.",
        )
    a_year = DAYS["year"] / days_in(table.per or "year")
    if table.kind == "mortality":
        measure = _measure(table, found, values, notes)
        rows = [mortality.hazards(measure, ages, x, bands[-1].high != math.inf) for x in values]
        values = np.array([x for x, _ in rows]) / (1.0 if measure == "mx" else a_year)
        notes.append(rows[-1][1])
    weights = np.ones(len(ages))
    if table.kind == "fertility":
        edges = _fertile_edges(bands, found.labels)
        ages, end, weights = edges[:-1], float(edges[-1]), np.diff(edges) * a_year
    if table.total is not None:
        if table.kind not in ("fertility", "population") or not table.total > 0 or not values.any():
            raise InputError("`total` scales fertility or a population", "Give one above 0.")
        values = values / np.diff(edges) if table.kind == "fertility" else values
        values = values * table.total / (values @ weights)[:, None]
    _check_size(table, ages, values * a_year, values @ weights)
    name = {"mortality": "life_expectancy", "fertility": "total_fertility"}.get(table.kind, "total")
    sums = values @ weights
    if table.kind == "mortality":
        sums = np.array([mortality.life_expectancy(ages, x * a_year) for x in values])
    years = None if found.years is None else np.array(found.years)
    summary = {name: float(sums[0]) if years is None else sums}
    values = values[0] if years is None else values
    return _in_bands(table, Schedule(table.kind, ages, end, years, values, summary, tuple(notes)))


def _in_bands(table: Table, old: Schedule) -> Schedule:
    """People are summed over the new bands, and rates are averaged, which keeps their integrals."""
    if table.bands is None or old.ages is None:
        return old
    ages = numbers_in(table.bands, "bands", rising=True)
    if ages[0] != old.ages[0] or ages[-1] > old.ages[-1]:
        raise InputError(
            f"`bands` must start at {old.ages[0]:g}, and none may start after {old.ages[-1]:g}",
            "Keep them within the table's own ages.",
        )
    end = old.end or old.ages[-1] + (np.diff(old.ages)[-1] if len(old.ages) > 1 else 1.0)
    lengths = overlaps(np.append(ages, end), np.append(old.ages, end))
    shares = lengths / lengths.sum(axis=int(old.kind != "population"), keepdims=True)
    values = old.values @ shares.T
    if old.kind == "mortality":  # the open band keeps the remaining life expectancy
        first = np.searchsorted(old.ages, ages[-1], side="right") - 1
        rest, a_year = np.maximum(old.ages[first:], ages[-1]), 365.25 / days_in(table.per or "year")
        left = np.apply_along_axis(
            lambda x: mortality.life_expectancy(rest, x[first:] * a_year), -1, old.values
        )
        values[..., -1] = 1 / left / a_year
    summary = dict(old.summary)
    if old.kind == "mortality":
        summary["life_expectancy"] = np.apply_along_axis(
            lambda x: mortality.life_expectancy(ages, x * a_year), -1, values
        )[()]
    elif old.kind == "curve":
        summary["total"] = values.sum(axis=-1)
    return replace(old, ages=ages, values=values, summary=summary)


def inline(table: Table) -> Table:
    """A table from a DataFrame with its values in place, so that a model can keep it."""
    found = read_table(replace(table, bands=None), Path())
    ages = [] if found.ages is None else [*found.ages.tolist(), *filter(None, [found.end])]
    return replace(
        table,
        **dict.fromkeys((*_FOR_FILES, "file", "scale", "total", "measure")),  # type: ignore[arg-type]
        values=found.values.tolist(),
        ages=ages or None,
        years=None if found.years is None else found.years.tolist(),
    )
