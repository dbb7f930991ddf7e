"""Richardson extrapolation over runs whose steps halve."""

from collections.abc import Mapping, Sequence

import numpy as np

from mckendrick.numerics.arrays import Array

Result = Mapping[str, Array]


class Extrapolation:
    """A table for results whose errors are sums of the given powers of the step.

    Column j has the first j powers removed. Only the last two rows are kept. With `erratic`,
    the errors may also hold a part that follows no power, and estimates are more wary.
    `noise` is the share of the first run's error that may fall one order faster but irregularly,
    so that no column removes it.
    """

    def __init__(
        self, powers: Sequence[float], *, erratic: bool = False, noise: float = 0.0
    ) -> None:
        self.powers, self.erratic, self.noise = powers, erratic, noise
        self.clear()

    def clear(self) -> None:
        self.runs = 0
        self.row: list[Result] = []
        self.changes: list[Result] = []
        self.earlier: list[Result] = []

    def add(self, result: Result) -> None:
        self.runs += 1
        row = [result]
        changes: list[Result] = []
        for old, power in zip(self.row, [*self.powers, None], strict=False):
            new = row[-1]
            changes.append({key: np.abs(new[key] - old[key]) for key in new})
            if power is not None:
                row.append({key: new[key] + (new[key] - old[key]) / (2**power - 1) for key in new})
        self.row, self.changes, self.earlier = row, changes, self.changes

    def candidates(self) -> list[tuple[Result, Result]]:
        """Values with their errors, one pair a column.

        The change within a column estimates the error of the next. A change can vanish by luck,
        so none is believed to have fallen by more than a set factor since the last run.
        """
        fastest, most = (4, 1.5) if self.erratic else (24, 3.0)
        found: list[tuple[Result, Result]] = []
        for j, change in enumerate(self.changes):
            if j < len(self.earlier):
                guard, fall = (
                    self.earlier[j],
                    min(fastest, 1.5 * 2 ** self.powers[min(j, len(self.powers) - 1)]),
                )
            elif j and not self.erratic:
                guard, fall = self.changes[j - 1], 6 if j == 1 else 2 * fastest
            else:
                continue
            # With three runs, nothing yet shows that the errors follow the powers.
            factor = min(
                most if len(self.changes) > 2 else 1.5,
                2 ** self.powers[min(j, len(self.powers) - 1)] - 1,
            )
            errors = {key: np.maximum(change[key], guard[key] / fall) / factor for key in change}
            if j + 1 < len(self.changes):  # nor is it nearer the truth than to the next column
                further = self.changes[j + 1]
                step = 2 ** self.powers[min(j + 1, len(self.powers) - 1)] - 1
                errors = {key: np.maximum(x, further[key] / step) for key, x in errors.items()}
            noise = self.noise / 2 ** (self.runs - 1)
            errors = {key: np.maximum(x, noise * self.changes[0][key]) for key, x in errors.items()}
            found.append((self.row[min(j + 1, len(self.row) - 1)], errors))
        return found
