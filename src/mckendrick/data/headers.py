"""Where a table starts among title rows, and what its columns are called."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

from mckendrick.data import cells
from mckendrick.data.rows import Row

_NOTE = re.compile(r"#(?!n/a|\w+/?0?[!?]$)|\*|(sources?|notes?|footnotes?) ?:")


@dataclass(frozen=True)
class Column:
    """`titles` holds its cell in each header row, the lowest first; none if there is no header."""

    index: int
    titles: tuple[str, ...]
    label: str


def _is_value(cell: str) -> bool:
    return cells.is_number(cell) or cells.band(cell) is not None


def _filled(row: list[str]) -> int:
    return sum(map(bool, row))


def is_note(row: list[str]) -> bool:
    """Whether a row is a remark, or holds no number at all."""
    remark = _NOTE.match(cells.folded(next(filter(None, row)))) and not cells.is_number(row[-1])
    return bool(remark) or not any(_is_value(x) or cells.is_date(x) for x in row)


def axis_of(row: list[str]) -> list[float]:
    """The ages or years that a row's cells name, if they are whole and rise."""
    found = []
    for cell in row:
        band, year = cells.band(cell), cells.first_year(cell)
        if band or year:
            found.append(band.low if band else year or 0.0)
        if cells.is_number(cell) and (not (band or year) or found[-1] % 1):
            return []
    return found if all(x < y for x, y in pairwise(found)) else []


class Layout:
    """Of the first rows of a table, none of them empty. `start` is the first row of data."""

    def __init__(self, sample: list[Row]) -> None:
        rows = self._rows = [row for _, row in sample]
        numeric = [row for row in rows if not is_note(row)] or rows
        full = [row for row in numeric if 2 * _filled(row) > max(map(_filled, numeric[-30:]))]
        ends = Counter(max(i for i, x in enumerate(row) if x) + 1 for row in full or numeric)
        self.width = max(ends, key=lambda end: (ends[end], end))
        body = (full or numeric)[len(full) > 1 :]
        self._numeric = [
            i
            for i in range(self.width)
            if 2 * sum(i < len(row) and _is_value(row[i]) for row in body)
            >= max(sum(i < len(row) and not cells.is_missing(row[i]) for row in body), 1)
        ]
        self.start = next((k for k in range(len(rows)) if self._starts(k)), len(rows))
        self._take_header(sample)

    def _own(self, k: int) -> list[str]:
        return [self._rows[k][i] if i < len(self._rows[k]) else "" for i in self._numeric]

    def _is_words(self, k: int) -> bool:
        """Whether it can be a header: it has words where numbers belong, and no stray number."""
        own = self._own(k)
        words = [x for x in own if x and not _is_value(x) and not cells.first_year(x)]
        words = [x for x in words if x.lower() == "x" or not cells.is_missing(x)]
        words = [x for x in words if not cells.is_date(x)]
        numbers = [x for x in own if _is_value(x)]
        if 2 * _filled(own) < len(own) or (
            numbers and len(words) == 1 and cells.is_summary(*words)
        ):
            return False
        if not numbers:
            return bool(words) or any(map(cells.first_year, own))
        years = all(map(cells.first_year, numbers))
        return bool(words) and (years or len(axis_of(numbers)) > 1 or len(words) > len(numbers))

    def _is_header(self, k: int) -> bool:
        """Rather than a title, which fills the first cell only."""
        row = self._rows[k]
        lone = (
            _filled(row) == 1 < self.width
            and row[0]
            and self._rows[min(k + 1, len(self._rows) - 1)][0] != "1"
        )
        wide = 2 * _filled(row) >= self.width and not _NOTE.match(cells.folded(row[0]))
        return (
            wide
            and not lone
            and (self._is_words(k) or (_filled(row) >= self.width - 1 and len(axis_of(row)) > 2))
        )

    def _starts(self, k: int) -> bool:
        own = self._own(k)
        values = sum(_is_value(x) or cells.is_date(x) for x in own)
        above = self._own(k - 1) if k else [""]
        if values and all(above) and self._is_header(k - 1) and not any(map(_is_value, above)):
            # Under a whole header, a row with a spoilt cell is data, whose fault will be named.
            numbers = [x for x in own if cells.is_number(x)]
            if numbers and len(axis_of(numbers)) < 4 and not any(map(cells.first_year, numbers)):
                return True
        if not values or 2 * _filled(self._rows[k]) < self.width or self._is_words(k):
            return False
        if _NOTE.match(cells.folded(self._rows[k][0])):
            return False
        if k and self._is_words(k - 1) and _filled(self._own(k - 1)) == len(own):
            return not all(cells.first_year(x) or not x for x in own) or len(own) == 1
        later = range(k + 1, min(k + 3, len(self._rows)))
        heading = any(self._is_words(j) and 2 * _filled(self._rows[j]) > self.width for j in later)
        return not heading and 2 * values >= _filled(own)

    def _take_header(self, sample: list[Row]) -> None:
        rows, k = self._rows, self.start
        if k > 1 and not any(map(_is_value, rows[k - 1])) and self._is_header(k - 2):
            units = all(re.match(r"[(\[%-]|$|per |in ", x) for x in rows[k - 1])
            k -= units or not self._is_header(k - 1)  # a row of units under the header
        above = k > 0 and self._is_words(k - 1) and _filled(rows[k - 1]) >= self.width - 1
        if k == self.start and k + 1 < len(rows) and self._heads_with_numbers(k, above):
            k = self.start = k + 1
        elif not k or not (self._is_header(k - 1) or k == len(rows)):
            self.columns = [Column(i, (), f"{i + 1}") for i in range(self.width)]
            return
        header = rows[k - 1]
        if len(header) == self.width - 1 and k < len(rows) and rows[k][0] == "1":
            header = ["", *header]  # R leaves out the title of its row names
        self.width = max(self.width, max(i for i, x in enumerate(header) if x) + 1)
        levels = [[*header, *[""] * self.width][: self.width]]
        empty = [not any(i < len(x) and x[i] for x in rows[k - 1 :]) for i in range(self.width)]
        for j in (k - 2, k - 3):
            if j < 0 or sample[j][0] + 1 != sample[j + 1][0] or not any(rows[j][1 : self.width]):
                break
            upper = [*rows[j], *[""] * self.width]
            for i in range(1, self.width):  # a merged cell has its text in the first column only
                upper[i] = upper[i] or ("" if empty[i] or empty[i - 1] else upper[i - 1])
            levels.append(upper[: self.width])
        titles = [tuple(filter(None, column)) for column in zip(*levels, strict=True)]
        repeats = Counter(x[0] for x in titles if x)
        self.columns = [
            Column(i, x, " ".join(x[1::-1]) if repeats[x[0]] > 1 else x[0])
            if x
            else Column(i, ("",), f"{i + 1}")
            for i, x in enumerate(titles)
            if not empty[i]
        ]

    def _heads_with_numbers(self, k: int, above: bool) -> bool:
        """Whether a row that looks like data is a header of ages or years."""
        row, own = self._rows[k], self._own(k)
        axis, following = axis_of([x for x in own if x]), self._own(k + 1)
        if len(axis) < _filled(own) - 1 or not axis or (above and len(axis) < 3):
            return False
        labels = [sum(not cells.is_number(x) for x in line if x) for line in (own, following)]
        if labels[0] > labels[1] + 1 or (axis[0] > cells.OLDEST and not above and not own[0]):
            return True
        named = any(not _is_value(x) for x in row[: self.width])
        alike = len(axis_of(following)) >= len(axis)
        return not above and len(axis) >= (2 if named else 4) and (named or not alike)
