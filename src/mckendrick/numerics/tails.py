"""Minus the logarithm of a distribution's upper tail, accurate however far out."""

import numpy as np

from mckendrick.numerics.arrays import Array


def lgamma(x: Array) -> Array:
    from scipy.special import gammaln

    return gammaln(x)


def normal_tail(z: Array) -> Array:
    from scipy.special import log_ndtr

    return -log_ndtr(-z)


def gamma_tail(shape: Array, x: Array) -> Array:
    """Where the tail underflows, by Legendre's continued fraction."""
    from scipy.special import gammaincc

    tail = gammaincc(shape, x)
    if not (far := tail < 1e-250).any():
        return -np.log(tail)
    fraction = np.asarray(x + 61 - shape)
    for n in range(30, 0, -1):
        fraction = x + (2 * n - 1) - shape - n * (n - shape) / fraction
    return np.where(far, x - shape * np.log(x) + lgamma(shape) + np.log(fraction), -np.log(tail))
