"""Colours, labels and the few marks that every plot is made of."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mckendrick.errors import InputError, suggest
from mckendrick.numerics.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's, which colour-blind readers can tell apart; without their pale yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#767676"
_DASHES = ("-", "--", ":", "-.")
_MOST_LINES = len(COLOURS) * len(_DASHES)


def literal(text: object) -> str:
    """A user's text, which Matplotlib must not read as a formula or as a hidden label."""
    words = str(text).replace("$", r"\$")
    return " " * words.startswith("_") + words


def look(index: int) -> dict[str, Any]:
    return {"color": COLOURS[index % len(COLOURS)], "ls": _DASHES[index // len(COLOURS) % 4]}


def in_units(what: str, unit: str) -> str:
    return f"{what} ({unit.removesuffix('s')}s)" if unit else what


def per(what: str, unit: str, of: str = "") -> str:
    if of:
        return f"{what} per {unit.removesuffix('s') or 'unit'} of {of}"
    return f"{what} per {unit.removesuffix('s') or 'unit time'}"


def finish(ax: "Axes", x: str, y: str, title: str = "", *, legend: bool = False) -> None:
    ax.set(xlabel=literal(x), ylabel=literal(y))
    low, high = ax.get_ylim()
    if 0 < high - low < 1e-4 * abs(high):  # a constant, whose round-off is not worth a picture
        ax.set_ylim(high - 0.05 * abs(high), high + 0.05 * abs(high))
    if title:
        ax.set_title(literal(title), loc="left", fontsize="medium")
    ax.spines[["top", "right"]].set_visible(False)
    if legend and (count := len(ax.get_legend_handles_labels()[1])):
        ax.legend(fontsize="small", edgecolor="0.85", ncols=1 + (count - 1) // 8)


def chosen(known: Sequence[str], names: Sequence[str] | None) -> list[str]:
    for name in (name for name in names or () if name not in known):
        raise InputError(f"there is no '{name}' to plot", suggest(name, known))
    return list(names or known)


def lines(ax: "Axes", x: Array, series: Mapping[str, Array]) -> None:
    if len(series) > _MOST_LINES:
        raise InputError(f"{len(series)} lines are too many to tell apart", "Choose some `names`.")
    for k, (name, values) in enumerate(series.items()):
        ax.plot(x, values, label=literal(name), **look(k))
    ax.margins(x=0)
    if all(np.nanmin(values, initial=0.0) >= 0 for values in series.values()):
        ax.set_ylim(bottom=0)


def bars(
    ax: "Axes", labels: Iterable[object], series: Mapping[str, Any], errors: Mapping[str, Any] = {}
) -> None:
    """Lying, with the first on top."""
    words, height = list(map(literal, labels)), 0.8 / max(len(series), 1)
    for k, (name, values) in enumerate(series.items()):
        places = np.arange(len(words)) - 0.4 + (k + 0.5) * height
        values, colour = np.array(values, dtype=float), look(k)["color"]
        ax.barh(places, values, height, xerr=errors.get(name), label=literal(name), color=colour)
    ax.set_yticks(range(len(words)), words)
    ax.set_ylim(len(words) - 0.5, -0.5)
    ax.axvline(0, color=GREY, lw=0.8)


def surface(ax: "Axes", x: Array, y: Array, values: Array, what: str, norm: str = "linear") -> None:
    """`values` has a row for each y. Both may be middles or edges."""
    mesh = ax.pcolormesh(x, y, values, cmap="cividis", norm=norm, shading="auto", rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label=literal(what))
