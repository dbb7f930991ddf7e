"""A bifurcation point, and the curve on which it lies in two parameters."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from mckendrick.api.cycles import Orbits, followed
from mckendrick.api.grouping import folded
from mckendrick.bifurcation import curves
from mckendrick.bifurcation.family import Family, span_of
from mckendrick.bifurcation.paths import Special
from mckendrick.bifurcation.readings import Numbers, read, stacked
from mckendrick.bifurcation.spans import Span, unbounded
from mckendrick.errors import InputError
from mckendrick.model.model import Model
from mckendrick.numerics.arrays import Array
from mckendrick.periodic.families import Trail
from mckendrick.showing import Shown
from mckendrick.steady.collocation.validity import check_rtol


def checked_span(model: Model, name: str, low: float, high: float) -> Span:
    if not isinstance(name, str):
        raise InputError(f"the parameter is {name!r}", 'Give its name in quotes, such as "beta".')
    if name not in model.parameters:
        model.with_parameters(**{name: 0.0})  # says what is wrong with the name
    numbers = all(isinstance(x, Real) and not isinstance(x, bool) for x in (low, high))
    if not numbers or not -math.inf < low < high < math.inf:
        raise InputError(
            f"the range of {name} is {low!r} to {high!r}",
            "Give two finite numbers, the lower first.",
        )
    if high - low < 1e-7 * max(abs(low), abs(high)):
        raise InputError(f"the range of {name} is too narrow to follow a branch", "Widen it.")
    return span_of(model, name, float(low), float(high))


@dataclass(frozen=True)
class Curve(Shown):
    """The values of two parameters at which one bifurcation occurs, as arrays along the curve.

    kind                   transcritical (the curve R0 = 1), fold or hopf
    parameters             both parameters by name
    frequency              along a Hopf curve; else None
    totals, values, flows  of the steady state, as in `Equilibrium`
    by_group               the same three by group
    errors                 absolute error estimates, under the same names
    ends                   why the curve stops at its first point and at its last
    """

    kind: str
    parameters: Mapping[str, Array]
    frequency: Array | None
    totals: Mapping[str, Array] = field(repr=False)
    values: Mapping[str, Array] = field(repr=False)
    flows: Mapping[str, Array] = field(repr=False)
    by_group: Mapping[str, Any] = field(repr=False)
    errors: Mapping[str, Any] = field(repr=False)
    ends: tuple[str, str]


@dataclass(frozen=True)
class Bifurcation:
    """A point at which the steady states or their stability change. What does not apply is None.

    kind                   transcritical, fold, hopf, or branch_point (where two branches with the
                           same compartments cross, as at a pitchfork)
    parameter              its value here
    invader                transcritical: the compartments that can first invade
    direction              transcritical: forward; backward, if the new branch starts toward
                           R0 < 1; or vertical, if any number of the invader is steady
    coefficient            transcritical: the change of R0 along the new branch for each of its
                           first infected (or members); the Lyapunov-Schmidt coefficient
    frequency              hopf: the angular frequency of the first small cycles
    criticality            hopf: supercritical, if they surround the state where this oscillation
                           grows; subcritical, if they lie where it fades
    totals, values, flows  of the steady state, as in `Equilibrium`
    by_group               the same three by group
    errors                 absolute error estimates, under the same names
    """

    kind: str
    parameter: float
    invader: tuple[str, ...] | None
    direction: str | None
    coefficient: float | None
    frequency: float | None
    criticality: str | None
    totals: Mapping[str, float]
    values: Mapping[str, float] = field(repr=False)
    flows: Mapping[str, float] = field(repr=False)
    by_group: Mapping[str, Any] = field(repr=False)
    errors: Mapping[str, Any] = field(repr=False)
    _family: Family = field(repr=False, compare=False)
    _special: Special = field(repr=False, compare=False)
    _side: str = field(default="", repr=False, compare=False)  # where the invader succeeds

    @np.errstate(all="ignore")
    def curve(self, name: str, low: float, high: float, *, rtol: float = 1e-8) -> Curve:
        """Follow the point as a second parameter moves from the model's value over a range.

        The first parameter goes where the curve leads, beyond its own range if need be.
        """
        check_rtol(rtol, 1e-11)
        model, first = self._family.model, self._family.spans[0]
        second = checked_second(model, first.name, name, low, high)
        if not self._special.smooth:
            raise InputError(
                f"the {self.kind.replace('_', ' ')} at {first.name} = {self.parameter:.7g} cannot "
                "be followed: it lies where a rate has a kink or two branches cross",
                f"Run bifurcate at several values of {name}.",
            )
        family = Family(model, [unbounded(first, self.parameter), second])
        value = min(max(model.parameters[name], second.low), second.high)
        shares = np.array([family.spans[0].share(self.parameter), second.share(value)])
        points, ends = curves.curve(family, self._special, shares, rtol)
        found = stacked([read(family, point) for point in points])
        numbers: Numbers = {"frequency": None, **folded(model, found.numbers)}
        return Curve(self.kind, **numbers, errors=folded(model, found.errors), ends=ends)

    @np.errstate(all="ignore")
    def orbits(self, *, rtol: float = 1e-4) -> Orbits:
        """The periodic orbits that grow from a Hopf point, within the range of the diagram.

        Method: Fourier collocation in time, on the grids of the steady states, with the amplitude
        as the parameter of continuation. Errors are the change with more harmonics and a higher
        order. `rtol` binds the period, the parameter and each total against its peak.
        """
        check_rtol(rtol, 1e-10)
        if self.kind != "hopf" or not self._special.smooth:
            raise InputError(
                f"the {self.kind.replace('_', ' ')} point at {self.parameter:.7g} has no orbits",
                "Orbits grow from a Hopf point at which the rates are smooth.",
            )
        return followed(Trail(self._family, self._special.point.sample, rtol))


def checked_second(model: Model, first: str, name: str, low: float, high: float) -> Span:
    span = checked_span(model, name, low, high)
    if name == first:
        raise InputError(f"{name} is varied already", "Name another parameter for the curve.")
    if not low <= model.parameters[name] <= high:
        raise InputError(
            f"the curves start at {name} = {model.parameters[name]:g}, outside {low:g} to {high:g}",
            f"Set {name} to a value in that range, or widen the range.",
        )
    return span
