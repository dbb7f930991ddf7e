"""Simulation, and its result as a labelled dataset."""

import math
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mckendrick.api import bands
from mckendrick.api.checking import warn_of_doubts
from mckendrick.api.grouping import by_group
from mckendrick.api.outcomes import flow_tallies
from mckendrick.api.progress import progress_bar
from mckendrick.errors import InputError
from mckendrick.model.model import Model, binding_of, system_of
from mckendrick.numerics.arrays import Array
from mckendrick.outcomes.running import run
from mckendrick.simulation.interface import Outputs
from mckendrick.steady.collocation.validity import check_rtol
from mckendrick.system.survival import oldest_at_start

if TYPE_CHECKING:
    import xarray as xr


def simulate(
    model: Model,
    until: float,
    *,
    every: float | None = None,
    rtol: float = 1e-4,
    age_bands: Sequence[float] | None = None,
    durations: bool | Sequence[float] = False,
    progress: bool | None = None,
) -> "xr.Dataset":
    """Run the model from its initial state to the time `until`, reporting `every` so often.

    The result has `totals`, `values` and `flows` with their errors, `age_profile`, and the
    numbers who have `entered`, `left` and taken each named flow (`cumulative`). With groups,
    each is their sum, and `totals_by_group` and the like have their dimensions. `age_bands` (lower
    edges; the last band is open) adds the people in each band.
    `durations` (True, or band edges) adds `duration_profile`
    and the age by duration `density`. `progress` forces the progress bar on or off.

    Method: cohorts move along characteristics, with a second-order step that keeps counts
    non-negative and people in balance. Steps and cohorts are halved, and the runs extrapolated,
    until each total is right to `rtol` times its largest value. Raises ConvergenceError where
    that is out of reach, and InputError where a rate turns negative or undefined.
    """
    import xarray as xr

    check_rtol(rtol, 1e-13)
    system, until = system_of(model), bands.positive(until, "until")
    warn_of_doubts(model)
    if system.infected and not system.initial:
        warnings.warn("the model has no [initial], so nobody is there at t = 0", stacklevel=2)
    aged, timed = system.owners_with("aged"), system.owners_with("timed")
    for name, asked, present in (
        ("age", age_bands is not None, aged),
        ("duration", durations is not False, timed),
    ):
        if asked and not present:
            raise InputError(
                f"no compartment has the {name} clock", f"Do not ask for {name} bands."
            )
    ages: dict[str, Array] = {}
    if aged:
        oldest = oldest_at_start(system, (0.0, until))
        ages["profile"] = bands.age_edges(system, oldest + until)
    if age_bands is not None:
        ages["bands"] = bands.age_band_edges(system, age_bands)
    stays = None
    if durations is True:
        spread = any(
            start.spread or "state" in start.density.free for start in system.initial.values()
        )
        stays = bands.duration_edges(system, math.inf if spread else until * 1.001)
    elif durations is not False:
        stays = bands.rising(durations, "durations", 2)
    size = sum(map(len, ages.values())) * len(aged) + 3 * len(system.pools)
    size += 0 if stays is None else len(stays) * len(timed) * len(ages.get("profile", [0]))
    times = bands.output_times(until, every, size)
    with progress_bar(progress) as report:
        solution = run(
            binding_of(model), Outputs(times, ages, stays, flow_tallies(system)), rtol, report
        )

    values, errors = solution.values, solution.errors
    coordinates: dict[str, Any] = {
        "t": times,
        "compartment": system.owners,
        "value": np.array(list(system.values), dtype=str),
        "flow": np.array(system.flow_names, dtype=str),
    }
    variables: dict[str, Any] = {key: ("t", values[key]) for key in ("entered", "left")}

    def add(name: str, key: str, dimensions: tuple[str, ...], per: Any = 1.0) -> None:
        variables[name] = (("t", *dimensions), values[key] / per)
        variables[f"{name}_error"] = (("t", *dimensions), errors[key] / per)

    for name, dimension in (("totals", "compartment"), ("values", "value"), ("flows", "flow")):
        add(name, name, (dimension,))
    add("cumulative", "tallies", ("flow",))
    if aged:
        widths = np.diff(ages["profile"])
        coordinates |= {"aged_compartment": aged, "age": bands.middles(ages["profile"])}
        coordinates["age_width"] = ("age", widths)
        add("age_profile", "profile", ("aged_compartment", "age"), widths)
    if age_bands is not None:
        coordinates["age_band"] = ages["bands"][:-1]
        add("age_bands", "bands", ("aged_compartment", "age_band"))
    if stays is not None:
        coordinates |= {"timed_compartment": timed, "duration": bands.middles(stays)}
        coordinates["duration_width"] = ("duration", np.diff(stays))
        add("duration_profile", "durations", ("timed_compartment", "duration"), np.diff(stays))
        if both := [name for name in timed if name in aged]:
            coordinates["joint_compartment"] = both
            add(
                "density",
                "joint",
                ("joint_compartment", "age", "duration"),
                np.outer(widths, np.diff(stays)),
            )
    data = xr.Dataset(variables, coordinates, {**bands.provenance(model), "rtol": rtol})
    return by_group(model, data)
