"""The peaks of a histogram in which single photons are resolved."""

import math
from dataclasses import dataclass

import numpy as np

from photonfit.inputs import Floats
from photonfit.noise.digitiser import Digitiser

_LOW_TAIL, _TAIL_DEPTH = 1e-3, 3.6
"""This quantile of a Gaussian lies 3.1 standard deviations down; the rest is a margin."""
_FEWEST_CODES = 2.1
"""Peaks that are fewer codes apart cannot be told from the codes themselves."""
_SEARCH, _WIDEST_SEARCH = 0.03, 0.3
"""Peaks are sought within this share of the gain plus five of its errors, and no further."""
_OVER_NOISE, _OVER_SHAPE = 20, 25
"""Their power must be so many times that of counting noise, which chance reaches at odds of e⁻²⁰,
and so many times that of the frequencies around."""


@dataclass(frozen=True)
class Peaks:
    """A histogram with a peak for each number of photons."""

    gain: float
    place: float
    """Of one of the peaks, in ADU."""
    read_noise: float
    highest_offset: float
    """Light only adds, so read noise alone must reach the lowest values."""


def find_peaks(
    values: Floats, codes: Digitiser, gain: float, error: float, zero: float
) -> Peaks | None:
    """Peaks near a known `gain`, from the Fourier transform of the histogram of sorted `values`.

    Their strength is exp(−2π²σ²/α²). Starting the likelihood on them avoids its side maxima.
    """
    width = codes.step * max(1, int(gain / 8 / codes.step)) if codes.step else gain / 8
    top = min(codes.highest, codes.lowest + width * 2**18)
    if gain < _FEWEST_CODES * codes.step:
        return None
    edges = np.arange(codes.lowest - codes.step / 2, top, width)[1:]
    if len(edges) < 8:
        return None
    places = edges[:-1] + width / 2
    # The dark peak alone is no sign of further ones, nor is a clipped end: both are faded out.
    inward = np.minimum(places - max(zero, codes.low), codes.high - places) / gain
    fade = np.sin(np.pi / 2 * np.clip((inward - 0.7) / 3, 0, 1)) ** 2
    counts = np.diff(np.searchsorted(values, edges))
    size = 1 << (8 * len(counts) + 1024).bit_length()
    spectrum, frequency = np.fft.rfft(counts * fade, size), np.fft.rfftfreq(size, width)
    near = np.flatnonzero(
        np.abs(frequency * gain - 1) < min(_SEARCH + 5 * error / gain, _WIDEST_SEARCH)
    )
    if len(near) < 3:
        return None
    best = near[np.argmax(np.abs(spectrum[near]))]
    strength = abs(spectrum[best])
    around = np.quantile(np.abs(spectrum[np.abs(frequency * gain - 1) < 0.4]), 0.25)
    if best in (near[0], near[-1]) or strength**2 <= max(
        _OVER_NOISE * np.sum(counts * fade**2), _OVER_SHAPE * around**2
    ):
        return None
    spacing = 1 / frequency[best]
    contrast = strength / np.sum(counts * fade) / np.sinc((width - codes.step) / spacing)
    noise = spacing * math.sqrt(-math.log(min(contrast, 0.95)) / (2 * math.pi**2))
    phase = -np.angle(spectrum[best]) / (2 * math.pi)
    highest = values[int(_LOW_TAIL * len(values))] + _TAIL_DEPTH * noise
    return Peaks(float(spacing), float(places[0] + phase * spacing), float(noise), float(highest))
