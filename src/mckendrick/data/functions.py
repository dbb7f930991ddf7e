"""A model's tables as functions of age and time, in the model's units."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date

import numpy as np

from mckendrick.data.matrices import imbalance, rebanded
from mckendrick.data.steps import Steps, smoothed
from mckendrick.data.tables import DAYS, Schedule, Table, days_in, numbers_in
from mckendrick.errors import InputError
from mckendrick.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class Function:
    """A contacts table has its participants in rows. A smooth one has `pieces`, as `smoothed`
    gives them."""

    steps: Steps
    pieces: tuple[Steps, ...] = ()


@dataclass(frozen=True)
class Units:
    """Of a model."""

    time_unit: str
    start_date: date | None
    ages: tuple[float, float]

    @property
    def a_year(self) -> float:
        return DAYS["year"] / days_in(self.time_unit or "year")

    def time_of_year(self, years: Array) -> Array:
        if (day := self.start_date) is None:
            raise InputError(
                "calendar years need the date of t = 0",
                "Add start_date = 1990-01-01, say, at the top of the file.",
            )
        start = day.year + (day - date(day.year, 1, 1)).days / DAYS["year"]
        return (years - start) * self.a_year


def _in_other_bands(matrix: Array, old: Array, new: Array, people: Function | None) -> Array:
    if people is None or people.steps.later is not None:
        raise InputError(
            "`bands` needs the people by age, to keep the number of contacts",
            "Let `population` name a table of kind population, for one year.",
        )
    if new[0] != old[0]:
        raise InputError("`bands` must start where the table does", "Add that edge.")
    edges = np.union1d(old, new)
    counts = np.zeros((len(new), len(old)))
    places = (np.searchsorted(x, edges, side="right") - 1 for x in (new, old))
    np.add.at(counts, tuple(places), people.steps.sums(np.append(edges, np.inf)))
    return rebanded(matrix, counts)


def warn_of_transpose(name: str, table: Table, matrix: Array, people: Array) -> None:
    given, turned = imbalance(matrix, people), imbalance(matrix.T, people)
    if given > 0.02 and turned < 0.6 * given:
        other = "columns" if table.participant == "rows" else "rows"
        warnings.warn(
            f"the contacts table '{name}' may be the wrong way round: with this population, "
            f"{given:.1%} of its contacts are not returned, but only {turned:.1%} if "
            f'participant = "{other}"',
            stacklevel=2,
        )


def as_function(
    name: str, table: Table, read: Schedule, units: Units, populations: Mapping[str, Function]
) -> Function:
    """`populations` holds the model's tables of that kind."""
    if table.kind == "contacts" and (
        table.participant not in ("rows", "columns") or table.population is None
    ):
        raise InputError(
            "a contacts table needs `participant` and `population`",
            'Set participant = "rows" or "columns", and population to the density of people.',
        )
    if table.per and not units.time_unit:
        raise InputError("`per` needs the model's time unit", 'Add time_unit = "year", say.')
    if read.ages is None:
        raise InputError("the table has no ages", "Give the lower band edges: ages = [0, 5, ...].")
    edges, values, (low, high) = read.ages * units.a_year, read.values, units.ages
    if table.kind in ("mortality", "fertility", "contacts") or table.per:
        values = values * (days_in(units.time_unit or "year") / days_in(table.per or "year"))
    later = None
    if read.years is not None:
        if (times := units.time_of_year(read.years))[0] > 0:
            raise InputError(
                f"the table starts in {read.years[0]:g}, after the model's start_date",
                "Start the model later, or add earlier years.",
            )
        now = np.flatnonzero(times <= 0)[-1]
        values, later = (values[now:].T, times[now + 1 :]) if times[-1] > 0 else (values[-1], None)
    if table.kind in ("fertility", "population"):
        if read.end or edges[-1] < high < math.inf:
            edges = np.append(edges, read.end * units.a_year if read.end else high)
        elif len(edges) > 1:
            edges = np.append(edges, 2 * edges[-1] - edges[-2])
        else:
            raise InputError("the width of a single band is unknown", "Give at least two bands.")
        values = (values.T / np.diff(edges)).T if table.kind == "population" else values
        steps = Steps(edges, np.insert(values, [0, len(values)], 0.0, axis=0), later)
    elif edges[0] > low * (1 + 1e-12):
        raise InputError(
            f"the table starts at age {edges[0]:g}, but the model at {low:g}",
            "Add a band for the younger ages, or raise [age] min.",
        )
    else:
        values = values.T if table.participant == "columns" else values
        if table.kind == "contacts" and (people := populations.get(table.population or "")):
            counts = people.steps.sums(np.append(edges, np.inf))
            warn_of_transpose(name, table, values, counts.reshape(len(edges), -1)[:, 0])
        if table.kind == "contacts" and table.bands is not None:
            new = numbers_in(table.bands, "bands", rising=True) * units.a_year
            values, edges = _in_other_bands(values, edges, new, people), new
        steps = Steps(edges[1:], values, later)
    if not table.smooth or len(edges) < 3:
        return Function(steps)
    if table.kind == "fertility":
        return Function(steps, tuple(smoothed(steps, 2 * edges[0] - edges[1], vanishes=True)))
    if table.kind != "population":
        return Function(steps, tuple(smoothed(steps, edges[0], vanishes=False)))
    inner = smoothed(Steps(edges[1:], steps.values[1:], later), edges[0], vanishes=False)
    padded = (Steps(edges, np.insert(x.values, 0, 0.0, axis=0), x.later) for x in inner)
    return Function(steps, tuple(padded))
