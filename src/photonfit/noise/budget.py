"""Where the errors of the detector values come from, and the intervals that they add up to.

Other modules only name sources of error. `quote` alone turns those into the intervals of gain,
offset, read variance and F², for `measure_noise` and for a calibration.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from photonfit.estimate import Z95, ErrorBudget, Estimate, Status
from photonfit.inputs import Floats
from photonfit.likelihood.response import EXCESS, GAIN, JUMPS_UP, OFFSET, VALUES, VARIANCE, Response
from photonfit.noise import em
from photonfit.noise.em import HistogramFit
from photonfit.noise.gain import LINE_CORRELATION
from photonfit.noise.given import Given
from photonfit.noise.histograms import SIGNAL
from photonfit.noise.initial import Initial
from photonfit.noise.models import Comparison, dependence, shows_dark_peak

PHOTON_NOISE = "photon noise"
_UNEVEN_LIGHT, _EXCESS_NOISE, _JUMPS = "uneven light", "excess noise", "skewed read noise"
_FEW_DARK, _PULSES = "few samples without a photon", "shape of the pulses"
OF_THE_SHAPE = (_UNEVEN_LIGHT, _EXCESS_NOISE, _JUMPS, _FEW_DARK, _PULSES, LINE_CORRELATION)
"""The sources that bear on any value which comes from the shape of the noise."""

_MEASURED_SHARE, _MEASURED_PHOTONS = 1 / 3, 3.0
"""An offset counts as measured if its interval is within this share of the limits that always
hold, or is no wider than this many photons."""
_WIDEST_EXCESS = 2.0
"""An interval of F² whose ends differ by this factor cannot tell a camera from an EMCCD."""
_LARGEST_EXCESS = 4.0
"""Not even an image intensifier has a larger F²."""
_EMCCD = 2.0
"""The F² of an EMCCD."""
_PARABOLIC, _FAR = 0.1, 6.0
"""With a larger relative error, the likelihood of a variance is no parabola. It is then tried so
many standard errors further up."""
_PULSE_SHAPE = 0.1
"""The correlations along the line tell the part of a pulse that reaches other pixels to this share.
F², and the mean and variance of the light on the darkest samples, are in doubt by as much."""
_HIDDEN_EXCESS, _HIDDEN_SIGNAL, _HIDDEN_VARIANCE = 0.15, 0.05, 0.007
"""Real tubes have more small pulses than a gamma distribution, and those pass for no photon. If a
quarter of the pulses are small, simulations show F² too low by the first number. The other two are
the shares of the darkest signal, and of its variance, that then go into offset and read noise."""
_MOST_WIDENING = 0.5
"""Pulses that widened the peak by a larger share of its variance would no longer hide in it."""
_PATTERN_ERROR = 0.25
"""The relative error of the pixels' own offsets, as half of the dark peak shows them."""
_OTHER_SHAPE = 0.025
"""Any other departure from a gamma distribution may move F² by this share."""


@dataclass(frozen=True)
class Errors:
    """The sources of error of the detector values.

    The variance line fixes c − σ²/α far better than either value. So the read variance follows the
    offset, and has only a small error of its own.
    """

    gain: ErrorBudget
    """Of the gain along the line."""
    offset: ErrorBudget = field(default_factory=ErrorBudget)
    variance_by_offset: float = 0.0
    """How far the read variance moves for each ADU that the offset does."""
    variance_alone: ErrorBudget = field(default_factory=ErrorBudget)
    """Of the read variance, if the offset were known."""
    excess: ErrorBudget = field(default_factory=ErrorBudget)

    def plus_covariance(self, source: str, covariance: Floats) -> "Errors":
        """Return the errors with a source that has this covariance of a response's values."""
        alone = np.zeros(len(covariance))
        alone[VARIANCE] = 1.0
        alone[OFFSET] = -self.variance_by_offset
        alone_variance = float(alone @ covariance @ alone)
        return replace(
            self,
            offset=self.offset.plus(source, _root(covariance[OFFSET, OFFSET])),
            variance_alone=self.variance_alone.plus(source, _root(alone_variance)),
            excess=self.excess.plus(source, _root(covariance[EXCESS, EXCESS])),
        )

    def plus_on_variance(self, source: str, deviation: float) -> "Errors":
        """Return the errors with a source that bears on the read variance alone."""
        return replace(self, variance_alone=self.variance_alone.plus(source, deviation))

    def holding(self, source: str, change: Floats) -> "Errors":
        """Return the errors with a source that may have made this `change` of the values."""
        alone = change[VARIANCE] - self.variance_by_offset * change[OFFSET]
        return replace(
            self,
            offset=self.offset.holding(source, change[OFFSET]),
            variance_alone=self.variance_alone.holding(source, alone),
            excess=self.excess.holding(source, change[EXCESS]),
        )


@dataclass(frozen=True)
class Quoted:
    """The detector values as they are to be quoted, and the budgets that their intervals have."""

    gain: Estimate
    offset: Estimate
    variance: Estimate
    excess_noise: Estimate
    gain_budget: ErrorBudget
    offset_budget: ErrorBudget
    variance_budget: ErrorBudget


def line_errors(initial: Initial, response: Response, given: Given) -> Errors:
    """Return the errors that the variance line leaves, where there are no histograms."""
    line = initial.line
    errors = Errors(initial.gain_budget, excess=ErrorBudget().plus(PHOTON_NOISE, math.inf))
    line_error = line.error_at(response.offset) if line.determined else math.inf
    if given.offset is None:
        offset_error = math.inf if given.variance is None else line_error / line.slope
        errors = replace(errors, offset=ErrorBudget().plus(PHOTON_NOISE, offset_error))
    if given.variance is None:
        alone = ErrorBudget().plus(PHOTON_NOISE, line_error)
        errors = replace(errors, variance_by_offset=line.slope, variance_alone=alone)
    return errors


def histogram_errors(comparison: Comparison, initial: Initial) -> Errors:
    """Return the errors that the EM on the histograms leaves."""
    best = comparison.best
    covariance = best.covariance
    by_chance = best.weighted(1 / dependence(best)).covariance
    by_light = em.shifts_by_light(best)
    errors = Errors(initial.gain_budget, variance_by_offset=ridge_slope(covariance))
    errors = errors.plus_covariance(PHOTON_NOISE, by_chance)
    errors = errors.plus_covariance("misfit of the histograms", covariance - by_chance)
    errors = errors.plus_covariance(_UNEVEN_LIGHT, by_light.T @ by_light)

    errors = _with_pulse_shapes(errors, best)
    for source, values in other_detectors(comparison):
        errors = errors.holding(source, values - best.response.values)
    if (beyond := best.problem.strata.quiet_level - best.response.offset) > 0:
        errors = replace(errors, offset=errors.offset.holding("bent variance line", beyond))
    if best.problem.strata.subtracted and best.free[VARIANCE]:
        # The filters of the variance line reject a restless specimen better than the strata do.
        apart = float(initial.line.at(best.response.offset)) - best.response.variance
        alone = errors.variance_alone.holding(_UNEVEN_LIGHT, min(apart, 0.0))
        errors = replace(errors, variance_alone=alone)
    return _beyond_the_parabola(errors, best, initial)


def _with_pulse_shapes(errors: Errors, best: HistogramFit) -> Errors:
    """Return the errors with those of the pulses' shapes, along the line and in height."""
    response = best.response
    signal = float(best.own[0, SIGNAL])
    spread = _PULSE_SHAPE * (1 - max(response.pulse_shares))
    errors = replace(errors, excess=errors.excess.plus(LINE_CORRELATION, spread * response.excess))
    if best.free[OFFSET]:
        offset = errors.offset.plus(LINE_CORRELATION, spread * min(signal, response.gain))
        errors = replace(errors, offset=offset)
    if best.free[VARIANCE]:
        of_light = min(response.gain * signal, response.variance)
        errors = errors.plus_on_variance(LINE_CORRELATION, spread * of_light)
    if not best.free[EXCESS]:
        return errors

    hidden = np.zeros(VALUES)
    hidden[EXCESS] = _HIDDEN_EXCESS
    if shows_dark_peak(best):
        hidden[OFFSET] = -_HIDDEN_SIGNAL * signal
        widening = _HIDDEN_VARIANCE * response.gain * signal
        hidden[VARIANCE] = -min(widening, _MOST_WIDENING * response.variance)
    errors = errors.holding(_PULSES, np.where(best.free, hidden, 0.0))
    return replace(errors, excess=errors.excess.plus(_PULSES, _OTHER_SHAPE * response.excess))


def _beyond_the_parabola(errors: Errors, best: HistogramFit, initial: Initial) -> Errors:
    """Return the errors with those of a likelihood that is flatter than its curvature says."""
    response = best.response
    if best.free[OFFSET] and errors.offset.above > response.gain:
        values = em.toward(best, OFFSET, max(initial.darkest, response.offset))
        reach = ErrorBudget().holding(PHOTON_NOISE, values[OFFSET] - response.offset)
        errors = replace(errors, offset=errors.offset.no_less_than(reach, PHOTON_NOISE))
    own = errors.variance_alone.above
    if not best.problem.strata.subtracted and _PARABOLIC * response.variance < own < math.inf:
        values = em.toward(best, VARIANCE, response.variance + _FAR * own)
        reach = ErrorBudget().holding(_FEW_DARK, values[VARIANCE] - response.variance)
        errors = replace(
            errors, variance_alone=errors.variance_alone.no_less_than(reach, _FEW_DARK)
        )
    return errors


def with_offset_pattern(errors: Errors, pattern: float, has_tails: bool) -> Errors:
    """Return the errors of a dark peak that the pixels' own offsets widen by this variance.

    If the read noise has tails, its noisy pixels may be all that the `pattern` shows. It is then
    left in the read variance.
    """
    source = "the pixels' own offsets"
    errors = replace(
        errors, offset=errors.offset.plus(source, _PATTERN_ERROR / 2 * math.sqrt(pattern))
    )
    if has_tails:
        errors = replace(errors, variance_alone=errors.variance_alone.holding(source, -pattern))
    return errors.plus_on_variance(source, _PATTERN_ERROR * pattern)


def other_detectors(comparison: Comparison) -> Iterator[tuple[str, Floats]]:
    """Yield the far end of each kind of detector that was not chosen but is not ruled out."""
    for source, fit, index in (
        (_EXCESS_NOISE, comparison.with_excess, EXCESS),
        (_JUMPS, comparison.with_jumps, JUMPS_UP),
    ):
        if fit is not None and fit is not comparison.best and comparison.is_allowed(fit):
            yield source, em.upper_end(fit, index)
    best = comparison.best
    if best is comparison.with_jumps and comparison.equal_pulses is not None:
        # Jumps also make up for whatever else the model of the tails lacks.
        yield _JUMPS, comparison.equal_pulses.response.values
    if best.response.excess > _EMCCD and best.problem.strata.subtracted:
        # Few detectors exceed an EMCCD, while a bent variance line makes any seem to.
        yield _EXCESS_NOISE, em.moved(best, EXCESS, _EMCCD).response.values


def ridge_slope(covariance: Floats) -> float:
    """Return the regression of the read variance on the offset."""
    if not covariance[OFFSET, OFFSET] > 0:
        return 0.0
    return float(covariance[VARIANCE, OFFSET] / covariance[OFFSET, OFFSET])


def quote(
    response: Response,
    errors: Errors,
    bound: Floats,
    initial: Initial,
    given: Given,
    *,
    highest_offset: float = math.inf,
) -> Quoted:
    """Return the values with their intervals.

    `bound` holds the Cramér-Rao bounds of one pixel's gain, the offset, the read variance and F².
    No interval is narrower than its bound allows, unless a physical limit cuts it.
    """
    along_line = initial.gain.value / initial.pixel_gain
    gain = initial.gain
    gain_budget = errors.gain
    if given.gain is None:
        crb = bound[GAIN] * along_line**2
        gain = replace(gain, crb=float(crb))
        if gain.status == "measured":
            gain_budget = _no_less_than(crb, gain_budget)
            gain = gain_budget.estimate(response.gain * along_line, limits=(0, math.inf), crb=crb)

    limits = initial.limits[0], min(initial.limits[1], highest_offset)
    offset, offset_budget = _offset(response, errors, bound[OFFSET], limits, initial, given)
    variance, variance_budget = _variance(
        response, errors, bound[VARIANCE], offset, offset_budget, initial, given
    )
    return Quoted(
        gain=gain,
        offset=offset,
        variance=variance,
        excess_noise=_excess_noise(response, errors, bound[EXCESS]),
        gain_budget=gain_budget,
        offset_budget=offset_budget,
        variance_budget=variance_budget,
    )


def _offset(
    response: Response,
    errors: Errors,
    crb: float,
    limits: tuple[float, float],
    initial: Initial,
    given: Given,
) -> tuple[Estimate, ErrorBudget]:
    if given.offset is not None:
        budget = ErrorBudget().plus("dark frames", given.offset_error)
        return budget.estimate(given.offset, status="given"), budget
    value = response.offset
    budget = _no_less_than(crb, errors.offset)
    # A value at or beyond a limit shows that the limit itself is uncertain, by as much as it is.
    own = Z95 * min(errors.offset.below, errors.offset.above, response.gain / 10)
    lowest = min(limits[0], value - own)
    highest = max(limits[1], value + own)
    budget = budget.within(value - lowest, highest - value)
    estimate = budget.estimate(value, crb=crb)

    width = estimate.interval[1] - estimate.interval[0]
    # A vague gain puts the lower limit far below the line's zero, which makes no offset exact.
    possible = highest - max(lowest, initial.line.zero)
    widest = max(_MEASURED_SHARE * possible, _MEASURED_PHOTONS * response.gain)
    is_told = math.isfinite(errors.offset.below) and initial.gain.status != "undetermined"
    if not (is_told and width < widest):
        estimate = replace(estimate, status="undetermined")
    return estimate, budget


def _variance(
    response: Response,
    errors: Errors,
    crb: float,
    offset: Estimate,
    offset_budget: ErrorBudget,
    initial: Initial,
    given: Given,
) -> tuple[Estimate, ErrorBudget]:
    if given.variance is not None:
        budget = ErrorBudget().plus("dark frames", given.variance_error)
        return budget.estimate(given.variance, limits=(0, math.inf), status="given"), budget
    line = initial.line
    status: Status = "measured"
    if offset.status == "undetermined" or not line.determined:
        status = "undetermined"
    budget = errors.variance_alone + offset_budget.scaled(errors.variance_by_offset)
    # No read variance exceeds the variance of the darkest samples.
    most = float(line.at(initial.limits[1])) + 3 * line.height_error
    room = max(most - response.variance, min(Z95 * errors.variance_alone.above, response.variance))
    budget = _no_less_than(crb, budget).within(response.variance, room)
    return budget.estimate(response.variance, limits=(0, math.inf), crb=crb, status=status), budget


def _excess_noise(response: Response, errors: Errors, crb: float) -> Estimate:
    budget = _no_less_than(crb, errors.excess)
    estimate = budget.estimate(response.excess, limits=(1.0, _LARGEST_EXCESS), crb=crb)
    low, high = estimate.interval
    return estimate if high < _WIDEST_EXCESS * low else replace(estimate, status="undetermined")


def _no_less_than(crb: float, budget: ErrorBudget) -> ErrorBudget:
    """Return the budget, raised on either side to the Cramér-Rao bound."""
    return budget.no_less_than(ErrorBudget().plus(PHOTON_NOISE, _root(crb)), PHOTON_NOISE)


def _root(variance: float) -> float:
    """Return a standard deviation. A variance that is negative or undefined gives none."""
    return math.sqrt(variance) if variance > 0 else 0.0
