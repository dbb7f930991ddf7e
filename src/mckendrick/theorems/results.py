"""What one paper says about a model."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from mckendrick.showing import Shown


class Unmet(Exception):
    """A hypothesis of the paper fails; the message says which."""


def require(condition: object, reason: str) -> None:
    if not condition:
        raise Unmet(reason)


def exceeds(value: float, limit: float, error: float) -> bool | None:
    """None if the two are too close to tell."""
    return None if abs(value - limit) <= error else bool(value > limit)


def negated(truth: bool | None) -> bool | None:
    return None if truth is None else not truth


@dataclass(frozen=True)
class Result:
    """One theorem or formula.

    holds    whether the model meets its condition; None if that cannot be told
    meaning  what follows, or why nothing does, in words
    """

    holds: bool | None
    meaning: str


def result(holds: bool | None, yes: str, no: str) -> Result:
    if holds is None:
        return Result(None, "The model is too close to the limit of this condition to tell.")
    return Result(bool(holds), yes if holds else no)


@dataclass(frozen=True)
class Paper(Shown):
    """What one paper says about a model.

    title    its authors and subject
    applies  whether the model meets its hypotheses
    reason   if not, the first that fails; else None
    values   its quantities by name; None for one that this model lacks
    errors   absolute error estimates, under the same names
    results  its theorems, by their numbers in the paper
    """

    title: str
    applies: bool
    reason: str | None = None
    values: Mapping[str, Any] = field(default_factory=dict)
    errors: Mapping[str, Any] = field(default_factory=dict)
    results: Mapping[str, Result] = field(default_factory=dict)
