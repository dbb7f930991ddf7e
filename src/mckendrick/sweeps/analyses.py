"""Each analysis at one point, as a record of plain lists that can be sent and stored."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from mckendrick.api import (
    demography,
    diagram,
    fits,
    outcomes,
    reproduction,
    sensitivities,
    steady,
    targets,
    theorems,
    trajectory,
)
from mckendrick.errors import InputError, NotApplicable, suggest
from mckendrick.model.model import Model

# For each variable: the labels on each of its dimensions, and its values.
Record = dict[str, tuple[dict[str, list[Any]], Any]]

_LEFT_OUT = ("age_profile", "duration_profile", "density", "entered", "left")


def _numbers(values: Mapping[str, Any], errors: Mapping[str, Any] = {}) -> Record:
    found: Record = {name: ({}, x) for name, x in values.items()}
    return found | {f"{name}_error": ({}, errors[name]) for name in values if name in errors}


def _by(name: str, along: str, values: Mapping[Any, Any], errors: Mapping[Any, Any] = {}) -> Record:
    parts = {name: values, f"{name}_error": errors}
    return {key: ({along: list(values)}, [x[k] for k in values]) for key, x in parts.items() if x}


def _of_r0(result: reproduction.Reproduction) -> Record:
    times = {key: getattr(result, key) for key in ("growth_rate", "generation_time")}
    return _numbers({"r0": result.value, **times}, result.errors)


def _of_equilibria(found: steady.Equilibria) -> Record:
    """The highest in full; of each, its totals, its stability and its rightmost root."""
    record, numbers = (
        _numbers({"equilibria": len(found)}),
        {"equilibrium": list(range(1, len(found) + 1))},
    )
    if not found:
        return record
    for name, along in (("totals", "compartment"), ("values", "value"), ("flows", "flow")):
        record |= _by(name, along, getattr(found[-1], name), found[-1].errors[name])
    both: dict[str, list[Any]] = {**numbers, "compartment": list(found[0].totals)}
    record["each_totals"] = both, [list(x.totals.values()) for x in found]
    record["each_totals_error"] = both, [list(x.errors["totals"].values()) for x in found]
    record["each_stable"] = numbers, [float(x.stable) for x in found]
    for part in ("real", "imag"):
        record[f"each_root_{part}"] = (
            numbers,
            [getattr(x.roots[0], part) if x.roots else None for x in found],
        )
    return record | _numbers({"stable": float(found[-1].stable)})


def _analysis(model: Model, *, rtol: float = 1e-8, roots: int = 1) -> Record:
    record = _of_equilibria(steady.equilibria(model, rtol=rtol, roots=roots))
    try:
        return _of_r0(reproduction.r0(model, rtol=rtol)) | record
    except NotApplicable:
        return record


def _of_diagram(result: diagram.Diagram) -> Record:
    end, record = result.elimination, dict[str, Any]()
    record |= _numbers(
        {"elimination": end and end.parameter}, {"elimination": end and end.errors["parameter"]}
    )
    for kind in dict.fromkeys(point.kind for point in result.points):
        points = dict(enumerate((x for x in result.points if x.kind == kind), 1))
        errors = {k: x.errors["parameter"] for k, x in points.items()}
        record |= _by(kind, "number", {k: x.parameter for k, x in points.items()}, errors)
    return record


def _of_target(result: targets.Target) -> Record:
    errors = {"solution": result.errors["parameter"], "r0": result.errors["r0"]}
    return _numbers({"solution": result.parameter, "r0": result.r0}, errors)


def _of_sensitivity(result: sensitivities.Sensitivity) -> Record:
    record: Record = {}
    for name in ("r0", "growth_rate"):
        if response := getattr(result, name):
            record |= _by(
                f"{name}_elasticity", "to", response.elasticities, response.errors["elasticities"]
            )
    return record


def _of_fit(result: fits.Fit) -> Record:
    found = {**result.parameters, **result.derived}
    record = _numbers(
        {"log_likelihood": result.log_likelihood, "warnings": len(result.warnings)}, result.errors
    )
    record |= _by(
        "estimate",
        "name",
        *({k: getattr(x, key) for k, x in found.items()} for key in ("value", "error")),
    )
    return record | _by(
        "standard_deviation", "name", {k: x.standard_error for k, x in found.items()}
    )


def _of_papers(papers: Mapping[str, Any]) -> Record:
    record: Record = {}
    for key, paper in papers.items():
        values = {name: x for name, x in paper.values.items() if isinstance(x, float)}
        record |= _by(key, "quantity", values, paper.errors)
        holds = {
            name: None if x.holds is None else float(x.holds) for name, x in paper.results.items()
        }
        record |= _by(f"{key}_holds", "theorem", holds)
    return record


def _of_anything(result: Any) -> Record:
    """A number, a mapping of numbers, or a dataset."""
    if hasattr(result, "data_vars"):
        return {
            str(name): ({str(d): x[d].to_numpy().tolist() for d in x.dims}, x.to_numpy().tolist())
            for name, x in result.data_vars.items()
            if x.size and not str(name).startswith(_LEFT_OUT)
        }
    values = result if isinstance(result, Mapping) else {"result": result}
    if not all(x is None or isinstance(x, Real | np.bool_) for x in values.values()):
        raise InputError(
            f"the function gave {result!r:.60}",
            "Return a number, a dictionary of them or a dataset.",
        )
    for name in values.keys() & {"point", "failure", "parameter", "parameters", "quantile"}:
        raise InputError(f"the function gave '{name}', which a sweep uses itself", "Rename it.")
    return _numbers({str(name): None if x is None else float(x) for name, x in values.items()})


def _of_demography(result: demography.Demography) -> Record:
    return _numbers({name: getattr(result, name) for name in demography.NUMBERS}, result.errors)


ANALYSES: dict[str, tuple[Callable[..., Any], Callable[[Any], Record]]] = {
    "r0": (reproduction.r0, _of_r0),
    "equilibria": (steady.equilibria, _of_equilibria),
    "analyze": (_analysis, lambda record: record),
    "simulate": (trajectory.simulate, _of_anything),
    "bifurcate": (diagram.bifurcate, _of_diagram),
    "demography": (demography.demography, _of_demography),
    "effective": (outcomes.effective, _of_anything),
    "final_size": (outcomes.final_size, _of_anything),
    "compare": (outcomes.compare, _of_anything),
    "solve": (targets.solve, _of_target),
    "coverage": (targets.critical_coverage, _of_target),
    "sensitivity": (sensitivities.sensitivity, _of_sensitivity),
    "fit": (fits.fit, _of_fit),
    "theory": (theorems.theory, _of_papers),
}
Analysis = str | Callable[..., Any]


def with_defaults(analysis: Analysis, options: Mapping[str, Any]) -> dict[str, Any]:
    """The options, checked against the analysis before any point is run."""
    if callable(analysis):
        return dict(options)
    if analysis not in ANALYSES:
        raise InputError(
            f"unknown analysis {analysis!r}", suggest(str(analysis), ANALYSES, "analyses")
        )
    signature = inspect.signature(ANALYSES[analysis][0])
    try:
        signature.bind(None, **options)
    except TypeError as error:
        known: Sequence[str] = list(signature.parameters)[1:]
        raise InputError(f"{analysis}: {error}", f"Its options are: {', '.join(known)}.") from None
    usual = {"progress": False, "roots": 0 if analysis == "demography" else 1}
    return {key: x for key, x in usual.items() if key in signature.parameters} | dict(options)


def record_of(analysis: Analysis, model: Model, options: Mapping[str, Any]) -> Record:
    function, read = (analysis, _of_anything) if callable(analysis) else ANALYSES[analysis]
    return read(function(model, **options))
