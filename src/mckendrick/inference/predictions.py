"""What the model expects each data set to show, at any values of its parameters."""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from mckendrick.errors import InputError, suggest
from mckendrick.expressions.graph import ONE, A, Node, T, add_all, const, sample
from mckendrick.inference.observations import Observations, read
from mckendrick.inference.runs import ratio, simulated, takes
from mckendrick.inference.settling import Settling
from mckendrick.model.compiler import Compiler
from mckendrick.model.groups import Groups, Place, axis_words
from mckendrick.model.model import Model, compile_model, compiler_of, system_of
from mckendrick.numerics.arrays import Array
from mckendrick.steady.collocation.layout import AGE
from mckendrick.steady.collocation.state import State
from mckendrick.steady.demography.holding import steady_form
from mckendrick.system import sums
from mckendrick.system.system import System


def _weighed(compiler: Compiler, name: str, seen: Observations, place: Place) -> tuple[Node, Node]:
    """The positive and the whole of the people in some groups, by age if the data have ages."""
    term, scope = compiler.lower(seen.data.share, "data", name, "share"), compiler.scope
    with compiler.origin.at("data", name, "share"):
        for clock in {"b", "tau"} & term.uses.keys():
            raise InputError(f"the share uses {term.through(clock)}", "It may depend on a and t.")
        for axis in (axis for axis in term.axes if axis not in compiler.groups.dimensions):
            raise InputError(f"the share differs by {axis_words(axis)}", "Remove other(...).")
        aged = seen.ages is not None or "a" in term.uses
        if not aged and place.keys() >= {*term.axes}:
            return term.at(place), ONE
        members = [
            (scope.pool(compartment, own), term.at(own))
            for compartment, axes in scope.compartments.items()
            for own in compiler.groups.places(axes, place)
            if {*axes} >= {*term.axes, *place} and scope.some_pool(compartment).aged >= aged
        ]
        if not members:
            raise InputError("no compartment has these ages and groups", "Check its clocks.")
    summed = sums.total if seen.ages is None else sums.over_durations
    positive = add_all(summed(pool, share) for pool, share in members)
    return positive, add_all(summed(pool, ONE) for pool, _ in members)


def _at_equilibrium(state: State, nodes: list[Node], ages: Array | None) -> Array:
    if ages is None:
        return ratio(*(np.array(state.value(node)) for node in nodes))
    mesh, (low, high) = state.grid.meshes[AGE], ages.T
    fields = [state.field(node, AGE) for node in nodes]
    bands = ratio(*(mesh.integral(x, high) - mesh.integral(x, low) for x in fields))
    points = mesh.interpolate(ratio(*fields), np.minimum(low, mesh.edges[-1]))
    return np.where(low < high, bands, points)


class Predictions:
    """`predict` gives the arrays that `laws.judged` takes, by data set."""

    def __init__(self, model: Model) -> None:
        system_of(model)
        if not model.data:
            raise InputError(
                "the model has no data to be fitted to", "Declare some under [data.NAME]."
            )
        self.model, self.settling = model, Settling()
        self._groups, origin = Groups(model.groups), compiler_of(model).origin
        self.sets = {name: read(model, origin, name) for name in model.data}
        self.steady = [name for name, seen in self.sets.items() if seen.times is None]
        self._solved = lru_cache(maxsize=8)(self._solve)
        self._compiled = compile_model(model, self._counted_people)
        for name, seen in self.sets.items():
            if seen.trials is None:
                with origin.at("data", name, "flow"):
                    self._check_flow(name, seen)

    def _check_flow(self, name: str, seen: Observations) -> None:
        system, flow = system_of(self.model), seen.data.flow or ""
        names = [x.name for x in self.model.flows if x.name]
        if flow not in names:
            remedy = suggest(flow, names, "named flows") + " A flow is named with name = ..."
            raise InputError(f"no flow is called '{flow}'", remedy)
        for place, _ in self.sets[name].places:
            links = [x for x in system.links if takes(self._groups, flow, place)(system, x)]
            aged = all(
                system.pools[x.source].aged if x.source else x.kind == "inflow" for x in links
            )
            if not links or (seen.ages is not None and not aged):
                what = "ages" if links else f"group {'.'.join(place.values())}"
                raise InputError(f"the flow '{flow}' has no {what}", "Remove that from the data.")

    def _counted_people(self, compiler: Compiler) -> dict[str, Node]:
        """Those whom prevalence data count, as values of the system."""
        nodes = dict[str, Node]()
        for name, seen in self.sets.items():
            for k, (place, _) in enumerate(seen.places if seen.trials is not None else ()):
                pair = _weighed(compiler, name, seen, place)
                nodes |= {f"{name} {k} {side}": node for side, node in enumerate(pair)}
        return nodes

    def compiled(self, values: Mapping[str, float]) -> tuple[Compiler, System]:
        compiler = compiler_of(self.model, {name: const(x) for name, x in values.items()})
        return compiler, self._compiled.bind(values).system

    def forget(self) -> None:
        self._solved.cache_clear()

    def state(self, system: System, rtol: float) -> State:
        return self.settling.at(steady_form(system), max(rtol / 10, 1e-10))

    def _solve(self, system: System, rtol: float) -> dict[str, Array]:
        found = {name: np.empty(len(seen.observed)) for name, seen in self.sets.items()}
        state = self.state(system, rtol) if self.steady else None
        for name in self.steady:
            assert state
            ages, values = self.sets[name].ages, state.equations.system.values
            for k, (_, rows) in enumerate(self.sets[name].places):
                nodes = [values[f"{name} {k} {side}"] for side in (0, 1)]
                found[name][rows] = _at_equilibrium(
                    state, nodes, None if ages is None else ages[rows]
                )
        if len(self.steady) < len(self.sets):
            timed = {name: x for name, x in self.sets.items() if name not in self.steady}
            found |= simulated(system, timed, self._groups, rtol)
        return found

    def _setting(self, compiler: Compiler, name: str, key: str) -> Array:
        """`reported` or `dispersion` for each row."""
        seen = self.sets[name]
        term = compiler.lower(getattr(seen.data, key), "data", name, key)
        free = set[str]().union(*(node.free for node in term.cells.values()))
        allowed = {"t", *["a"] * (seen.ages is not None)} if key == "reported" else set()
        with compiler.origin.at("data", name, key):
            if free - allowed or {*term.axes} - {*(seen.groups if allowed else ())}:
                words = " and the data's ages, times and groups" * bool(allowed)
                raise InputError(f"`{key}` depends on too much", f"Use only parameters{words}.")
            found, middles = np.empty(len(seen.observed)), np.asarray(seen.times).mean(axis=1)
            for place, rows in self.sets[name].places:
                ages = {} if seen.ages is None else {A: seen.ages[rows, 0]}
                found[rows] = sample(term.at(place), {T: middles[rows], **ages})
            if not (found >= 0 if allowed else found > 0).all() or np.isinf(found).any():
                raise InputError(f"`{key}` is {found.min():g}", "It must be a number above 0.")
        return found

    def predict(self, values: Mapping[str, float], rtol: float) -> dict[str, Array]:
        compiler, system = self.compiled(values)
        found = dict(self._solved(system, rtol))
        for name, seen in self.sets.items():
            if seen.trials is not None and not (np.abs(found[name] - 0.5) < 0.501).all():
                raise InputError(
                    f"the share is {found[name][np.abs(found[name] - 0.5).argmax()]:.6g}",
                    'It must lie from 0 to 1: divide by the people, as in "R / (S + I + R)".',
                    compiler.origin.place("data", name, "share"),
                )
            if seen.data.reported is not None:
                found[name] = found[name] * self._setting(compiler, name, "reported")
            if seen.data.dispersion is not None:
                size = self._setting(compiler, name, "dispersion")[0]
                found[name] = np.append(found[name], np.log(size))
        return found
