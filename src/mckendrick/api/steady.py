"""Every equilibrium of a model, with its stability."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from mckendrick.analysis import profiles
from mckendrick.analysis.disease_free import empty_population
from mckendrick.analysis.newton import adapted, converge
from mckendrick.analysis.search import steady_states
from mckendrick.analysis.stability import stability
from mckendrick.analysis.state import State
from mckendrick.analysis.validity import check_autonomous, check_jumps, check_open, check_rtol
from mckendrick.api import bands
from mckendrick.errors import InputError
from mckendrick.model import sums
from mckendrick.model.model import Model, system_of
from mckendrick.model.system import System

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class Equilibrium:
    """One steady state.

    kind            disease_free or endemic; without infection, extinct or positive
    totals          people by compartment
    values, flows   the definitions that are plain numbers, and the named flows
    stable          whether no root has a positive real part
    unstable_roots  how many have, a pair counting as two; None if too many to count
    roots           the rightmost characteristic roots, one of each conjugate pair
    roots_right_of  no root to the right of this real part is left out of `roots`
    errors          absolute error estimates of totals, values, flows and roots
    notes           limits of this result, in words
    """

    kind: str
    totals: Mapping[str, float]
    values: Mapping[str, float]
    flows: Mapping[str, float]
    stable: bool
    unstable_roots: int | None
    roots: tuple[complex, ...]
    roots_right_of: float
    errors: Mapping[str, Any]
    notes: tuple[str, ...]
    _model: Model = field(repr=False, compare=False)
    _state: State = field(repr=False, compare=False)

    @np.errstate(all="ignore")
    def profiles(
        self, ages: Sequence[float] | None = None, durations: Sequence[float] | None = None
    ) -> "xr.Dataset":
        """Densities at the given points: `age_profile`, `duration_profile`, and `density` by both.

        Those born into a compartment with both clocks lie on the line where duration is age;
        they are in both profiles, but have no `density`.
        """
        import xarray as xr

        system, state = system_of(self._model), adapted(self._state, 1e-9)
        aged, timed = system.owners_with("aged"), system.owners_with("timed")
        variables: dict[str, Any] = {}
        coordinates: dict[str, Any] = {}

        def born(name: str, at: np.ndarray) -> np.ndarray:
            return profiles.age_density(state, f"{name}:born", at)

        if aged:
            default = bands.middles(bands.age_edges(system))
            a = default if ages is None else bands.rising(ages, "ages", 1)
            coordinates |= {"aged_compartment": aged, "age": a}
            rows = [profiles.age_density(state, name, a) + born(name, a) for name in aged]
            variables["age_profile"] = (("aged_compartment", "age"), rows)
        if timed:
            default = bands.middles(bands.duration_edges(system))
            tau = default if durations is None else bands.rising(durations, "durations", 1)
            coordinates |= {"timed_compartment": timed, "duration": tau}
            rows = [
                profiles.duration_density(state, name, tau) + born(name, system.ages[0] + tau)
                for name in timed
            ]
            variables["duration_profile"] = (("timed_compartment", "duration"), rows)
        if both := [name for name in aged if name in timed]:
            coordinates["joint_compartment"] = both
            rows = [profiles.joint_density(state, name, a[:, None], tau[None, :]) for name in both]
            variables["density"] = (("joint_compartment", "age", "duration"), rows)
        return xr.Dataset(variables, coordinates, bands.provenance(self._model))


class Equilibria(list[Equilibrium]):
    """The equilibria in order of rising infection (or population). `search` says in words how
    they were looked for."""

    search: str = ""


def _measure(state: State) -> dict[Any, float]:
    system = state.equations.system
    nodes = {("values", name): node for name, node in system.values.items() if "t" not in node.free}
    nodes |= {("flows", name): node for name, node in sums.named_flows(system).items()}
    return {key: float(state.value(node)) for key, node in nodes.items()}


def _describe(model: Model, system: System, state: State, roots: int, rtol: float) -> Equilibrium:
    found = converge(state, _measure, rtol)
    check_jumps(found.fine)
    spectrum = stability(system, found.coarse, roots, rtol)

    def grouped(numbers: Mapping[Any, float]) -> dict[str, dict[str, float]]:
        totals = dict.fromkeys(system.owners, 0.0)
        for name in found.fine.totals:
            totals[system.pools[name].owner] += float(numbers[name])
        return {
            "totals": totals,
            "values": {
                n: float(numbers["values", n]) for n in system.values if ("values", n) in numbers
            },
            "flows": {n: float(numbers.get(("flows", n), 0.0)) for n in sums.named_flows(system)},
        }

    numbers = grouped(found.numbers)
    if system.infected:
        infected = any(found.numbers.get(name, 0) > 0 for name in system.infected)
        kind = "endemic" if infected else "disease_free"
    else:
        kind = "positive" if any(numbers["totals"].values()) else "extinct"
    notes = []
    if any(abs(z.real) <= error for z, error in zip(spectrum.roots, spectrum.errors, strict=True)):
        notes.append("A root lies on the imaginary axis, so the roots do not decide stability.")
    if spectrum.unstable is None:
        notes.append("The state is unstable, but its unstable roots could not be counted.")
    if not spectrum.smooth:
        notes.append(
            "Some rates have no derivative here, so the roots may not tell the whole story."
        )
    return Equilibrium(
        kind=kind,
        totals=numbers["totals"],
        values=numbers["values"],
        flows=numbers["flows"],
        stable=spectrum.unstable == 0,
        unstable_roots=spectrum.unstable,
        roots=spectrum.roots,
        roots_right_of=float(spectrum.complete_to),
        errors={**grouped(found.errors), "roots": spectrum.errors},
        notes=tuple(notes),
        _model=model,
        _state=found.fine,
    )


@np.errstate(all="ignore")
def equilibria(model: Model, *, rtol: float = 1e-8, roots: int = 6) -> Equilibria:
    """Every non-negative equilibrium, unstable ones included, with up to `roots` roots of each.

    Method: each set of compartments that can invade is followed by continuation through all its
    folds, and deflated Newton looks for detached states. Unstable roots are counted by the
    argument principle. Errors are the difference between collocation at orders 8 and 12.
    """
    check_rtol(rtol, 1e-13)
    if isinstance(roots, bool) or not isinstance(roots, int) or not 0 <= roots <= 100:
        raise InputError(f"roots is {roots!r}", "Give a whole number from 0 to 100.")
    system = system_of(model)
    check_autonomous(system)
    check_open(system)
    search = steady_states(system, empty_population(system).grid.layout)
    found = Equilibria(_describe(model, system, state, roots, rtol) for state in search.states)
    infected = [name for name, part in model.compartments.items() if part.infected]
    found.sort(
        key=lambda x: (math.fsum(x.totals[n] for n in infected), math.fsum(x.totals.values()))
    )
    found.search = search.method
    return found
