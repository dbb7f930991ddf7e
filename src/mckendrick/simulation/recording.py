"""What one run writes down at each output time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mckendrick.model.system import System
from mckendrick.numerics.arrays import Array
from mckendrick.simulation.run import Run


@dataclass(frozen=True)
class Request:
    """`ages` and `durations` map the names of results to the edges of their bands."""

    times: Array
    ages: dict[str, Array]
    durations: Array | None = None


def _by_duration(
    run: Run, system: System, name: str, time: float, ages: Array, durations: Array
) -> Array:
    """A part of a timed compartment, by band of age (one, if it has none) and of duration."""
    block = run.scheme.blocks[name]
    (axis, aged), people = block.shape, run.view(block)
    if name.endswith(":born"):
        edges = np.union1d(ages, durations + system.ages[0])
        middle = (edges[1:] + edges[:-1]) / 2
        bands = [ages, durations + system.ages[0]]
        return np.histogram2d(
            middle, middle, bands, weights=run.rebinned(people.T, 0, edges)[:, 0]
        )[0]
    if axis:
        people = run.rebinned(people, axis, durations)
    else:
        people = people * ((durations[:-1] <= time) & (time < durations[1:]))[:, None]
    return run.rebinned(people.T, 0, ages) if aged else people.T


def record(
    run: Run, system: System, request: Request, timed: list[str], report: Callable[[float], None]
) -> dict[str, Array]:
    """Arrays with time first. They stop short, in NaN, where a number is no longer finite."""
    scheme, plan, count = run.scheme, run.plan, len(request.times)
    owners = {owner: i for i, owner in enumerate(system.owners)}
    aged = list(dict.fromkeys(pool.owner for pool in system.pools.values() if pool.aged))
    extras = {
        "entered": scheme.entered,
        "left": scheme.left,
        "aged_out": scheme.aged_out,
        "cut_off": scheme.cut_off,
    }
    places = run.offsets[[x.register for x in (*scheme.observed.values(), *extras.values())]]
    numbers = np.full((count, len(places)), np.nan)
    found = {
        key: np.zeros((count, len(aged), len(edges) - 1)) for key, edges in request.ages.items()
    }
    ages = request.ages.get("profile", np.array([0.0, np.inf]))
    if request.durations is not None:
        found["durations"] = np.zeros((count, len(timed), len(request.durations) - 1))
        both = [owner for owner in timed if owner in aged]
        found["joint"] = np.zeros((count, len(both), len(ages) - 1, len(request.durations) - 1))
    rows = [aged.index(system.pools[name].owner) for name in scheme.marginals]
    faults = run.offsets[[amount.register for amount, _ in scheme.faults.values()]]
    for i, index in enumerate(np.searchsorted(plan.times, request.times * (1 - 2e-12))):
        run.advance(int(index), report)
        run.observe()
        seen = run.machine.memory[places]
        if (
            not (seen[: len(system.pools)] < 1e280).all()
            or np.isinf(run.machine.memory[faults]).any()
        ):
            break
        numbers[i] = seen
        if rows:
            people = np.vstack([run.view(value) for value in scheme.marginals.values()]).T
            for key, edges in request.ages.items():
                np.add.at(found[key][i], rows, run.rebinned(people, 0, edges).T)
        for name, pool in system.pools.items() if request.durations is not None else ():
            if pool.owner in timed and request.durations is not None:
                whole = np.array([-1.0, np.inf])
                part = _by_duration(run, system, name, request.times[i], whole, request.durations)
                found["durations"][i, timed.index(pool.owner)] += part[0]
                if pool.aged:
                    part = _by_duration(
                        run, system, name, request.times[i], ages, request.durations
                    )
                    found["joint"][i, both.index(pool.owner)] += part
    kinds = np.array([kind for kind, _ in scheme.observed] + list(extras))
    for kind in ("totals", "values", "flows", "turnover", "sudden"):
        found[kind] = numbers[:, kinds == kind]
    belongs = np.array([owners[pool.owner] for pool in system.pools.values()])
    for kind in ("totals", "turnover", "sudden"):
        found[kind] = np.column_stack(
            [found[kind][:, belongs == i].sum(axis=1) for i in owners.values()]
        )
    found["entered"], found["cut_off"] = numbers[:, -4], numbers[:, -1]
    found["left"] = numbers[:, -3:].sum(axis=1)
    return found
