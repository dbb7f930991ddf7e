"""R0, the growth rate, and the distributions that belong to them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from mckendrick.analysis.disease_free import invaded_state
from mckendrick.analysis.layout import AGE
from mckendrick.analysis.state import State
from mckendrick.analysis.threshold import ByEntry, Threshold
from mckendrick.analysis.validity import check_autonomous, check_rtol
from mckendrick.api import bands
from mckendrick.errors import InputError
from mckendrick.model.model import Model, system_of
from mckendrick.model.survival import age_exposure

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class Reproduction:
    """The result of `r0`. Times and rates are in the model's unit; None is what does not exist.

    value            R0
    growth_rate      of a small outbreak (or a small population); negative when R0 < 1
    doubling_time    log(2) / growth_rate, when that is positive
    generation_time  the mean time from a case to the cases that it causes
    errors           absolute error estimates, under "r0" and the other three names
    """

    value: float
    growth_rate: float | None
    doubling_time: float | None
    generation_time: float | None
    errors: Mapping[str, float | None]
    _model: Model = field(repr=False, compare=False)

    @np.errstate(all="ignore")
    def _distributions(self) -> tuple[Threshold, State, ByEntry, ByEntry]:
        if not self.value:
            raise InputError("R0 is 0, so there are no new cases to describe", "Raise a rate.")
        threshold = _threshold(self._model)
        threshold.solve(1e-8)
        return threshold, *threshold.distributions(1e-7)

    def profiles(self, ages: Sequence[float] | None = None) -> "xr.Dataset":
        """Where a generation's new infections fall, and the reproductive value of each.

        `new_infections` is a density by compartment and age; `new_infections_at_start` holds the
        shares that enter at birth or enter a compartment without age. Together they sum to 1.
        `reproductive_value` and `reproductive_value_at_start` say how much one such case adds to
        later generations, and average 1 over the new infections. Without infection, read births.
        """
        import xarray as xr

        system = system_of(self._model)
        _, state, cases, values = self._distributions()
        owners = list(dict.fromkeys(system.pools[name].owner for name in cases.at_start))
        where = np.empty(0)
        if system.aged:
            default = bands.middles(bands.age_edges(system))
            where = default if ages is None else bands.rising(ages, "ages", 1)
        share, value = np.zeros(len(owners)), np.zeros(len(owners))
        density, worth = (
            np.zeros((len(owners), len(where))),
            np.full((len(owners), len(where)), np.nan),
        )
        for name, at_start in cases.at_start.items():
            i = owners.index(system.pools[name].owner)
            share[i], value[i] = share[i] + at_start, values.at_start[name]
            if name in cases.by_age and (name == owners[i] or owners[i] not in cases.by_age):
                mesh = state.grid.meshes[AGE]
                density[i] = np.maximum(mesh.interpolate(cases.by_age[name], where), 0)
                worth[i] = np.maximum(mesh.interpolate(values.by_age[name], where), 0)
                if state.grid.layout.is_cut_short(AGE):  # the grid's end is felt this far back
                    exposure = np.interp([*where, mesh.edges[-1]], *age_exposure(system))
                    worth[i, exposure[-1] - exposure[:-1] < min(15, exposure[-1] / 2)] = np.nan
        variables: dict[str, Any] = {
            "new_infections_at_start": ("compartment", share),
            "reproductive_value_at_start": ("compartment", value),
        }
        coordinates: dict[str, Any] = {"compartment": owners}
        if system.aged:
            variables["new_infections"] = (("compartment", "age"), density)
            variables["reproductive_value"] = (("compartment", "age"), worth)
            coordinates["age"] = where
        return xr.Dataset(variables, coordinates, bands.provenance(self._model))

    def generation_times(self, *, until: float | None = None, rtol: float = 1e-4) -> "xr.Dataset":
        """The distribution of the time from a case to those it causes, weighted by their
        reproductive value: its `density`, its `cumulative` share, and the errors of both.

        By default it runs until the cumulative share passes 0.999.
        """
        import xarray as xr

        from mckendrick.simulation.control import solve
        from mckendrick.simulation.generations import first_generation
        from mckendrick.simulation.recording import Request

        threshold, state, cases, values = self._distributions()
        if threshold.invasion.kinked:
            raise InputError(
                "a rate has no derivative at 0, so one generation cannot be followed alone",
                "Use `generation_time`, the mean.",
            )
        check_rtol(rtol, 1e-13)
        span = (
            bands.positive(until, "until")
            if until is not None
            else bands.round_up(3 * (self.generation_time or 1 / threshold.scale))
        )
        for attempt in range(8):
            times = np.linspace(0, span, 201)
            system = first_generation(
                system_of(self._model), state, cases, values, self.value, span
            )
            solution = solve(system, Request(times, {}), rtol, lambda *_: None)
            if until or solution.values["totals"][-1, -1] > 0.999 or attempt == 7:
                break
            span *= 2
        variables = {
            name + suffix: ("t", part[key][:, -1])
            for name, key in (("density", "values"), ("cumulative", "totals"))
            for suffix, part in (("", solution.values), ("_error", solution.errors))
        }
        return xr.Dataset(variables, {"t": times}, bands.provenance(self._model))


def _threshold(model: Model) -> Threshold:
    system = system_of(model)
    check_autonomous(system)
    return Threshold(system, invaded_state(system))


@np.errstate(all="ignore")
def r0(model: Model, *, rtol: float = 1e-8) -> Reproduction:
    """The basic reproduction number and the growth rate.

    R0 is the spectral radius of the next-generation operator at the disease-free steady state.
    With no infected compartment it is the net reproduction number at the empty population.
    Method: Gauss collocation on adaptive panels, at orders 8 and 12, whose difference is the
    error estimate. Raises InputError where there is no single such state, and ConvergenceError
    where `rtol` is not reached.
    """
    check_rtol(rtol, 1e-13)
    values, errors = _threshold(model).solve(rtol)
    rate, error = values["growth_rate"], errors["growth_rate"]
    doubling = math.log(2) / rate if rate and error and rate > error else None
    errors["doubling_time"] = doubling * error / rate if doubling and error and rate else None
    return Reproduction(
        values["r0"] or 0.0, rate, doubling, values["generation_time"], errors, model
    )
