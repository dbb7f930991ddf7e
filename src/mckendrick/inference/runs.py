"""One simulation for all the data sets that have times."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from mckendrick.expressions.graph import ONE, A, Node, apply
from mckendrick.inference.observations import Observations
from mckendrick.model.groups import Groups, Place
from mckendrick.numerics.arrays import Array, distinct, positions
from mckendrick.outcomes.running import run
from mckendrick.simulation.interface import Outputs, Tally
from mckendrick.system.binding import Binding
from mckendrick.system.system import Link, System

_NARROW = 1e-4  # of the ages in the data: half the band that stands for an exact age


def ratio(positive: Array, people: Array) -> Array:
    return np.where(people > 0, positive, 0.0) / np.where(people > 0, people, 1.0)


def takes(groups: Groups, flow: str | None, place: Place) -> Callable[[System, Link], bool]:
    def test(_: System, link: Link) -> bool:
        name, own = groups.parted(link.name or "")
        return name == flow and place.items() <= own.items()

    return test


class _Wants:
    """What the run must record. `parts` says where the numbers for some rows of data are."""

    def __init__(self, system: System, groups: Groups) -> None:
        self.system, self.groups = system, groups
        self.values: dict[str, Node] = {}
        self.fields: list[Node] = []
        self.tallies: list[Tally] = []
        self.bands: dict[str, Array] = {}
        self.parts: list[tuple[str, Array, str, int]] = []

    def counts(self, name: str, seen: Observations) -> None:

        youngest, oldest = self.system.ages
        ages = (
            np.tile(self.system.ages, (len(seen.observed), 1)) if seen.ages is None else seen.ages
        )
        for place, rows in seen.places:
            for low, high in np.unique(ages[rows], axis=0):
                inside = apply("le", low, A) if low > youngest else ONE
                inside *= apply("lt", A, high) if high < oldest else ONE
                own = rows[(ages[rows] == (low, high)).all(axis=1)]
                self.parts.append((name, own, "tallies", len(self.tallies)))
                self.tallies.append(Tally(takes(self.groups, seen.data.flow, place), inside))

    def shares(self, name: str, seen: Observations) -> None:
        for k, (_, rows) in enumerate(seen.places):
            nodes = {key: self.system.values[key] for key in (f"{name} {k} {x}" for x in (0, 1))}
            if seen.ages is None:
                self.parts.append((name, rows, "values", len(self.values)))
                self.values |= nodes
            else:
                self.parts.append((name, rows, "fields", len(self.fields)))
                self.fields += nodes.values()
        if seen.ages is not None:
            width = _NARROW * max(seen.ages[:, 0].max(), 1e-3) * (np.ptp(seen.ages, axis=1) == 0)
            self.bands[name] = np.clip(seen.ages + np.outer(width, [-1, 1]), *self.system.ages)


def simulated(
    system: System, sets: Mapping[str, Observations], groups: Groups, rtol: float
) -> dict[str, Array]:
    """The mean count or the share for each row."""

    wants, periods = _Wants(system, groups), {n: np.asarray(x.times) for n, x in sets.items()}
    for name, seen in sets.items():
        (wants.counts if seen.trials is None else wants.shares)(name, seen)
    times = np.concatenate(list(periods.values())).ravel()
    times = distinct(times, 0.0, times.max() or 1e-9)
    edges = np.unique(np.concatenate([np.empty((0, 2)), *wants.bands.values()]))
    request = Outputs(
        times,
        {},
        None,
        tuple(wants.tallies),
        (),
        tuple(wants.fields),
        edges if len(edges) else None,
    )
    series = run(Binding.of(replace(system, values=wants.values)), request, rtol).values
    found = {name: np.empty(len(seen.observed)) for name, seen in sets.items()}
    for name, rows, key, k in wants.parts:
        start, end = (positions(times, x) for x in periods[name][rows].T)
        if key == "tallies":
            found[name][rows] = series[key][end, k] - series[key][start, k]
        elif key == "values":
            found[name][rows] = ratio(series[key][end, k], series[key][end, k + 1])
        else:
            low, high = np.searchsorted(edges, wants.bands[name][rows]).T
            running = np.insert(np.cumsum(series[key][:, k : k + 2], axis=2), 0, 0.0, axis=2)
            found[name][rows] = ratio(*(running[end, :, high] - running[end, :, low]).T)
    return found
