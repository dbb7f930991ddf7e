"""How the inner loops are compiled."""

import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from hashlib import sha256
from pathlib import Path
from pickle import UnpicklingError
from typing import Any, TypeVar

import numpy as np
from numba import config, njit
from numba.core import event
from numba.extending import register_jitable

from mckendrick.numerics.ordering import post_order

Function = TypeVar("Function", bound=Callable[..., Any])

# Not "nnan" or "ninf": the loops must see rates that are undefined or infinite.
_OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}

# Loops read fields as attributes. Compiled, they can do so on the type that Python passes faster.
RECORD = np.record if config.DISABLE_JIT else np.void

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from mckendrick\.([\w.]+) import \(?([\w, ]*)", re.MULTILINE)
_CACHED: list[Any] = []


def _imported(path: Path) -> list[Path]:
    """The package's files that a file imports at its top."""
    found = []
    for module, names in _IMPORT.findall(path.read_text(encoding="utf-8")):
        place = _PACKAGE.joinpath(*module.split("."))
        found += [place, *(place / name.strip() for name in names.split(","))]
    return [x.with_suffix(".py") for x in found if x.with_suffix(".py").is_file()]


@cache
def _digest(file: str) -> str:
    """Numba's cache notices a change to a function's own file only, and outlives an upgrade. The
    loops call across files, so their cached names carry a digest of all that they import."""
    paths = post_order([Path(file)], _imported)
    return sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:12]


def entry_point(function: Function) -> Function:
    """Compile a function that Python calls, and keep it on disk where there is a place for it."""
    function.__qualname__ += f"_{_digest(function.__code__.co_filename)}"
    try:
        _CACHED.append(njit(cache=True, nogil=True, **_OPTIONS)(function))
    except RuntimeError:
        return njit(nogil=True, **_OPTIONS)(function)
    return _CACHED[-1]


def compiled(function: Function) -> Function:
    """Compile a function that only compiled code calls. It needs no wrapper for Python."""
    return register_jitable(**_OPTIONS)(function)


def inlined(function: Function) -> Function:
    """Likewise, into its one caller, which saves optimising it twice."""
    return njit(inline="always", **_OPTIONS)(function)


class _Notice(event.Listener):  # type: ignore[misc]
    told = False

    def on_start(self, _: Any) -> None:
        if not self.told:
            kept = "only once" if _CACHED else "in each run, until NUMBA_CACHE_DIR names a folder"
            print(f"Compiling inner loops; this happens {kept}.", file=sys.stderr)
        self.told = True

    def on_end(self, _: Any) -> None:
        pass


_NOTICE = _Notice()


def first_call(function: Any, *args: Any) -> Any:
    """Call an entry point, saying so if it must be compiled. A full disk or a damaged cache
    costs only time."""
    if getattr(function, "overloads", True):  # it has none with NUMBA_DISABLE_JIT
        return function(*args)
    with event.install_listener("numba:compile", _NOTICE):
        for _ in range(2 * len(_CACHED)):
            try:
                return function(*args)
            except (OSError, EOFError, UnpicklingError):
                for other in (x for x in _CACHED if not x.signatures):
                    with suppress(OSError):
                        other.recompile()  # which empties its cache
        return function(*args)
