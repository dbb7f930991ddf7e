"""A model as boxes and arrows. Each arrow has the number of its flow."""

from collections import defaultdict
from typing import TYPE_CHECKING, Any

import numpy as np

from mckendrick.model.model import Model
from mckendrick.present.plots.datasets import Choice
from mckendrick.present.plots.style import COLOURS, GREY, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Ends = tuple[str | None, str | None]


def _arrows(model: Model) -> dict[_Ends, list[int]]:
    found: dict[_Ends, list[int]] = defaultdict(list)
    for number, flow in enumerate(model.flows, 1):
        target = flow.to and flow.to.partition(".")[0]
        named = [flow.from_] if isinstance(flow.from_, str) else flow.from_ or ()
        for source in dict.fromkeys(x.partition(".")[0] for x in named) or [None]:
            # A flow to a group stays within its compartment.
            found[source, target if not target or target in model.compartments else source] += [
                number
            ]
    return found


def _places(names: list[str], arrows: list[_Ends]) -> dict[str, Any]:
    """A column for each step from the first compartment; populations apart stand in other rows."""
    ways = [(x, y) for x, y in arrows if x and y and x != y]
    places: dict[str, Any] = {}
    top = 0
    for first in (name for name in names if name not in places):
        columns, queue = {first: 0}, [first]
        for name in queue:
            for other in names:
                if other not in columns and ((name, other) in ways or (other, name) in ways):
                    columns[other] = columns[name] + 1
                    queue.append(other)
        depths: dict[int, int] = defaultdict(int)
        for name, column in columns.items():
            places[name] = np.array([column, -(top + depths[column])], dtype=float)
            depths[column] += 1
        top += max(depths.values())
    return places


def flow_diagram(model: Model, ax: "Axes", _: Choice) -> None:
    arrows = _arrows(model)
    places = _places(list(model.compartments), list(arrows))
    right, bottom = max(x[0] for x in places.values()), min(x[1] for x in places.values())
    size = float(np.clip(46 / max(right + 1, 1.4 * (1 - bottom)), 6, 12))
    boxes = {}
    for name, part in model.compartments.items():
        colour, (x, y) = COLOURS[part.infected], places[name]
        style = {
            "boxstyle": "round,pad=0.5",
            "ec": colour,
            "fc": colour + "22",
            "lw": 1 + 1.2 * part.infected,
        }
        text = ax.text(x, y, literal(name), ha="center", va="center", size=size, bbox=style)
        boxes[name] = text.get_bbox_patch()
    for (source, target), numbers in arrows.items():
        here, bend = places[source or target or ""], 0.0
        start = here if source else here + np.array([-0.3, 0.42])
        end = places[target] if target else here + np.array([0.3, -0.42])
        label = (start if not source else end) + 0.25 * ((start if not source else end) - here)
        if source == target:
            start, end, bend, label = (
                here + np.array([0.0, 0.17]),
                here + np.array([0.16, 0.1]),
                -1.8,
                here + np.array([0.24, 0.38]),
            )
        elif source and target:
            way = end - start
            bend = -0.28 * ((target, source) in arrows or np.abs(way).max() > 1)
            label = (start + end) / 2 + bend / 2 * np.array([way[1], -way[0]])
        ends = (
            {"patchA": boxes.get(source or ""), "patchB": boxes.get(target or "")}
            if source != target
            else {}
        )
        keys = {"arrowstyle": "-|>", "color": GREY, "connectionstyle": f"arc3,rad={bend}", **ends}
        ax.annotate("", tuple(end), tuple(start), arrowprops=keys, zorder=4)
        blank = {"boxstyle": "round,pad=0.15", "fc": "white", "lw": 0}
        words = ", ".join(map(str, numbers[:4])) + ", ..." * (len(numbers) > 4)
        ax.text(
            label[0],
            label[1],
            words,
            ha="center",
            va="center",
            size=0.75 * size,
            bbox=blank,
            zorder=5,
        )
    ax.set(xlim=(-0.6, right + 0.6), ylim=(bottom - 0.7, 0.7), aspect="equal")
    ax.set_axis_off()
