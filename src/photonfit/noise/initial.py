"""The initialisation: what the variance of the noise shows, with no model of the specimen."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from photonfit.blocks import Job
from photonfit.errors import InputError
from photonfit.estimate import Z95, ErrorBudget, Estimate, SplitHalf, around, reaching
from photonfit.inputs import LARGEST_VALUE, Floats
from photonfit.noise import correlation
from photonfit.noise.counter import find_counter
from photonfit.noise.curves import CumulantCurves, Run, measure_curves
from photonfit.noise.digitiser import Digitiser, find_digitiser
from photonfit.noise.gain import Filtering, choose_filter, gain_estimate, split_halves
from photonfit.noise.sample import Patch
from photonfit.noise.transfer import LEAST_VARIANCE, Line, Point

_HALVES_MATTER = 0.01
"""Halves of a real recording differ by this share without harm."""
_CLEARLY, _SLOPES_MATTER = 4.0, 0.05
"""Values differ if they are so many standard errors apart, and a given gain also by this share."""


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
class Initial:
    """The gain, and all else that the variance of the noise shows."""

    gain: Estimate
    gain_budget: ErrorBudget
    """The sources of the gain's error, in ADU per photon. Empty for a given gain."""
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
    """The range in which the offset always lies. For a photon counter both ends are its zero."""
    halves: tuple[SplitHalf, ...]
    curves: CumulantCurves

    @property
    def runs(self) -> list[Run]:
        """The samples that were measured."""
        return self.curves.runs

    @property
    def line_axis(self) -> str:
        """The axis along which neighbours share photons: "X" or "Y"."""
        return "X"

    @property
    def line_correlation(self) -> tuple[float, ...]:
        """The correlation of the photon noise with the next pixels along the line."""
        return tuple(map(float, self.filtering.correlations[0]))

    @property
    def pulse_shares(self) -> Floats:
        """The shares of one photon's pulse in its own pixel and the next ones. They sum to one."""
        return correlation.pulse_shares(self.filtering.correlations[0])

    @property
    def pixel_gain(self) -> float:
        """The slope of one pixel's variance against its mean."""
        return self.gain.value / (1 + 2 * sum(self.line_correlation))

    def pixel_variance(self, level: Floats, filtered: Floats, offset: float) -> Floats:
        """Return the variance of one pixel, from the `filtered` variance at these levels."""
        if not self.line_correlation:
            return filtered
        return filtered + (self.pixel_gain - self.line.slope) * (level - offset)

    @property
    def inconsistent(self) -> list[SplitHalf]:
        """The halves whose gains differ beyond chance, and by enough to matter."""
        return [half for half in self.halves if _differ(half)]


def initialise(patches: Sequence[Patch], given: Given, job: Job) -> Initial:
    """Measure the variance line and the gain from patches of raw counts."""
    digitiser = _digitiser(patches)
    curves = measure_curves(patches, digitiser, job)
    filtering = choose_filter(curves, digitiser)
    counter = find_counter(curves, filtering, digitiser, (given.gain, given.offset, given.variance))
    if counter is not None:
        digitiser = counter.digitiser
        filtering = counter.filtering
        free = filtering.transfer.line()
        line = filtering.transfer.line(digitiser.step, (counter.zero, 0.0))
        halves = split_halves(filtering, free, None) if free.determined else ()
        gain = replace(reaching(counter.gain, digitiser.step), value=digitiser.step)
        darkest = _limits(curves, line)[0]
        limits = (counter.zero, counter.zero)
    else:
        free = filtering.transfer.line()
        line, through = _working_line(filtering, free, given, digitiser)
        halves = split_halves(filtering, line, through) if given.gain is None else ()
        gain = _gain(line, filtering, given, through, halves)
        darkest, limits = _limits(curves, line)
    low, high = gain.interval
    budget = ErrorBudget().plus("photon noise", (gain.value - low) / Z95, (high - gain.value) / Z95)
    return Initial(
        gain=gain,
        gain_budget=budget,
        counts_photons=counter is not None,
        digitiser=digitiser,
        filtering=filtering,
        line=line,
        free_line=free,
        darkest=darkest,
        limits=limits,
        halves=halves,
        curves=curves,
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
