"""The people by duration, and by age and duration, from those in each stage and point mass."""

from collections.abc import Mapping

import numpy as np

from mckendrick.expressions.graph import ONE, A, Node, state
from mckendrick.numerics.arrays import Array
from mckendrick.simulation.integration.problems import Arrays
from mckendrick.simulation.interface import Outputs
from mckendrick.system import sums
from mckendrick.system.system import Pool, System


class DurationProfiles:
    """A run must record `values` after the system's own, and `fields` over `field_bands`."""

    def __init__(self, stated: System, system: System, outputs: Outputs) -> None:
        assert outputs.durations is not None
        self.outputs, self.edges = outputs, outputs.durations
        self.timed = stated.owners_with("timed")
        self.both = [owner for owner in self.timed if owner in stated.owners_with("aged")]
        self.pools = [pool for pool in system.pools.values() if pool.owner in self.timed]
        self.values = {f"people in {x.name}": sums.total(x, ONE) for x in self.pools}
        self.aged = [pool for pool in self.pools if pool.aged]
        self.fields: tuple[Node, ...] = tuple(state(x.name, aged=True) for x in self.aged)
        self.ages = outputs.ages.get("profile", np.zeros(1))
        # For those who entered at one age, a band of duration is one of age.
        born = [x.since[1] + self.edges for x in self.aged if x.since and x.since[0] is A]
        self.field_bands = np.unique(np.concatenate([self.ages, *born]))
        first = len(system.owners) + len(system.values)
        self.columns = np.arange(first, first + len(self.pools))

    def _shares(self, pool: Pool, stages: Mapping[str, Array]) -> Array:
        """Of the pool's people, those in each band of duration: by time, band of age and band."""
        if pool.since is None:
            return stages[pool.name][None, None]
        clock, start = pool.since
        lower = self.field_bands[None, :-1] if clock is A else self.outputs.times[:, None]
        return (self.edges[:-1] + start <= lower[..., None]) & (
            lower[..., None] < self.edges[1:] + start
        )

    def finish(self, stages: Mapping[str, Array], arrays: Arrays) -> Arrays:
        """`stages` has the shares of each stage's people in the bands."""
        arrays, times, bands = dict(arrays), len(self.outputs.times), len(self.edges) - 1
        numbers, by_age = arrays["numbers"], arrays.pop("fields", np.empty(0))
        durations = np.zeros((times, len(self.timed), bands))
        joint = np.zeros((times, len(self.both), len(self.ages) - 1, bands))
        lower = self.field_bands[:-1]
        in_age_band = (self.ages[:-1, None] <= lower) & (lower < self.ages[1:, None])
        for pool, column in zip(self.pools, self.columns, strict=True):
            shares, people = self._shares(pool, stages), numbers[:, column, None, None]
            if pool.aged:
                spread = by_age[:, self.aged.index(pool), :, None] * shares
                joint[:, self.both.index(pool.owner)] += in_age_band @ spread
            is_by_age = pool.since and pool.since[0] is A
            durations[:, self.timed.index(pool.owner)] += (
                spread if is_by_age else people * shares
            ).sum(axis=1)
        numbers = np.delete(numbers, self.columns, axis=1)
        return arrays | {"numbers": numbers, "durations": durations, "joint": joint}
