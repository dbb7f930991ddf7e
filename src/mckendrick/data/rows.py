"""The rows of a text file, a workbook or a DataFrame, as cells of text, one row at a time."""

import csv
import re
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any

from mckendrick.data import cells
from mckendrick.data.files import check_size, lines_of, opened
from mckendrick.data.workbooks import read_book
from mckendrick.errors import InputError, suggest

MAX_BYTES = 10**9
_SAMPLE = 300  # lines, from which the separator is told
_ALIGNED, _SPACED = "  ", " "

Row = tuple[int, list[str]]  # with its line


@dataclass(frozen=True)
class Rows:
    """`separator` is empty unless they come from text."""

    label: str
    separator: str
    rows: Iterator[Row]

    @property
    def has_blanks(self) -> bool:
        """Whether an empty cell keeps its place."""
        return self.separator not in (_ALIGNED, _SPACED)


def _split(lines: Iterable[str], separator: str, skipped: int = 0) -> Iterator[Row]:
    if separator == _ALIGNED:
        parts = (re.split(r"\s{2,}|\t", line.strip()) for line in lines)
        yield from ((n, [x.strip('"') for x in row]) for n, row in enumerate(parts, skipped + 1))
        return
    if separator == _SPACED:
        lines = (line.strip().replace("\t", " ") for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    for row in reader:
        yield reader.line_num + skipped, row


def _fit(lines: list[str], separator: str) -> float:
    """How well a separator gives rows of one width, full of numbers, under a header."""
    try:
        rows = [[x.strip() for x in row] for _, row in _split(lines, separator)]
    except csv.Error:
        return 0.0
    counts = [sum(cells.is_number(x) or bool(cells.band(x)) for x in row[:60]) for row in rows]
    widths = Counter(len(row) for row, count in zip(rows, counts, strict=True) if count)
    width, regular = max(widths.items(), key=lambda pair: (pair[1], pair[0]), default=(0, 0))
    if width < 2:
        return 0.0
    alike = [(row, count) for row, count in zip(rows, counts, strict=True) if len(row) == width]
    filled = sum(bool(x) for row, _ in alike for x in row[:60])
    headed = any(not row[0] or not cells.is_number(row[0]) for row, _ in alike[:1])
    return sum(x for _, x in alike) / filled * regular / widths.total() + 0.3 * headed


def _text_rows(path: Path) -> Rows:
    lines = lines_of(path, MAX_BYTES)
    sample, skipped = list(islice(lines, _SAMPLE)), 0
    if sample and (stated := re.fullmatch(r'"?sep=([^"\n])"?\s*', sample[0], re.IGNORECASE)):
        separator, skipped = stated[1], 1
    else:
        # A comma may be a decimal mark and a space part of a name, so those must fit better.
        leads = {"\t": 0.5, ";": 0.5, "|": 0.5, ",": 0.002, _ALIGNED: 0.001, _SPACED: 0.0}
        fits = {x: (fit := _fit(sample, x)) and fit + lead for x, lead in leads.items()}
        counts = Counter(x for line in sample for x in "\t;|" if x in line)
        most = sum(any(map(str.isdigit, line)) for line in sample) / 2
        fits |= {x: 0.0 for x in "\t;|" if counts[x] < most}
        # With no numbers to go by, the first line tells.
        first = next((x for x in "\t;," if x in "".join(sample[:1])), "\t")
        separator = max(fits, key=fits.__getitem__) if any(fits.values()) else first

    def rows() -> Iterator[Row]:
        try:
            yield from _split(chain(sample[skipped:], lines), separator, skipped)
        except csv.Error as error:
            raise InputError(
                f"{path} is not a delimited table: {error}", "Look for a quote that is not closed."
            ) from None

    return Rows(str(path), separator, rows())


def _workbook_rows(path: Path, sheet: str | None) -> Rows:
    # A damaged archive is left to the reader, which says what is wrong with it.
    unpacked = 0
    with suppress(Exception), zipfile.ZipFile(path) as archive:
        unpacked = sum(x.file_size for x in archive.infolist())
    check_size(path, unpacked, MAX_BYTES)
    names, found, rows = read_book(path, sheet)
    if sheet is not None and not found:
        raise InputError(f"{path} has no sheet '{sheet}'", suggest(sheet, names, "sheets"))
    if len(found) != 1:
        problem = f"has {len(names)} sheets" if found else "is empty"
        raise InputError(
            f"{path} {problem}", f"Name one with `sheet`. {suggest('', names, 'sheets')}"
        )
    return Rows(f"{path}, sheet {found[0]}", "", iter(rows))


def is_frame(source: object) -> bool:
    return hasattr(source, "itertuples") or hasattr(source, "to_frame")


def _frame_rows(frame: Any) -> Rows:
    frame = frame if hasattr(frame, "columns") else frame.to_frame()
    numbered = frame.index.dtype.kind in "iu" and frame.index.name is None
    aged = any(re.search(r"(?i)age|^x$", str(title)) for title in frame.columns)
    # Unnamed numbers are ages only if they start at 0 and cannot be those of the rows.
    if not numbered or (
        not aged and len(frame) and frame.index[0] == 0 < frame.index[-1] >= len(frame)
    ):
        blank = frame.index.nlevels == 1 and frame.index.name is None
        frame = frame.reset_index(allow_duplicates=True, names=[""] if blank else None)
    titles = [x if isinstance(x, tuple) else (x,) for x in frame.columns]
    if list(frame.columns) == list(range(frame.shape[1])):
        titles = []
    body = chain(zip(*titles, strict=True), frame.itertuples(index=False, name=None))
    rows = ((n, list(map(cells.text_of, row))) for n, row in enumerate(body, 1))
    return Rows("the DataFrame", "", rows)


def as_columns(frame: Any) -> dict[str, tuple[str, ...]]:
    header, *body = [row for _, row in _frame_rows(frame).rows] or [[]]
    return {title: tuple(row[k] for row in body) for k, title in enumerate(header)}


def column_rows(columns: Any) -> Rows:
    """Of a table that is given in place, as a list for each title."""
    lists = list(columns.values()) if isinstance(columns, Mapping) else []
    if not lists or not all(isinstance(x, tuple) and len(x) == len(lists[0]) for x in lists):
        raise InputError(
            "`values` must hold columns of one length",
            "Write them as values = { age = [1, 2], positive = [3, 5], tested = [9, 9] }.",
        )
    rows = enumerate(chain([tuple(columns)], zip(*lists, strict=True)))
    return Rows("`values`", "", ((n, list(map(cells.text_of, row))) for n, row in rows))


def rows_of(source: Any, sheet: str | None) -> Rows:
    """A workbook is known by its first bytes, never by its name."""
    if is_frame(source):
        found = _frame_rows(source)
    else:
        with opened(source, MAX_BYTES) as file:
            start = file.read(4)
        if start in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
            return _workbook_rows(source, sheet)
        found = _text_rows(source)
    if sheet is not None:
        raise InputError(f"{found.label} is not a workbook, so it has no sheets", "Remove `sheet`.")
    return found
