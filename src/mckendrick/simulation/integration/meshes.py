"""The edges in age that stand still: the first from the rates, the next from the last run."""

import numpy as np

from mckendrick.numerics.arrays import Array, cumulative, distinct, subdivide
from mckendrick.simulation.integration.landmarks import Landmarks

# Tuned: panels are at most this share of the ages, and narrower where newborns change quickly.
_WIDEST, _NARROWEST, _WIDENING = 1 / 8, 1 / 64, 0.7
_FALL = 3  # tuned: a panel cut into n has its roughness divided by about n to this power
_MOST_CUTS = 5  # of one panel at once, since its roughness says little of its parts
_UNIMPORTANT = 1e-4  # tuned: the weight of roughness beyond the last age that anything reads


def first_edges(marks: Landmarks) -> Array:
    if not marks.ages or marks.edges is None:
        return np.empty(0)
    low, high = marks.ages
    ages = np.union1d(low + np.geomspace(1e-4, 1, 200) * (high - low), marks.edges)
    lived = ages - low
    widths = _WIDEST * marks.span + _WIDENING * np.maximum(lived - marks.span, 0)
    if marks.has_births:
        widths = np.minimum(widths, np.maximum(_WIDENING * lived, _NARROWEST * marks.span))
    fitting = cumulative(ages, 1 / widths)  # the number of panels that fit below each age
    scaled = np.interp(marks.edges, ages, fitting)
    counts = np.maximum(np.ceil(np.diff(scaled) - 0.25), 1).astype(int)
    edges = np.interp(subdivide(scaled, counts), fitting, ages)
    edges[np.append(0, np.cumsum(counts))] = marks.edges
    return distinct(edges, low, high)


def weighted(roughness: Array, edges: Array, last_read: float) -> Array:
    """The form of a density matters only to those rates and bands that its people have yet to
    meet."""
    return roughness * np.where(edges[:-1] < last_read, 1.0, _UNIMPORTANT)


def refined(edges: Array, roughness: Array, gain: float) -> Array:
    """With panels cut until none should have over 1 / `gain` of the roughest one's roughness."""
    needs = (gain * roughness / (roughness.max() + 1e-300)) ** (1 / _FALL)
    return subdivide(edges, np.clip(np.round(needs), 1, _MOST_CUTS))
