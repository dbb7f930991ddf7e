"""Results as text for a terminal."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import product
from typing import IO, TYPE_CHECKING, Any

import numpy as np
from rich.console import Console
from rich.padding import Padding
from rich.table import Table

from mckendrick.api.findings import Analysis, span_of_time, stability_in_words, threshold_in_words
from mckendrick.api.reproduction import Reproduction
from mckendrick.api.steady import Equilibria, Equilibrium
from mckendrick.model.model import Model
from mckendrick.model.parts import as_keys
from mckendrick.simulation.select import Choice

if TYPE_CHECKING:
    import xarray as xr

_ROWS = 11  # of a time series or a profile


def some_rows(count: int) -> list[int]:
    return sorted({round(x) for x in np.linspace(0, count - 1, min(count, _ROWS)).tolist()})


def figure(value: float, error: float | None = 0.0) -> str:
    """Up to seven digits, but none far beyond the error."""
    if not math.isfinite(value):
        return "undefined"
    digits = min(7, math.ceil(math.log10(abs(value) / error)) + 1) if error and value else 7
    if digits < 1:
        return "0"
    if 1 <= abs(value) < 1e12:  # whole numbers of people, never in powers of ten
        places = digits - 1 - math.floor(math.log10(abs(value)))
        if places < 0:
            return f"{value if (error or 0) < 1 else round(value, places):.0f}"
    return f"{value:.{digits}g}"


def error_words(error: float | None) -> str:
    return f"error {error:.0e}" if error and math.isfinite(error) else ""


def _root(z: complex, error: float) -> str:
    return figure(z.real, error) + (f" +/- {figure(z.imag, error)}i" if z.imag else "")


def given_in_words(value: Any) -> str:
    """What a key of the model holds."""
    if isinstance(value, Mapping):
        inner = {k: f"({given_in_words(x)})" for k, x in value.items() if isinstance(x, Mapping)}
        return ", ".join(f"{k} = {inner.get(k) or given_in_words(x)}" for k, x in value.items())
    if isinstance(value, tuple):
        return ", ".join(map(given_in_words, value))
    return (
        "a Python function"
        if callable(value)
        else str(value).removesuffix(".0" * isinstance(value, float))
    )


def _leaves(name: str, value: Any, error: Any) -> Iterator[tuple[str, float, float]]:
    if not isinstance(value, Mapping):
        yield name, value, error
        return
    for label in value:
        yield from _leaves(f"{name}.{label}", value[label], error[label])


class _Console(Console):
    def on_broken_pipe(self) -> None:
        raise BrokenPipeError  # the command deals with it; Rich would exit with status 1


class Terminal:
    """Users' text is printed as it is, never read as markup."""

    def __init__(self, file: IO[str] | None = None) -> None:
        plain: dict[str, Any] = {"width": 100, "force_terminal": False, "force_jupyter": False}
        keys = {"file": file, **plain} if file else {}
        self.console = _Console(markup=False, highlight=False, emoji=False, **keys)

    def say(self, text: str = "", style: str = "", indent: int = 0) -> None:
        self.console.print(
            Padding(text, (0, 0, 0, indent), expand=False) if indent else text, style=style
        )

    def table(self, rows: Iterable[Sequence[str]], align: str, header: Sequence[str] = ()) -> None:
        """`align` has l or r for each column. A column is never cut to fit."""
        table = Table(box=None, show_header=bool(header), pad_edge=False)
        for i, side in enumerate(align):
            justify = "left" if side == "l" else "right"
            table.add_column(header[i] if header else "", justify=justify, overflow="fold")  # type: ignore[arg-type]
        for row in rows:
            table.add_row(*row)
        self.console.print(Padding(table, (0, 0, 0, 2), expand=False))

    def title(self, model: Model) -> None:
        if model.name:
            self.say(model.name, "bold")
            self.say()

    def structure(self, model: Model) -> None:
        unit = f" ({model.time_unit}s)".replace("ss)", "s)") if model.time_unit else ""
        if model.age:
            self.say(f"Ages {model.age[0]:g} to {model.age[1]:g}{unit}")
        for dimension, labels in model.groups.items():
            self.say(f"Groups by {dimension}: {', '.join(labels)}")
        self.say("Compartments", "bold")
        self.table(
            (
                [
                    n,
                    " and ".join(x.clocks) or "no clock",
                    "infected" * x.infected,
                    " and ".join(f"by {y}" for y in x.groups),
                ]
                for n, x in model.compartments.items()
            ),
            "llll",
        )
        self.say("Flows", "bold")
        rows = []
        for number, keys in enumerate(map(as_keys, model.flows), 1):
            name, target = keys.pop("name", ""), keys.pop("to", "out")
            source = keys.pop("from", None) or next(iter(keys))
            how = ", ".join(
                given_in_words(x)
                if key in ("rate", source) and len(keys) == 1
                else given_in_words({key: x})
                for key, x in keys.items()
            )
            each = (
                ""
                if source not in ("births", "inflow")
                or target not in model.compartments
                or not model.compartments[target].groups
                else " (into each group)"
            )
            rows.append([f"{number}", f"{given_in_words(source)} -> {target}", how + each, name])
        self.table(rows, "rlll")

    def model(self, model: Model) -> None:
        self.title(model)
        self.structure(model)
        if model.parameters:
            self.say("Parameters", "bold")
            self.table(([name, f"{x:.12g}"] for name, x in model.parameters.items()), "lr")

    def solver(self, choice: Choice) -> None:
        self.say(f"It would be simulated by the method '{choice.method}', since {choice.reason}.")
        for method, reason in choice.refusals.items():
            self.say(f"  Not by '{method}', since {reason}.")

    def examples(self, titles: Mapping[str, str]) -> None:
        self.table(titles.items(), "ll")
        self.say()
        self.say("Run one with `mckendrick analyze NAME`; copy it with `mckendrick examples NAME`.")

    def threshold_line(self, result: Reproduction) -> None:
        error = result.errors["r0"]
        self.say(f"R0 = {figure(result.value, error)}  ({error_words(error) or 'exactly'})", "bold")

    def _threshold(self, result: Reproduction, unit: str) -> None:
        errors = result.errors

        def row(key: str, words: str, after: str) -> list[str]:
            return [
                words,
                figure(getattr(result, key), errors[key]),
                error_words(errors[key]),
                after,
            ]

        self.threshold_line(result)
        rows = [["growth rate", "does not exist", "", ""]]
        if result.growth_rate is not None:
            rows = [row("growth_rate", "growth rate", f"per {unit or 'time unit'}")]
        if result.population_growth_rate is not None:
            words = "population's growth rate"
            rows.append(row("population_growth_rate", words, "without infection"))
        for name in ("doubling_time", "generation_time"):
            if time := getattr(result, name):
                words = span_of_time(time, unit).partition(" ")[2]
                rows.append(row(name, name.replace("_", " "), words))
        self.table(rows, "lrll")

    def r0(self, model: Model, result: Reproduction) -> None:
        self.title(model)
        for words in (threshold_in_words(result, model), *result.notes):
            self.say(words)
        self.say()
        self._threshold(result, model.time_unit)

    def roots(self, roots: Sequence[complex], errors: Sequence[float]) -> None:
        words = list(map(_root, roots, errors))
        self.table((["", *words[i : i + 2]] for i in range(0, len(words), 2)), "lll")

    def equilibrium(
        self, number: int | None, state: Equilibrium, unit: str, roots: bool = True
    ) -> None:
        self.say()
        kind = state.kind.replace("_", "-") if any(state.totals.values()) else "nobody is left"
        absent = [name for name, total in state.totals.items() if not total]
        kind += (
            f", without {', '.join(absent)}"
            if absent and state.kind in ("endemic", "positive")
            else ""
        )
        self.say(f"Equilibrium{f' {number}' if number else ''}: {kind}", "bold")
        verdict = stability_in_words(state, unit)
        self.say(f"{verdict[0].upper()}{verdict[1:]}.", "green" if state.stable else "red", 2)
        rows = []
        for group in ("totals", "flows", "values"):
            both = [(getattr(state, group), state.errors[group])]
            both += (
                [(state.by_group[group], state.errors["by_group"][group])] if state.by_group else []
            )
            leaves = [
                x
                for values, errors in both
                for n in values
                for x in _leaves(n, values[n], errors[n])
            ]
            for name, value, error in leaves:
                what = {"flows": f"per {unit or 'time unit'}", "values": "definition"}.get(
                    group, ""
                )
                rows.append([name, figure(value, error), error_words(error), what])
        self.table(rows, "lrll")
        if roots:
            self.spectrum(state)
        for note in state.notes:
            self.say(note, indent=2)

    def spectrum(self, state: Equilibrium) -> None:
        count = state.unstable_roots
        unstable = f"{'many' if count is None else count or 'none'} unstable"
        if state.roots:
            self.say(
                f"Rightmost roots ({unstable}; error up to {max(state.errors['roots']):.0e}):",
                indent=2,
            )
            self.roots(state.roots, state.errors["roots"])
        elif -math.inf < state.roots_right_of < 0:
            self.say(f"Roots: {unstable}, and none right of {state.roots_right_of:.3g}.", indent=2)

    def equilibria(self, found: Equilibria, *, roots: bool = True) -> None:
        self.say(f"{len(found) or 'No'} equilibri{'um' if len(found) == 1 else 'a'} found.")
        for number, state in enumerate(found, 1):
            self.equilibrium(number, state, state._model.time_unit, roots)
        self.say()
        self.say(f"Search: {found.search}.", "dim")

    def analysis(self, model: Model, analysis: Analysis) -> None:
        self.title(model)
        for finding in analysis.findings:
            self.say(finding)
        if analysis.r0:
            self.say()
            self._threshold(analysis.r0, model.time_unit)
        if analysis.equilibria is not None:
            self.say()
            self.equilibria(analysis.equilibria)

    def series(self, data: "xr.Dataset", name: str, along: str, heading: str) -> None:
        """A few rows of a variable, with a column for each of its other labels."""
        if name not in data or not data[name].size:
            return
        picked = some_rows(data.sizes[along])
        part = data.isel({along: picked})
        array = part[name].transpose(along, ...)
        values = array.to_numpy().reshape(len(picked), -1)
        errors = (
            part.get(f"{name}_error", 0 * array)
            .transpose(along, ...)
            .to_numpy()
            .reshape(values.shape)
        )
        labels = [
            " ".join(x if isinstance(x, str) else f"{x:g}" for x in label) or name
            for label in product(*(array[dimension].to_numpy() for dimension in array.dims[1:]))
        ]
        if name.endswith("_by_group"):
            kept = ~np.isnan(values).all(axis=0)
            values, errors = values[:, kept], errors[:, kept]
            labels = [x.replace(" ", ".") for x, keep in zip(labels, kept, strict=True) if keep]
        self.say()
        self.say(heading, "bold")
        across = max(1, (self.console.width - 12) // max(14, *(len(x) + 2 for x in labels)))
        for start in range(0, len(labels), across):
            some = slice(start, start + across)
            rows = [
                [f"{x:.6g}", *map(figure, value[some], error[some])]
                for x, value, error in zip(part[along].to_numpy(), values, errors, strict=True)
            ]
            self.table(rows, "r" * len(rows[0]), [along, *labels[some]])

    def profiles(self, data: "xr.Dataset", whose: str) -> None:
        for clock in ("age", "duration"):
            self.series(data, f"{clock}_profile", clock, f"People per unit {clock} {whose}")

    def simulation(self, model: Model, data: "xr.Dataset") -> None:
        self.title(model)
        worst = float(
            (data["totals_error"].max("t") / data["totals"].max("t").clip(min=1e-300)).max()
        )
        self.say(f"Each total is right to about {worst:.0e} of its largest value.")
        if "method" in data.attrs:  # a result saved by the first release has none
            self.say(f"The method '{data.attrs['method']}' took {data.attrs['steps']:,} steps.")
        self.series(data, "totals", "t", "Totals")
        self.series(data, "totals_by_group", "t", "Totals by group")
        self.series(data, "cumulative", "t", "People who have taken each flow")
        self.series(data, "flows", "t", f"Flows per {model.time_unit or 'time unit'}")
        self.series(data, "values", "t", "Definitions")
        self.series(data, "values_by_group", "t", "Definitions by group")
        self.series(data, "age_bands", "t", "People by age band (from each lower edge to the next)")
