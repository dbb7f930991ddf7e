"""Columns and matrices out of delimited text."""

import csv
import math
import re
import unicodedata
from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path

from mckendrick.data.files import read_text
from mckendrick.errors import InputError, suggest

MAX_BYTES = 10**9

Row = tuple[int, list[str]]

_AGE = re.compile(r"(\d+(?:\.\d+)?)\s*(?:\+|[-\u2013]\s*(\d+(?:\.\d+)?))?")


def _rows(path: Path) -> list[Row]:
    """The rows that are not empty, each with its line number."""
    if path.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise InputError(f"{path} is a workbook, which cannot be read", "Save the sheet as CSV.")
    lines = read_text(path, MAX_BYTES).split("\n")
    head = next((line for line in lines if line.strip()), "")
    separator = next((mark for mark in "\t;," if mark in head), None)
    try:
        table = csv.reader(lines, delimiter=separator) if separator else map(str.split, lines)
        rows = [(n, [cell.strip() for cell in cells]) for n, cells in enumerate(table, 1)]
    except csv.Error as error:
        raise InputError(f"{path} is not a delimited table: {error}", "Save it as CSV.") from None
    rows = [row for row in rows if any(row[1])]
    if not rows:
        raise InputError(f"{path} is empty", "Check the path.")
    width = max(i + 1 for i, cell in enumerate(rows[0][1]) if cell)
    for line, cells in rows:
        if len(cells) < width or any(cells[width:]):
            raise InputError(
                f"{path}, line {line}, has {len(cells)} cells, but line {rows[0][0]} has {width}",
                "Give every row the same columns, and remove any title above the header.",
            )
    return [(line, cells[:width]) for line, cells in rows]


def _number(cell: str, path: Path, line: int) -> float:
    try:
        value = float(cell)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(
            f"{path}, line {line}: '{cell}' is not a number",
            "Write plain numbers with a decimal point.",
        )
    return value


def read_matrix(path: Path) -> list[list[float]]:
    """A file of numbers alone, with no header."""
    return [[_number(cell, path, line) for cell in cells] for line, cells in _rows(path)]


def _key(value: object) -> str:
    text = unicodedata.normalize("NFKC", str(value)).strip().casefold()
    try:
        return repr(float(text))
    except ValueError:
        return text


def _find(name: object, header: list[str], path: Path) -> int:
    found = [i for i, title in enumerate(header) if _key(title) == _key(name)]
    if len(found) > 1:
        raise InputError(f"{path} has several columns called '{name}'", "Rename all but one.")
    if not found:
        raise InputError(f"{path} has no column '{name}'", suggest(str(name), header, "columns"))
    return found[0]


def _ages(body: list[Row], at: int, header: list[str], path: Path) -> list[tuple[float, int]]:
    """The lower edge of each row's band with the row's index, youngest first."""
    bands = []
    for index, (line, cells) in enumerate(body):
        label = _AGE.fullmatch(cells[at])
        if not label:
            raise InputError(
                f"{path}, line {line}: '{cells[at]}' is not an age",
                "Write ages as 5, 5-9 or 85+.",
            )
        bands.append((float(label[1]), index, float(label[2]) if label[2] else None))
    bands.sort(key=lambda band: band[:2])
    for (low, one, high), (following, other, _) in pairwise(bands):
        (line, first), (_, second) = body[one], body[other]
        if low == following:
            differing = [title for title, x, y in zip(header, first, second, strict=True) if x != y]
            raise InputError(
                f"{path} has several rows for age {first[at]}",
                f"Choose among them with `select`; they differ in: {', '.join(differing[:6])}.",
            )
        if high is not None and following not in (high, high + 1):
            raise InputError(
                f"{path}, line {line}: the band {first[at]} is followed by {second[at]}",
                "Make the age bands meet, with no gap or overlap.",
            )
    return [band[:2] for band in bands]


def read_column(
    path: Path, select: Mapping[str, object], column: str | None
) -> tuple[list[float] | None, list[float], str]:
    """Lower age edges (None if the file has no ages), values, and the title of their column."""
    (_, header), *body = _rows(path)
    if not body:
        raise InputError(f"{path} has a header but no rows", "Check the file.")
    chosen = set()
    for name, wanted in select.items():
        at = _find(name, header, path)
        present = dict.fromkeys(cells[at] for _, cells in body)
        body = [row for row in body if _key(row[1][at]) == _key(wanted)]
        if not body:
            raise InputError(
                f"no row of {path} has {name} = {wanted}", suggest(str(wanted), present, "choices")
            )
        chosen.add(at)
    age = next((i for i, title in enumerate(header) if _key(title) in ("age", "x")), None)
    others = [title for i, title in enumerate(header) if i != age and i not in chosen]
    if column is None and len(others) != 1:
        raise InputError(
            f"it is not clear which column of {path} holds the values",
            f"Name one with `column`: {', '.join(others[:24])}.",
        )
    at = _find(others[0] if column is None else column, header, path)
    if age is None and re.fullmatch(r"[-+\d.eE]+", header[at]) and column is None:
        raise InputError(f"{path} has no header", "Add a first line that names the columns.")
    values = [_number(cells[at], path, line) for line, cells in body]
    if age is None:
        return None, values, header[at]
    bands = _ages(body, age, header, path)
    return [low for low, _ in bands], [values[index] for _, index in bands], header[at]
