"""Reading and writing whole files safely."""

import codecs
import io
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from mckendrick.errors import InputError

_CHUNK = 2**20


def check_size(path: Path, size: int, limit: int) -> None:
    if size > limit:
        words = f"{limit // 10**9} GB" if limit >= 10**9 else f"{limit // 10**6} MB"
        raise InputError(f"{path} is over the limit of {words}", "Is it the right file?")


@contextmanager
def opened(path: Path, limit: int) -> Iterator[BinaryIO]:
    try:
        with path.open("rb") as file:
            check_size(path, os.fstat(file.fileno()).st_size, limit)
            yield file
    except (OSError, UnicodeEncodeError) as error:
        why = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read {path}: {why}", "Check the path.") from None


def _not_text(path: Path) -> InputError:
    return InputError(
        f"{path} is not text in a known encoding",
        "Unpack it if it is compressed, or save it as plain text in UTF-8.",
    )


def _marked_encoding(start: bytes) -> str | None:
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in start[:2]:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return None


def _is_western(raw: bytes) -> bool:
    return not re.search(rb"[\x80-\xff]{3}|[\xc2-\xc5][\x80-\xbf]|[\x81\x8d\x8f\x90\x9d]", raw)


def read_text(path: Path, limit: int) -> str:
    """The text of a file of at most `limit` bytes, with plain line ends."""
    with opened(path, limit) as file:
        check_size(path, len(raw := file.read(limit + 1)), limit)
    marked = _marked_encoding(raw)
    for encoding in [marked] if marked else ["utf-8-sig", *["cp1252"] * _is_western(raw)]:
        with suppress(UnicodeDecodeError):
            if "\0" not in (text := raw.decode(encoding)):
                return text.replace("\r\n", "\n").replace("\r", "\n")
    raise _not_text(path)


def _table_encoding(file: BinaryIO) -> str:
    """A code page is a guess. It can spoil a name, which `select` then misses, but no number."""
    if marked := _marked_encoding(file.read(4)):
        return marked
    file.seek(0)
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        while chunk := file.read(_CHUNK):
            decoder.decode(chunk)
    except UnicodeDecodeError:
        if _is_western(chunk):
            return "cp1252"
        from charset_normalizer import from_bytes

        lines = re.findall(rb"[^\r\n]+", chunk)
        best = from_bytes(b"\n".join(x for x in lines if not x.isascii())[:50_000]).best()
        return best.encoding if best and not best.encoding.startswith("utf") else "cp1252"
    return "utf-8-sig"


def lines_of(path: Path, limit: int) -> Iterator[str]:
    """The lines of a table, read as they are needed."""
    with opened(path, limit) as file:
        if not file.seekable() or not path.is_file():
            raise InputError(f"{path} is not an ordinary file", "Save the table to a file first.")
        encoding = _table_encoding(file)
        file.seek(0)
        try:
            with io.TextIOWrapper(file, encoding, errors="replace") as text:
                while line := text.readline(_CHUNK):
                    if "\0" in line or len(line) == _CHUNK:
                        raise _not_text(path)
                    yield line.rstrip("\x1a")
        except UnicodeError:
            raise _not_text(path) from None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch path that takes the place of `path` only once it is fully written."""
    scratch = path.parent / f".{path.name}.{os.getpid()}.part"
    try:
        try:
            yield scratch
            os.replace(scratch, path)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"cannot write {path}: {error.strerror or error}",
            "Check that the folder exists and that you may write to it.",
        ) from None
