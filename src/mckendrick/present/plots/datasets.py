"""Plots of datasets: runs, profiles and counts. Each is known by the variables that it has."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from mckendrick.api.grouping import ANY
from mckendrick.errors import InputError
from mckendrick.numerics.arrays import Array
from mckendrick.present.plots import style
from mckendrick.present.plots.style import COLOURS, GREY, finish, in_units, literal, per

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Choice:
    """`infected` holds the compartments that a plot of one shows by default."""

    names: Sequence[str] | None = None
    at: float | None = None
    infected: Sequence[str] = ()

    def one(self, known: Sequence[str]) -> str:
        listed = style.chosen(known, self.names)
        return next((x for x in listed if x in self.infected and not self.names), listed[0])


Draw = Callable[["Axes", Choice], None]


def split(
    array: "xr.DataArray", kept: Sequence[str], names: Sequence[str] | None
) -> dict[str, Array]:
    """A part for each combination of labels on the other dimensions, unless it is all NaN."""
    others = [str(x) for x in array.dims if x not in kept]
    if others:
        labels = [str(x) for x in array[others[0]].to_numpy()]
        array = array.isel({others[0]: [labels.index(x) for x in style.chosen(labels, names)]})
    parts = array.transpose(*others, *kept).to_numpy().reshape(-1, *(array.sizes[x] for x in kept))
    found = {}
    for labels, part in zip(product(*(array[x].to_numpy() for x in others)), parts, strict=True):  # type: ignore[assignment]
        words = (x if isinstance(x, str) else f"{x:g}" for x in labels)
        if not np.isnan(part).all():
            found[" ".join(x for x in words if x != ANY) or str(array.name)] = part
    return found


def _at(data: "xr.Dataset", name: str, choice: Choice) -> tuple["xr.DataArray", str]:
    if "t" not in data[name].dims:
        return data[name], ""
    if choice.at is not None and not 0 <= choice.at <= (last := float(data["t"][-1])):
        raise InputError(f"`at` is {choice.at!r}", f"Give a time from 0 to {last:g}.")
    array = data[name].sel(t=data["t"][-1] if choice.at is None else choice.at, method="nearest")
    return array, f" at t = {array['t'].item():.6g}"


def _along(data: "xr.Dataset", name: str, along: str, y: str, ax: "Axes", choice: Choice) -> None:
    array, when = (data[name], "") if along == "t" else _at(data, name, choice)
    series = split(array, [along], choice.names)
    style.lines(ax, data[along].to_numpy(), series)
    if f"{name}_asymptote" in data:
        ax.plot(data["t"], data[f"{name}_asymptote"], "--", color=COLOURS[1], label="asymptote")
    if name == "r":
        ax.axhline(1, color=GREY, lw=0.8)
    clock = {"t": "Time", "age": "Age", "duration": "Duration"}.get(along)
    x = in_units(clock, data.attrs.get("time_unit", "")) if clock else "People"
    finish(
        ax, x, y, f"People{when}" * bool(when), legend=list(series) != [name] or len(ax.lines) > 1
    )


def _pyramid(data: "xr.Dataset", ax: "Axes", choice: Choice) -> None:
    """With the two groups of a dimension on its two sides, if there is one."""
    pairs = [x for x in data.get("age_profile_by_group", data["age"]).dims if data.sizes[x] == 2]
    sex = next((x for x in pairs if x not in ("t", "age", "aged_compartment")), None)
    array, when = _at(data, "age_profile_by_group" if sex else "age_profile", choice)
    array = array.sum([x for x in array.dims if x not in ("age", "aged_compartment", sex)])
    sides = [array.isel({sex: k}) for k in (0, 1)] if sex else [array]
    for sign, side in zip((-1, 1)[-len(sides) :], sides, strict=True):
        inner = np.zeros(data.sizes["age"])
        for k, (name, values) in enumerate(split(side, ["age"], choice.names).items()):
            label, colour = literal(name) if sign > 0 else None, style.look(k)["color"]
            ax.fill_betweenx(
                data["age"], sign * inner, sign * (inner + values), color=colour, label=label, lw=0
            )
            inner = inner + values
    ax.axvline(0, color="white" if sex else GREY, lw=0.8)
    ax.xaxis.set_major_formatter(lambda x, _: f"{abs(x):g}")
    ax.margins(y=0)
    unit = data.attrs.get("time_unit", "")
    title = ("{} (left) and {}".format(*data[sex].to_numpy()) if sex else "People") + when
    finish(ax, per("People", unit, "age"), in_units("Age", unit), title, legend=True)


def _lexis(data: "xr.Dataset", name: str, along: str, ax: "Axes", choice: Choice) -> None:
    array, when = (data[name], "") if along == "t" else _at(data, name, choice)
    parts, unit = split(array, ["age", along], None), data.attrs.get("time_unit", "")
    shown = choice.one(list(parts))
    what = per("People", unit, "age" if along == "t" else "age and of duration")
    style.surface(ax, data[along].to_numpy(), data["age"].to_numpy(), parts[shown], what)
    x = "Time" if along == "t" else f"Time in {shown}"
    finish(ax, in_units(x, unit), in_units("Age", unit), shown + when)


def _kernel(data: "xr.Dataset", ax: "Axes", _: Choice) -> None:
    names, ages, unit = (
        data["compartment"].to_numpy(),
        data["age"].to_numpy(),
        data.attrs["time_unit"],
    )
    cases = data["cases"].to_numpy()
    if len({*names}) == 1 and np.isfinite(ages).all():
        edges = np.append(ages, data["age_end"][-1])
        what = per("New cases", unit, "age")
        style.surface(ax, edges, edges, cases / np.diff(edges)[:, None], what)
        axes = (in_units(f"Age at infection of the {x}", unit) for x in ("source", "new case"))
        finish(ax, next(axes), next(axes), "Next-generation kernel")
        return
    # Each compartment gets the same room, however many bands it has.
    kinds = {str(x): np.flatnonzero(names == x) for x in names}
    edges = np.append(0.0, np.cumsum([1 / len(kinds[x]) for x in names]))
    some = np.where(cases > 1e-6 * cases.max(), cases, np.nan)
    style.surface(ax, edges, edges, some, "New cases from one", norm="log")
    ends = data["age_end"].to_numpy()
    labels = [
        literal(x + (f"\n{np.nanmin(ages[at]):g} to {ends[at[-1]]:g}" if len(at) > 1 else ""))
        for x, at in kinds.items()
    ]
    for set_ticks in (ax.set_xticks, ax.set_yticks):
        set_ticks(np.arange(len(kinds)) + 0.5, labels, fontsize="small")
    for k in range(1, len(kinds)):
        ax.axhline(k, color=GREY, lw=0.8)
        ax.axvline(k, color=GREY, lw=0.8)
    by_age = ", by " + in_units("age", unit) if np.isfinite(ages).any() else ""
    finish(ax, f"Source{by_age}", f"New case{by_age}", "Next-generation matrix")


def _bars(data: "xr.Dataset", name: str, along: str, x: str, ax: "Axes", choice: Choice) -> None:
    array = data[name].drop_sel(scenario="baseline") if along == "scenario" else data[name]
    series = {k: x for k, x in split(array, [along], choice.names).items() if x.any()}
    labels = [x if isinstance(x, str) else f"{x:g}" for x in array[along].to_numpy()]
    style.bars(ax, labels, series)
    y = in_units("From age", data.attrs.get("time_unit", "")) if along == "age_band" else ""
    finish(ax, x, y, legend=list(series) != [name])


def _groups(data: "xr.Dataset", ax: "Axes", choice: Choice) -> None:
    array = data.get("attack_rate_by_group", data["attack_rate"])
    parts = split(array, [], choice.names)
    style.bars(ax, parts, {"": list(parts.values())})
    finish(ax, "Attack rate (infections per person)", "")


def _versions(data: "xr.Dataset", ax: "Axes", choice: Choice) -> None:
    shown = choice.one([str(x) for x in data["compartment"].to_numpy()])
    style.lines(ax, data["t"].to_numpy(), split(data["totals"].sel(compartment=shown), ["t"], None))
    finish(ax, in_units("Time", data.attrs.get("time_unit", "")), f"People in {shown}", legend=True)


def kinds(data: "xr.Dataset") -> dict[str, Draw]:
    unit, found = data.attrs.get("time_unit", ""), dict[str, Draw]()

    def offer(kind: str, name: str, draw: Callable[..., None], *more: str) -> None:
        if name in data and data[name].size and {*more[:1]} <= {*data[name].dims}:
            found.setdefault(kind, partial(draw, data, *(name, *more)[: len(more) and 3]))

    if "version" in data.dims:
        return {"totals": partial(_versions, data)}
    for kind, name, y in (
        ("totals", "totals", "People"),
        ("groups", "totals_by_group", "People"),
        ("flows", "flows", per("People", unit)),
        ("cumulative", "cumulative", "People since t = 0"),
        ("values", "values", "Value"),
        ("bands", "age_bands", "People, by the lower age of their band"),
        ("effective", "r", "Effective reproduction number"),
        ("births", "births", per("Births", unit)),
        ("population", "population", "People"),
        ("generations", "density", per("Share of new cases", unit)),
    ):
        if kind != "generations" or "age" not in data.dims:
            offer(kind, name, _along, "t", y)
    offer("sizes", "r", _along, "size", "Net reproduction number")
    for name, y in (
        ("age_profile", "People"),
        ("new_infections", "Share of new cases"),
        ("stable_age_distribution", "Share of people"),
    ):
        offer("ages", name, _along, "age", per(y, unit, "age"))
    offer("value", "reproductive_value", _along, "age", "Reproductive value")
    offer("survival", "survival", _along, "age", "People per birth")
    offer("durations", "duration_profile", _along, "duration", per("People", unit, "duration"))
    offer("pyramid", "age_profile", _pyramid)
    offer("lexis", "age_profile", _lexis, "t")
    offer("density", "density", _lexis, "duration")
    offer("kernel", "cases", _kernel)
    offer("attack", "attack_rate", _groups)
    offer("ages", "attack_rate_by_age", _bars, "age_band", "Attack rate (infections per person)")
    for name in ("infections", "deaths"):
        offer(name, f"{name}_averted", _bars, "scenario", f"{name.capitalize()} averted")
    offer("flows", "cumulative_averted", _bars, "scenario", "Fewer people in the flow")
    offer("elasticities", "elasticity", _bars, "age_band", "Elasticity of R0")
    if not found:
        raise InputError("this dataset has nothing to plot", "Pass a result as it was returned.")
    return found
