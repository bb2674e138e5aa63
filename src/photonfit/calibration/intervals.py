"""The intervals to quote: never narrower than the data's own scatter or than what is assumed."""

import math
from dataclasses import dataclass, replace

import numpy as np

from photonfit.calibration.data.dark import Known
from photonfit.calibration.decay.fit import Decays
from photonfit.calibration.decay.model import Model
from photonfit.calibration.decay.state import GAIN, OFFSET, PLATEAU, SHARED, VARIANCE
from photonfit.calibration.em.fit import Maximum
from photonfit.calibration.em.newton import FLATTEST
from photonfit.calibration.em.sweep import SampleFit
from photonfit.calibration.em.tally import inverse
from photonfit.estimate import Z95, Estimate, around, reaching
from photonfit.inputs import Floats
from photonfit.noise.measure import Measurement, variance_at

_RESTORED_TAIL = 0.1
"""The relative error of the depth of a clipped tail that was put back."""


@dataclass(frozen=True)
class Values:
    """The values that all pixels share, and the covariance of ψ for the errors of the maps."""

    gain: Estimate
    offset: Estimate
    variance: Estimate
    background: Estimate
    covariance: Floats
    plateau_error: float


def quote(
    fit: SampleFit,
    maximum: Maximum | None,
    noise: Measurement,
    decays: Decays,
    known: Known,
    sound: bool,
) -> Values:
    """Unless the model is `sound`, an interval of the likelihood also holds that of the noise."""
    model, inherited = fit.final, _earlier_covariance(decays, known)
    covariance, free, on_peaks = inherited, np.zeros(SHARED, bool), False
    if maximum is not None:
        free, on_peaks = maximum.free, maximum.on_peaks
        covariance, inherited = _likelihood_covariance(maximum, inherited)
    errors = np.sqrt(covariance.diagonal())
    own = [around(value, error) for value, error in zip(model.psi, errors, strict=True)]

    gain = noise.gain
    if free[GAIN] and sound:
        gain = own[GAIN]
    elif model.gain != noise.pixel_gain and known.gain is None:
        alone = math.sqrt(max(covariance[GAIN, GAIN] - inherited[GAIN, GAIN], 0.0))
        gain = _holding(around(model.gain, alone), noise.gain)
    offset = _offset(own[OFFSET], model, noise, decays, known, on_peaks and free[OFFSET], sound)
    if known.variance is not None or noise.counts_photons:
        variance = noise.variance
    else:
        variance = _variance(
            own[VARIANCE], offset, noise, covariance, free[VARIANCE], on_peaks, sound
        )
    j = PLATEAU if model.background else OFFSET
    plateau = (
        own[j] if free[j] and sound and model.decay else reaching(decays.plateau, model.plateau)
    )
    background = _background(model, gain, offset, plateau)

    if not free[GAIN] or not sound:
        covariance[GAIN, GAIN] = max(min(gain.error, gain.value) ** 2, covariance[GAIN, GAIN])
    if model.decay and plateau.status == "undetermined" and noise.line.determined:
        covariance[j, j] = max(covariance[j, j], plateau.reach**2)
    if not model.background:  # the plateau is the offset
        covariance = covariance[np.ix_(*[[GAIN, OFFSET, VARIANCE, OFFSET]] * 2)]
    estimates = _with_bounds([gain, offset, variance, background], fit, known, noise.counts_photons)
    error = _plateau_error(model, offset, plateau, noise, known)
    return Values(*estimates, covariance, error)  # type: ignore[call-arg, arg-type]


def _plateau_error(
    model: Model, offset: Estimate, plateau: Estimate, noise: Measurement, known: Known
) -> float:
    """Where nothing shows a plateau, it may lie anywhere from the offset to the darkest level."""
    if plateau.status != "undetermined":
        return plateau.reach
    if known.offset is not None or not noise.line.determined:
        return min(offset.reach, abs(noise.line.centre - model.offset))
    return max(plateau.reach, offset.reach)


def _earlier_covariance(decays: Decays, known: Known) -> Floats:
    """The noise fixes c − σ²/α, so the read variance moves with the offset."""
    ridge = np.eye(SHARED)
    ridge[VARIANCE, OFFSET] = decays.model.gain * (known.variance is None)
    return np.asarray(ridge * decays.errors**2 @ ridge.T)


def _likelihood_covariance(maximum: Maximum, earlier: Floats) -> tuple[Floats, Floats]:
    """The bound, raised to the pixels' own scatter, plus what the values that were held hand on;
    and that last part alone."""
    tally, model, free = maximum.fit.tally, maximum.fit.final, maximum.free
    bound = tally.bound(free)
    assert bound is not None
    variances = np.maximum(bound.diagonal(), (bound @ tally.scatter @ bound).diagonal())
    if (observed := inverse(tally.observed, free)) is not None:
        variances = np.maximum(
            variances, np.minimum(observed.diagonal(), FLATTEST * bound.diagonal())
        )
    # What the correction leaves is of second order in 1/frames and in each pixel's own variance.
    # The factors are from simulations of 20 million samples, with 12 to 200 frames.
    bias, frames = bound @ tally.bias, tally.census.samples / tally.census.used
    left = np.abs(bias) / (2 * frames) + 6 * np.abs(bound @ tally.next_order)
    digitiser = model.digitiser
    tail = _RESTORED_TAIL * digitiser.thin_tail * digitiser.depth * digitiser.low_share * free
    tail *= [0, 1, 4 * math.sqrt(model.variance), 1]
    variances = variances + (left if maximum.debiased else bias) ** 2 + tail**2
    scale = np.sqrt(np.divide(variances, bound.diagonal(), out=np.zeros(SHARED), where=free))
    follows = (np.eye(SHARED) - bound @ tally.expected) * ~free
    inherited = follows @ earlier @ follows.T
    return bound * np.outer(scale, scale) + inherited, inherited


def _offset(
    own: Estimate,
    model: Model,
    noise: Measurement,
    decays: Decays,
    known: Known,
    on_peaks: bool,
    sound: bool,
) -> Estimate:
    if known.offset is not None or own.value == noise.offset.value:
        return noise.offset
    low, high = noise.offset.interval
    # Peaks fix the offset up to a whole number of photons, and the skewness tells which.
    if on_peaks and own.value - model.gain < low and high < own.value + model.gain:
        return own
    if on_peaks or model.background:
        return own if sound and not on_peaks else _holding(own, noise.offset)
    # The offset was taken from the plateau, so a faint background may still be part of it.
    told = decays.plateau.status == "measured"
    high = min(own.interval[1], decays.top) if told else high
    low = max(min(own.interval[0], low), noise.limits[0])
    status = "measured" if told and decays.from_curvature else noise.offset.status
    return reaching(Estimate(own.value, math.nan, (low, high), status), own.value)


def _variance(
    own: Estimate,
    offset: Estimate,
    noise: Measurement,
    covariance: Floats,
    fitted: bool,
    on_peaks: bool,
    sound: bool,
) -> Estimate:
    from_noise = variance_at(offset, noise.line)
    if not fitted:
        return reaching(replace(from_noise, value=own.value), own.value)
    if not on_peaks:
        (both, alone), offsets = (
            covariance[VARIANCE, [OFFSET, VARIANCE]],
            covariance[OFFSET, OFFSET],
        )
        error = math.sqrt(max(alone - (both**2 / offsets if offsets else 0.0), 0.0))
        line = replace(
            noise.line, centre=offset.value, heights=np.array([own.value]), height_error=error
        )
        own = _holding(own, variance_at(offset, line))
    own = own if sound else _holding(own, from_noise)
    return replace(own, interval=(max(own.interval[0], 0.0), own.interval[1]))


def _background(model: Model, gain: Estimate, offset: Estimate, plateau: Estimate) -> Estimate:
    value = (model.plateau - model.offset) / gain.value
    down, up = (
        math.hypot(
            ours - model.plateau, theirs - model.offset, value * Z95 * min(gain.error, gain.value)
        )
        / gain.value
        for ours, theirs in zip(plateau.interval, offset.interval[::-1], strict=True)
    )
    if not model.background:  # the plateau may be above the value that was used
        down, up = 0.0, (plateau.interval[1] - offset.interval[0]) / gain.value
    told = model.decay and "undetermined" not in (gain.status, offset.status, plateau.status)
    interval = max(value - down, 0.0), value + max(up, 0.0)
    return Estimate(value, math.nan, interval, "measured" if told else "undetermined")


def _holding(estimate: Estimate, other: Estimate) -> Estimate:
    """With the interval of the `other` within its own, and no better a status."""
    status = "undetermined" if other.status == "undetermined" else estimate.status
    return replace(reaching(estimate, *other.interval), status=status)


def _with_bounds(
    estimates: list[Estimate], fit: SampleFit, known: Known, counts: bool
) -> list[Estimate]:
    model = fit.final
    bound = fit.tally.bound(np.append(known.free, model.background > 0))
    crbs = np.full(SHARED, 0.0 if counts else math.inf if fit.tally.expected.any() else math.nan)
    if bound is not None and not counts:
        crbs = np.append(
            bound.diagonal()[:-1], model.background_by_psi @ bound @ model.background_by_psi
        )
    if counts or not model.background:
        crbs[PLATEAU] = math.nan
    return [
        estimate if estimate.status == "given" else replace(estimate, crb=float(crb))
        for estimate, crb in zip(estimates, crbs, strict=True)
    ]
