"""How the inner loops are compiled."""

import sys
from collections.abc import Callable
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from pickle import UnpicklingError
from typing import Any, TypeVar

from numba import njit
from numba.core import cpu, event

Function = TypeVar("Function", bound=Callable[..., Any])

# Not "nnan" or "ninf": the loops must see rates that are undefined or infinite.
_OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}

# Numba's cache notices a change to a function's own file only, and outlives an upgrade. The
# loops call across files, so their cached names carry a digest of them all.
_FILES = {
    "numerics": "jit panels condensing",
    "simulation/cohort": "polynomials cells fields machine projection transport stepping",
}
_SOURCES = (
    Path(__file__).parents[1] / folder / f"{name}.py"
    for folder, names in _FILES.items()
    for name in names.split()
)
_DIGEST = sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:12]

_CACHED: list[Any] = []


def _savings(**options: bool) -> dict[str, Any]:
    """Options that only save time. Numba does not document them, so it may drop them."""
    options |= {"_nrt": False, "no_cfunc_wrapper": True}  # no loop allocates
    known = getattr(cpu, "CPUTargetOptions", None)
    return _OPTIONS | {name: x for name, x in options.items() if hasattr(known, name)}


def entry_point(function: Function) -> Function:
    """Compile a function that Python calls, and keep it on disk where there is a place for it."""
    function.__qualname__ += f"_{_DIGEST}"
    try:
        _CACHED.append(njit(cache=True, nogil=True, **_savings())(function))
    except RuntimeError:
        return njit(nogil=True, **_savings())(function)
    return _CACHED[-1]


def compiled(function: Function) -> Function:
    """Compile a function that only compiled code calls."""
    return njit(**_savings(no_cpython_wrapper=True))(function)


def inlined(function: Function) -> Function:
    """Likewise, into its one caller, which saves optimising it twice."""
    return njit(inline="always", **_savings(no_cpython_wrapper=True))(function)


class _Notice(event.Listener):  # type: ignore[misc]
    told = False

    def on_start(self, _: Any) -> None:
        if not self.told:
            kept = "only once" if _CACHED else "in each run, until NUMBA_CACHE_DIR names a folder"
            print(f"Compiling inner loops; this happens {kept}.", file=sys.stderr)
        self.told = True

    def on_end(self, _: Any) -> None:
        pass


def first_call(function: Any, *args: Any) -> None:
    """Call an entry point, saying so if it must be compiled. A full disk or a damaged cache
    costs only time."""
    if function.signatures:
        function(*args)
        return
    with event.install_listener("numba:compile", _Notice()):
        for _ in range(2 * len(_CACHED)):
            try:
                function(*args)
            except (OSError, EOFError, UnpicklingError):
                for other in (x for x in _CACHED if not x.signatures):
                    with suppress(OSError):
                        other.recompile()  # which empties its cache
            else:
                return
        function(*args)
