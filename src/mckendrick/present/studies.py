"""Tables, fits and sensitivities, as text for a terminal."""

from collections.abc import Mapping
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from mckendrick.data.tables import Schedule
from mckendrick.model.model import Model
from mckendrick.present.terminal import Terminal, figure, some_rows
from mckendrick.sweeps.gathering import ORDERS, outputs

if TYPE_CHECKING:
    import xarray as xr

    from mckendrick.api.fits import Fit
    from mckendrick.api.sensitivities import Response, Sensitivity
    from mckendrick.inference.inference import Estimate

_MOST_COLUMNS = 6


def table(terminal: Terminal, found: Schedule) -> None:
    matrix = found.kind == "contacts"
    values = found.values if matrix else np.atleast_2d(found.values).T
    ages = np.arange(1, len(values) + 1) if found.ages is None else found.ages
    titles = ages if matrix else found.years
    shown = np.unique(np.linspace(0, values.shape[1] - 1, _MOST_COLUMNS).round().astype(int))
    header = ["band" if found.ages is None else "from age"]
    header += ["value"] if titles is None else [f"{titles[k]:g}" for k in shown]
    rows = [[f"{age:g}", *map(figure, row[shown])] for age, row in zip(ages, values, strict=True)]
    terminal.table(rows, "r" * len(header), header)
    terminal.say()
    if len(shown) < values.shape[1]:
        terminal.say(f"These are {len(shown)} of {values.shape[1]} columns; --json gives all.")
    if found.end is not None:
        terminal.say(f"The last band ends at age {found.end:g}.")
    for note in found.notes:
        terminal.say(note)
    for name, value in found.summary.items():
        numbers = np.atleast_1d(value)[[0] if titles is None or matrix else shown]
        terminal.say(
            f"{name.replace('_', ' ').capitalize()}: {', '.join(map(figure, numbers))}", "bold"
        )


def _estimates(
    terminal: Terminal, heading: str, found: Mapping[str, "Estimate"], level: float
) -> None:
    rows = []
    for name, x in found.items():
        digits = max((x.standard_error or abs(x.value)) / 100, x.error)
        low, high = ("open" if end is None else figure(end, digits) for end in x.interval)
        spread = "none" if x.standard_error is None else f"{x.standard_error:.4g}"
        rows.append([name, figure(x.value, digits), spread, f"{low} to {high}"])
    if rows:
        terminal.table(
            rows, "lrrr", [heading, "estimate", "standard error", f"{100 * level:g}% interval"]
        )
        terminal.say()


def fit(terminal: Terminal, result: "Fit") -> None:
    terminal.title(result.model)
    for warning in result.warnings:
        terminal.say(f"Warning: {warning}", "bold")
    if result.warnings:
        terminal.say()
    _estimates(terminal, "parameter", result.parameters, result.level)
    _estimates(terminal, "derived", result.derived, result.level)
    terminal.say(
        f"Log-likelihood {result.log_likelihood:.3f}, AIC {result.aic:.3f}, deviance "
        f"{result.deviance:.3f} on {result.degrees_of_freedom} degrees of freedom."
    )
    same = sum(x > result.log_likelihood - 0.05 for x in result.starts)
    terminal.say(f"Of {len(result.starts)} starts, {same} reached this maximum.")
    for note in result.notes:
        terminal.say(note)
    for name, columns in result.data.items():
        count = len(columns["observed"])
        terminal.say()
        terminal.say(f"{name} ({len(some_rows(count))} of {count} rows)", "bold")
        rows = [
            [
                x[k] if x.dtype.kind == "U" else f"{x[k]:.{2 if key == 'residual' else 6}g}"
                for key, x in columns.items()
            ]
            for k in some_rows(count)
        ]
        terminal.table(rows, "r" * len(columns), list(columns))


def _responses(terminal: Terminal, heading: str, found: Mapping[str, "Response | None"]) -> None:
    def cell(response: "Response", key: str, name: str) -> str:
        value = getattr(response, key)[name]
        return (
            "none"
            if value is None
            else figure(value, max(response.errors[key][name] or 0, 1e-4 * abs(value)))
        )

    known = {name: x for name, x in found.items() if x and x.value}
    for key in ("elasticities", "derivatives") if known else ():
        names = next(iter(known.values())).derivatives
        terminal.say(f"{key.capitalize()} of {heading}", "bold")
        rows = [[name, *(cell(x, key, name) for x in known.values())] for name in names]
        values = ["(value)", *(figure(x.value) for x in known.values())]
        terminal.table([values, *rows], "l" + "r" * len(known), ["", *known])
        terminal.say()


def sensitivity(
    terminal: Terminal, model: Model, result: "Sensitivity", by_age: Mapping[str, "xr.Dataset"]
) -> None:
    terminal.title(model)
    _responses(terminal, "the threshold", {"R0": result.r0, "growth rate": result.growth_rate})
    for number, state in enumerate(result.equilibria, 1):
        kind = state["kind"].replace("_", "-")
        _responses(terminal, f"equilibrium {number} ({kind})", state["totals"])
    for name, data in by_age.items():
        terminal.say(f"R0 by a change of {name} in one band of age", "bold")
        columns = [
            map(figure, data[key].to_numpy(), data[f"{key}_error"].to_numpy())
            for key in ("elasticity", "derivative")
        ]
        rows = zip((f"{x:g}" for x in data["age_band"].to_numpy()), *columns, strict=True)
        terminal.table(rows, "rrr", ["from age", "elasticity", "derivative"])
        terminal.say()
    for note in result.notes:
        terminal.say(note)
    terminal.say("An elasticity is the change in per cent for a change of one per cent.")


def _point(data: "xr.Dataset", index: int) -> str:
    """The parameters of a sweep's point, in words."""
    failure = data["failure"]
    own = data.isel(dict(zip(failure.dims, np.unravel_index(index, failure.shape), strict=True)))
    if "point" in failure.dims:
        pairs = zip(own["parameter"].to_numpy(), own["parameters"].to_numpy(), strict=True)
        return ", ".join(f"{name} = {x:.6g}" for name, x in pairs)
    return ", ".join(f"{name} = {own[name].item():.6g}" for name in failure.dims)


def sweep(terminal: Terminal, model: Model, data: "xr.Dataset") -> None:
    terminal.title(model)
    reasons = data["failure"].to_numpy().ravel()
    count, failed = len(reasons), int(np.count_nonzero(reasons))
    terminal.say(
        f"{data.attrs['analysis']} at {count} points"
        + f", of which {failed} failed" * bool(failed)
        + "."
    )
    for index in np.flatnonzero(reasons)[:3]:
        terminal.say(f"At {_point(data, index)}: {reasons[index]}", indent=2)
    plain = [x for x in outputs(data) if data[x].dims == data["failure"].dims][:4]
    if plain and count <= 30:
        terminal.say()
        columns = zip(*(data[x].to_numpy().ravel() for x in plain), strict=True)
        listed = [[_point(data, k), *(f"{x:.6g}" for x in row)] for k, row in enumerate(columns)]
        terminal.table(listed, "l" + "r" * len(plain), ["", *plain])
    last = data.isel(t=-1) if "t" in data.dims else data
    when = f" at t = {last['t'].item():g}" if "t" in data.dims else ""
    for suffix, along, heading in (
        ("quantiles", "quantile", "Quantiles over the points that have a value"),
        *((x, "parameter", f"Sobol indices of {x.replace('_', ' ')}") for x in ORDERS),
    ):
        rows = []
        for name in (x for x in outputs(data) if f"{x}_{suffix}" in data and "_by_group" not in x):
            array = last[f"{name}_{suffix}"].transpose(..., along)
            labels = product(*(array[x].to_numpy() for x in array.dims[:-1]))
            for label, row in zip(
                labels, array.to_numpy().reshape(-1, array.shape[-1]), strict=True
            ):
                cells = [f"{x:.5g}" if along == "quantile" else f"{x:.3f}" for x in row]
                rows += (
                    [[" ".join([name, *map(str, label)]), *cells]] if np.isfinite(row).any() else []
                )
        if rows:
            terminal.say()
            terminal.say(heading + when, "bold")
            titles = [x if isinstance(x, str) else f"{100 * x:g}%" for x in data[along].to_numpy()]
            terminal.table(rows[:40], "l" + "r" * len(titles), ["", *titles])
    if failed and data.attrs["design"] == "sobol":
        terminal.say("Sobol indices need every point: narrow the ranges so that none fails.")
