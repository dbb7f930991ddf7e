"""The tails of distributions, compiled. `numerics.tails` has the same for arrays."""

import math

import numpy as np

from mckendrick.numerics.jit import compiled

_UNDERFLOW = 30.0  # derived: erfc is near the smallest float not far beyond
_ROUNDOFF = 1e-16


@compiled
def normal_tail(z: float) -> float:
    """-log P(Z > z); far out, by Laplace's continued fraction."""
    if z < _UNDERFLOW:
        return -np.log(math.erfc(z * 0.5**0.5) / 2)
    fraction = z + 1 / (z + 2 / (z + 3 / (z + 4 / z)))
    return z * z / 2 + np.log(fraction * (2 * np.pi) ** 0.5)


@compiled
def gamma_tail(shape: float, x: float) -> float:
    """-log Q(shape, x): by the series of the lower part, or by Legendre's continued fraction."""
    front = shape * np.log(x) - x - math.lgamma(shape)
    if x < shape + 1:
        series = term = 1 / shape
        while term > _ROUNDOFF * series:
            shape += 1
            term *= x / shape
            series += term
        return -np.log(1 - np.exp(front) * series)
    depth = 12 + int(90 / x + min(2 * shape**0.5, 1e4))  # tuned against SciPy, to round-off
    fraction = x + 2 * depth + 1 - shape
    for k in range(depth, 0, -1):
        fraction = x + 2 * k - 1 - shape - k * (k - shape) / fraction
    return np.log(fraction) - front
