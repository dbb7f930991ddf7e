"""Plots of roots, bifurcation diagrams, their curves and their orbits."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mckendrick.api.cycles import Orbits
from mckendrick.api.diagram import Diagram
from mckendrick.api.points import Curve
from mckendrick.present.plots.datasets import Choice
from mckendrick.present.plots.style import COLOURS, GREY, finish, literal, look, per

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = {
    "transcritical": ("threshold", "s"),
    "fold": ("fold", "D"),
    "hopf": ("Hopf", "o"),
    "branch_point": ("branch point", "^"),
}


def roots(series: Mapping[str, Sequence[complex]], unit: str, ax: "Axes", _: Choice) -> None:
    for k, (name, listed) in enumerate(series.items()):
        z = np.array([*listed, *(x.conjugate() for x in listed if x.imag)], dtype=complex)
        mark = "os^Dv<>"[k % 7]
        ax.plot(
            z.real, z.imag, mark, color=look(k)["color"], label=literal(name), mfc="none", mew=1.5
        )
    ax.axvline(0, color=GREY, lw=0.8)
    ax.axhline(0, color=GREY, lw=0.4)
    x, y = per("Real part (growth", unit) + ")", per("Imaginary part (radians", unit) + ")"
    finish(ax, x, y, "Rightmost roots; those right of 0 are unstable", legend=len(series) > 1)


def _add_key(ax: "Axes", label: str, **keys: Any) -> None:
    if label not in ax.get_legend_handles_labels()[1]:
        ax.plot([], [], label=label, **keys)


def diagram(result: Diagram, ax: "Axes", choice: Choice) -> None:
    shown = choice.one(list(result._model.compartments))
    for branch in result.branches:
        style: dict[str, Any] = look(not branch.stable) | {"ls": "-" if branch.stable else "--"}
        ax.plot(branch.parameter, branch.totals[shown], **style)
        _add_key(ax, "stable" if branch.stable else "unstable", **style)
    for point in result.points:
        name, mark = _POINTS[point.kind]
        place = point.parameter, point.totals[shown]
        ax.plot(*place, mark, color="black", mfc="white", zorder=3)
        right = place[0] > np.dot(ax.get_xlim(), [0.25, 0.75])
        ax.annotate(
            f"{name} {place[0]:.4g}",
            place,
            (-8 if right else 8, -3 if point.kind == "fold" else 6),  # clear of the branches
            textcoords="offset points",
            ha="right" if right else "left",
            fontsize="small",
            bbox={"boxstyle": "round,pad=0.1", "fc": "white", "lw": 0, "alpha": 0.8},
        )
    finish(ax, result.vary, f"People in {shown} at equilibrium", legend=True)


def orbits(family: Orbits, ax: "Axes", choice: Choice) -> None:
    """The least and the greatest on each, as filled points where it is stable."""
    own = family._trail.family
    shown = choice.one(list(own.model.compartments))
    for stable, label in ((True, "stable cycles"), (False, "unstable cycles"), (None, None)):
        some = [orbit for orbit in family if orbit.stable is stable]
        style: dict[str, Any] = look(2) | {
            "mfc": COLOURS[2] if stable else "none",
            "marker": "o",
            "ls": "",
        }
        for extreme in ("minimum", "maximum") if some else ():
            values = [getattr(orbit, extreme)["totals"][shown] for orbit in some]
            ax.plot([orbit.parameter for orbit in some], values, ms=3, **style)
        if some and label:
            _add_key(ax, label, **style)
    finish(ax, own.spans[0].name, f"People in {shown}", legend=True)


def curves(listed: Sequence[Curve], ax: "Axes", _: Choice) -> None:
    first, second = listed[0].parameters
    for curve in listed:
        style: dict[str, Any] = look(list(_POINTS).index(curve.kind)) | {
            "ls": {"fold": "--", "hopf": ":"}.get(curve.kind, "-")
        }
        ax.plot(curve.parameters[first], curve.parameters[second], **style)
        _add_key(ax, _POINTS[curve.kind][0], **style)
    finish(ax, first, second, "Where each bifurcation lies", legend=True)
