"""R0 and the equilibria together, and what they mean in words."""

import math
from dataclasses import dataclass, field

from mckendrick.api.reproduction import Reproduction, r0
from mckendrick.api.steady import Equilibria, Equilibrium, equilibria
from mckendrick.errors import NotApplicable
from mckendrick.model.model import Model
from mckendrick.showing import Shown

_COUNTS = ("none", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")


@dataclass(frozen=True)
class Analysis(Shown):
    """The result of `analyze`. A part that does not apply is None, and `findings` says why."""

    r0: Reproduction | None
    equilibria: Equilibria | None
    findings: tuple[str, ...]
    _model: Model = field(repr=False, compare=False)


def span_of_time(time: float, unit: str) -> str:
    """A time in the model's unit, and in days too if it is a small part of a year."""
    unit = unit.removesuffix("s")
    words = f"{time:.3g} {unit or 'time unit'}s"
    return f"{words} ({time * 365.25:.3g} days)" if unit == "year" and time < 0.5 else words


def _number(count: int) -> str:
    return _COUNTS[count] if count < len(_COUNTS) else str(count)


def _counted(count: int, kind: str) -> str:
    return f"{_number(count)} {kind} state{'s' * (count > 1)}"


def _period(state: Equilibrium, unit: str) -> str:
    return span_of_time(2 * math.pi / state.roots[0].imag, unit)


def stability_in_words(state: Equilibrium, unit: str) -> str:
    if not state.roots:
        return "stable" if state.stable else "unstable"
    rate, turning = state.roots[0].real, bool(state.roots[0].imag)
    if state.stable and abs(rate) <= state.errors["roots"][0]:
        return "on the edge of stability"
    time = span_of_time(math.log(2) / abs(rate), unit)
    cycles = f", in cycles of {_period(state, unit)}" if turning else ""
    verdict = "stable: a disturbance halves" if state.stable else "unstable: a disturbance doubles"
    return f"{verdict} in {time}{cycles}"


def threshold_in_words(result: Reproduction, model: Model, persists: int = 0) -> str:
    """What R0 says, given the number of endemic (or positive) states."""
    infection = any(part.infected for part in model.compartments.values())
    small = "a small outbreak" if infection else "a small population"
    states = _counted(persists, "endemic" if infection else "positive")
    if abs(result.value - 1) <= max(result.errors["r0"] or 0, 1e-12):
        return f"R0 is 1 to within its error: {small} neither grows nor shrinks at first."
    if result.value > 1:
        doubling = result.doubling_time and span_of_time(result.doubling_time, model.time_unit)
        return f"R0 is above 1: {small} grows" + (f", doubling in {doubling}." if doubling else ".")
    if persists:
        subject = "infection" if infection else "population"
        return f"R0 is below 1, yet the {subject} can persist: {states}."
    return f"R0 is below 1: {small} dies out."


def _states_in_words(found: Equilibria, result: Reproduction | None, model: Model) -> list[str]:
    infection = any(part.infected for part in model.compartments.values())
    kind, subject = ("endemic", "infection") if infection else ("positive", "population")
    lasting = [state for state in found if state.kind == kind]
    stable = [state for state in lasting if state.stable]
    if not lasting:
        return [f"No {kind} state was found."]
    words = []
    if len(lasting) == 1:
        verdict = stability_in_words(lasting[0], model.time_unit)
        words.append(f"There is one {kind} state, and it is {verdict}.")
    else:
        verdict = f"{_number(len(stable))} {'are' if len(stable) > 1 else 'is'} stable"
        words.append(f"Of the {_counted(len(lasting), kind)}, {verdict}.")
    if stable and result and result.value < 1 and any(x.stable and x.kind != kind for x in found):
        words.append(
            f"A small {'outbreak' if infection else 'population'} dies out, but a large one "
            f"can last: bringing R0 below 1 is not enough to end the {subject}."
        )
    elif sum(state.stable for state in found) > 1:
        words.append("Where the model settles depends on where it starts.")
    elif not any(state.stable for state in found):
        cycling = any(state.roots and state.roots[0].imag for state in lasting)
        words.append(
            "No equilibrium is stable" + (": expect lasting oscillations." if cycling else ".")
        )
    return words


def analyze(model: Model, *, rtol: float = 1e-8, roots: int = 6) -> Analysis:
    """`r0` and `equilibria` together, with their findings in words.

    Where only one of them has a meaning for the model, the other is None.
    """
    result, found, refusals = None, None, []
    try:
        result = r0(model, rtol=rtol)
    except NotApplicable as refusal:
        refusals.append(f"R0 is not defined: {refusal.problem}. {refusal.remedy}")
    try:
        found = equilibria(model, rtol=rtol, roots=roots)
    except NotApplicable as refusal:
        if result is None:
            raise
        refusals.append(f"Equilibria are not listed: {refusal.problem}. {refusal.remedy}")
    lasting = sum(state.kind in ("endemic", "positive") for state in found or ())
    words = [threshold_in_words(result, model, lasting)] if result else []
    words += [*(result.notes if result else ()), *refusals]
    if found is not None:
        words += _states_in_words(found, result, model)
    return Analysis(result, found, tuple(words), model)
