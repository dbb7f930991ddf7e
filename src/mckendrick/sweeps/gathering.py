"""A sweep's records as one dataset, with quantiles and Sobol indices."""

import warnings
from collections.abc import Iterable
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np

from mckendrick.errors import InputError
from mckendrick.numerics.arrays import Array
from mckendrick.sweeps.designs import Design, optional, problem

if TYPE_CHECKING:
    import xarray as xr

MAX_NUMBERS = 2e8
ORDERS = ("first_order", "total_order")
_QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)
_MOST_INDICES = 100  # numbers of one variable for which they are computed


def check_size(count: int, record: dict[str, Any]) -> None:
    size = count * sum(prod(map(len, labels.values())) for labels, _ in record.values())
    if size > MAX_NUMBERS:
        raise InputError(
            f"the result would hold {size:.1e} numbers, over the limit of {MAX_NUMBERS:.0e}",
            "Use fewer points, or make `every` larger.",
        )


def outputs(data: "xr.Dataset") -> list[str]:
    """The results of the analysis itself."""
    along, skipped = data["failure"].dims[0], ("failure", "parameters")
    names = (str(name) for name, x in data.data_vars.items() if along in x.dims)
    return [x for x in names if x not in skipped and not x.endswith("_error")]


def _arrays(entries: Iterable[dict[str, Any]], count: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """It reads the entries twice. Labels are in the order of the points, not of their arrival."""
    firsts: dict[str, dict[Any, tuple[int, int]]] = {}
    shapes: dict[str, tuple[tuple[int, int], list[str]]] = {}
    for entry in entries:
        for k, (name, (labels, _)) in enumerate(entry.get("record", {}).items()):
            own = (entry["point"], k), list(labels)
            shapes[name] = min(shapes.get(name, own), own)
            for dimension, listed in labels.items():
                known = firsts.setdefault(dimension, {})
                for j, label in enumerate(listed):
                    known[label] = min(known.get(label, (count, 0)), (entry["point"], j))
    coordinates = {
        name: sorted(known, key=known.__getitem__ if isinstance(next(iter(known)), str) else None)
        for name, known in firsts.items()
    }
    places = {name: {x: k for k, x in enumerate(listed)} for name, listed in coordinates.items()}
    variables: dict[str, Any] = {
        name: (["point", *dims], np.full([count, *(len(coordinates[x]) for x in dims)], np.nan))
        for name, (_, dims) in sorted(shapes.items(), key=lambda item: item[1][0])
    }
    failures = [""] * count
    for entry in entries:
        failures[entry["point"]] = entry.get("failure", "")
        for name, (labels, values) in entry.get("record", {}).items():
            where = np.ix_(*([places[d][x] for x in listed] for d, listed in labels.items()))
            variables[name][1][entry["point"], *where] = np.array(values, dtype=float)
    return variables | {"failure": ("point", np.array(failures, dtype=object))}, coordinates


def _indices(design: Design, values: Array) -> Array:
    """First and total order, each with the half-width of its 95% interval; NaN where a point has
    no value, or none differs."""
    if not np.isfinite(values).all() or np.ptp(values) <= 1e-9 * np.abs(values).max():
        return np.full((4, len(design.names)), np.nan)
    analyze = optional("SALib.analyze.sobol", "sobol").analyze
    found = analyze(problem(design.names), values, calc_second_order=False, seed=design.seed + 1)
    return np.array([found[key] for key in ("S1", "S1_conf", "ST", "ST_conf")])


def _with_summaries(data: "xr.Dataset", design: Design) -> "xr.Dataset":
    for name in outputs(data):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # of what no point has
            data[f"{name}_quantiles"] = data[name].quantile(_QUANTILES, "point")
        last = data[name].isel(t=-1, drop=True) if "t" in data[name].dims else data[name]
        if design.kind == "sobol" and last.size <= _MOST_INDICES * data.sizes["point"]:
            columns = last.to_numpy().reshape(data.sizes["point"], -1).T
            table = np.array([_indices(design, column) for column in columns])
            keys = (f"{name}_{order}{suffix}" for order in ORDERS for suffix in ("", "_confidence"))
            for k, key in enumerate(keys):
                data[key] = (*last.dims[1:], "parameter"), table[:, k].reshape(*last.shape[1:], -1)
    return data


def gathered(entries: Iterable[dict[str, Any]], design: Design) -> "xr.Dataset":
    import xarray as xr

    variables, coordinates = _arrays(entries, len(design.values))
    coordinates |= {"point": np.arange(len(design.values)), "parameter": design.names}
    variables["parameters"] = ("point", "parameter"), design.values
    data = _with_summaries(xr.Dataset(variables, coordinates), design)
    if design.axes is None:
        return data
    axes = {
        f"{x}_parameter" if x in data.variables else x: y
        for x, y in zip(design.names, design.axes, strict=True)
    }
    shape = tuple(map(len, design.axes))
    spread = {
        name: ((*axes, *x.dims[1:]), x.to_numpy().reshape(shape + x.shape[1:]))
        if "point" in x.dims
        else x
        for name, x in data.data_vars.items()
        if name != "parameters"
    }
    return xr.Dataset(
        spread,
        {
            **data.drop_dims(["point", "parameter"]).coords,
            **axes,
            **{k: x for k, x in coordinates.items() if k not in ("point", "parameter")},
        },
    )
