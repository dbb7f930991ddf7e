"""A bifurcation diagram, with its curves and orbits, as text for a terminal."""

from collections.abc import Mapping, Sequence

import numpy as np

from mckendrick.api.cycles import Orbit, Orbits
from mckendrick.api.diagram import Diagram
from mckendrick.api.points import Bifurcation, Curve
from mckendrick.model.model import Model
from mckendrick.present.terminal import Terminal, error_words, figure, some_rows

_STABILITY = {True: "stable", False: "unstable", None: "undecided"}


def _watched(model: Model) -> str:
    """The compartment that a narrow table shows."""
    parts = model.compartments
    return next((name for name, part in parts.items() if part.infected), next(iter(parts)))


def _point(point: Bifurcation, shown: str) -> list[str]:
    error, more = point.errors["parameter"], point.direction or point.criticality or ""
    if point.frequency:
        more = f"{more} frequency {figure(point.frequency, point.errors['frequency'])}".strip()
    total = figure(point.totals[shown], point.errors["totals"][shown])
    return [
        point.kind.replace("_", " "),
        figure(point.parameter, error),
        error_words(error),
        total,
        more,
    ]


def curve(terminal: Terminal, curve: Curve) -> None:
    columns = {name: (x, curve.errors["parameters"][name]) for name, x in curve.parameters.items()}
    if curve.frequency is not None:
        columns["frequency "] = curve.frequency, curve.errors["frequency"]
    # Rows are spread evenly along the curve, however its points crowd.
    moves = sum(np.abs(np.diff(x)) / (np.ptp(x) or 1.0) for x, _ in columns.values())
    along = np.append(0.0, np.cumsum(moves))
    picked = sorted({int(np.abs(along - x).argmin()) for x in np.linspace(0, along[-1], 11)})
    rows = [[figure(x[k], error[k]) for x, error in columns.values()] for k in picked]
    terminal.table(rows, "r" * len(columns), list(columns))
    terminal.say(f"First end: {curve.ends[0]}. Last end: {curve.ends[1]}.", indent=2)


def orbit_table(terminal: Terminal, orbits: Sequence[Orbit]) -> None:
    family = orbits[0]._trail.family
    rows, summaries, shown = [], ("mean", "minimum", "maximum"), _watched(family.model)
    for orbit in (orbits[k] for k in some_rows(len(orbits))):
        errors = orbit.errors
        row = [figure(getattr(orbit, key), errors[key]) for key in ("parameter", "period")]
        for key in summaries:
            row.append(figure(getattr(orbit, key)["totals"][shown], errors[key]["totals"][shown]))
        rows.append([*row, _STABILITY[orbit.stable]])
    header = [family.spans[0].name, "period", *(f"{x} {shown}" for x in summaries), ""]
    terminal.table(rows, "rrrrrl", header)


def orbits(terminal: Terminal, orbits: Orbits) -> None:
    vary = orbits._trail.family.spans[0].name
    if orbits:
        orbit_table(terminal, orbits)
    else:
        terminal.say("The family has no orbit at the values asked for.", indent=2)
    for change in orbits.changes:
        at, kind = (
            figure(change.parameter, change.errors["parameter"]),
            change.kind.replace("_", " "),
        )
        terminal.say(f"Their stability changes at {vary} = {at} ({kind}).", indent=2)
    terminal.say(f"End of the family: {orbits.end}.", indent=2)


def show(
    terminal: Terminal,
    model: Model,
    diagram: Diagram,
    curves: Mapping[int, Curve],
    families: Mapping[int, Orbits],
) -> None:
    """Curves and orbits are keyed by the index of their point."""
    vary, shown = diagram.vary, _watched(model)

    def heading(text: str) -> None:
        terminal.say()
        terminal.say(text, "bold")

    terminal.title(model)
    for finding in diagram.findings:
        terminal.say(finding)
    if diagram.points:
        heading("Bifurcations")
        terminal.table(
            (_point(x, shown) for x in diagram.points), "lrlrl", ["", vary, "", shown, ""]
        )
    heading("Branches")
    rows = []
    for branch in diagram.branches:
        kind = (
            branch.kind.replace("_", "-")
            if any(x.any() for x in branch.totals.values())
            else "nobody"
        )
        absent = [name for name, x in branch.totals.items() if not x.any()]
        if absent and branch.kind in ("endemic", "positive"):
            kind += f", without {', '.join(absent)}"
        ends = (f"{x[0]:.5g} to {x[-1]:.5g}" for x in (branch.parameter, branch.totals[shown]))
        rows.append([kind, _STABILITY[branch.stable], *ends])
    terminal.table(rows, "llll", ["", "", vary, shown])
    for index, point in enumerate(diagram.points):
        origin = f"the {point.kind} point at {vary} = {point.parameter:.7g}".replace(
            "hopf", "Hopf", 1
        )
        if index in curves:
            heading(f"The curve through {origin}")
            curve(terminal, curves[index])
        if index in families:
            heading(f"Periodic orbits from {origin}")
            orbits(terminal, families[index])
    terminal.say()
    terminal.say(f"Search: {diagram.search}.", "dim")
