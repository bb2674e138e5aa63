"""The light that all pixels of a frame share: flicker, and a course that is no exponential."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from photonfit.blocks import spans
from photonfit.calibration.decay.model import Model
from photonfit.calibration.decay.pilot import informative
from photonfit.calibration.decay.pixels import PixelBlock
from photonfit.calibration.decay.quasi import FEWEST_SAMPLES
from photonfit.calibration.decay.state import AMPLITUDE, SLOPE, VAR_SLOPE
from photonfit.calibration.decay.timeline import Timeline
from photonfit.inputs import Floats
from photonfit.noise.transfer import LEAST_VARIANCE
from photonfit.significance import is_significant, variance_score

MATTERS = 0.005
"""The share of the variance from which a departure from the model can move the gain."""
_TREND_MATTERS = MATTERS / 5
"""A slow course also bends the decays, so it counts from a smaller share of the variance."""
_VISIBLE_TREND = 0.004
"""A shared course of this relative size moves the plateau, however dim the specimen."""
_DEGREE = 5
"""The slow part of the light is a polynomial of at most this degree."""
_FRAMES_PER_DEGREE = 3
"""A short series gets a lower degree, so that most of its frames are left to show the scatter."""
_FLICKER_MARGIN = 12
"""The flicker of n frames is itself uncertain, so it is taken as 1 + 12/n times what was seen."""
_LEAST_LIGHT = 0.02
"""The factor has to stay positive, since its logarithm is used."""
_CACHED = 2**15
"""So many samples, and their terms, stay in the processor's cache."""
_TINY = 1e-300
"""This keeps a pixel without light from dividing zero by zero."""


@dataclass(frozen=True)
class Light:
    """The factor by which all pixels of a frame depart from their own decays."""

    factor: Floats
    flicker: float
    trend: float
    """The relative root mean squares of its fast and its slow part, or zero unless they matter."""


def shared_light(blocks: Sequence[PixelBlock], model: Model) -> Light:
    """Return how the light departs from that of the model under which the blocks were fitted."""
    frames = len(model.time.tau)
    sums = np.zeros((3, frames))
    for block, which in zip(blocks, informative(blocks), strict=True):
        for part in spans(len(which), _CACHED // frames):
            chosen = part.start + np.flatnonzero(which[part])
            above = block.rows[chosen] - (model.plateau + block.own_offset[chosen, None])
            sums += frame_sums(above, block.state[chosen], model)
    return _from_sums(sums, model.time, model.decay)


def frame_sums(above: Floats, state: Floats, model: Model) -> Floats:
    """Return three sums over the pixels for each frame: score, information and samples.

    The score and the information are those of a weighted regression of the residuals on the fitted
    signals. `above` is (pixels, frames), in ADU above the plateau.
    """
    time = model.time
    mean = np.exp(state[:, SLOPE, None] * time.tau) * time.light * state[:, AMPLITUDE, None]
    least_variance = model.plateau_variance + LEAST_VARIANCE * model.gain**2
    by_variance = mean / (model.gain * mean + least_variance)
    information = by_variance * mean
    score = by_variance * above - information * _unbending(information, state[:, VAR_SLOPE], time)
    present = ~np.isnan(above)
    return np.array([np.sum(term, axis=0, where=present) for term in (score, information, present)])


def _unbending(information: Floats, slope_variance: Floats, time: Timeline) -> Floats:
    """Return the (pixels, frames) factor that takes the bias out of the fitted curves.

    A noisy slope bends a fitted curve upward, and a term in τ² takes that back. Only the part of
    τ² that the pixel's own two values cannot absorb is left.
    """
    powers = time.tau ** np.arange(4)[:, None]
    # The digit is the power of τ in each pixel's sum of information.
    sum0, sum1, sum2, sum3 = (powers * time.weight) @ information.T + _TINY
    spread = sum2 - sum1 * sum1 / sum0 + _TINY
    tilt = (sum3 - sum1 * sum2 / sum0) / spread
    # The expansion holds only while the slope's error is small over the times that have light.
    bend = 0.5 * np.minimum(slope_variance, sum0 / spread / 6)
    constant = 1 + bend * (sum2 - tilt * sum1) / sum0
    return np.asarray(np.stack([constant, bend * tilt, -bend], axis=1) @ powers[:3])


def _from_sums(sums: Floats, time: Timeline, decay: bool) -> Light:
    """Split the frames' departures into a slow and a fast part, and test each against the noise."""
    score, information, samples = sums
    known = (time.weight > 0) & (information > 0)
    factor = np.ones(len(known))
    frames = int(known.sum())
    if frames < 2 * FEWEST_SAMPLES:
        return Light(factor=factor, flicker=0.0, trend=0.0)

    weight = information[known]
    per_error = np.sqrt(weight)
    departure = score[known] / weight
    standardised = departure * per_error
    degree = min(_DEGREE, frames // _FRAMES_PER_DEGREE)
    polynomials = np.polynomial.legendre.legvander(time.tau[known], degree)
    basis, _ = np.linalg.qr(polynomials * per_error[:, None])
    terms = basis.T @ standardised
    # The constant, and with a decay the linear term, belong to each pixel's own values.
    own = 2 if decay else 1
    absorbed = basis[:, :own] @ terms[:own] / per_error
    factor[known] = np.maximum(1 + departure - absorbed, _LEAST_LIGHT)

    fast_part = standardised - basis @ terms
    fast_freedom = frames - degree - 1
    scatter = float(np.sum(fast_part**2) / fast_freedom)
    flicker = 0.0
    noise = 1.0
    if _exceeds_noise(scatter, fast_freedom):
        flicker = math.sqrt(max(scatter - 1, 0) / weight.mean())
        # A trend must then stand out from the flicker. Second differences see that alone, and
        # have six times its variance.
        frame_to_frame = float(np.mean(np.diff(fast_part, 2) ** 2) / 6)
        noise = max(frame_to_frame, 1.0) * (1 + _FLICKER_MARGIN / frames)

    slow_squares = float(np.sum(terms[own:] ** 2))
    slow_freedom = degree + 1 - own
    trend = 0.0
    if _exceeds_noise(slow_squares / noise / slow_freedom, slow_freedom):
        trend = math.sqrt(slow_squares / weight.sum())

    # A relative error ε raises the variance by a share of ε² times the typical signal²/variance.
    photons = float(weight.sum() / samples[known].sum())
    flicker_matters = flicker**2 * photons > MATTERS
    trend_matters = trend**2 * photons > _TREND_MATTERS or trend > _VISIBLE_TREND
    return Light(
        factor=factor,
        flicker=flicker if flicker_matters else 0.0,
        trend=trend if trend_matters else 0.0,
    )


def _exceeds_noise(variance_ratio: float, freedom: int) -> bool:
    """Return whether a ratio of variances is above one beyond chance."""
    return is_significant(float(variance_score(variance_ratio, freedom)), error=1.0)
