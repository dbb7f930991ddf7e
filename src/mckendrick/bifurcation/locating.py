"""A bifurcation between two points of a branch, located to the tolerance."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.polynomial import polynomial

from mckendrick.bifurcation.sheet import Sheet, Signal, Steady
from mckendrick.bifurcation.signals import looped
from mckendrick.numerics.continuation import Point, Tracer
from mckendrick.steady.collocation.linear import Linearisation

Located = tuple[Point[Steady], float]  # with the share of the step at which it lies


def located(
    tracer: Tracer[Steady],
    signal: Signal,
    first: Point[Steady],
    second: Point[Steady],
    share: float,
    guess: Sequence[float] = (),
) -> Located | None:
    """Where the signal vanishes, by Newton's method from a share of the step; None if that does
    not end within the step."""
    plain = tracer.problem
    assert isinstance(plain, Sheet)
    sheet = Sheet(plain.family, plain.face, signal, plain.tolerance)
    own = Tracer(sheet, tracer.rtol)
    if (near := tracer.between(first, second, share)) is None:
        return None
    logs = np.append(near.logs, guess)
    point = own.started(sheet.prepared(replace(near, logs=logs)), None)
    if point is None:
        return None
    position = tracer.position(replace(point.sample, logs=point.sample.logs[: len(near.logs)]))
    found = tracer.share(first, second, position, slack=2e-3)
    return None if found is None else (point, found)


def _determinant(sample: Steady) -> float:
    """The characteristic function at 0, which changes sign as a real root crosses."""
    system = looped(Linearisation(sample.state, steady=True))
    return float(np.linalg.det(system.small(np.zeros(1))[0]))


def _length(tracer: Tracer[Steady], first: Point[Steady], second: Point[Steady]) -> float:
    return float(np.abs(tracer.position(second.sample) - tracer.position(first.sample)).max())


def corner(tracer: Tracer[Steady], first: Point[Steady], second: Point[Steady]) -> Located:
    """A fold at a kink in a rate: as far as the first point's smooth piece goes."""
    plain = tracer.problem
    assert isinstance(plain, Sheet)
    sheet = Sheet(plain.family, plain.face, tolerance=plain.tolerance)
    sheet.precision = 1e-12
    exact, length = Tracer(sheet, 1e-14), _length(tracer, first, second)
    step, best, start = length, first.sample, _determinant(first.sample)
    for _ in range(200):
        base = replace(first, sample=best)
        sample = exact.correct(base, best.place + step * first.tangent, exact.fastest(first))
        moved = sample and np.abs(exact.position(sample) - exact.position(best)).max()
        if sample and 0 < (moved or 0) < 2 * step and _determinant(sample) * start > 0:
            best = sample
        elif (step := step / 3) < tracer.rtol / 100:
            break
    error = first.error + 6 * step * np.abs(first.by_measures @ first.tangent)
    return replace(first, sample=best, value=best.measures, error=error), 0.5


def crossing(tracer: Tracer[Steady], first: Point[Steady], second: Point[Steady]) -> Located | None:
    """Where another branch crosses. The equations are singular there, so the point is
    interpolated from either side."""
    ends = _determinant(first.sample), _determinant(second.sample)
    share, gap = ends[0] / (ends[0] - ends[1]), 0.01 / _length(tracer, first, second)
    offsets = np.array([1, -1, 2, -2, 3, -3])
    for _ in range(2):  # the second time round, the samples are centred on the point
        tables = []
        for offset in offsets:
            sample = tracer.between(first, second, share + offset * gap)
            fine = sample and tracer.problem.finer(sample)
            if sample is None or fine is None:
                return None
            tables.append([np.append(_determinant(x), x.measures) for x in (fine, sample)])
        found = []
        for order, count in ((0, 6), (0, 4), (1, 6)):
            rows = np.nan_to_num([row[order] for row in tables[:count]])
            fit = polynomial.polyfit(offsets[:count], rows, count - 1)
            root = min(polynomial.polyroots(fit[:, 0]), key=abs).real
            found.append((root, polynomial.polyval(root, fit[:, 1:])))
        share += found[0][0] * gap
    value = np.asarray(found[0][1])
    error = sum(np.abs(other - value) for _, other in found[1:]) + first.error
    return replace(first, value=value, error=error), share
