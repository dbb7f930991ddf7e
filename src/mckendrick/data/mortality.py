"""Hazards from the columns of a life table."""

import re

import numpy as np

from mckendrick.data import cells
from mckendrick.errors import InputError
from mckendrick.numerics.arrays import Array

MEASURES = ("mx", "qx", "px", "lx", "lx at a later age", "mx, if scaled")  # the most direct first
_NAMES = {
    "mx": r"(n|\d)?m(x|t)?|mux?|hazard|(central |age.specific )?(death|mortality) ?rates?|asdr",
    "qx": r"(n|\d)?qx?|prob(ability)? ?of ?(dying|death)|death ?probability",
    "px": r"(n|\d)?px",
    "lx": r"lx?|survivors?|survivorship",
    "other": r"(n|\d)?(d|l|t|e|a)x|life ?expectancy|deaths",
}
_WORDS = {"mx": "n?mx", "qx": "n?qx|prob|probability", "px": "n?px", "lx": "lx|survivors"}
_STEEPEST = 0.15  # the greatest slope of log mortality that is carried into the open band


def measure_of(title: str, first: str) -> str | None:
    """Which column of a life table has this title and first cell. Case alone tells lx, the
    survivors, from Lx, their years; so where that is unsure, survivors start at a power of 10."""
    name = re.sub(r"[()_]", "", cells.folded(title).partition(" - ")[0])
    found = next((key for key, pattern in _NAMES.items() if re.fullmatch(pattern, name)), None)
    if found is None:  # among other words, as in qx_male
        words = re.sub(r"\b(n?[mqpl])\(x\)", r"\1x", cells.folded(title).replace("_", " "))
        named = [key for key, word in _WORDS.items() if re.search(rf"(?<![a-z])({word})\b", words)]
        found = named[0] if len(named) == 1 else None
    if found == "lx" and not re.fullmatch(r"1[0., ']*", first):
        return "lx at a later age" if title.strip().startswith("l") else "other"
    # Actuaries' tables have an M(x) too, which is no rate.
    return "mx, if scaled" if found == "mx" and (cells.number(first) or 0) > 1.5 else found


def _open_hazard(edges: Array, hazards: Array) -> float:
    """The constant hazard that gives the same remaining life as Gompertz's law would, drawn
    through the last two closed bands."""
    from scipy.special import hyperu

    middles = (edges[1:] + edges[:-1]) / 2
    if len(hazards) < 2 or not hazards[-1] > hazards[-2] > 0:
        return float(hazards[-5:].max())  # the rounded counts of the last few are noise
    slope = min(np.log(hazards[-1] / hazards[-2]) / (middles[-1] - middles[-2]), _STEEPEST)
    at_edge = hazards[-1] * np.exp(slope * (edges[-1] - middles[-1]))
    return float(slope / hyperu(1, 1, at_edge / slope))


def hazards(measure: str, ages: Array, values: Array, closed: bool) -> tuple[Array, str]:
    """The constant hazard in each band, and the rule for the last one in words. `closed` says
    whether the last band may have an end."""
    last = f"From age {ages[-1]:g} on"
    if measure == "mx":
        return values, f"{last}, the last death rate holds."
    if (measure := measure[:2]) == "lx":
        if (np.diff(values) > 0).any() or not values[0] > 0:
            raise InputError("the survivors (lx) rise with age", "Check the column.")
        values = np.append(1 - values[1:] / np.where(values > 0, values, np.inf)[:-1], 1.0)
    dying = 1 - values if measure == "px" else values
    if ((dying < 0) | (dying > 1 + 1e-9)).any():
        raise InputError(
            f"a probability ({measure}) is {values.max():g}",
            "If it is per 1000, set scale = 0.001.",
        )
    ends = np.flatnonzero(dying >= 1 - 1e-12)
    count = ends[0] if len(ends) else len(ages) - (not closed)
    if count < 1 or len(ages) < 2:
        raise InputError(
            f"{measure} needs a band with an end to give a death rate", "Give more ages, or mx."
        )
    edges = np.append(ages, 2 * ages[-1] - ages[-2])[: count + 1]
    found = -np.log1p(-dying[:count]) / np.diff(edges)
    how = f"Each band has the constant hazard that gives its {measure}. "
    if count == len(ages):
        return found, f"{how}{last}, the hazard of the last band holds."
    rest = np.full(len(ages) - count, _open_hazard(edges, found))
    return np.append(found, rest), (
        f"{how}From age {ages[count]:g} on, it is {rest[0]:.4g}, carried on from the "
        "bands before by Gompertz's law."
    )


def life_expectancy(ages: Array, rates: Array) -> float:
    """At the first age; the last band is open."""
    widths = np.diff(ages)
    exposures = rates[:-1] * widths
    alive = np.exp(-np.append(0.0, np.cumsum(exposures)))
    shares = np.where(exposures > 0, -np.expm1(-exposures) / np.maximum(exposures, 1e-300), 1.0)
    return float(alive[:-1] @ (widths * shares) + (alive[-1] / rates[-1] if rates[-1] else np.inf))
