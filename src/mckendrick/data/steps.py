"""Functions that are constant on bands, and smooth ones with the same sums."""

from dataclasses import dataclass

import numpy as np

from mckendrick.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class Steps:
    """Values on the bands that `edges` part: one more along each axis than there are edges.
    `later` parts those of a second argument, if they differ."""

    edges: Array
    values: Array
    later: Array | None = None

    def edges_of(self, index: int) -> Array:
        return self.later if index and self.later is not None else self.edges

    def __call__(self, *args: Array) -> Array:
        bands = (np.searchsorted(self.edges_of(k), x, side="right") for k, x in enumerate(args))
        return np.asarray(self.values[tuple(bands)])

    def sums(self, edges: Array) -> Array:
        """The integrals over some bands of the first argument."""
        return overlaps(edges, np.concatenate([[-np.inf], self.edges, [np.inf]])) @ self.values


def overlaps(new: Array, old: Array) -> Array:
    """The length that each new band (rows) shares with each old one; 0 if that has no end."""
    lengths = np.minimum(new[1:, None], old[1:]) - np.maximum(new[:-1, None], old[:-1])
    return np.where(np.isfinite(lengths), np.maximum(lengths, 0), 0.0)


def smoothed(steps: Steps, start: float, vanishes: bool) -> list[Steps]:
    """The lower edge x of each band, and the coefficients of 1, a - x and (a - x)**2 on it.

    This is the slope of the monotone cubic (PCHIP) through the running sum, so it is continuous,
    keeps each band's sum, and is nowhere negative where the values are not. Bands with no end
    stay flat. The first band begins at `start`; if the function `vanishes`, it rises from 0.
    """
    from scipy.interpolate import PchipInterpolator

    ends = [2 * steps.edges[-1] - steps.edges[-2]] if vanishes else []
    edges = np.concatenate([[start], steps.edges, ends])
    running = np.cumsum((steps.values[: len(edges) - 1].T * np.diff(edges)).T, axis=0)
    cubic = PchipInterpolator(edges, np.insert(running, 0, 0.0, axis=0)).derivative().c[::-1]
    terms = np.array([steps.values, 0 * steps.values, 0 * steps.values])
    closed = slice(int(vanishes), len(steps.edges))
    terms[:, closed] = cubic[:, closed]
    lower = Steps(steps.edges, np.append(start, steps.edges))
    return [lower, *(Steps(steps.edges, x, steps.later) for x in terms)]
