"""The noise stage: from boxes of counts to the detector values that their noise shows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from photonfit.blocks import Job
from photonfit.errors import InputError
from photonfit.estimate import Z95, Estimate, SplitHalf, around, reaching
from photonfit.inputs import LARGEST_VALUE, Floats
from photonfit.noise import skewness
from photonfit.noise.curves import CumulantCurves, measure_curves
from photonfit.noise.digitiser import Digitiser, find_digitiser
from photonfit.noise.gain import Filtering, choose_filter, gain_estimate, split_halves
from photonfit.noise.sample import Patch
from photonfit.noise.skewness import Skewness
from photonfit.noise.transfer import LEAST_VARIANCE, Line, Point

USUAL_READ_ELECTRONS = 3.0
"""The working value of the read noise where nothing tells it."""
_MEASURED_SHARE, _MEASURED_PHOTONS = 0.5, 3.0
"""An offset counts as measured if its interval is within this share of the limits that always
hold, or is no wider than this many photons."""
_HALVES_MATTER = 0.01
"""Halves of a real recording differ by this share without harm."""
_CLEARLY, _SLOPES_MATTER = 4.0, 0.05
"""Values differ if they are so many standard errors apart, and a given gain also by this share."""
_ENOUGH_ZEROS = 20
"""Fewer tell too little of their frequency."""
_COUNTER, _COUNTER_WITHOUT_ZEROS = 0.1, 0.01
"""The share by which a counter may be off the ideal, as dead time and afterpulses make it. Without
zeros to show for it, a camera must not pass by chance."""
_COUNTER_DARK_VARIANCE, _COUNTER_SKEWNESS = 0.2, 0.15
"""The same for its variance at zero, in photons², and for its slope of κ₃."""
_HARDLY_MEETS = 0.8
"""An interval that needs this share of its reach to meet the limits shows that the skewness is not
the photons'."""


@dataclass(frozen=True)
class Given:
    """Detector values that the user knows. None where a value has to be measured."""

    gain: float | None = None
    offset: float | None = None
    variance: float | None = None
    offset_error: float = 0.0
    variance_error: float = 0.0
    """Standard errors of values that come from dark frames."""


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

    @property
    def inconsistent(self) -> list[SplitHalf]:
        """The halves whose gains differ beyond chance, and by enough to matter."""
        return [half for half in self.halves if _differ(half)]


def measure(patches: Sequence[Patch], given: Given, job: Job) -> Measurement:
    """Measure the detector from patches of raw counts."""
    digitiser = _digitiser(patches)
    curves = measure_curves(patches, digitiser, job)
    filtering = choose_filter(curves, digitiser)
    if (counter := _as_counter(curves, filtering, digitiser, given)) is not None:
        return counter
    free = filtering.transfer.line()
    line, through = _working_line(filtering, free, given, digitiser)
    halves = split_halves(filtering, line, through) if given.gain is None else ()
    gain = _gain(line, filtering, given, through, halves)
    darkest, limits = _limits(curves, line)
    skew = skewness.fit_skewness(curves, filtering, line, gain)
    offset, variance = _offset_and_variance(skew, line, given, darkest, limits)
    if given.offset is not None:
        skew = skew.through(given.offset, given.offset_error)
    return Measurement(
        gain,
        offset,
        variance,
        skew.excess_noise(),
        skew.has_excess,
        False,
        digitiser,
        filtering,
        line,
        free,
        darkest,
        limits,
        halves,
    )


def differ(gain: float, line: Line) -> bool:
    """Whether a slope is clearly, and by more than 5%, not the line's."""
    return line.determined and abs(gain - line.slope) > max(
        _CLEARLY * line.slope_error, _SLOPES_MATTER * line.slope
    )


def _digitiser(patches: Sequence[Patch]) -> Digitiser:
    step = sum(patch.counts.size for patch in patches) // 2**19 * 2 + 1
    values = np.concatenate([patch.counts.ravel()[::step] for patch in patches])
    values = np.sort(values[values == values])
    if len(values) == 0:
        raise InputError(
            f"The data holds no finite values: all are NaN, infinite or beyond {LARGEST_VALUE:g}."
        )
    if values[0] == values[-1]:
        raise InputError(
            f"The data is constant, at {values[0]:g}, so there is no noise to measure. Give the "
            "raw recording."
        )
    return find_digitiser(values)


def _as_counter(
    curves: CumulantCurves, filtering: Filtering, digitiser: Digitiser, given: Given
) -> Measurement | None:
    """A photon counter has to show the variance, the skewness and the zeros of Poisson counts."""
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
    stated = zip((given.gain, given.offset, given.variance), (step, zero, 0.0), strict=True)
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
    skew = skewness.fit_skewness(curves, filtering, line, gain).through(zero, 0.0)
    if (
        filtering.correlations.size
        or gain.status != "measured"
        or abs(skew.slope - 1) > _COUNTER_SKEWNESS + 3 * skew.slope_error
    ):
        return None
    if not (has_zeros or (free.determined and skew.slope_error < _COUNTER_SKEWNESS)):
        return None
    exact = replace(reaching(gain, step), value=step)
    line = filtering.transfer.line(step, (zero, 0.0))
    halves = split_halves(filtering, free, None) if free.determined else ()
    return Measurement(
        exact,
        around(zero, 0),
        around(0, 0),
        around(1, 0),
        False,
        True,
        digitiser,
        filtering,
        line,
        free,
        _limits(curves, line)[0],
        (zero, zero),
        halves,
    )


def _working_line(
    filtering: Filtering, free: Line, given: Given, digitiser: Digitiser
) -> tuple[Line, Point | None]:
    """The line to work with, and the given point that it passes through."""
    transfer = filtering.transfer
    if given.gain is not None:
        return transfer.line(given.gain / float(filtering.factor[0])), None
    if given.offset is not None and given.variance is not None:
        line = transfer.line(through=(given.offset, given.variance))
        if line.determined and not differ(line.slope, free):
            return line, (given.offset, given.variance)
    if free.determined:
        return free, None
    # Any line through the one measured point gives the right noise at that level.
    variance = max(float(free.heights[0]), 1e-3 * transfer.size.max(), digitiser.resolution**2)
    signal = free.centre - (given.offset or 0.0)
    slope = (variance - (given.variance or 0.0)) / signal if signal > math.sqrt(variance) else 0.0
    slope = slope if slope > 0 else math.sqrt(variance) / 10
    same = np.ones(len(free.slopes))
    return replace(free, slopes=slope * same, heights=variance * same, slope_error=math.inf), None


def _gain(
    line: Line,
    filtering: Filtering,
    given: Given,
    through: Point | None,
    halves: Sequence[SplitHalf],
) -> Estimate:
    if given.gain is not None:
        return replace(around(given.gain, 0), status="given")
    if not line.determined:
        signal = line.centre - given.offset if given.offset is not None else 0.0
        most = max(1.1 * line.heights[0] / signal, line.slope) if signal > 0 else math.inf
        return Estimate(line.slope, math.nan, (0.0, float(most)), "undetermined")
    if through is not None:
        lever = np.average(filtering.transfer.curve.level[0] - through[0], weights=line.weights)
        more = math.hypot(line.slope * given.offset_error, given.variance_error) / max(
            lever, line.slope
        )
        line = replace(line, slope_error=math.hypot(line.slope_error, more))
    others = [gain.value for half in halves if _differ(half) for gain in (half.first, half.second)]
    return reaching(gain_estimate(line, filtering), *others)


def _differ(half: SplitHalf) -> bool:
    a, b = half.first, half.second
    return abs(a.value - b.value) > _HALVES_MATTER * a.value + _CLEARLY * math.hypot(
        a.error, b.error
    )


def _limits(curves: CumulantCurves, line: Line) -> tuple[float, tuple[float, float]]:
    """The darkest level, and the limits of the offset."""
    curve = next(iter(curves.second.values()))
    first = int(np.argmax(curve.count > 0))
    level, variance = float(curve.level[0, first]), max(float(curve.value[0, first]), 0.0)
    noise = math.sqrt(variance + LEAST_VARIANCE * line.slope**2)
    margin = 3 * noise / math.sqrt(curve.count[first]) + 0.05 * noise
    if not line.determined:
        return level, (-math.inf, level + margin)
    # Pixels that are dark by their own offset have the variance of the common one.
    quietest = float(np.min(curve.value[0][curve.count > 0]))
    darkest = max(level, min(line.zero + quietest / line.slope, level + 3 * noise))
    local = level - margin - variance / line.slope * (1 + 2 * line.slope_error / line.slope)
    lowest = min(
        line.zero - 3 * line.error_at(line.zero) / line.slope,
        max(local, line.zero - noise),
        level - margin,
    )
    return darkest, (lowest, darkest + margin)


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
