"""The light that all pixels of a frame share: flicker, and a course that is no exponential."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from photonfit.blocks import spans
from photonfit.calibration.decay.model import Model
from photonfit.calibration.decay.pixels import PixelBlock, informative
from photonfit.calibration.decay.quasi import FEWEST_SAMPLES
from photonfit.calibration.decay.state import AMPLITUDE, SLOPE, VAR_SLOPE
from photonfit.calibration.decay.timeline import Timeline
from photonfit.inputs import Floats
from photonfit.noise.transfer import LEAST_VARIANCE
from photonfit.significance import variance_score

_CACHED = 2**15
"""So many samples, and their terms, stay in the processor's cache."""
MATTERS = 0.005
"""The share of the variance from which a departure from the model can move the gain."""
_VISIBLE_TREND = 0.004
"""A shared course of this relative size moves the plateau, however dim the specimen."""
_FLICKERS, _TRENDS = 4.2, 3.8
"""Standard deviations by which the fast and the slow part must exceed noise. Fewer than one steady
recording in 10,000 does by chance."""
_DEGREE = 5
"""Of the polynomial that is the slow part."""
_LEAST_LIGHT = 0.02
"""The factor has to stay positive, since its logarithm is used."""


@dataclass(frozen=True)
class Light:
    """The factor by which all pixels of a frame depart from their own decays."""

    factor: Floats
    flicker: float
    trend: float
    """Relative root mean squares of its fast and its slow part; zero unless they matter."""


def shared_light(blocks: Sequence[PixelBlock], model: Model) -> Light:
    """What the light departs from that of the model under which the blocks were fitted."""
    sums = np.zeros((3, len(model.time.tau)))
    for block, which in zip(blocks, informative(blocks), strict=True):
        for part in spans(len(which), _CACHED // len(model.time.tau)):
            chosen = part.start + np.flatnonzero(which[part])
            above = block.rows[chosen] - (model.plateau + block.own_offset[chosen, None])
            sums += frame_sums(above, block.state[chosen], model)
    return _from_sums(sums, model.time, model.decay)


def frame_sums(above: Floats, state: Floats, model: Model) -> Floats:
    """For each frame, the terms of a weighted regression of the residuals on the signals, and the
    number of samples. `above` is (pixels, frames) in ADU above the plateau."""
    time, powers = model.time, model.time.tau ** np.arange(4)[:, None]
    mean = np.exp(state[:, SLOPE, None] * time.tau) * time.light * state[:, AMPLITUDE, None]
    pull = mean / (model.gain * mean + (model.plateau_variance + LEAST_VARIANCE * model.gain**2))
    info = pull * mean
    # A noisy slope bends the fitted curve upward; a term in τ² takes that back. Only the part of
    # τ² that the pixel's own two values cannot absorb is left.
    a0, a1, a2, a3 = (powers * time.weight) @ info.T + 1e-300
    spread = a2 - a1 * a1 / a0 + 1e-300
    tilt = (a3 - a1 * a2 / a0) / spread
    bend = 0.5 * np.minimum(state[:, VAR_SLOPE], a0 / spread / 6)
    factor = np.stack([1 + bend * (a2 - tilt * a1) / a0, bend * tilt, -bend], axis=1) @ powers[:3]
    present = above == above
    terms = pull * above - info * factor, info, present
    return np.array([np.sum(term, axis=0, where=present) for term in terms])


def _from_sums(sums: Floats, time: Timeline, decay: bool) -> Light:
    known = (time.weight > 0) & (sums[1] > 0)
    factor = np.ones(len(known))
    if known.sum() < 2 * FEWEST_SAMPLES:
        return Light(factor, 0.0, 0.0)
    weight, tau = sums[1, known], time.tau[known]
    share, root = sums[0, known] / weight, np.sqrt(weight)
    degree = min(_DEGREE, len(tau) // 3)
    basis, _ = np.linalg.qr(np.polynomial.legendre.legvander(tau, degree) * root[:, None])
    terms, own = basis.T @ (share * root), 1 + decay
    factor[known] = np.maximum(1 + share - basis[:, :own] @ terms[:own] / root, _LEAST_LIGHT)

    rest = share * root - basis @ terms
    # Differences see the frame-to-frame part alone; the rest tells how large it is.
    fast = float(np.mean(np.diff(rest, 2) ** 2) / 6)
    scatter = float(np.sum(rest**2) / (len(rest) - degree - 1))
    flickers = variance_score(scatter, len(rest) - degree - 1) > _FLICKERS
    slow = float(np.sum(terms[own:] ** 2))
    noise = max(fast, 1.0) * (1 + 12 / len(rest)) if flickers else 1.0
    trends = variance_score(slow / noise / (degree + 1 - own), degree + 1 - own) > _TRENDS
    flicker = math.sqrt(max(scatter - 1, 0) / weight.mean()) if flickers else 0.0
    trend = math.sqrt(slow / weight.sum()) if trends else 0.0
    # A relative error ε adds ε² times the typical signal²/variance to the variance.
    photons = float(weight.sum() / sums[2, known].sum())
    return Light(
        factor,
        flicker * (flicker**2 * photons > MATTERS),
        trend * (trend**2 * photons > MATTERS / 5 or trend > _VISIBLE_TREND),
    )
