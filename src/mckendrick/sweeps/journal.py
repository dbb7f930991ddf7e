"""The finished points of a sweep, one line each, written as they come."""

import json
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from mckendrick.errors import InputError

FORMAT = 1
_SYNC = 5.0  # seconds between writes that are forced to the disk


class Journal:
    """Its first line says which sweep it belongs to. `done` marks the points that it holds."""

    def __init__(self, file: IO[bytes], label: str, key: str, count: int) -> None:
        self._file, self._synced, self.done = file, time.monotonic(), np.zeros(count, dtype=bool)
        header = json.dumps({"format": FORMAT, "sweep": key}).encode() + b"\n"
        file.seek(0)
        if (first := file.readline(len(header))) != header and file.read(1):
            raise InputError(
                f"{label} is from another sweep: the model, the points or the options differ",
                "Run that sweep again to finish it, delete that file, or choose another output.",
            )
        end = len(first) * (first == header)
        for entry, end in self._whole_lines() if end else ():  # noqa: B007, B020
            self.done[entry["point"]] = True
        file.truncate(end)  # a line that an interruption cut short
        self._write(b"" if end else header)

    def _whole_lines(self) -> Iterator[tuple[dict[str, Any], int]]:
        self._file.seek(0)
        end = len(self._file.readline())
        for line in self._file:
            try:
                entry = json.loads(line) if line.endswith(b"\n") else None
            except ValueError:
                entry = None
            if not isinstance(entry, dict) or entry.get("point") not in range(len(self.done)):
                return
            end += len(line)
            yield entry, end

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return (entry for entry, _ in self._whole_lines())

    def _write(self, line: bytes) -> None:
        self._file.seek(0, os.SEEK_END)
        self._file.write(line)
        self._file.flush()

    def add(self, point: int, outcome: dict[str, Any]) -> None:
        self._write(json.dumps({"point": point, **outcome}, default=float).encode() + b"\n")
        self.done[point] = True
        if time.monotonic() > self._synced + _SYNC:
            os.fsync(self._file.fileno())
            self._synced = time.monotonic()


@contextmanager
def journal_at(path: Path, key: str, count: int) -> Iterator[Journal]:
    """It is deleted once the block ends without a fault."""
    try:
        file = path.open("a+b")
    except OSError as error:
        raise InputError(
            f"cannot write {path}: {error.strerror}", "Choose another output."
        ) from None
    with file:
        if hasattr(os, "lockf"):
            try:
                file.seek(0)
                os.lockf(file.fileno(), os.F_TLOCK, 0)
            except (BlockingIOError, PermissionError):
                raise InputError(
                    f"another sweep is writing {path}", "Wait for it to end."
                ) from None
            except OSError:  # this file system has no locks
                pass
        yield Journal(file, str(path), key, count)
    path.unlink()
