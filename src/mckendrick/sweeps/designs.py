"""The sets of parameters of a sweep."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from importlib import import_module
from math import prod
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from mckendrick.data.rows import is_frame, rows_of
from mckendrick.data.sheets import Sheet
from mckendrick.data.tables import numbers_in
from mckendrick.errors import InputError, suggest
from mckendrick.model.model import Model, fit_bounds
from mckendrick.numerics.arrays import Array

MAX_POINTS = 10**6
DESIGNS = ("grid", "latin", "sobol")


@dataclass(frozen=True)
class Design:
    """`values` has a row for each point. `axes` holds those of a grid."""

    kind: str
    names: list[str]
    values: Array
    axes: list[Array] | None = None
    seed: int = 0


def optional(module: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"this needs {module.partition('.')[0]}, which is not installed",
            f'In a clone of mckendrick, run: pip install ".[{extra}]"',
        ) from None


def _check_count(count: float) -> None:
    if count > MAX_POINTS:
        raise InputError(f"{count:.3g} points are over the limit of {MAX_POINTS}", "Use fewer.")


def _names(model: Model, given: Iterable[str]) -> list[str]:
    names: list[str] = []
    for name in given:
        found = list(fit_bounds(model, {name: (0, 1)}))
        if len(found) > 1:
            raise InputError(f"'{name}' differs by group", f"Name one, such as {found[0]}.")
        if found[0] in names:
            raise InputError(f"the parameter '{name}' is given twice", "Remove the repeat.")
        names += found
    return names


def _listed(model: Model, source: Any) -> Design:
    sheet = Sheet(rows_of(source if is_frame(source) else Path(source), None), {}, None)
    columns = sheet.columns[sheet.columns[0].titles == ("",) :]  # not row names
    for column in (x for x in columns if x.titles == ("",)):
        for line, _ in (x for x in sheet.rows if x[1][column.index]):
            remedy = "Give each column a title, and write decimals with a point."
            raise InputError("this row is longer than the header", remedy, sheet.place(line))
    columns = [x for x in columns if x.titles != ("",)]
    if not all(column.titles for column in columns):
        raise InputError(f"{sheet.label} has no header", "Name the parameters in its first row.")
    _check_count(np.inf if sheet.cut else len(sheet.rows))
    try:
        names = _names(model, [column.label for column in columns])
    except InputError as error:
        raise InputError(error.problem, error.remedy, sheet.label) from None
    values = np.column_stack(
        [sheet.numbers([(n, row[x.index]) for n, row in sheet.rows]) for x in columns]
    )
    for row in np.flatnonzero(np.isnan(values).any(axis=1)):
        raise InputError("a value is missing", "Fill it in.", sheet.place(sheet.rows[row][0]))
    return Design("sets", names, values)


def design_of(model: Model, vary: Any, kind: str, points: int | None, seed: int) -> Design:
    if kind not in DESIGNS:
        raise InputError(f"unknown design {kind!r}", suggest(str(kind), DESIGNS, "designs"))
    if is_frame(vary) or isinstance(vary, str | os.PathLike):
        if kind != "grid" or points is not None:
            raise InputError("listed sets of parameters take no design", "Give ranges instead.")
        return _listed(model, vary)
    if not isinstance(vary, Mapping) or not vary:
        raise InputError("no parameter is to be varied", "Give some, as with --vary beta=1:3:21.")
    names = _names(model, vary)
    if kind == "grid":
        if points is not None:
            raise InputError("a grid takes no number of points", "List each parameter's values.")
        axes = [
            np.unique(numbers_in(x, name)) for name, x in zip(names, vary.values(), strict=True)
        ]
        _check_count(prod(map(len, axes)))
        values = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
        return Design(kind, names, values, axes)
    for name, number, least in (("points", points, 2), ("seed", seed, 0)):
        if isinstance(number, bool) or not isinstance(number, Integral) or number < least:
            raise InputError(f"{name} is {number!r}", f"Give a whole number from {least} up.")
    assert points
    low, high = np.array(
        list(fit_bounds(model, dict(zip(names, vary.values(), strict=True))).values())
    ).T
    _check_count(points * (len(names) + 2 if kind == "sobol" else 1))
    if kind == "latin":
        from scipy.stats import qmc

        shares = qmc.LatinHypercube(len(names), rng=seed).random(points)
    else:
        if points & (points - 1):
            raise InputError(f"a Sobol design needs a power of 2, not {points}", "Try 256 or 1024.")
        sample = optional("SALib.sample.sobol", "sobol").sample
        shares = sample(problem(names), points, calc_second_order=False, seed=seed + 1)
    return Design(kind, names, low + shares * (high - low), None, seed)


def problem(names: list[str]) -> dict[str, Any]:
    """For SALib."""
    return {"num_vars": len(names), "names": names, "bounds": [[0, 1]] * len(names)}
