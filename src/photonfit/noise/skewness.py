"""The offset and the excess noise, from the third cumulant.

With pulses of gamma-distributed height and excess noise factor F², κ₃ = α²·(2 − 1/F²)·(level − c).
It vanishes at the offset c, whatever the specimen and its background.
"""

import math
from dataclasses import dataclass

import numpy as np

from photonfit.estimate import Z95, Estimate, reaching
from photonfit.noise import correlation
from photonfit.noise.curves import CumulantCurves
from photonfit.noise.gain import Filtering
from photonfit.noise.transfer import Line, bin_noise, fit_line, regress, weakest_agreeing

_STEEPEST = 1.65
"""2 − 1/F² at an F² of nearly three, which no detector in use exceeds."""
_CLIPPING = 0.004
"""A bin that has lost this share of its variance to clipping has lost several times as much of
its skewness."""
_CLEARLY, _LEAST_EXCESS = 3.5, 0.05
"""The slope must be this many standard errors above an ideal detector's, and by this share."""
_TRACE = 0.005
"""In one image, a specimen that adds this share to the variance spoils the skewness."""
_PULSE = 0.05
"""How well the correlations tell what an amplifier does to the skewness."""
_WIDEST_EXCESS = 1.0
"""A wider interval of F² cannot tell a camera from an EMCCD."""


@dataclass(frozen=True)
class Skewness:
    """The line of κ₃, in units of α² so that an ideal detector's has a slope of one."""

    centre: float
    height: float
    height_error: float
    slope: float
    slope_error: float

    @property
    def has_excess(self) -> bool:
        """Whether the detector clearly has excess noise."""
        return self.slope - 1 > max(_CLEARLY * self.slope_error, _LEAST_EXCESS)

    def through(self, offset: float, error: float) -> "Skewness":
        """With the slope that a known offset gives, if that is the better one."""
        signal = self.centre - offset
        spread = math.hypot(self.height_error, error) / signal if signal > 0 else math.inf
        if not spread < self.slope_error:
            return self
        return Skewness(self.centre, self.height, self.height_error, self.height / signal, spread)

    def offset(self) -> tuple[float, float, float]:
        """The offset and the ends of its 95% interval."""
        low, high = self.slope - Z95 * self.slope_error, self.slope + Z95 * self.slope_error
        slope = self.slope if self.has_excess else 1.0
        # The slopes that detectors have narrow the interval, unless the data rules them all out.
        low = max(low, 1.0) if high > 1 else max(low, 1e-3)
        high = max(min(high, _STEEPEST), slope) if low < _STEEPEST else high
        signal = self.height / slope
        changes = [signal - self.height / end for end in (low, high)]
        noise = Z95 * self.height_error / slope
        down, up = (math.hypot(change, noise) for change in (min(*changes, 0), max(*changes, 0)))
        return self.centre - signal, self.centre - signal - down, self.centre - signal + up

    def excess_noise(self) -> Estimate:
        """F², which is at least one."""
        reach = Z95 * self.slope_error
        value, low, high = (
            1 / (2 - max(slope, 1.0)) if slope < 2 else math.inf
            for slope in (self.slope, self.slope - reach, max(self.slope, 1) + reach)
        )
        if high - low < _WIDEST_EXCESS * low and self.slope + 2 * reach > 1:
            return Estimate(value, math.nan, (low, high), "measured")
        low = min(low, 1 / (2 - _STEEPEST))
        high = high if self.slope + 2 * reach > 1 else math.inf
        value = min(value, 2.0) if self.has_excess else 1.0
        return reaching(Estimate(value, math.nan, (low, high), "undetermined"), value)


UNKNOWN = Skewness(0.0, 0.0, math.inf, 1.0, math.inf)


def fit_skewness(
    curves: CumulantCurves, filtering: Filtering, variance: Line, gain: Estimate
) -> Skewness:
    """A restless specimen leaks into κ₃ before it leaks into κ₂, so filters are compared anew."""
    used = filtering.transfer.used & (filtering.clipping <= _CLIPPING)
    ladder = [f for f, curve in curves.third.items() if not f.time and (curve.count * used).any()]
    if not ladder or not math.isfinite(gain.error) or (ladder[0].space and filtering.leak > _TRACE):
        return UNKNOWN
    size = filtering.transfer.size
    shares = [correlation.skewness_share(filtering.correlations[0], f) for f in ladder]
    lines = []
    for f, share in zip(ladder, shares, strict=True):
        curve, ideal = curves.third[f], share * gain.value**2
        theory = 6 * (size + 1.3 * variance.slope**2) ** 3 / np.maximum(curve.count, 1e-9)
        noise = bin_noise(curve, ideal, theory)
        lines.append(
            fit_line(curve, noise, size * ideal / variance.slope, used & (curve.count > 0))
        )
    weights, centre = lines[-1].weights, lines[-1].centre
    values = []
    for f, share in zip(ladder, shares, strict=True):
        line = regress(curves.third[f], weights)
        height = line.heights + line.slopes * (centre - line.centre)
        values.append(np.column_stack([height, line.slopes]) / (share * gain.value**2))
    first = weakest_agreeing(values, 0.0)
    chosen = max(
        first,
        min(ladder.index(filtering.filter._replace(time=0)), len(ladder) - 1)
        if filtering.filter._replace(time=0) in ladder
        else len(ladder) - 1,
    )
    # Where filters disagree, the one beside the chosen one shows by how much.
    other = chosen + 1 if chosen + 1 < len(ladder) else max(chosen - 1, 0)
    apart = np.abs(values[chosen][0] - values[other][0]) * (first > 0)
    line, ideal = lines[chosen], shares[chosen] * gain.value**2
    scale = math.hypot(2 * variance.slope_error / variance.slope, _PULSE * abs(1 - shares[chosen]))
    height, slope = line.heights[0] / ideal, line.slope / ideal
    if used.sum() < 3:
        slope, apart[1] = 1.0, math.inf
    return Skewness(
        line.centre,
        float(height),
        math.hypot(line.height_error / ideal, apart[0], 0.5 * scale * height),
        float(slope),
        math.hypot(line.slope_error / ideal, apart[1], scale * slope),
    )
