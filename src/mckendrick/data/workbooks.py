"""One sheet of a workbook, read in a process of its own.

A few hundred bytes can describe gigabytes of cells. The reader builds a sheet whole, and aborts
if memory runs out, which no `except` can catch. So it gets memory and time in proportion to the
size of the file.
"""

import json
import subprocess
import sys
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from mckendrick.data import cells
from mckendrick.errors import InputError

_START = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import _serve; _serve()"
_SWOLLEN = (
    "holds far more than its size suggests, or is damaged",
    "Delete any stray cells far from the table, or save the sheet as CSV.",
)


class Book(NamedTuple):
    """`found` names up to two sheets that could be meant. If there is one, `rows` holds those of
    its rows that are not empty, with their numbers."""

    names: list[str]
    found: list[str]
    rows: list[tuple[int, list[str]]]


def _seconds(size: int) -> int:
    return 3 + size // 100_000


def _restrain(size: int) -> None:
    if sys.platform == "win32":
        return
    import resource

    for kind, most in (
        (resource.RLIMIT_CORE, 0),
        (resource.RLIMIT_CPU, _seconds(size)),
        (resource.RLIMIT_DATA, 10**9 + 200 * size),
    ):
        with suppress(ValueError, OSError):  # a tighter limit holds, or the system has none
            resource.setrlimit(kind, (most, most))


def _read(path: Path, sheet: str | None, size: int) -> Book:
    from python_calamine import CalamineWorkbook

    with path.open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)
    names = book.sheet_names
    asked = [x for x in names if sheet is None or cells.folded(x) == cells.folded(sheet)]
    every = ((x, book.get_sheet_by_name(x)) for x in asked)
    pages = dict(
        islice((x for x in every if x[1].height), 2) if sheet is None else islice(every, 1)
    )
    rows, room = [], 3 * 10**6 + 200 * size
    for page in pages.values() if len(pages) == 1 else ():
        for number, row in enumerate(page.to_python(), (page.start or (0, 0))[0] + 1):
            if row.count("") < len(row):
                rows.append((number, texts := list(map(cells.text_of, row))))
                # What the caller must work through: a row costs it more than a cell or a letter.
                if (room := room - 50 - len(texts) - sum(map(len, texts))) < 0:
                    raise MemoryError
    return Book(names, list(pages), rows)


def _serve() -> None:
    """Answer with a book, the reader's complaint, or null if the sheet is too large."""
    path, sheet, size = json.load(sys.stdin)
    _restrain(size)
    answer: Any
    try:
        answer = _read(Path(path), sheet, size)
    except MemoryError:
        answer = None
    except BaseException as error:  # the reader's panics are no Exception
        answer = str(error)
    print("\n" + json.dumps(answer))  # on a line of its own, whatever start-up has printed


def read_book(path: Path, sheet: str | None) -> Book:
    size = path.stat().st_size
    try:
        done = subprocess.run(
            [sys.executable, "-c", _START, *map(str, sys.path)],
            input=json.dumps([str(path), sheet, size]).encode(),
            capture_output=True,
            timeout=10 * _seconds(size),  # for systems that cannot limit processor time
        )
    except subprocess.TimeoutExpired:
        raise InputError(f"{path} {_SWOLLEN[0]}", _SWOLLEN[1]) from None
    except OSError as error:
        raise InputError(
            f"the reader of {path} cannot be started: {error}", "Save the sheet as CSV."
        ) from None
    if done.returncode == 1:  # Python's own status: it never got to the file
        why = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise InputError(f"the reader of {path} failed: {why}", "Save the sheet as CSV.")
    answer = None if done.returncode else json.loads(done.stdout.splitlines()[-1])
    if answer is None:
        raise InputError(f"{path} {_SWOLLEN[0]}", _SWOLLEN[1])
    if isinstance(answer, str):
        raise InputError(
            f"{path} cannot be read as a workbook: {answer}",
            "Unpack it if it is an archive, remove any password, or save the sheet as CSV.",
        )
    names, found, rows = answer
    return Book(names, found, [(number, row) for number, row in rows])
