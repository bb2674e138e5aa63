"""The error budget of a calibration: what the decays take from that of the noise, and add to it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from photonfit.calibration.data.dark import Known
from photonfit.calibration.decay.fit import Decays
from photonfit.calibration.decay.model import Model
from photonfit.calibration.decay.state import EXCESS, GAIN, OFFSET, PLATEAU, SHARED, VARIANCE
from photonfit.calibration.diagnostics import Diagnostics
from photonfit.calibration.em.fit import Maximum
from photonfit.calibration.em.newton import FLATTEST
from photonfit.calibration.em.statistics import inverse
from photonfit.estimate import Z95, ErrorBudget, Estimate, Status, square_root
from photonfit.inputs import Floats
from photonfit.noise import budget
from photonfit.noise.budget import OF_THE_SHAPE, PHOTON_NOISE, Errors, Quoted
from photonfit.noise.gain import LINE_CORRELATION
from photonfit.noise.measure import Measurement

_BACKGROUND = "background"
_RESTORED_TAIL = 0.1
"""The relative error of the depth of a clipped tail that was put back."""
_OTHER_PULSES = 0.007
"""The relative error of the gain if the pulses are not quite gamma-distributed. Where a quarter of
them are small, simulations show twice this."""
_NEXT_ORDER = 6.0
"""What the bias correction leaves is of second order in 1/frames and in each pixel's own variance.
This is the factor on the latter, from simulations of 20 million samples with 12 to 200 frames."""


@dataclass(frozen=True)
class Values:
    """The values that all pixels share, as they are to be quoted."""

    detector: Quoted
    background: Estimate
    plateau_error: float
    covariance: Floats
    """That of ψ, for the errors of the maps."""

    @property
    def error_budget(self) -> dict[str, dict[str, float]]:
        """The standard deviation from each source, for the gain, the offset and the read noise."""
        detector = self.detector
        variance = detector.variance.error
        per_variance = square_root(detector.variance).error / variance if variance > 0 else 0.0
        return {
            "gain": detector.gain_budget.deviations,
            "offset": detector.offset_budget.deviations,
            "read_noise": detector.variance_budget.scaled(per_variance).deviations,
        }


def quote(
    model: Model,
    maximum: Maximum | None,
    noise: Measurement,
    decays: Decays,
    diagnostics: Diagnostics,
    known: Known,
) -> Values:
    """Return the values of the final `model` with their intervals."""
    plateau = decays.plateau.estimate
    covariance = _earlier_covariance(noise, decays)
    if noise.initial.counts_photons:
        detector = noise.quoted
    elif maximum is None:
        errors = _earlier_errors(model, noise, decays)
        errors = replace(errors, gain=_holding_line(model, errors.gain, noise))
        detector = _quote(model, errors, noise.bound, noise, decays, known)
    else:
        sources = _likelihood_covariances(maximum, covariance, noise)
        covariance = np.sum(list(sources.values()), axis=0)
        detector = _from_likelihood(maximum, sources, noise, decays, diagnostics, known)
        which = PLATEAU if model.background else OFFSET
        if maximum.free[which] and model.decay and diagnostics.model_is_exact:
            error = math.sqrt(covariance[which, which])
            plateau = ErrorBudget().plus(PHOTON_NOISE, error).estimate(model.plateau)

    plateau = replace(plateau, interval=_with_value(plateau.interval, model.plateau))
    background = _background(model, detector, plateau)
    if maximum is not None and model.background:
        bound = maximum.statistics.bound(maximum.free)
        if bound is not None:
            gradient = model.background_by_psi
            background = replace(background, crb=float(gradient @ bound @ gradient))
    return Values(
        detector=detector,
        background=background,
        plateau_error=_plateau_error(model, detector.offset, plateau, noise, known),
        covariance=_for_maps(covariance, model, detector.gain, plateau, noise),
    )


def _quote(
    model: Model, errors: Errors, bound: Floats, noise: Measurement, decays: Decays, known: Known
) -> Quoted:
    """Return the detector values. No offset is higher than the plateau."""
    highest = decays.plateau.highest
    if decays.plateau.source != "nothing" and model.background:
        highest = min(highest, decays.plateau.estimate.interval[1])
    response = model.applied_to(noise.response)
    quoted = budget.quote(response, errors, bound, noise.initial, known, highest_offset=highest)
    is_from_curvature = decays.plateau.source == "decays" and decays.plateau.is_exponential
    if not (is_from_curvature and model.decay and not model.background):
        return quoted
    # The published model holds. Its offset is measured, although a background cannot be excluded.
    return replace(
        quoted, offset=_as_measured(quoted.offset), variance=_as_measured(quoted.variance)
    )


def _as_measured(estimate: Estimate) -> Estimate:
    if estimate.status == "undetermined" and math.isfinite(estimate.error):
        return replace(estimate, status="measured")
    return estimate


def _earlier_errors(model: Model, noise: Measurement, decays: Decays) -> Errors:
    """Return the errors of the noise, for an offset that the plateau may have moved."""
    if model.offset == noise.response.offset:
        return noise.errors
    if not decays.follows_plateau:
        return replace(noise.errors, offset=_reaching(model.offset, noise.quoted.offset))
    return replace(noise.errors, offset=_with_background(decays.plateau.budget, model, noise))


def _with_background(offset: ErrorBudget, model: Model, noise: Measurement) -> ErrorBudget:
    """Return the budget of an offset that is also the plateau, and so may hold a faint background.

    Its interval reaches as far down as the histograms allow.
    """
    reach = max(model.offset - noise.quoted.offset.interval[0], 0.0)
    return offset.no_less_than(ErrorBudget().holding(_BACKGROUND, -reach), _BACKGROUND)


def _reaching(value: float, other: Estimate, source: str = PHOTON_NOISE) -> ErrorBudget:
    """Return the budget with which the interval of a value holds that of an `other` estimate."""
    low, high = _with_value(other.interval, value)
    return ErrorBudget().plus(source, (value - low) / Z95, (high - value) / Z95)


def _holding_line(model: Model, gain: ErrorBudget, noise: Measurement) -> ErrorBudget:
    """Return the budget of the gain, raised until its interval holds that of the variance line."""
    initial = noise.initial
    if model.gain == initial.pixel_gain:
        return gain
    value = model.gain * initial.gain.value / initial.pixel_gain
    return gain.no_less_than(_reaching(value, initial.gain), "variance line")


def _from_likelihood(
    maximum: Maximum,
    sources: dict[str, Floats],
    noise: Measurement,
    decays: Decays,
    diagnostics: Diagnostics,
    known: Known,
) -> Quoted:
    """Return the detector values after the EM on the decays."""
    model = maximum.fit.final
    fitted = maximum.statistics.bound(maximum.free)
    assert fitted is not None
    bound = np.where(maximum.free, fitted.diagonal(), np.append(noise.bound, 0.0))[:PLATEAU]

    along_line = noise.initial.gain.value / noise.initial.pixel_gain
    gain = noise.initial.gain_budget.only(LINE_CORRELATION)
    for source, covariance in sources.items():
        gain = gain.plus(source, along_line * math.sqrt(max(covariance[GAIN, GAIN], 0.0)))
    if not maximum.free[GAIN]:
        gain = noise.initial.gain_budget
    elif not diagnostics.model_is_exact:
        gain = _holding_line(model, gain, noise)
    elif noise.has_excess:
        gain = gain.plus("shape of the pulses", _OTHER_PULSES * along_line * model.gain)

    fitted_all = maximum.free[OFFSET] or known.offset is not None
    if not (fitted_all and (maximum.free[VARIANCE] or known.variance is not None)) or not (
        diagnostics.pixels_are_alike or maximum.free[OFFSET]
    ):
        # The decays have only refined the gain.
        earlier = replace(decays.model, gain=model.gain)
        errors = replace(_earlier_errors(earlier, noise, decays), gain=gain)
        bound[[OFFSET, VARIANCE, EXCESS]] = noise.bound[[OFFSET, VARIANCE, EXCESS]]
        return _quote(earlier, errors, bound, noise, decays, known)

    errors = Errors(gain, variance_by_offset=budget.ridge_slope(fitted))
    for source, covariance in sources.items():
        errors = errors.plus_covariance(source, covariance)
    excess = errors.excess + noise.errors.excess.only(*OF_THE_SHAPE)
    errors = replace(
        errors,
        offset=_offset_budget(errors.offset, maximum, noise, decays, diagnostics),
        variance_alone=errors.variance_alone + noise.errors.variance_alone.only(*OF_THE_SHAPE),
        excess=excess if maximum.free[EXCESS] else noise.errors.excess,
    )
    return _quote(model, errors, bound, noise, decays, known)


def _offset_budget(
    own: ErrorBudget, maximum: Maximum, noise: Measurement, decays: Decays, diagnostics: Diagnostics
) -> ErrorBudget:
    """Return the budget of an offset from the likelihood, with what that takes for granted."""
    model = maximum.fit.final
    earlier = noise.quoted.offset
    if not maximum.free[OFFSET]:
        return own
    if maximum.on_peaks:
        # Peaks fix the offset up to a whole number of photons, and the histograms tell which.
        is_one_peak = _reaching(model.offset, earlier).widest * Z95 < model.gain
        return own if is_one_peak else own.no_less_than(_reaching(model.offset, earlier), "peaks")

    is_plateau = not model.background and (model.decay or decays.follows_plateau)
    if not (is_plateau and decays.plateau.source != "nothing"):
        own = own + noise.errors.offset.only(*OF_THE_SHAPE)
    if is_plateau:
        own = _with_background(own, model, noise)
    if not diagnostics.model_is_exact:
        high = earlier.interval[1]
        if is_plateau:
            high = min(high, decays.plateau.estimate.interval[1])
        held = replace(earlier, interval=(earlier.interval[0], high))
        own = own.no_less_than(_reaching(model.offset, held), "departures from the model")
    return own


def _likelihood_covariances(
    maximum: Maximum, earlier: Floats, noise: Measurement
) -> dict[str, Floats]:
    """Return the covariance of ψ from each source of error."""
    statistics = maximum.statistics
    free = maximum.free
    bound = statistics.bound(free)
    assert bound is not None

    def like_the_bound(variances: Floats) -> Floats:
        """Return the covariance with these variances, and the correlations of the bound."""
        ratios = np.divide(variances, bound.diagonal(), out=np.zeros(SHARED), where=free)
        return np.asarray(bound * np.sqrt(np.outer(ratios, ratios)))

    # The bound is raised to the pixels' own scatter, and to the curvature that was observed.
    variances = np.maximum(bound.diagonal(), (bound @ statistics.scatter @ bound).diagonal())
    if (observed := inverse(statistics.observed, free)) is not None:
        flattest = FLATTEST * bound.diagonal()
        variances = np.maximum(variances, np.minimum(observed.diagonal(), flattest))
    shared_photons = 2 * sum(correlation**2 for correlation in noise.initial.line_correlation)

    bias = np.abs(bound @ statistics.bias)
    if maximum.debiased:
        frames = max(statistics.checks.samples, 1) / max(statistics.checks.used, 1)
        bias = bias / (2 * frames) + _NEXT_ORDER * np.abs(bound @ statistics.next_order)

    model = maximum.fit.final
    clipping = np.zeros(SHARED)
    if model.digitiser.thin_tail:
        shift = _RESTORED_TAIL * model.digitiser.depth * model.digitiser.low_share
        clipping[[OFFSET, PLATEAU]] = shift
        clipping[VARIANCE] = 4 * math.sqrt(model.variance) * shift

    follows = (np.eye(SHARED) - bound @ statistics.expected) * ~free
    return {
        PHOTON_NOISE: like_the_bound(variances),
        LINE_CORRELATION: like_the_bound(shared_photons * variances),
        "bias of the pixels' fits": like_the_bound(bias**2),
        "clipping": like_the_bound(clipping**2),
        "values that were held": follows @ earlier @ follows.T,
    }


def _earlier_covariance(noise: Measurement, decays: Decays) -> Floats:
    """Return the covariance of ψ before the EM on the decays."""
    model = decays.model
    plateau = decays.plateau.estimate
    offset = noise.quoted.offset
    if decays.follows_plateau and not model.background:
        offset = plateau

    # What nothing limits is taken to be as uncertain as it is large.
    errors = np.zeros(SHARED)
    errors[GAIN] = min(noise.pixel_gain_error, model.gain)
    errors[OFFSET] = offset.reach
    if not math.isfinite(offset.reach):
        errors[OFFSET] = abs(noise.initial.line.centre - model.offset)
    errors[VARIANCE] = np.nan_to_num(noise.errors.variance_alone.widest, posinf=0.0)
    if model.background:
        errors[PLATEAU] = plateau.reach
    ridge = np.eye(SHARED)
    ridge[VARIANCE, OFFSET] = noise.errors.variance_by_offset
    return np.asarray(ridge * errors**2 @ ridge.T)


def _for_maps(
    covariance: Floats, model: Model, gain: Estimate, plateau: Estimate, noise: Measurement
) -> Floats:
    """Return the covariance of ψ with the whole errors of the gain and of the plateau."""
    covariance = covariance.copy()
    covariance[GAIN, GAIN] = max(min(gain.error, gain.value) ** 2, covariance[GAIN, GAIN])
    which = PLATEAU if model.background else OFFSET
    if model.decay and plateau.status == "undetermined" and noise.initial.line.determined:
        covariance[which, which] = max(covariance[which, which], plateau.reach**2)
    if model.background:
        return covariance
    without_background = [GAIN, OFFSET, VARIANCE, EXCESS, OFFSET]
    return covariance[np.ix_(without_background, without_background)]


def _plateau_error(
    model: Model, offset: Estimate, plateau: Estimate, noise: Measurement, known: Known
) -> float:
    """Return the error of the plateau. If nothing shows one, it may be anywhere in its limits."""
    if plateau.status != "undetermined":
        return plateau.reach
    if known.offset is not None or not noise.initial.line.determined:
        return min(offset.reach, abs(noise.initial.line.centre - model.offset))
    return max(plateau.reach, offset.reach)


def _background(model: Model, detector: Quoted, plateau: Estimate) -> Estimate:
    """Return the background in photons a frame."""
    gain = detector.gain
    offset = detector.offset
    value = (model.plateau - model.offset) / gain.value
    if model.background:
        errors = _reaching(model.plateau, plateau) + _reaching(offset.value, offset).scaled(-1)
        errors = errors.plus("gain", value * min(gain.error, gain.value))
    else:  # the plateau may be above the value that was used
        errors = ErrorBudget().holding(
            _BACKGROUND, max(plateau.interval[1] - offset.interval[0], 0)
        )
    status: Status = "undetermined"
    if model.decay and "undetermined" not in (gain.status, offset.status, plateau.status):
        status = "measured"
    return errors.scaled(1 / gain.value).estimate(value, limits=(0, math.inf), status=status)


def _with_value(interval: tuple[float, float], value: float) -> tuple[float, float]:
    return min(interval[0], value), max(interval[1], value)
