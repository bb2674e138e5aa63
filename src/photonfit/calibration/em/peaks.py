"""The peaks of a histogram in which single photons are resolved."""

import math
from dataclasses import dataclass

import numpy as np

from photonfit.inputs import Floats, Indices
from photonfit.noise.digitiser import Digitiser

_FEWEST_CODES = 2.1
"""Peaks that are fewer codes apart cannot be told from the codes themselves."""
_BINS_PER_PHOTON = 8
"""Bins of this size cost the peaks 3% of their strength, which is corrected."""
_MOST_BINS = 2**18
"""This keeps the transform quick, and still spans 30,000 photons."""
_PADDING = 8
_LEAST_PADDING = 1024
"""The transform is so much longer than the histogram, to place a frequency between its own."""
_FADE_START = 0.7
_FADE_LENGTH = 3
"""In photons from either end of the histogram. The fade begins past the first peak, and is too
gentle to have power at the spacing of the peaks."""
_SEARCH = 0.03
_SEARCH_ERRORS = 5
_WIDEST_SEARCH = 0.3
"""Peaks are sought within this share of the gain plus so many of its errors, and no further."""
_SURROUNDINGS = 0.4
"""The frequencies within this share of the expected one show the power of the histogram's shape.
Their lower quartile is taken, which the peaks do not raise."""
_OVER_NOISE = 20
_OVER_SHAPE = 25
"""The power of the peaks must be so many times that of counting noise, which chance reaches at odds
of e⁻²⁰, and so many times that of the shape."""
_MOST_CONTRAST = 0.95
"""This gives a read noise of 0.05 photons. The bins cannot show a smaller one."""
_LOW_TAIL = 1e-3
_TAIL_DEPTH = 3.6
"""This quantile of a Gaussian lies 3.1 standard deviations down; the rest is a margin."""


@dataclass(frozen=True)
class Peaks:
    """What a histogram with a peak for each number of photons shows, in ADU."""

    gain: float
    place: float
    """The position of any one of the peaks."""
    read_noise: float
    highest_offset: float
    """Light only adds, so read noise alone must reach the lowest values."""


def find_peaks(
    values: Floats, codes: Digitiser, gain: float, error: float, zero: float
) -> Peaks | None:
    """Return the peaks that are about `gain` apart in the histogram of sorted `values`, if any.

    They show in its Fourier transform, with a contrast of exp(−2π²σ²/α²). Starting the likelihood
    on them avoids its side maxima. `error` is that of the gain, and `zero` the level of no light.
    """
    if gain < _FEWEST_CODES * codes.step:
        return None
    width = gain / _BINS_PER_PHOTON
    if codes.step:
        width = codes.step * max(1, int(width / codes.step))
    end = min(codes.highest, codes.lowest + width * _MOST_BINS)
    edges = np.arange(codes.lowest - codes.step / 2, end, width)[1:]
    if len(edges) < _BINS_PER_PHOTON:
        return None
    centres = edges[:-1] + width / 2
    counts = np.diff(np.searchsorted(values, edges))

    # The dark peak alone is no sign of further ones, nor is a clipped end: both are faded out.
    inward = np.minimum(centres - max(zero, codes.low), codes.high - centres) / gain
    fade = np.sin(np.pi / 2 * np.clip((inward - _FADE_START) / _FADE_LENGTH, 0, 1)) ** 2
    ripple = _find_ripple(counts, fade, width, gain, error)
    if ripple is None:
        return None

    spacing, amplitude = ripple
    contrast = abs(amplitude) / np.sum(counts * fade) / np.sinc((width - codes.step) / spacing)
    read_noise = spacing * math.sqrt(-math.log(min(contrast, _MOST_CONTRAST)) / (2 * math.pi**2))
    phase = -np.angle(amplitude) / (2 * math.pi)
    return Peaks(
        gain=spacing,
        place=float(centres[0] + phase * spacing),
        read_noise=read_noise,
        highest_offset=float(values[int(_LOW_TAIL * len(values))] + _TAIL_DEPTH * read_noise),
    )


def _find_ripple(
    counts: Indices, fade: Floats, width: float, gain: float, error: float
) -> tuple[float, complex] | None:
    """Return the period in ADU and the complex amplitude of a clear ripple near the gain."""
    size = 1 << (_PADDING * len(counts) + _LEAST_PADDING).bit_length()
    spectrum = np.fft.rfft(counts * fade, size)
    frequency = np.fft.rfftfreq(size, width)
    strength = np.abs(spectrum)
    mismatch = np.abs(frequency * gain - 1)

    near = np.flatnonzero(mismatch < min(_SEARCH + _SEARCH_ERRORS * error / gain, _WIDEST_SEARCH))
    if len(near) == 0:
        return None
    best = near[np.argmax(strength[near])]
    if best in (near[0], near[-1]):  # the maximum lies outside the search
        return None
    noise_power = np.sum(counts * fade**2)
    shape_power = np.quantile(strength[mismatch < _SURROUNDINGS], 0.25) ** 2
    if strength[best] ** 2 <= max(_OVER_NOISE * noise_power, _OVER_SHAPE * shape_power):
        return None
    return float(1 / frequency[best]), complex(spectrum[best])
