"""Undo, and redo, the spreading of each photon along the line by a slow amplifier."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from photonfit.denoising.haar import Singles

_LEAST_POWER = 0.02
"""Measured correlations may imply no noise at all at the highest frequency."""


@dataclass(frozen=True)
class Whitening:
    """A filter along the last axis after which neighbours' noise is independent.

    Read noise is added after the spreading, so the filter depends on its share of the variance.
    """

    response: Singles
    """Of the spreading, for each cosine."""
    slope: np.float32
    floor: np.float32
    """Whitened counts m have the variance slope · m + floor."""

    @classmethod
    def of(cls, counts: Singles, correlation: tuple[float, ...], read: float) -> "Whitening":
        """The filter for counts whose variance is their mean, `read` of it being read noise."""
        size, lags = counts.shape[-1], np.arange(1, len(correlation) + 1)
        cosines = np.cos(np.pi / size * np.outer(np.arange(size), lags))
        photon = np.maximum(1 + 2 * cosines @ correlation, _LEAST_POWER)
        power = max(float(counts.mean(dtype=np.float64)) - read, 1e-6) * photon + read
        power /= power[0]
        slope, floor = np.mean(photon / power), read * np.mean((1 - photon) / power)
        return cls(np.sqrt(power, dtype=np.float32), np.float32(slope), np.float32(floor))

    def forward(self, counts: Singles) -> Singles:
        """Whiten, and rescale so that the variance is again the mean."""
        white = fft.idct(fft.dct(counts) / self.response)
        return np.asarray((white + self.floor / self.slope) / self.slope)

    def back(self, white: Singles) -> Singles:
        """The inverse of `forward`."""
        counts = white * self.slope - self.floor / self.slope
        return np.asarray(fft.idct(fft.dct(counts) * self.response))
