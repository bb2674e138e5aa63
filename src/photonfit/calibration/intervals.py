"""The intervals to quote: never narrower than the data's own scatter or than what is assumed."""

import math
from dataclasses import dataclass, replace

import numpy as np

from photonfit.calibration import checks, information, likelihood, solver
from photonfit.calibration.exact import Fit
from photonfit.calibration.response import around
from photonfit.calibration.survey import Survey
from photonfit.estimate import Z95, Estimate
from photonfit.inputs import Bools, Floats

DOUBT = 0.005
"""The least relative error of the gain when the model does not hold."""


@dataclass(frozen=True)
class Values:
    """The detector values, and their covariance for the errors of the maps."""

    gain: Estimate
    offset: Estimate
    variance: Estimate
    covariance: Floats

    @property
    def noise(self) -> Estimate:
        """The read noise: the root of the read variance."""
        variance = self.variance
        low, high = (math.sqrt(end) for end in variance.interval)
        crb = variance.crb / (4 * variance.value) if variance.value > 0 else variance.crb
        return Estimate(math.sqrt(variance.value), crb, (low, high), variance.status)


def likelihood_values(
    fit: Fit, survey: Survey, fitted: Bools, debiased: bool, offset_trusted: bool
) -> Values:
    """For the exact fit. `fitted` are the values that were not held."""
    tally, frames = fit.tally, fit.tally.samples / fit.tally.used
    bound = solver.bound(tally, fitted)
    assert bound is not None
    errors = np.maximum(bound.diagonal(), (bound @ tally.score_scatter @ bound).diagonal())
    observed = solver.inverse(information.symmetric(tally.exact[likelihood.OBSERVED]), fitted)
    if observed is not None:
        errors = np.maximum(errors, np.minimum(observed.diagonal(), 9 * bound.diagonal()))
    # What the correction leaves is of second order in 1/frames and in each pixel's own variance.
    # The factors are from simulations of 20 million samples, with 12 to 200 frames.
    bias = bound @ tally.information[information.BIAS]
    left = np.abs(bias) / (2 * frames) + 6 * np.abs(bound @ tally.information[information.DOUBT])
    # The depth of a restored tail is good to about a tenth.
    tail = 0.1 * fit.model.depth * survey.codes.low_share * fitted
    tail *= [0, 1, 4 * math.sqrt(fit.psi[2])]
    errors = np.sqrt(errors + (left if debiased else bias) ** 2 + tail**2)
    if fitted[0] and not np.array_equal(fitted, survey.request.known.free):
        # A value that was held only for want of information must not lend the gain precision.
        share = len(survey.pilot.indices) / checks.examined(tally)
        errors[0] = max(errors[0], 0.6 * survey.response.line.gain_error * math.sqrt(share))
    gain, offset, variance = map(around, fit.psi, errors)
    scale = np.divide(errors, np.sqrt(bound.diagonal()), out=np.zeros(3), where=fitted)
    values = Values(gain, offset, variance, bound * np.outer(scale, scale))
    if not survey.offset_is_free:
        return values
    if not (fitted[1] and offset_trusted):
        return _open_offset(values, survey)
    if survey.peaks is not None:
        return _which_peak(values, fit, survey)

    # Without peaks the offset rests on the shape of the decay, and a little on that of the noise.
    change, loose = checks.offset_without_shape(tally)
    if not (fit.model.decay and math.isfinite(loose)):
        return _open_offset(values, survey)
    error = max(errors[1], loose / 2)
    low, high = around(offset.value, error).interval
    other = fit.model.offset + change
    if abs(other - offset.value) > 2.5 * math.sqrt(max(loose**2 - errors[1] ** 2, 0.25 * loose**2)):
        low, high = min(low, other - Z95 * loose), max(high, other + Z95 * loose)
    if not fitted[2]:  # the read noise was held at its floor, and may be lower
        low = min(low, survey.response.lowest_offset)
    floor, ceiling = survey.response.lowest_offset, survey.response.highest_offset
    if not floor <= offset.value <= ceiling + 4 * errors[1] or high - low > 1.5 * (ceiling - floor):
        return _open_offset(values, survey)
    values = _along_ridge(values, max(low, floor), min(high, max(ceiling, offset.value)))
    if fitted[2]:
        return values
    line, top = survey.response.line, values.offset.interval[1]
    most = max(float(line.at(top)) + Z95 * line.error_at(top), values.variance.interval[1])
    return replace(values, variance=replace(values.variance, interval=(0.0, most)))


def difference_values(fit: Fit, survey: Survey) -> Values:
    """For detector values that come from frame differences or from moments."""
    line, (gain, offset, variance) = survey.response.line, fit.psi
    if survey.zero_code is not None:
        free = survey.response.free_line
        low, high = around(free.gain, free.gain_error).interval if free.determined else (gain, gain)
        spread = Estimate(float(gain), math.nan, (min(low, gain), max(high, gain)), "measured")
        values = Values(spread, around(offset, 0), around(0, 0), np.zeros((3, 3)))
        sure = survey.codes.reach(offset) or survey.offset_error < 5 * gain
        return values if sure or not survey.offset_is_free else _open_offset(values, survey)
    if not line.determined:
        known = survey.request.known
        most = (
            1.1 * line.variance / (line.level - known.offset)
            if known.offset is not None and line.level > known.offset
            else math.inf
        )
        top = line.variance + 3 * line.variance_error
        return Values(
            Estimate(float(gain), math.nan, (0.0, max(most, gain)), "undetermined"),
            Estimate(
                float(offset),
                math.nan,
                (-math.inf, max(survey.response.highest_offset, offset)),
                "undetermined",
            ),
            Estimate(float(variance), math.nan, (0.0, max(top, variance)), "undetermined"),
            np.diag(
                [gain**2, 0.0 if known.offset is not None else (line.level - offset) ** 2, 0.0]
            ),
        )
    errors = np.array([math.hypot(line.gain_error, (gain - line.gain) / Z95), 0.0, 0.0])
    at_offset = math.hypot(line.error_at(offset), (variance - line.at(offset)) / Z95)
    if survey.request.known.variance is None:
        errors[2] = at_offset
    elif survey.request.known.offset is None:
        errors[1] = at_offset / gain
    first, second, third = map(around, fit.psi, errors)
    values = Values(first, second, third, np.diag(errors**2))
    return _open_offset(values, survey) if survey.offset_is_free else values


def finish(
    values: Values, fit: Fit, survey: Survey, also: list[float], doubted: bool, blurred: bool
) -> Values:
    """Add the bounds and the given values, and widen the gain by what the checks found.

    `also` are other estimates of the gain that the interval must reach.
    """
    known, gain = survey.request.known, values.gain
    if gain.status == "measured" and survey.zero_code is None:
        free = survey.response.free_line
        signal = max(free.level - values.offset.value, 0.1 * gain.value)
        signal += (
            free.variance_error / free.gain_error
        ) ** 2 / signal  # the lever about the offset
        given = math.hypot(gain.value * known.offset_error, known.variance_error) / signal
        error = math.hypot(gain.error, given, DOUBT * gain.value * doubted)
        low, high = around(gain.value, error).interval
        low, high = max(min([low, *also]), 0.0), max([high, *also])
        if blurred:
            factor = (
                checks.blur_factor(survey.correlations) if survey.smoothing <= 0.06 else math.inf
            )
            high *= factor
            gain = replace(gain, status="undetermined" if factor > 2 else "measured")
        gain = replace(gain, interval=(low, high))
    covariance = values.covariance + np.diag([0, known.offset_error**2, known.variance_error**2])
    if known.gain is None and survey.zero_code is None:
        covariance[0, 0] = max(covariance[0, 0], min(gain.error, gain.value) ** 2)

    bound = solver.bound(fit.tally, known.free)
    crbs = (
        bound.diagonal()
        if bound is not None
        else np.full(3, math.inf if fit.tally.information.any() else math.nan)
    )
    estimates = []
    for estimate, crb, value, error in zip(
        (gain, values.offset, values.variance),
        crbs if survey.zero_code is None else np.zeros(3),
        (known.gain, known.offset, known.variance),
        (0.0, known.offset_error, known.variance_error),
        strict=True,
    ):
        given_value = None if value is None else replace(around(value, error), status="given")
        estimates.append(given_value or replace(estimate, crb=float(crb)))
    low, high = estimates[2].interval
    variance = replace(estimates[2], interval=(max(low, 0.0), high))
    return Values(estimates[0], estimates[1], variance, covariance)


def _which_peak(values: Values, fit: Fit, survey: Survey) -> Values:
    """Peaks fix the offset only up to a whole number of photons, unless the first one shows."""
    response, gain, offset = survey.response, values.gain.value, values.offset.value
    if response.darkest - offset < 4 * gain:
        return values
    change, loose = checks.offset_without_shape(fit.tally)
    other = fit.model.offset + change
    low = min(max(other - 3 * loose, response.lowest_offset), values.offset.interval[0])
    high = max(min(other + 3 * loose, response.highest_offset), values.offset.interval[1])
    if offset - gain < low and high < offset + gain:
        return values
    wide = _along_ridge(values, low, high) if math.isfinite(loose) else _open_offset(values, survey)
    return replace(wide, variance=values.variance)


def _open_offset(values: Values, survey: Survey) -> Values:
    """The limits that always hold."""
    response, offset = survey.response, values.offset.value
    values = _along_ridge(
        values, min(response.lowest_offset, offset), max(response.highest_offset, offset)
    )
    return replace(
        values,
        offset=replace(values.offset, status="undetermined"),
        variance=replace(values.variance, status="undetermined"),
    )


def _along_ridge(values: Values, low: float, high: float) -> Values:
    """Give the offset this interval. The read variance follows, since c − σ²/α is well known."""
    gain, offset, variance = values.gain.value, values.offset.value, values.variance.value
    # Beyond the intervals that they have, the two move together.
    least, most = (
        own + gain * (end - before)
        for own, end, before in zip(
            values.variance.interval, (low, high), values.offset.interval, strict=True
        )
    )
    slack = Z95 * math.sqrt(max(values.covariance[2, 2] - _explained(values.covariance), 0.0))
    least, most = min(least, variance - slack), max(most, variance + slack)
    # Cutting the offset's interval must not take the read variance's own error away.
    most = max(most, variance + math.hypot(gain * max(high - offset, 0.0), slack))
    ridge = np.array([0.0, 1.0, gain])
    # The far end of a range is as likely as its middle.
    more = max(max(offset - low, high - offset) ** 2 / 3.5 - values.covariance[1, 1], 0.0)
    return Values(
        values.gain,
        replace(values.offset, interval=(float(low), float(high))),
        replace(values.variance, interval=(float(least), float(most))),
        values.covariance + more * np.outer(ridge, ridge),
    )


def _explained(covariance: Floats) -> float:
    """The part of the read variance's variance that goes with the offset."""
    return float(covariance[1, 2] ** 2 / covariance[1, 1]) if covariance[1, 1] > 0 else 0.0
