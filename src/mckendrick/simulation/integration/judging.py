"""The error of a run, from its distance to a coarser one."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import accumulate, pairwise

import numpy as np

from mckendrick.numerics.arrays import Array
from mckendrick.simulation.integration.problems import Arrays
from mckendrick.simulation.interface import Outputs
from mckendrick.system.system import System

_TINY = 1e-300
_ROUNDOFF = 2e-15  # of a number, after many steps
_LOOSER_TOTALS = 30  # where only final counts are wanted, the timing of the totals matters less
_LOOSER_FIELDS = 5  # fields are judged on average over their bands, against their highest density
_AHEAD = 2  # outputs, or bands, within which an estimate is not believed to vanish


@dataclass(frozen=True)
class Misses:
    """The largest relative errors: of what rtol binds, and of the flows, values and counts."""

    bound: float
    unbound: float


def change(coarse: Arrays, fine: Arrays) -> Arrays:
    found = {name: array - coarse[name] for name, array in fine.items()}
    return {name: np.abs(array, out=array) for name, array in found.items()}


class Judge:
    """For the `numbers` that `Equations` records of a system, and for its sets of bands."""

    def __init__(self, system: System, outputs: Outputs) -> None:
        self.outputs = outputs
        counts = {
            "totals": len(system.owners),
            "values": len(system.values),
            "flows": len(system.flow_names),
            "tallies": len(outputs.tallies),
        }
        ends = pairwise(accumulate(counts.values(), initial=0))
        self.columns = {name: slice(*own) for name, own in zip(counts, ends, strict=True)}
        self._aged = np.flatnonzero(np.isin(system.owners, system.owners_with("aged")))
        self._unbound = slice(self.columns["values"].start, self.columns["tallies"].stop)

    def misses(
        self, changes: Sequence[Arrays], fine: Arrays, tolerance: float
    ) -> tuple[Arrays, Misses]:
        """The errors of the `fine` run, from the `changes` that led to it and its steps' tolerance.

        A change is the error of the run before it, and so bounds that of the run after. It
        can pass through 0 by luck, so a number's error is the largest so far and a little ahead.
        What all runs may have in common is covered by the tolerance itself.
        """
        errors = {name: reduce(np.add, (x[name] for x in changes)) for name in fine}
        sizes, apart = np.abs(fine["numbers"]), errors["numbers"].copy()
        if not np.isfinite(apart[:, self.columns["totals"].stop :]).all():  # a value such as 1 / 0
            undefined = ~np.isfinite(apart)
            undefined[:, self.columns["totals"]] = False
            sizes[undefined] = apart[undefined] = 0.0
        apart += (tolerance + _ROUNDOFF) * sizes
        # At t = 0 itself a hazard such as tau**-0.5 is infinite, and says nothing of the rest.
        np.maximum.accumulate(apart[1:], out=apart[1:])
        apart[1:-_AHEAD] = apart[1 + _AHEAD :]
        apart[-_AHEAD:] = apart[-1]
        largest = sizes[1:].max(axis=0)
        totals = self.columns["totals"]
        largest[totals] = np.maximum(largest[totals], sizes[0, totals])
        relative = apart[-1] / (largest + _TINY)
        errors["numbers"] = apart
        bound = self._bound(errors, fine, largest[totals], float(relative[totals].max()))
        return errors, Misses(bound, float(relative[self._unbound].max(initial=0.0)))

    def _bound(self, errors: Arrays, fine: Arrays, totals: Array, worst: float) -> float:
        if "bands" in errors:
            in_bands = errors["bands"].max(axis=(0, 2)) / (totals[self._aged] + _TINY)
            worst = max(worst, in_bands.max())
        if self.outputs.bound:
            worst /= _LOOSER_TOTALS
            last, error = (x["numbers"][-1, self.columns["tallies"]] for x in (fine, errors))
            for tallies in map(list, self.outputs.bound):
                worst = max(worst, error[tallies].max() / (last[tallies].sum() + _TINY))
        if self.outputs.field_bands is not None and errors["fields"].size:
            widths = np.diff(self.outputs.field_bands)
            error, size = (np.nan_to_num(np.abs(x["fields"]) / widths) for x in (errors, fine))
            relative = error / (size.max(axis=(0, 2), keepdims=True) + _TINY)
            worst = max(worst, relative.mean(axis=2).max() / _LOOSER_FIELDS)
        return float(worst)

    def cut_off(self, fine: Arrays) -> float:
        """Those who reached the oldest age of the panels, over the smallest compartment."""
        sizes = fine["numbers"][:, self.columns["totals"]].max(axis=0)
        return float(fine["numbers"][-1, -1] / sizes[sizes > 0].min(initial=np.inf))

    def by_name(self, arrays: Arrays, rows: Array | slice) -> Arrays:
        """As a Solution has them, at some of the times."""
        found = {name: array[rows] for name, array in arrays.items()}
        numbers = found.pop("numbers")
        found |= {name: numbers[:, columns] for name, columns in self.columns.items()}
        return found | {"entered": numbers[:, -3], "left": numbers[:, -2] + numbers[:, -1]}


def widen(errors: Array) -> None:
    """Make each error by band the largest of those near it, in time and along the bands."""
    for axis in (0, *[*range(2, errors.ndim)] * _AHEAD):
        line = np.moveaxis(errors, axis, 0)
        neighbours = np.maximum(line[:-1], line[1:])
        line[:-1] = neighbours
        np.maximum(line[1:], neighbours, out=line[1:])
