"""What one run writes down at each output time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mckendrick.model.graph import A, Node
from mckendrick.numerics.arrays import Array, positions
from mckendrick.simulation.run import Run
from mckendrick.simulation.scheme import Tally

LARGEST = 1e280  # people; beyond this a run stops


@dataclass(frozen=True)
class Request:
    """`ages` maps the names of results to the edges of their age bands. Each list of tallies in
    `bound` must meet the tolerance at the end, against its sum. `fields` are summed over
    `field_bands`."""

    times: Array
    ages: dict[str, Array]
    durations: Array | None = None
    tallies: Sequence[Tally] = ()
    bound: Sequence[list[int]] = ()
    fields: Sequence[Node] = ()
    field_bands: Array | None = None


def _by_duration(run: Run, name: str, time: float, ages: Array, durations: Array) -> Array:
    """A part of a timed compartment, by band of age (one, if it has none) and of duration."""
    block = run.scheme.blocks[name]
    (axis, aged), people = block.shape, run.view(block)
    clock, start = run.scheme.system.pools[name].since or (None, 0.0)
    if clock is A:
        bands = [ages, durations + start]
        edges = np.union1d(*bands)
        lower, counts = edges[:-1], run.rebinned(people.T, 0, edges)[:, 0]
        counts[lower >= min(bands[0][-1], bands[1][-1])] = 0
        return np.histogram2d(lower, lower, bands, weights=counts)[0]
    if axis:
        people = run.rebinned(people, axis, durations)
    else:  # those who entered at one time
        time -= start
        people = people * ((durations[:-1] <= time) & (time < durations[1:]))[:, None]
    return run.rebinned(people.T, 0, ages) if aged else people.T


class _Profiles:
    """People by bands of age and of duration, for each of the user's compartments."""

    def __init__(self, run: Run, request: Request) -> None:
        self.run, self.request = run, request
        system, count = run.scheme.system, len(request.times)
        self.aged, self.timed = system.owners_with("aged"), system.owners_with("timed")
        self.both = [owner for owner in self.timed if owner in self.aged]
        self.rows = [self.aged.index(system.pools[name].owner) for name in run.scheme.marginals]
        self.found = {
            key: np.zeros((count, len(self.aged), len(edges) - 1))
            for key, edges in request.ages.items()
        }
        if request.field_bands is not None:
            self.found["fields"] = np.zeros(
                (count, len(request.fields), len(request.field_bands) - 1)
            )
        if request.durations is not None:
            stays, ages = len(request.durations) - 1, len(request.ages.get("profile", [0])) - 1
            self.found["durations"] = np.zeros((count, len(self.timed), stays))
            self.found["joint"] = np.zeros((count, len(self.both), ages, stays))

    def note(self, i: int) -> None:
        run, request = self.run, self.request
        if request.ages:
            people = np.vstack([run.view(value) for value in run.scheme.marginals.values()]).T
            for key, edges in request.ages.items():
                np.add.at(self.found[key][i], self.rows, run.rebinned(people, 0, edges).T)
        if request.field_bands is not None:
            sums = np.vstack([run.view(value) for _, value in run.scheme.fields]).T
            self.found["fields"][i] = run.rebinned(sums, 0, request.field_bands).T
        if request.durations is None:
            return
        for name, pool in run.scheme.system.pools.items():
            for key, owners in (("durations", self.timed), ("joint", self.both)):
                if pool.owner in owners:
                    ages = request.ages["profile"] if key == "joint" else np.array([-1.0, np.inf])
                    part = _by_duration(run, name, request.times[i], ages, request.durations)
                    self.found[key][i, owners.index(pool.owner)] += (
                        part if key == "joint" else part[0]
                    )


def record(run: Run, request: Request, report: Callable[[float], None]) -> dict[str, Array]:
    """Arrays with time first. They stop short, in NaN, once a total or a rate is not finite."""
    scheme, system, memory = run.scheme, run.scheme.system, run.machine.memory
    counters = [scheme.entered, scheme.left, scheme.aged_out, scheme.cut_off]
    counters = [count for _, count in scheme.tallies] + counters
    places = run.offsets[[x.register for x in (*scheme.observed.values(), *counters)]]
    faults = run.offsets[[amount.register for amount, _ in scheme.faults.values()]]
    numbers, profiles = np.full((len(request.times), len(places)), np.nan), _Profiles(run, request)
    for i, index in enumerate(positions(run.plan.times, request.times)):
        run.advance(int(index), report)
        run.observe()
        if (
            not (memory[places[: len(system.pools)]] < LARGEST).all()
            or np.isinf(memory[faults]).any()
        ):
            break
        numbers[i] = memory[places]
        profiles.note(i)
    entered, left, aged_out, cut_off = numbers[:, -4:].T
    found = {"entered": entered, "left": left + aged_out + cut_off, "cut_off": cut_off}
    found["tallies"] = numbers[:, len(scheme.observed) : -4]
    kinds = np.array([kind for kind, _ in scheme.observed])
    owns = np.array([[x.owner == owner for owner in system.owners] for x in system.pools.values()])
    for kind in ("values", "flows", "below", "above", "totals", "turnover", "sudden"):
        columns = numbers[:, np.flatnonzero(kinds == kind)]
        by_pool = kind in ("totals", "turnover", "sudden")
        found[kind] = np.where(owns, columns[:, :, None], 0).sum(axis=1) if by_pool else columns
    return found | profiles.found
