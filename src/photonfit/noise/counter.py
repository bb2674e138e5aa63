"""Prove that a detector counts photons.

A variance near the mean is no proof. A counter also has the skewness of Poisson counts, and as many
zeros as its dim pixels predict.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from photonfit.inputs import Floats
from photonfit.noise.curves import CumulantCurves
from photonfit.noise.digitiser import Digitiser
from photonfit.noise.filtering import Filtering, choose_filter
from photonfit.noise.gain import Gain, measure_gain
from photonfit.noise.given import Given
from photonfit.noise.transfer import Line, bin_noise, fit_line
from photonfit.significance import is_significant

_ENOUGH_ZEROS = 20
"""Fewer zeros tell too little of their frequency."""
_TOLERANCE = 0.1
"""Dead time and afterpulses put a counter off the ideal by up to this share."""
_TOLERANCE_WITHOUT_ZEROS = 0.01
"""Without zeros to show for it, a camera whose gain is near its step must not pass by chance."""
_DARK_VARIANCE = 0.2
"""The most variance that a counter's line may have at zero, in photons²."""
_SKEWNESS_TOLERANCE = 0.15
"""The share by which its slope of κ₃ may differ from that of Poisson counts."""
_PROOF = 3.0
"""Standard errors by which a slope may exceed its tolerance. This is less than the usual limit of
chance, since here it is the counter that has to be proved, and not the departure from it."""
_ON_THE_GRID = 0.01
"""A value within this share of a step from a multiple of it is such a multiple."""


@dataclass(frozen=True)
class Counter:
    """A detector that counts photons. Its gain is the digitiser's step."""

    zero: float
    """The value without a photon, in ADU."""
    gain: Gain
    digitiser: Digitiser
    filtering: Filtering
    """These two do not take the zeros for clipping."""


def find_counter(
    curves: CumulantCurves, filtering: Filtering, digitiser: Digitiser, given: Given
) -> Counter | None:
    """Return the photon counter that the samples prove, or None. The cheap checks come first."""
    step = digitiser.step
    if step == 0:
        return None
    zeros = [_zeros(run.as_read, digitiser) for run in curves.pool.runs]
    seen, expected = np.sum(zeros, axis=0)
    has_zeros = expected >= _ENOUGH_ZEROS and not is_significant(
        abs(seen - expected) - _TOLERANCE * expected, math.sqrt(expected)
    )
    if not (has_zeros or _may_count_from_zero(digitiser, seen)):
        return None
    zero = digitiser.lowest if has_zeros else 0.0
    if _contradicts(given, step, zero):
        return None

    if digitiser.low_share:  # a counter's zeros are no clipping
        digitiser = replace(digitiser, low=-math.inf, low_share=0.0, thin_tail=False)
        filtering = choose_filter(curves, digitiser, given.dark)
    free = filtering.transfer.line()
    line = filtering.transfer.line(through=(zero, 0.0))
    tolerance = _TOLERANCE if has_zeros else _TOLERANCE_WITHOUT_ZEROS
    if line.slope <= 0 or abs(line.slope - step) > tolerance * step + _PROOF * line.slope_error:
        return None
    dark_variance = abs(float(free.at(zero))) - _DARK_VARIANCE * step**2
    if free.determined and is_significant(dark_variance, free.error_at(zero)):
        return None
    if filtering.correlation.is_present:
        return None
    # A pulse that was spread over several pixels would not give whole counts.
    filtering = replace(filtering, correlation=replace(filtering.correlation, estimate=None))
    gain = measure_gain(line, filtering)
    if gain.estimate.status != "measured":
        return None

    skewness, error = _skewness(curves, filtering, line, zero)
    if abs(skewness - 1) > _SKEWNESS_TOLERANCE + _PROOF * error:
        return None
    if not (has_zeros or (free.determined and error < _SKEWNESS_TOLERANCE)):
        return None
    return Counter(zero=zero, gain=gain.moved_to(step), digitiser=digitiser, filtering=filtering)


def _may_count_from_zero(digitiser: Digitiser, seen: float) -> bool:
    """Return whether the values may be counts that are merely too bright to reach zero."""
    steps = digitiser.lowest / digitiser.step
    is_on_the_grid = abs(steps - round(steps)) <= _ON_THE_GRID
    has_unexplained_zeros = digitiser.lowest == 0 and seen >= _ENOUGH_ZEROS
    return digitiser.lowest >= 0 and is_on_the_grid and not has_unexplained_zeros


def _contradicts(given: Given, step: float, zero: float) -> bool:
    """Return whether the user gave a value that no such counter has."""
    pairs = ((given.gain, step), (given.offset, zero), (given.variance, 0.0))
    return any(abs(value - own) > _TOLERANCE * step for value, own in pairs if value is not None)


def _zeros(counts: Floats, digitiser: Digitiser) -> tuple[float, float]:
    """Return the samples at the lowest value, and how many a photon counter would have there.

    Given n photons in m samples of one mean, a sample is empty with the chance (1 − 1/m)ⁿ.
    """
    photons = (counts - digitiser.lowest) / digitiser.step
    if photons.shape[1] == 1:  # in one image, pairs of pixels stand for frames
        even_width = photons.shape[-1] // 2 * 2
        photons = photons[:, 0, :, :even_width].reshape(-1, 2)
    samples = photons.shape[1]
    total = photons.sum(axis=1)
    is_lit = total > 0
    seen = np.sum(photons == 0, axis=1)[is_lit].sum()
    expected = samples * np.sum((1 - 1 / samples) ** total[is_lit])
    return float(seen), float(expected)


def _skewness(
    curves: CumulantCurves, filtering: Filtering, line: Line, zero: float
) -> tuple[float, float]:
    """Return the slope of κ₃ as a share of that of Poisson counts, and its error."""
    filter_ = filtering.filter._replace(time=0)  # differences in time lose the skewness
    curve = curves.pool.third_cumulant(filter_)
    used = filtering.transfer.used & (curve.count > 0)
    if not used.any():
        return 1.0, math.inf
    poisson_slope = line.slope**2
    variance = filtering.transfer.size
    # Gaussian noise gives κ₃ a variance of 6·κ₂³ / n. Single photons add to that in dim bins.
    theory = 6 * (variance + 1.3 * line.slope**2) ** 3 / np.maximum(curve.count, 1e-9)
    noise = bin_noise(curve, poisson_slope, theory)
    third = fit_line(curve, noise, variance * line.slope, used, through=(zero, 0.0))
    error = math.hypot(third.slope_error / poisson_slope, 2 * line.slope_error / line.slope)
    return third.slope / poisson_slope, error
