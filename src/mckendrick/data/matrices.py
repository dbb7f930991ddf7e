"""Contact matrices: reading them, their reciprocity, and other bands for them."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import chain, islice
from typing import Any

import numpy as np

from mckendrick.data import cells
from mckendrick.data.cells import Band
from mckendrick.data.headers import Column, is_note
from mckendrick.data.rows import Row, Rows
from mckendrick.data.schedules import Found, check_bands, several_rows
from mckendrick.data.sheets import Sheet, listed, trimmed
from mckendrick.errors import InputError
from mckendrick.numerics.arrays import Array

_MOST_BANDS = 1000


def _ages(labels: list[str], place: str) -> list[Band] | None:
    """None if they are mere names or numbers of rows, such as V1 or 1, 2, 3."""
    counting = [cells.key(x.lstrip("XxVv")) for x in labels]
    if any(counting == [cells.key(k + first) for k in range(len(labels))] for first in (0, 1)):
        return None
    known = sum(bool(cells.band(x)) for x in labels)
    return [cells.checked_band(x, place) for x in labels] if 2 * known > len(labels) else None


def _square(rows: list[Row], sheet: Sheet) -> Found | None:
    """The block of numbers at the bottom right, with any labels above it or to its left."""
    while rows and is_note(rows[-1][1]):
        rows = rows[:-1]
    if not rows:
        return None
    used = [i for i, cell in enumerate(rows[-1][1]) if cell]
    full = []
    for line, row in reversed(rows):
        own = [row[i] if i < len(row) else "" for i in used]
        if len(row) == len(used) - 1:  # a header with no corner
            own = ["", *row]
        if sum(map(bool, own)) < max(len(used) - 1, 1) or any(row[used[-1] + 1 :]):
            break
        full.append((line, own))
    full.reverse()
    named = not cells.is_number(full[-1][1][0])
    corner = [x for x in full[-len(used) :] if len(full) >= len(used)][:1]
    if not named and corner:
        top, left = corner[0][1], [row[0] for _, row in full[-len(used) :]]
        named = not cells.is_number(top[0]) and all(map(cells.is_number, top[1:]))
        named |= len(top) > 3 and top[1:] == left[1:] and bool(_rising(top[1:]))
    words = [x for x in full if not any(map(cells.is_number, x[1][1:]))]
    named |= len(full) - len(words) == len(used) - 1 and bool(
        _rising([x[1][0] for x in full if x not in words])
    )
    size = len(used) - named
    body, above = full[-size:], full[-size - 1 : -size] if size else []
    numeric = [x for x in full if x not in words]
    if len(body) != size or not size or len(numeric) > size + 1:
        return None
    header = above[0][1][named:] if above else []
    if header and all(map(cells.is_number, header)) and not _rising(header):
        return None
    values = sheet.numbers([(line, x) for line, row in body for x in row[named:]])
    values, labels = values.reshape(size, size), [row[0] for _, row in body] if named else header
    down, along = (_ages(x, sheet.label) if x else None for x in (labels, header))
    bands = down or along
    if down and along and sorted(x.low for x in down) != sorted(x.low for x in along):
        raise InputError(
            f"the rows and the columns of {sheet.label} have different ages", "Make them the same."
        )
    if bands:
        orders = [np.argsort([x.low for x in side or bands]) for side in (down, along)]
        values, names = values[np.ix_(*orders)], labels if down else header
        bands, labels = [bands[k] for k in orders[0]], [names[k] for k in orders[0]]
    return Found(bands, None, values, "", labels, [])


def _rising(labels: list[str]) -> list[Band]:
    bands = [x for x in map(cells.band, labels) if x and not x.low % 1]
    return (
        bands
        if len(bands) == len(labels) and bands == sorted(dict.fromkeys(bands), key=Band.order)
        else []
    )


def _long(sheet: Sheet, column: str | None) -> Found:
    """A row for each pair of ages. The first of the two columns of ages counts as the rows."""

    def texts(index: int) -> list[str]:
        return [row[index] for _, row in sheet.rows]

    free = [x for x in sheet.columns if x not in sheet.chosen]
    ages = [
        x
        for x in free
        if all(map(cells.band, own := texts(x.index))) and 1 < len({*own}) <= len(own) / 2
    ]
    alike: dict[frozenset[str], list[Column]] = {}
    for x in ages:
        alike.setdefault(frozenset(texts(x.index)), []).append(x)
    pairs = [same for same in alike.values() if len(same) > 1]
    if len(pairs) != 1 or len(pairs[0]) != 2:
        raise InputError(
            f"{sheet.label} is not a square matrix, nor a list with two columns of ages",
            "Give a row and a column for each band, or a row for each pair of bands.",
        )
    rest = [x for x in free if x not in pairs[0] and x.titles != ("",)]
    rest = [x for x in rest if any(map(cells.is_number, texts(x.index)))]
    rest = rest if column is None else [sheet.column(column)]
    if len(rest) != 1:
        raise InputError(
            f"it is not clear which column of {sheet.label} holds the contacts",
            f"Name one with `column`: {listed(x.label for x in rest)}.",
        )
    labels = sorted({*texts(pairs[0][0].index)}, key=lambda x: (cells.band(x) or Band(0)).low)
    if len(labels) > _MOST_BANDS:
        raise InputError(
            f"{sheet.label} has over the limit of {_MOST_BANDS} bands", "Use wider bands."
        )
    places, seen = {x: k for k, x in enumerate(labels)}, dict[tuple[int, ...], list[Row]]()
    matrix = np.full((len(labels),) * 2, np.nan)
    values = sheet.numbers([(line, row[rest[0].index]) for line, row in sheet.rows])
    for row, value in zip(sheet.rows, values, strict=True):
        matrix[at := tuple(places[row[1][x.index]] for x in pairs[0])] = value
        seen.setdefault(at, []).append(row)
    for rows in (rows for rows in seen.values() if len(rows) > 1):
        raise several_rows(sheet, rows, [*pairs[0], *rest], "one pair of ages")
    note = f"The rows are the ages in '{pairs[0][0].label}'."
    return Found([cells.checked_band(x, "") for x in labels], None, matrix, "", labels, [note])


def read_matrix(
    source: Rows, select: Mapping[str, Any], column: str | None, decimal: str | None
) -> Found:
    start = list(islice(trimmed(source.rows), _MOST_BANDS + 50))
    sheet = Sheet(replace(source, rows=chain(start, source.rows)), select, decimal)
    found = None if select or column else _square(start, sheet)
    if found is None and all(len(row) == len(start) for _, row in start) and not column:
        numbers = sheet.numbers([(line, x) for line, row in start for x in row])  # names the fault
        found = Found(None, None, numbers.reshape(len(start), -1), "", [], [])
    found = found or _long(sheet, column)
    if np.isnan(found.values).any():
        raise InputError(f"{sheet.label} has a missing value", "Write 0 where nobody meets.")
    if found.bands:
        check_bands(found.bands, found.labels, sheet.label, plain=False)
    return found


def imbalance(matrix: Array, people: Array) -> float:
    """The share of all contacts that the other side does not report."""
    contacts = people[:, None] * matrix
    return float(np.abs(contacts - contacts.T).sum() / (2 * contacts.sum() + 1e-300))


def rebanded(matrix: Array, people: Array) -> Array:
    """`people` holds those in each new band (rows) and old band. The contacts between any two
    sets of people stay the same."""
    old, new = people.sum(axis=0), people.sum(axis=1)
    shares = people / np.where(old > 0, old, 1.0)
    return people @ matrix @ shares.T / np.where(new > 0, new, 1.0)[:, None]
