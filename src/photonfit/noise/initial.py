"""Initialise the detector from the variance of its noise, with no model of the specimen."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from photonfit.blocks import Job
from photonfit.errors import InputError
from photonfit.estimate import ErrorBudget, Estimate, SplitHalf
from photonfit.inputs import LARGEST_VALUE, Floats
from photonfit.noise import pulse
from photonfit.noise.counter import Counter, find_counter
from photonfit.noise.curves import CumulantCurves, measure_curves
from photonfit.noise.digitiser import Digitiser, find_digitiser
from photonfit.noise.filtering import Filtering, choose_filter, without_correlation
from photonfit.noise.gain import LINE_CORRELATION, Gain, leaves_a_gain, measure_gain
from photonfit.noise.given import Given
from photonfit.noise.halves import split_halves
from photonfit.noise.limits import offset_limits
from photonfit.noise.runs import Run
from photonfit.noise.sample import Patch
from photonfit.noise.transfer import Line, Point
from photonfit.significance import is_significant

__all__ = ["Given", "Initial", "differ", "initialise"]

_SLOPES_MATTER = 0.05
"""A given value may be off the measured slope by this share, as a data sheet's often is."""
_DIGITISER_SAMPLES = 2**19
"""About so many samples show the digitiser's step and its limits."""
_STAND_IN_PHOTONS = 100
"""Where nothing tells the gain, the one level is taken to have the noise of so many photons."""
_ROW_NOISE = 0.03
"""About this share of the dark variance may be row noise that a spatial filter removes."""
_FLAT_FIELD_MARGIN = 1.1
"""The gain of a flat field is at most its variance over its signal, with this margin for error."""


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
        return self.curves.pool.runs

    @property
    def line_axis(self) -> str:
        """The axis along which neighbours share photons: "X" or "Y". It is "X" if they do not."""
        correlation = self.filtering.correlation
        return correlation.axis if correlation.is_present else "X"

    @property
    def line_correlation(self) -> tuple[float, ...]:
        """The correlation of the photon noise with the next pixels along the line."""
        return tuple(map(float, self.filtering.correlations[0]))

    @property
    def pulse_shares(self) -> Floats:
        """The shares of one photon's pulse in its own pixel and the next ones. They sum to one."""
        return pulse.pulse_shares(self.filtering.correlations[0])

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
        return [half for half in self.halves if not half.agree]


def initialise(patches: Sequence[Patch], given: Given, job: Job) -> Initial:
    """Measure the variance line and the gain from patches of raw counts."""
    digitiser = _digitiser(patches)
    curves = measure_curves(patches, digitiser, job)
    filtering = choose_filter(curves, digitiser, given.dark)
    counter = find_counter(curves, filtering, digitiser, given)
    if counter is not None:
        return _of_counter(counter, curves, given)
    return _of_analogue(curves, filtering, digitiser, given)


def with_dark_point(initial: Initial, given: Given, dark: Point) -> Initial:
    """Return the initialisation again, with an offset and a read variance that were measured.

    The correlation along the line then shows in all of the photon noise, and not only in its rise.
    """
    filtering = choose_filter(initial.curves, initial.digitiser, dark)
    return _of_analogue(initial.curves, filtering, initial.digitiser, given)


def _of_analogue(
    curves: CumulantCurves, filtering: Filtering, digitiser: Digitiser, given: Given
) -> Initial:
    """Return the initialisation of a detector that does not count photons."""
    has_gain = leaves_a_gain(filtering)
    if not has_gain:
        filtering = without_correlation(filtering)
    free = filtering.transfer.line()
    line, through = _working_line(filtering, free, given, digitiser)
    halves: tuple[SplitHalf, ...] = ()
    if given.gain is not None:
        gain = Gain.given(given.gain)
    elif not line.determined:
        gain = Gain.undetermined(line.slope, "range of brightness", _highest_gain(line, given))
    elif not has_gain:
        gain = Gain.undetermined(line.slope, LINE_CORRELATION)
    else:
        halves = split_halves(filtering, line, through)
        dark_error = 0.0 if through is None else _dark_error(filtering, line, given, through)
        gain = measure_gain(line, filtering, halves, dark_error)
    limits = offset_limits(next(iter(curves.second.values())), filtering.transfer, line)
    return Initial(
        gain=gain.estimate,
        gain_budget=gain.budget,
        counts_photons=False,
        digitiser=digitiser,
        filtering=filtering,
        line=line,
        free_line=free,
        darkest=limits.darkest,
        limits=(limits.lowest, limits.highest),
        halves=halves,
        curves=curves,
    )


def differ(gain: float, line: Line) -> bool:
    """Return whether a slope is clearly, and by enough to matter, not that of the line."""
    if not line.determined:
        return False
    distance = abs(gain - line.slope)
    return is_significant(distance, line.slope_error, matters=_SLOPES_MATTER * line.slope)


def _digitiser(patches: Sequence[Patch]) -> Digitiser:
    stride = sum(patch.counts.size for patch in patches) // _DIGITISER_SAMPLES * 2 + 1
    values = np.concatenate([patch.counts.ravel()[::stride] for patch in patches])
    values = np.sort(values[~np.isnan(values)])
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


def _of_counter(counter: Counter, curves: CumulantCurves, given: Given) -> Initial:
    transfer = counter.filtering.transfer
    gain = counter.gain if given.gain is None else Gain.given(given.gain)
    free = transfer.line()
    line = transfer.line(gain.estimate.value, (counter.zero, 0.0))
    limits = offset_limits(next(iter(curves.second.values())), transfer, line)
    return Initial(
        gain=gain.estimate,
        gain_budget=gain.budget,
        counts_photons=True,
        digitiser=counter.digitiser,
        filtering=counter.filtering,
        line=line,
        free_line=free,
        darkest=limits.darkest,
        limits=(counter.zero, counter.zero),
        halves=split_halves(counter.filtering, free, None) if free.determined else (),
        curves=curves,
    )


def _working_line(
    filtering: Filtering, free: Line, given: Given, digitiser: Digitiser
) -> tuple[Line, Point | None]:
    """Return the line to work with, and the given point that it passes through, if any."""
    transfer = filtering.transfer
    if given.gain is not None:
        return transfer.line(given.gain / float(filtering.factor[0])), None
    if given.dark is not None:
        line = transfer.line(through=given.dark)
        if line.determined and not differ(line.slope, free):
            return line, given.dark
    if free.determined:
        return free, None
    least_variance = max(1e-3 * transfer.size.max(), digitiser.resolution**2)
    return _stand_in_line(free, given, max(float(free.heights[0]), least_variance)), None


def _stand_in_line(free: Line, given: Given, variance: float) -> Line:
    """Return a line through the one measured point. Any slope gives the right noise there."""
    signal = free.centre - (given.offset or 0.0)
    photon_variance = variance - (given.variance or 0.0)
    if signal > math.sqrt(variance) and photon_variance > 0:
        slope = photon_variance / signal
    else:
        slope = math.sqrt(variance / _STAND_IN_PHOTONS)
    return replace(
        free,
        slopes=np.full(len(free.slopes), slope),
        heights=np.full(len(free.slopes), variance),
        slope_error=math.inf,
    )


def _highest_gain(line: Line, given: Given) -> float:
    """Return an upper bound of the gain of a flat field, which needs the offset."""
    if given.offset is None or line.centre <= given.offset:
        return math.inf
    all_from_photons = float(line.heights[0]) / (line.centre - given.offset)
    return max(_FLAT_FIELD_MARGIN * all_from_photons, line.slope)


def _dark_error(filtering: Filtering, line: Line, given: Given, dark: Point) -> float:
    """Return the error of the slope that comes from the errors of the dark point."""
    signal = np.average(filtering.transfer.curve.level[0] - dark[0], weights=line.weights)
    variance_error = math.hypot(line.slope * given.offset_error, given.variance_error)
    if filtering.filter.space > 0:
        variance_error = math.hypot(variance_error, _ROW_NOISE * dark[1])
    return variance_error / max(float(signal), line.slope)
