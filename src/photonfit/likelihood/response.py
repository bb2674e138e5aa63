"""How a detector answers to light, as the logarithm of a characteristic function.

A sample is the offset, plus a pulse for each photon, plus read noise. The logarithms of their
characteristic functions add up (methods.md, equation 2), so that of the sample is

    signal · light(ω) + read(ω) + iω · offset

for a mean `signal` in ADU above the offset. Photons of equal height and Gaussian read noise, the
model of Jezierska and others, are the case with F² = 1 and no tails.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from photonfit.inputs import Floats

Spectrum: TypeAlias = NDArray[np.complex128]

GAIN, OFFSET, VARIANCE, EXCESS, NOISE_SPREAD, JUMPS_UP, JUMPS_DOWN, JUMP_SIZE = range(8)
"""The places of the values in `Response.values`."""
VALUES = 8

NEVER_DARK = 15.0
"""With so many true photons, three samples in ten million have none."""

_LEAST_SPREAD = 1e-7
"""The formulas divide by F² − 1. At this value they give equal pulses to seven digits."""
_OWN_NOISE = 0.75
"""The share of the core's mean variance that may differ between pixels."""


class Exponent(NamedTuple):
    """A term of the logarithm of the characteristic function, at each frequency."""

    value: Spectrum
    derivatives: Spectrum
    """By each of the response's values, one row each."""


@dataclass(frozen=True)
class Response:
    """The values that fix the distribution of a sample at any level of light."""

    gain: float
    """The slope of one pixel's variance against its mean, in ADU."""
    offset: float
    variance: float
    """That of the read noise in ADU², with its jumps and the rounding to whole codes."""
    excess: float = 1.0
    """F². The heights of the pulses follow a gamma distribution with a relative variance F² − 1."""
    noise_spread: float = 0.0
    """The relative variance, from pixel to pixel, of the variance of the read noise's core."""
    jumps_up: float = 0.0
    jumps_down: float = 0.0
    """The shares of the read variance that are occasional jumps, as in the noisy pixels of an
    sCMOS camera. They have a mean of zero, so they leave the offset as it is."""
    jump_size: float = 1.0
    """The mean of their exponential distribution, in ADU."""
    pulse_shares: tuple[float, ...] = (1.0,)
    """The shares of a pulse that fall in its own pixel and in the following ones."""
    step: float = 0.0
    """The width of a code in ADU, or zero for continuous data."""
    code: float = 0.0
    """Any one of the codes."""
    lowest: float = -math.inf
    """The code at which samples are clipped."""

    @property
    def values(self) -> Floats:
        """The values that can be fitted, in the order of the constants `GAIN` to `JUMP_SIZE`."""
        photons = [self.gain, self.offset, self.variance, self.excess]
        tails = [self.noise_spread, self.jumps_up, self.jumps_down, self.jump_size]
        return np.array(photons + tails)

    def at(self, values: Floats) -> "Response":
        """Return the same kind of detector with other values."""
        return replace(
            self,
            gain=float(values[GAIN]),
            offset=float(values[OFFSET]),
            variance=float(values[VARIANCE]),
            excess=float(values[EXCESS]),
            noise_spread=float(values[NOISE_SPREAD]),
            jumps_up=float(values[JUMPS_UP]),
            jumps_down=float(values[JUMPS_DOWN]),
            jump_size=float(values[JUMP_SIZE]),
        )

    @property
    def pulse_height(self) -> float:
        """What one true photon adds on average, in ADU, summed along the line."""
        return self.gain / sum(share**2 for share in self.pulse_shares) / self.excess

    @property
    def analogue_variance(self) -> float:
        """The read variance before the rounding to whole codes."""
        return max(self.variance - self.step**2 / 12, 0.0)

    @property
    def core(self) -> float:
        """The standard deviation of the read noise's core, in its quieter pixels."""
        share = (1 - self.jumps_up - self.jumps_down) * max(
            1 - 4 * self.noise_spread, 1 - _OWN_NOISE
        )
        return math.sqrt(self.analogue_variance * share)

    def narrowest_peak(self, signal: float) -> float:
        """Return the standard deviation of the finest detail of the distribution at a signal.

        That is the peak of the samples with no photon, if there are any. Otherwise each number of
        photons has a peak, which pulses of varying height widen.
        """
        photons = signal / self.pulse_height
        if photons < NEVER_DARK:
            return self.core
        spread = max(self.excess - 1, 1 - max(self.pulse_shares))
        return math.hypot(self.core, self.pulse_height * math.sqrt(photons * spread / 4))

    def nearest_code(self, level: float) -> float:
        """Return the code that is nearest to a level."""
        if self.step == 0:
            return level
        return self.code + self.step * round((level - self.code) / self.step)

    def light(self, frequencies: Floats) -> Exponent:
        """Return the exponent of the photons, for each ADU of mean signal."""
        height = self.pulse_height
        spread = max(self.excess - 1, _LEAST_SPREAD)
        phase = height * np.outer(self.pulse_shares, frequencies)

        # The logarithm of (1 − i · phase · spread)^(−1 / spread), in a form that loses no digits.
        turn = phase * spread
        log_pulse = (1j * np.arctan(turn) - 0.5 * np.log1p(turn**2)) / spread
        pulse_less_one = np.expm1(log_pulse)
        value = pulse_less_one.sum(axis=0) / height

        pulse = pulse_less_one + 1
        log_by_log_height = 1j * phase / (1 - 1j * turn)
        log_by_spread = (log_by_log_height - log_pulse) / spread
        by_log_height = np.sum(pulse * log_by_log_height, axis=0) / height - value
        by_spread = np.sum(pulse * log_by_spread, axis=0) / height

        derivatives = np.zeros((VALUES, len(frequencies)), complex)
        derivatives[GAIN] = by_log_height / self.gain
        derivatives[EXCESS] = by_spread - by_log_height / self.excess
        return Exponent(value, derivatives)

    def read(self, frequencies: Floats) -> Exponent:
        """Return the exponent of the read noise before rounding, which has a mean of zero."""
        total = self.analogue_variance
        gaussian = -0.5 * frequencies**2
        core_share = 1 - self.jumps_up - self.jumps_down

        # Gaussians whose variance is a common part plus one that follows a gamma distribution.
        spread = max(self.noise_spread, _LEAST_SPREAD) / _OWN_NOISE**2
        plain = total * core_share * gaussian
        varying = _OWN_NOISE * plain
        mixed = -np.log1p(-spread * varying) / spread
        core = plain - varying + mixed
        core_by_variance = gaussian * (1 - _OWN_NOISE + _OWN_NOISE / (1 - spread * varying))

        # Jumps that come at random, with sizes from an exponential distribution.
        up = 1 / (1 - 1j * frequencies * self.jump_size)
        down = np.conj(up)
        jumps = gaussian * (self.jumps_up * up + self.jumps_down * down)
        lopsided = self.jumps_up * up**2 - self.jumps_down * down**2

        derivatives = np.zeros((VALUES, len(frequencies)), complex)
        derivatives[VARIANCE] = core_share * core_by_variance + jumps
        derivatives[NOISE_SPREAD] = (varying / (1 - spread * varying) - mixed) / (
            spread * _OWN_NOISE**2
        )
        derivatives[JUMPS_UP] = total * (gaussian * up - core_by_variance)
        derivatives[JUMPS_DOWN] = total * (gaussian * down - core_by_variance)
        derivatives[JUMP_SIZE] = total * gaussian * 1j * frequencies * lopsided
        return Exponent(core + total * jumps, derivatives)
