"""The noise stage: from boxes of counts to the detector values that their noise shows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from photonfit.blocks import Job
from photonfit.estimate import Z95, Estimate, SplitHalf, around, reaching
from photonfit.inputs import Floats
from photonfit.noise import skewness
from photonfit.noise.digitiser import Digitiser
from photonfit.noise.gain import Filtering
from photonfit.noise.initial import Given, differ, initialise
from photonfit.noise.sample import Patch
from photonfit.noise.skewness import Skewness
from photonfit.noise.transfer import Line

__all__ = ["Given", "Measurement", "differ", "measure", "variance_at"]

USUAL_READ_ELECTRONS = 3.0
"""The working value of the read noise where nothing tells it."""
_MEASURED_SHARE, _MEASURED_PHOTONS = 0.5, 3.0
"""An offset counts as measured if its interval is within this share of the limits that always
hold, or is no wider than this many photons."""
_HARDLY_MEETS = 0.8
"""An interval that needs this share of its reach to meet the limits shows that the skewness is not
the photons'."""


@dataclass(frozen=True)
class Measurement:
    """All that the noise shows, before it is put into words."""

    gain: Estimate
    offset: Estimate
    variance: Estimate
    excess_noise: Estimate
    has_excess: bool
    counts_photons: bool
    digitiser: Digitiser
    filtering: Filtering
    line: Line
    """The variance against the level, with what was given. Its slope is above zero."""
    free_line: Line
    """The same without regard to what was given."""
    darkest: float
    """The lowest level that the recording shows."""
    limits: tuple[float, float]
    """z ≤ offset ≤ the darkest level always holds. Each has a margin for its error."""
    halves: tuple[SplitHalf, ...]
    inconsistent: list[SplitHalf]
    """The halves whose gains differ beyond chance, and by enough to matter."""

    @property
    def line_correlation(self) -> tuple[float, ...]:
        """Of the photon noise with the next pixels along the line."""
        return tuple(map(float, self.filtering.correlations[0]))

    @property
    def pixel_gain(self) -> float:
        """The slope of one pixel's variance against its mean."""
        return self.gain.value / (1 + 2 * sum(self.line_correlation))

    def pixel_variance(self, level: Floats, filtered: Floats) -> Floats:
        """That of one pixel, from the `filtered` variance at these levels."""
        more = (self.pixel_gain - self.line.slope) * bool(self.line_correlation)
        return filtered + more * (level - self.offset.value)


def measure(patches: Sequence[Patch], given: Given, job: Job) -> Measurement:
    """Measure the detector from patches of raw counts."""
    initial = initialise(patches, given, job)
    if initial.counts_photons:
        offset = around(initial.limits[0], 0)
        variance = around(0, 0)
        excess_noise = around(1, 0)
        has_excess = False
    else:
        line = initial.line
        skew = skewness.fit_skewness(initial.curves, initial.filtering, line, initial.gain)
        offset, variance = _offset_and_variance(skew, line, given, initial.darkest, initial.limits)
        if given.offset is not None:
            skew = skew.through(given.offset, given.offset_error)
        excess_noise = skew.excess_noise()
        has_excess = skew.has_excess
    return Measurement(
        gain=initial.gain,
        offset=offset,
        variance=variance,
        excess_noise=excess_noise,
        has_excess=has_excess,
        counts_photons=initial.counts_photons,
        digitiser=initial.digitiser,
        filtering=initial.filtering,
        line=initial.line,
        free_line=initial.free_line,
        darkest=initial.darkest,
        limits=initial.limits,
        halves=initial.halves,
        inconsistent=initial.inconsistent,
    )


def _offset_and_variance(
    skew: Skewness, line: Line, given: Given, darkest: float, limits: tuple[float, float]
) -> tuple[Estimate, Estimate]:
    """The line fixes c − σ²/α, so whichever of the two is known gives the other."""
    if given.offset is not None:
        offset = replace(around(given.offset, given.offset_error), status="given")
    elif given.variance is not None and line.determined:
        value = line.zero + given.variance / line.slope
        offset = around(value, math.hypot(line.error_at(value), given.variance_error) / line.slope)
    else:
        offset = _from_skewness(skew, line, darkest, limits)
    if given.variance is not None:
        variance = replace(around(given.variance, given.variance_error), status="given")
        return offset, replace(
            variance, interval=(max(variance.interval[0], 0.0), variance.interval[1])
        )
    return offset, variance_at(offset, line)


def _from_skewness(
    skew: Skewness, line: Line, darkest: float, limits: tuple[float, float]
) -> Estimate:
    lowest, highest = limits
    value, low, high = skew.offset()
    width = min(high, highest) - max(low, lowest)
    beyond = max(value - highest, lowest - value, 0.0)
    if beyond < _HARDLY_MEETS * (value - low if value > highest else high - value) or beyond == 0:
        low, high = max(low - beyond, lowest), min(high + beyond, highest)
        value = min(max(value, min(line.zero, darkest)), darkest)
        width = max(_MEASURED_SHARE * (highest - lowest), _MEASURED_PHOTONS * line.slope)
        if high - low < width < math.inf:
            return reaching(Estimate(value, math.nan, (low, high), "measured"), value)
    else:
        low, high = limits
    # A guess above the end of a decay could not be fitted, so it errs on the low side.
    zero = min(line.zero, darkest)
    value = zero + min((darkest - zero) / 2, USUAL_READ_ELECTRONS**2 * line.slope) * line.determined
    low, high = (low, high) if low < high else limits
    return Estimate(min(max(value, low), high), math.nan, (low, high), "undetermined")


def variance_at(offset: Estimate, line: Line) -> Estimate:
    """The read variance that goes with an offset."""
    value = max(float(line.at(offset.value)), 0.0)
    if not line.determined:
        top = float(line.heights[0]) + 3 * line.height_error
        return Estimate(value, math.nan, (0.0, max(top, value)), "undetermined")
    own, (low, high) = Z95 * line.error_at(offset.value), offset.interval
    down, up = (math.hypot(own, line.slope * (end - offset.value)) for end in (low, high))
    status = "undetermined" if offset.status == "undetermined" else "measured"
    return Estimate(value, math.nan, (max(value - down, 0.0), value + up), status)  # type: ignore[arg-type]
