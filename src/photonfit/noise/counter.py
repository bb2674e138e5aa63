"""The proof that a detector counts photons.

A variance near the mean is no proof. A counter also has the skewness of Poisson counts, and as many
zeros as its dim pixels predict.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from photonfit.estimate import Estimate
from photonfit.noise.curves import CumulantCurves
from photonfit.noise.digitiser import Digitiser
from photonfit.noise.gain import Filtering, choose_filter, gain_estimate
from photonfit.noise.transfer import Line, bin_noise, fit_line

_CLEARLY = 4.0
_ENOUGH_ZEROS = 20
"""Fewer tell too little of their frequency."""
_COUNTER, _COUNTER_WITHOUT_ZEROS = 0.1, 0.01
"""The share by which a counter may be off the ideal, as dead time and afterpulses make it. Without
zeros to show for it, a camera must not pass by chance."""
_COUNTER_DARK_VARIANCE, _COUNTER_SKEWNESS = 0.2, 0.15
"""The same for its variance at zero, in photons², and for its slope of κ₃."""


@dataclass(frozen=True)
class Counter:
    """A detector that counts photons."""

    zero: float
    gain: Estimate
    digitiser: Digitiser
    filtering: Filtering


def find_counter(
    curves: CumulantCurves,
    filtering: Filtering,
    digitiser: Digitiser,
    given: tuple[float | None, float | None, float | None],
) -> Counter | None:
    """Return the photon counter that the samples prove, or None."""
    step, (seen, expected) = digitiser.step, curves.zeros
    if step == 0:
        return None
    has_zeros = expected >= _ENOUGH_ZEROS and abs(
        seen - expected
    ) < _COUNTER * expected + _CLEARLY * math.sqrt(expected)
    zero = digitiser.lowest if has_zeros else 0.0
    if not has_zeros and (
        digitiser.lowest < 0
        or abs(digitiser.lowest / step % 1 - 0.5) < 0.49
        or (digitiser.lowest == 0 and seen >= _ENOUGH_ZEROS)
    ):
        return None
    stated = zip(given, (step, zero, 0.0), strict=True)
    if any(value is not None and abs(value - ideal) > _COUNTER * step for value, ideal in stated):
        return None
    if digitiser.low_share:  # a counter's zeros are no clipping
        digitiser = replace(digitiser, low=-math.inf, low_share=0.0, thin_tail=False)
        filtering = choose_filter(curves, digitiser)
    free, line = filtering.transfer.line(), filtering.transfer.line(through=(zero, 0.0))
    allowed = _COUNTER if has_zeros else _COUNTER_WITHOUT_ZEROS
    if abs(line.slope - step) > allowed * step + 3 * line.slope_error:
        return None
    if free.determined and abs(
        free.at(zero)
    ) > _COUNTER_DARK_VARIANCE * step**2 + _CLEARLY * free.error_at(zero):
        return None
    gain = gain_estimate(line, filtering)
    if filtering.correlations.size or gain.status != "measured":
        return None
    skewness, error = _skewness(curves, filtering, line, zero)
    if abs(skewness - 1) > _COUNTER_SKEWNESS + 3 * error:
        return None
    if not (has_zeros or (free.determined and error < _COUNTER_SKEWNESS)):
        return None
    return Counter(zero, gain, digitiser, filtering)


def _skewness(
    curves: CumulantCurves, filtering: Filtering, line: Line, zero: float
) -> tuple[float, float]:
    """Return the slope of κ₃ as a share of that of Poisson counts, and its error."""
    curve = curves.third[filtering.filter._replace(time=0)]
    used = filtering.transfer.used & (curve.count > 0)
    if not used.any():
        return 1.0, math.inf
    ideal = line.slope**2
    variance = filtering.transfer.size
    theory = 6 * (variance + 1.3 * ideal) ** 3 / np.maximum(curve.count, 1e-9)
    noise = bin_noise(curve, ideal, theory)
    third = fit_line(curve, noise, variance * line.slope, used, through=(zero, 0.0))
    error = math.hypot(third.slope_error / ideal, 2 * line.slope_error / line.slope)
    return third.slope / ideal, error
