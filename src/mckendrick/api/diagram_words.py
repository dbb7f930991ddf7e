"""What a bifurcation diagram means, in words."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from mckendrick.api.findings import span_of_time
from mckendrick.api.points import Bifurcation
from mckendrick.model.model import Model

if TYPE_CHECKING:
    from mckendrick.api.diagram import Diagram, Elimination

_MOST = 8  # bifurcations told one by one


def _threshold(point: Bifurcation, at: str, model: Model) -> str:
    side = f" {point._side} it" if point._side else " beyond it"
    names = ", ".join(point.invader or ())
    if point.direction == "vertical":
        return (
            f"At {at}, {names} can first invade. Its numbers do not change its own growth, so "
            "many are steady at that value alone."
        )
    infection = any(
        model.compartments[name.partition(".")[0]].infected for name in point.invader or ()
    )
    meaning = {
        "forward": f"a low level sets in just{side}",
        "backward": f"{'infection' if infection else 'they'} can also persist short of it",
    }[point.direction or ""]
    return f"At {at}, {names} can first invade. The bifurcation is {point.direction}: {meaning}."


def _hopf(point: Bifurcation, at: str, model: Model) -> str:
    period = span_of_time(2 * math.pi / (point.frequency or math.inf), model.time_unit)
    kind = {
        "supercritical": "It is supercritical: the cycles grow gradually from nothing.",
        "subcritical": "It is subcritical: the first cycles are unstable, and large ones can set "
        "in abruptly.",
        None: "Whether it is sub- or supercritical could not be decided.",
    }[point.criticality]
    return f"At {at}, cycles of {period} begin (a Hopf point). {kind}"


def _point(point: Bifurcation, name: str, model: Model, rtol: float) -> str:
    error = point.errors["parameter"]
    digits = math.ceil(math.log10(abs(point.parameter) / error)) if error and point.parameter else 7
    at = f"{name} = {point.parameter:.{min(max(digits, 2), 7)}g}"
    if point.kind == "transcritical":
        return _threshold(point, at, model)
    if point.kind == "hopf":
        return _hopf(point, at, model)
    words = {
        "fold": "two steady states meet and vanish (a fold)",
        "branch_point": "two branches cross",
        "corner": "stability changes abruptly, at a kink in a rate",
    }[point.kind]
    rough = f" This value is right only to {error:.0e}." * (error > rtol * abs(point.parameter))
    return f"At {at}, {words}.{rough}"


def findings(
    model: Model,
    diagram: "Diagram",
    points: Sequence[Bifurcation],
    ends: Sequence["Elimination"],
    rtol: float,
) -> list[str]:
    name = diagram.vary
    infection = any(part.infected for part in model.compartments.values())
    kind, subject = ("endemic", "infection") if infection else ("positive", "population")
    words = [_point(point, name, model, rtol) for point in points[:_MOST]]
    words += [f"There are {len(points) - _MOST} more bifurcations."] * (len(points) > _MOST)
    words += ["There is no bifurcation in this range."] * (not points)
    for end in ends:
        r0 = "" if not end.r0 else f", where R0 = {end.r0:.6g}"
        words.append(f"The {kind} states end {end.side} {name} = {end.parameter:.7g}{r0}.")
    if ends and ends[0].r0 and ends[0].r0 < 1 - 1e-7:
        words.append(
            f"Bringing R0 below 1 is not enough to end the {subject}: "
            f"it must fall below {ends[0].r0:.6g}."
        )
    if not any(x.any() for branch in diagram.branches for x in branch.totals.values()):
        words.append(
            "The population has no steady state but nobody: it dies out or grows for ever. "
            "Make births a constant number, or let births or deaths depend on density."
        )
    elif not any(branch.kind == kind for branch in diagram.branches):
        words.append(f"No {kind} state exists in this range.")
    elif not ends:
        words.append("The range holds no elimination threshold; a wider one may.")
    return words
