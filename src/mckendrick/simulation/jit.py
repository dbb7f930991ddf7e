"""How the inner loops are compiled."""

from collections.abc import Callable
from hashlib import sha256
from pathlib import Path
from typing import Any, TypeVar

from numba import njit

Function = TypeVar("Function", bound=Callable[..., Any])

# No loop allocates, so reference counting (`_nrt`) is off: they compile and run faster.
_OPTIONS = {
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
    "no_cfunc_wrapper": True,
    "_nrt": False,
}

# Numba's cache notices a change to a function's own file only, and outlives an upgrade. The
# loops call across files, so their cached names carry a digest of them all.
_FILES = ("jit", "polynomials", "cells", "fields", "machine", "projection", "transport", "stepping")
_SOURCES = (Path(__file__).with_stem(name) for name in _FILES)
_DIGEST = sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:12]


def entry_point(function: Function) -> Function:
    """Compile a function that Python calls, and keep it on disk where there is a place for it."""
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:
        return njit(nogil=True, **_OPTIONS)(function)


def compiled(function: Function) -> Function:
    """Compile a function that only compiled code calls."""
    return njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def inlined(function: Function) -> Function:
    """Likewise, into its caller: which saves optimising it once more for each caller above."""
    return njit(no_cpython_wrapper=True, inline="always", **_OPTIONS)(function)
