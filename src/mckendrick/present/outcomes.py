"""Demography, outbreaks, scenarios and age groups, as text for a terminal."""

from collections.abc import Iterator, Mapping
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from mckendrick.api.demography import Demography
from mckendrick.api.grouping import ANY
from mckendrick.api.outcomes import BASELINE
from mckendrick.api.reduction import Cost, Reduction
from mckendrick.api.targets import Target
from mckendrick.model.model import Model
from mckendrick.present.terminal import Terminal, error_words, figure

if TYPE_CHECKING:
    import xarray as xr

_DEMOGRAPHY = {
    "r0": "net reproduction number",
    "growth_rate": "growth rate (Lotka's root)",
    "doubling_time": "doubling time",
    "life_expectancy": "life expectancy at birth",
    "generation_time": "generation time, in a cohort",
    "generation_length": "time to grow by the factor R0",
    "mean_age_of_parents": "stable mean age of parents",
    "mean_age": "stable mean age",
    "birth_rate": "stable birth rate",
    "death_rate": "stable death rate",
    "stable_momentum": "momentum of the stable population",
    "momentum": "momentum of the initial population",
    "birth_amplitude": "b0, in births = b0 exp(r t)",
    "population_amplitude": "p0, in people = p0 exp(r t)",
}
_BY_AGE = {
    "stable_age_distribution": "Stable age distribution",
    "reproductive_value": "Reproductive value",
    "life_expectancy": "Remaining life expectancy",
}
_BY_TIME = {
    "births": "Births per unit time",
    "births_asymptote": "Their asymptote",
    "population": "Population",
}


def demography(
    terminal: Terminal, model: Model, result: Demography, more: Mapping[str, "xr.Dataset"]
) -> None:
    terminal.title(model)
    rows = [
        [words, figure(value, result.errors[key]), error_words(result.errors[key])]
        for key, words in _DEMOGRAPHY.items()
        if (value := getattr(result, key)) is not None
    ]
    terminal.table(rows, "lrl")
    if result.roots:
        terminal.say(f"Rightmost roots (error up to {max(result.errors['roots']):.0e}):", indent=2)
        terminal.roots(result.roots, result.errors["roots"])
    for note in (
        *result.notes,
        *[f"Times and rates are in {model.time_unit}s."] * bool(model.time_unit),
    ):
        terminal.say(note, indent=2)
    if data := more.get("reproduction_by_size"):
        terminal.series(data, "r", "size", "Net reproduction number by the size of the population")
    for key, names in (("profiles", _BY_AGE), ("trajectory", _BY_TIME)):
        if data := more.get(key):
            for name, heading in names.items():
                terminal.series(data, name, "age" if key == "profiles" else "t", heading)


def effective(terminal: Terminal, model: Model, data: "xr.Dataset") -> None:
    terminal.title(model)
    clear = (abs(data["r"] - 1) > data["r_error"]).to_numpy()
    times, above = data["t"].to_numpy()[clear], data["r"].to_numpy()[clear] > 1
    for k in np.flatnonzero(np.diff(above))[:6]:
        way = "falls below" if above[k] else "rises above"
        terminal.say(f"It {way} 1 between t = {times[k]:.6g} and {times[k + 1]:.6g}.")
    if clear.all() and not np.diff(above).any():
        terminal.say(f"It is {'above' if above[0] else 'below'} 1 at every output time.")
    if "note" in data.attrs:
        terminal.say(data.attrs["note"])
    terminal.series(data, "r", "t", "Effective reproduction number")


def _entries(data: "xr.Dataset", name: str) -> Iterator[tuple[str, dict[str, object]]]:
    """A label and the index of each number that a variable has."""
    for labels in product(*(data[x].to_numpy() for x in data[name].dims)) if name in data else ():
        index = dict(zip(map(str, data[name].dims), labels, strict=True))
        if np.isfinite(data[name].sel(index)):
            words = [x if isinstance(x, str) else f" from age {x:g}" for x in labels if x != ANY]
            yield ".".join(words).replace(". ", " "), index


def _cell(data: "xr.Dataset", name: str, index: dict[str, object], per: float = 1.0) -> str:
    error = data[f"{name}_error"].sel(index).item() if f"{name}_error" in data else 0.0
    return figure(data[name].sel(index).item() * per, error * per)


def final_size(terminal: Terminal, model: Model, data: "xr.Dataset") -> None:
    terminal.title(model)
    terminal.say(
        f"New infections from t = 0 to {data.attrs['until']:.4g}, by the compartment entered"
    )
    rows = [
        [
            label,
            *(
                _cell(data, kind + by, index)
                for kind in ("population", "infections", "attack_rate")
            ),
        ]
        for by in ("", "_by_group", "_by_age", "_by_age_by_group")
        for label, index in _entries(data, f"attack_rate{by}")
    ]
    terminal.table(rows, "lrrr", ["", "population", "infections", "attack rate"])


def comparison(terminal: Terminal, model: Model, data: "xr.Dataset") -> None:
    terminal.title(model)
    terminal.say(
        f"From t = 0 to {data.attrs['until']:g}. Deaths are all who leave the model by a flow."
    )
    for name, heading in (
        ("infections", "Infections into"),
        ("deaths", "Deaths in"),
        ("cumulative", "The flow"),
    ):
        along = "flow" if name == "cumulative" else "compartment"
        parts = {x: data.sel({along: x}) for x in data[along].to_numpy()}
        if name == "deaths":
            parts = {
                "all compartments": data.sum(along),
                **{
                    x: y
                    for x, y in parts.items()
                    if model.compartments.get(x) and model.compartments[x].infected
                },
            }
        for label, part in parts.items():
            if part[name].any():
                terminal.say()
                terminal.say(f"{heading} {label}", "bold")
                rows, whole = [], part[name].sel(scenario=BASELINE).item()
                for scenario in data["scenario"].to_numpy():
                    at: dict[str, object] = {"scenario": scenario}
                    averted = [
                        _cell(part, f"{name}_averted", at),
                        f"{part[f'{name}_averted'].sel(at).item() / whole:.1%}" if whole else "",
                    ]
                    rows.append(
                        [
                            scenario,
                            _cell(part, name, at),
                            *(averted if scenario != BASELINE else ["", ""]),
                        ]
                    )
                terminal.table(rows, "lrrr", ["", "number", "averted", ""])


def target(terminal: Terminal, result: Target) -> None:
    for finding in result.findings:
        terminal.say(finding)
    if result.parameter is not None:
        error = result.errors["parameter"]
        terminal.say()
        terminal.say(
            f"{result.name} = {result.parameter:.12g}  ({error_words(error) or 'exactly'})", "bold"
        )


def cost(terminal: Terminal, cost: Cost) -> None:
    def share(x: float | None, sign: str = "+") -> str:
        return "" if x is None else f"{100 * x:{sign}.3g}%"

    rows = []
    for key, words in (("r0", "R0"), ("growth_rate", "growth rate")):
        if (pair := getattr(cost, key)) and None not in pair.values():
            rows.append(
                [
                    words,
                    *(figure(x, cost.errors[key][k]) for k, x in pair.items()),
                    share(cost.difference[key]),
                ]
            )
    for name in cost.difference["equilibrium"] or ():
        numbers = (
            figure(x[name], cost.errors["equilibrium"][k][name])
            for k, x in (cost.equilibrium or {}).items()
        )
        rows.append(
            [
                f"{name} at the highest equilibrium",
                *numbers,
                share(cost.difference["equilibrium"][name]),
            ]
        )
    if cost.stable:
        rows.append(
            ["which is", *("stable" if x else "unstable" for x in cost.stable.values()), ""]
        )
    for name, apart in (cost.difference["trajectory"] or {}).items():
        rows.append([f"{name} over the run, against its peak", "", "", share(apart, "")])
    terminal.table(rows, "lrrr", ["", "continuous", "in groups", "difference"])
    for note in cost.notes:
        terminal.say(note)


def reduction(terminal: Terminal, model: Model, reduced: Reduction, costs: Cost) -> None:
    terminal.title(model)
    cost(terminal, costs)
    if reduced.fixed:
        terminal.say(f"These parameters became numbers: {', '.join(reduced.fixed)}.")
