"""Periodic functions, held by their values at an odd number of even times along the first axis."""

from dataclasses import dataclass

import numpy as np

from mckendrick.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class Harmonics:
    """Each harmonic changes like exp(z t). Those of a real function stand for their conjugates."""

    z: Array
    real: bool

    def of(self, values: Array) -> Array:
        return np.fft.rfft(values, axis=0) if self.real else np.fft.fft(values, axis=0)

    def summed(self, harmonics: Array) -> Array:
        if self.real:
            return np.fft.irfft(harmonics, 2 * len(self.z) - 1, axis=0)
        return np.fft.ifft(harmonics, axis=0)

    def rate(self, values: Array) -> Array:
        """The derivative in time."""
        return self.summed(self.z[:, None] * self.of(values))


def real_harmonics(times: int, frequency: float, growth: float = 0.0) -> Harmonics:
    """Of a cycle whose oscillation, but not its mean, has this rate of `growth`."""
    k = np.arange(times // 2 + 1)
    return Harmonics(1j * frequency * k + growth * (k > 0), real=True)


def shifted_harmonics(times: int, frequency: float, exponent: complex) -> Harmonics:
    """Of exp(exponent t) times a periodic function."""
    return Harmonics(exponent + 1j * frequency * np.fft.fftfreq(times, 1 / times), real=False)


def resampled(values: Array, times: int) -> Array:
    if times == len(values):
        return values
    return np.fft.irfft(np.fft.rfft(values, axis=0), times, axis=0) * times / len(values)


def amplitudes(values: Array) -> Array:
    """The complex amplitude of each harmonic; the first is the mean."""
    found = np.fft.rfft(values, axis=0) / len(values)
    found[1:] *= 2
    return found


def extremes(values: Array) -> tuple[Array, Array]:
    """The least and the greatest value of each column, between the times too."""
    dense, harmonics = resampled(values, 8 * len(values) + 1), amplitudes(values)
    k = 1j * np.arange(len(harmonics))[:, None]
    found = []
    for index in (dense.argmin(axis=0), dense.argmax(axis=0)):
        phase = 2 * np.pi * index / len(dense)
        for _ in range(4):
            terms = harmonics * np.exp(k * phase)
            with np.errstate(all="ignore"):
                step = np.nan_to_num(
                    (k * terms).real.sum(axis=0) / (k * k * terms).real.sum(axis=0)
                )
            phase = phase - np.clip(step, -np.pi / len(dense), np.pi / len(dense))
        found.append((harmonics * np.exp(k * phase)).real.sum(axis=0))
    return found[0], found[1]
