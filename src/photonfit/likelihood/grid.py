"""From a characteristic function to the probability of each bin of codes, by one inverse FFT."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from photonfit.inputs import Floats, Indices
from photonfit.likelihood.response import Spectrum

_POINTS_PER_DEVIATION = 1.8
"""The transform rings unless its points resolve the narrowest peak. At this many points to a
standard deviation, the ringing is 10⁻⁷ of that peak."""
_MOST_OVERSAMPLING = 8
NARROWEST_PEAK = _POINTS_PER_DEVIATION / _MOST_OVERSAMPLING
"""In bins: the least standard deviation that a grid can resolve."""
_ROOM_BELOW, _ROOM_ABOVE = 0.2, 0.4
"""The transform is periodic. It is longer than the bins by these shares, so that no tail wraps."""
_MOST_ROOM = 3.0
"""Clipped samples get up to this share, so that a wild trial step cannot fill the memory."""
_STRAY_SHARE = 1e-5
"""This share of the samples may lie anywhere, so that one cosmic ray cannot rule a fit."""
_OVER_RINGING = 30.0
"""A probability must be so many times the ringing for its score to count by half."""


@dataclass(frozen=True)
class Grid:
    """Bins of equal width. The first and the last also hold all that lies beyond them.

    That makes clipping exact: it does not matter where beyond an end a sample would have been.
    """

    first: float
    """The centre of the first bin, in ADU."""
    width: float
    bins: int

    @classmethod
    def covering(cls, low: float, high: float, width: float, step: float) -> "Grid":
        """Return bins from the code `low` to at most `high`, each a whole number of codes wide.

        The first bin ends with the code `low`, so that a pile of clipped samples has it alone.
        `step` is the width of a code, or zero for continuous data.
        """
        if step > 0:
            width = step * max(round(width / step), 1)
        first_edge = low + (step / 2 if step > 0 else width / 1000)
        bins = max(math.floor((high - first_edge) / width), 1) + 2
        return cls(first=first_edge - width / 2, width=width, bins=bins)

    @property
    def centres(self) -> Floats:
        """The centre of each bin, in ADU."""
        return self.first + self.width * np.arange(self.bins, dtype=np.float64)

    @property
    def floor(self) -> float:
        """The probability that stray samples add to every bin."""
        return _STRAY_SHARE / self.bins

    def index(self, values: NDArray[Any]) -> Indices:
        """Return the bin of each value."""
        place = (values - self.first) / self.width + 0.5
        return np.asarray(np.clip(place, 0, self.bins - 1).astype(np.intp))

    def scores(self, sums: Floats, slopes: Floats) -> tuple[Floats, Floats]:
        """Return the probabilities, and the derivatives of their logarithms.

        `sums` is (rows, bins) from `Transform.invert`, and `slopes` has their derivatives along a
        middle axis. Negative sums show how far the transform rings, and no score is trusted where
        the probability is of that size.
        """
        chance = np.maximum(sums, 0) + self.floor
        ringing = np.maximum(-sums.min(axis=1, keepdims=True), 0)
        return chance, slopes / (chance + _OVER_RINGING * ringing)[:, None]

    def transform(self, narrowest: float, extent: tuple[float, float] | None = None) -> "Transform":
        """Return a transform that resolves peaks with this standard deviation, in ADU.

        If the bins end at a limit of the digitiser, give the `extent` of the unclipped samples.
        """
        narrowest = max(narrowest, NARROWEST_PEAK * self.width)
        oversampling = max(math.ceil(_POINTS_PER_DEVIATION * self.width / narrowest - 1e-9), 1)
        room = np.array([_ROOM_BELOW, _ROOM_ABOVE])
        if extent is not None:
            low, high = (np.array(extent) - self.first) / (self.bins * self.width)
            room = np.fmax(room, np.minimum([-low, high - 1], _MOST_ROOM))
        below = math.ceil(room[0] * self.bins) + 4
        length = fft.next_fast_len(below + math.ceil((1 + room[1]) * self.bins) + 4, True)
        cycles = fft.rfftfreq(length * oversampling, self.width / oversampling)
        return Transform(self, 2 * np.pi * cycles, below, length, oversampling)


@dataclass(frozen=True)
class Transform:
    """The inverse FFT onto a grid."""

    grid: Grid
    frequencies: Floats
    """The ω at which it needs a characteristic function, in radians per ADU."""
    below: int
    """The bins of room that it has below the grid's first."""
    length: int
    """Its period, in bins."""
    oversampling: int
    """Its points to a bin."""

    def binning(self, position: Floats | float) -> Spectrum:
        """Return the factor that moves a distribution by `position` ADU and sums it over a bin."""
        origin = self.grid.first - self.below * self.grid.width
        distance = np.asarray(position - origin)[..., None]
        bin_average = np.sinc(self.frequencies * self.grid.width / (2 * np.pi))
        return np.asarray(np.exp(1j * self.frequencies * distance) * bin_average)

    def invert(self, spectra: Spectrum) -> Floats:
        """Return the sum in each bin, for characteristic functions or for their derivatives.

        They lie along the last axis, and have been multiplied by `binning`.
        """
        points = fft.hfft(spectra, self.length * self.oversampling)
        sums = points[..., :: self.oversampling] / self.length
        last = self.below + self.grid.bins - 1
        inside = sums[..., self.below : last + 1].copy()
        inside[..., 0] += sums[..., : self.below].sum(axis=-1)
        inside[..., -1] += sums[..., last + 1 :].sum(axis=-1)
        return np.asarray(inside)
