"""The edges in age that stand still: the first from the rates, the next from the last run."""

import numpy as np

from mckendrick.numerics.arrays import Array, cumulative, distinct, subdivide
from mckendrick.simulation.integration.landmarks import Landmarks

# Tuned: panels are at most this share of the ages, and narrower where newborns change quickly.
_WIDEST, _NARROWEST, _WIDENING = 1 / 8, 1 / 64, 0.7
_OF_ROUGHNESS, _OF_WIDTH = 1 / 3, 0.6  # tuned: the powers in the number of parts that a panel needs
_SAME_WAVES = 0.03  # tuned: a panel with this share of the next one's roughness is its source
_AT_THE_END = 0.15  # tuned: an error in those who reach the oldest age is not passed on
_MANY_COHORTS, _MOST_GAPS = 4, 200  # tuned: equal gaps that make a beat, and those that are tried
_ROUNDOFF = 1e-9
_THIN = 0.1  # tuned: of the width of both neighbours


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


def narrowest(marks: Landmarks) -> float:
    """About the width of the narrowest of the first panels."""
    assert marks.edges is not None
    share = _NARROWEST if marks.has_births else _WIDEST
    return min(float(np.diff(marks.edges).min()), share * marks.span)


def _beat(marks: Landmarks) -> float | None:
    """The time between the cohorts that carry jumps, if many come at a regular one."""
    cohorts = np.array([*marks.carried, *(x for jumps in marks.jumps for x in jumps)])
    gaps = np.diff(np.unique(cohorts @ (1, -1)))
    gaps = gaps[gaps > _ROUNDOFF * marks.until]
    counts = np.isclose(gaps[:_MOST_GAPS, None], gaps, rtol=_ROUNDOFF, atol=0).sum(axis=1)
    return float(gaps[counts.argmax()]) if counts.max(initial=0) >= _MANY_COHORTS else None


def in_step(edges: Array, marks: Landmarks) -> Array:
    """With the edges that no rate needs moved onto a lattice that divides the beat of the jumps,
    as of yearly pulses. All those jumps then reach an edge at once, which makes far fewer stops."""
    if marks.edges is None or (beat := _beat(marks)) is None:
        return edges
    unit = beat / np.ceil(beat / np.diff(edges)[~is_thin(edges)].min() - _ROUNDOFF)
    free = np.setdiff1d(edges, marks.edges)
    moved = edges[0] + unit * np.unique(np.round((free - edges[0]) / unit))
    is_apart = np.abs(moved[:, None] - marks.edges).min(axis=1, initial=np.inf) > unit / 2
    return np.union1d(marks.edges, moved[is_apart & (moved < edges[-1])])


def is_thin(edges: Array) -> Array:
    """For each panel: whether it is only the gap between two breakpoints that nearly meet."""
    widths = np.diff(edges)
    beside = np.minimum(np.append(np.inf, widths[:-1]), np.append(widths[1:], np.inf))
    return (widths < _THIN * beside) & np.isfinite(beside)


def weighted(roughness: Array, edges: Array, last_read: float) -> Array:
    """The form of a density matters only to the rates and bands that its people have yet to meet.
    Beyond them there is just the oldest age, so it matters as far as it lasts until then."""
    return np.where(
        edges[:-1] < last_read, roughness, _AT_THE_END * np.minimum(roughness, roughness[-1])
    )


def refined(edges: Array, roughness: Array, *, cuts: float, narrowest: float) -> Array:
    """With the neediest panel cut into so many parts, and the others in proportion.

    A panel far too wide for the waves in it is hardly rougher than one a little too wide, so width
    counts too. No part is made narrower than `narrowest`, unless that leaves every panel whole.
    """
    widths = np.diff(edges)
    needs = roughness**_OF_ROUGHNESS * widths**_OF_WIDTH
    counts = cuts * needs / (needs.max() + 1e-300)
    for k in reversed(range(len(widths) - 1)):  # waves that are lost early cannot be resolved later
        if roughness[k] > _SAME_WAVES * roughness[k + 1] and counts[k + 1] > 1:
            counts[k] = max(counts[k], counts[k + 1] * widths[k] / widths[k + 1])
    counts = np.maximum(np.round(counts), 1)
    allowed = np.clip(widths // narrowest, 1, counts)
    return subdivide(edges, allowed if allowed.max() > 1 else counts)
