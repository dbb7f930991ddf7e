"""Results as JSON."""

import json
import math
from collections.abc import Mapping
from dataclasses import is_dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from mckendrick.api.findings import Analysis
from mckendrick.api.grouping import BY_GROUP
from mckendrick.api.reproduction import Reproduction
from mckendrick.api.steady import Equilibria
from mckendrick.model.model import Model

if TYPE_CHECKING:
    import xarray as xr

    from mckendrick.api.cycles import Orbits
    from mckendrick.api.diagram import Diagram
    from mckendrick.api.points import Curve

Document = dict[str, Any]

_TIMES = ("growth_rate", "doubling_time", "generation_time", "population_growth_rate")


def fields(result: Any) -> Document:
    return {key: value for key, value in vars(result).items() if key[0] != "_"}


def _plain(value: Any) -> Any:
    """What JSON can hold; a number that does not exist becomes null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if is_dataclass(value):
        value = fields(value)
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, complex):
        return [value.real, value.imag]
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def dumps(document: Document) -> str:
    return json.dumps(_plain(document), allow_nan=False)


def _series(array: "xr.DataArray") -> Any:
    """An array as lists, under the name of each compartment, value, flow and group."""
    for dimension in array.dims:
        if array[dimension].dtype.kind in "UO":
            parts = {str(x): array.sel({dimension: x}) for x in array[dimension].to_numpy()}
            split = BY_GROUP in str(array.name)
            return {x: _series(y) for x, y in parts.items() if not (split and y.isnull().all())}
    return array.to_numpy()


def of_dataset(data: "xr.Dataset", leave_out: tuple[str, ...] = ()) -> Document:
    """Numeric coordinates and variables by name, with the errors of those together, and likewise
    what is by group. The solver of a run comes first."""
    document: Document = {key: data.attrs[key] for key in ("method", "steps") if key in data.attrs}
    for name, array in {**data.coords, **data.data_vars}.items():
        whole = str(name).removesuffix("_error")
        key = whole.removesuffix(BY_GROUP)
        if key not in leave_out and array.dtype.kind == "f":
            table = document if whole == name else document.setdefault("errors", {})
            (table if key == whole else table.setdefault("by_group", {}))[key] = _series(array)
    return document


def of_sweep(data: "xr.Dataset") -> Document:
    """Each variable with its dimensions, since those differ from one sweep to the next."""
    return {
        **data.attrs,
        "coordinates": {str(name): x.to_numpy() for name, x in data.coords.items()},
        "variables": {
            str(name): {"dimensions": x.dims, "values": x.to_numpy()}
            for name, x in data.data_vars.items()
        },
    }


def of_r0(result: Reproduction | None, profiles: bool = False) -> Document:
    if result is None:
        return {
            **dict.fromkeys(("r0", *_TIMES)),
            "period": None,
            "errors": dict.fromkeys(("r0", *_TIMES)),
            "notes": [],
        }
    document = {"r0": result.value, **{key: getattr(result, key) for key in _TIMES}}
    document |= {"period": result.period, "errors": result.errors, "notes": result.notes}
    if profiles:
        document["profiles"] = of_dataset(result.profiles()) if result.value else None
        document["generation_times"] = (
            of_dataset(result.generation_times()) if result.value else None
        )
    return document


def of_equilibria(found: Equilibria | None, profiles: bool = False) -> Document:
    if found is None:
        return {"equilibria": None, "search": None}
    listed = []
    for state in found:
        listed.append(fields(state))
        if profiles:
            listed[-1]["profiles"] = of_dataset(state.profiles())
    return {"equilibria": listed, "search": found.search}


def of_analysis(analysis: Analysis) -> Document:
    return {
        **of_r0(analysis.r0),
        **of_equilibria(analysis.equilibria),
        "findings": analysis.findings,
    }


def of_diagram(
    diagram: "Diagram", curves: Mapping[int, "Curve"], orbits: Mapping[int, "Orbits"]
) -> Document:
    """Curves and orbits are keyed by the index of their point."""
    points = [{k: x for k, x in fields(point).items() if x is not None} for point in diagram.points]
    for index, point in enumerate(points):
        if point["kind"] == "hopf":
            point.setdefault("criticality", None)
        if index in curves:
            point["curve"] = curves[index]
        if index in orbits:
            point["family"] = {"orbits": orbits[index], **fields(orbits[index])}
    return fields(diagram) | {"points": points}


def of_model(model: Model) -> Document:
    return {
        "name": model.name,
        "time_unit": model.time_unit,
        "age": model.age and {"min": model.age[0], "max": model.age[1]},
        "groups": model.groups,
        "parameters": model.parameters,
        "compartments": {name: vars(part) for name, part in model.compartments.items()},
    }
