"""Where the likelihood starts, and how far its read variance may fall.

By default it starts from the fit of the earlier stages. The published start is in `moments`.
"""

import math
from collections.abc import Sequence

import numpy as np

from photonfit.calibration.decay.model import Model
from photonfit.calibration.decay.pixels import PixelBlock
from photonfit.calibration.decay.state import AMPLITUDE, GAIN, OFFSET, SHARED, SLOPE, VARIANCE
from photonfit.calibration.em.peaks import Peaks
from photonfit.inputs import Bools

_FINEST_NOISE = 1 / 500
"""In photons. The tables end at half of this read noise."""
_FEW_PEAKS = 10
"""With fewer photons in the brightest sample, the peaks leave no side maxima."""
_HARMLESS_RIPPLE = 0.01
"""The curvature that chance ripples may add to the likelihood, as a share of its own."""
_MOST_CONTRAST = 0.99
"""A contrast of one would be no read noise at all."""
_LEAST_NOISE = 0.3
"""In photons. Below this the model has sharp peaks, which must not be met by chance."""
_NEAR_A_PEAK = 0.2
"""In photons. The histogram places its peaks no better than this."""
_ABOVE_LIMIT = 1.2
"""A start on the lower limit of the read variance could take no step."""


def least_variance(blocks: Sequence[PixelBlock], model: Model, peaks: Peaks | None) -> float:
    """Return the lower limit of σ². Unless photon peaks show, it leaves the model without any.

    Peaks in the model alone would lock onto chance ripples of the histogram, and give side maxima
    in the gain with tiny errors.
    """
    least = max(model.digitiser.step**2 / 12, (_FINEST_NOISE * model.gain) ** 2)
    if peaks is not None or model.photons < _FEW_PEAKS:
        return least
    state = np.concatenate([block.state[block.used] for block in blocks])
    faintest = state[:, AMPLITUDE] * np.exp(-np.abs(state[:, SLOPE])) / model.gain
    if np.median(faintest) + model.background < 1:  # samples of about one photon show σ directly
        return least

    # Chance ripples grow with the root of the samples, and the likelihood's own curvature with
    # their number. The curvature of a ripple grows with the square of the largest photon count.
    samples = sum(block.rows.size for block in blocks)
    largest_count = 2 + 1.2 * model.photons
    contrast = min(_HARMLESS_RIPPLE * math.sqrt(samples) / largest_count**2, _MOST_CONTRAST)
    return max(least, -(model.gain**2) * math.log(contrast) / (2 * math.pi**2))


def safe_start(model: Model, peaks: Peaks | None, floor: float, free: Bools) -> Model:
    """Return a start on the photon peaks if they show, with a read variance above its `floor`.

    `free` says which of gain, offset and read variance may change.
    """
    psi = model.psi
    if peaks is None:
        psi[VARIANCE] = max(model.variance, (_LEAST_NOISE * model.gain) ** 2)
    else:
        psi[GAIN] = peaks.gain
        psi[OFFSET] = _offset_on_a_peak(model.offset, peaks)
        psi[VARIANCE] = peaks.read_noise**2
    psi[VARIANCE] = max(psi[VARIANCE], _ABOVE_LIMIT * floor)

    may_change = np.pad(free, (0, SHARED - len(free)))
    start = model.at(np.where(may_change, psi, model.psi))
    if start.background >= 0:
        return start
    return start.with_plateau(start.offset)


def _offset_on_a_peak(offset: float, peaks: Peaks) -> float:
    """Return the nearest peak that can be that of no photons, or the offset if it is on that."""
    nearest = round((offset - peaks.place) / peaks.gain)
    highest = math.floor((peaks.highest_offset - peaks.place) / peaks.gain)
    if nearest == highest + 1:
        nearest = highest
    peak = peaks.place + peaks.gain * nearest
    if abs(peak - offset) < _NEAR_A_PEAK * peaks.gain:
        return offset
    return peak
