"""The instrument response, from the decay of a dye whose lifetime is known.

The dye's decay M is the response convolved with one exponential, so the response is M + τ·dM/dt.
The derivative is noisy, but a convolution sums it up again. So its negative values are kept, and it
is cut only where no light arrives. Times are in bins of the dye's histogram.
"""

import math

import numpy as np

from photonfit.errors import InputError
from photonfit.inputs import Floats

_LIGHT = 4.0
"""Standard deviations above the dark counts: noise does not reach this in a thousand bins."""
_FAINTEST = 1e-4
"""Of the peak. Less is rounding, in a response without noise."""
_UNDERSHOOT = 0.1
"""Of the peak. Light cannot be negative, so a deeper dip after the pulse means a faster dye."""
_DARK_SHARE = 0.25
"""Of the bins. Fewer without light do not tell the dark counts. A round choice."""
_RISEN = 0.7
"""The share of its height that a rise covers in about the width of the response."""
_MEDIAN_SQUARE = 0.455
"""Of a normal variate."""


def without_dye(samples: Floats, fine: Floats, lifetime: float) -> tuple[Floats, Floats]:
    """The times and weights of the response. `fine` is `samples` in a whole multiple of bins."""
    parts = fine.size // samples.size
    window, dark = _light(samples, lifetime)
    kept = math.exp(-1 / (lifetime * parts))
    # Undoing the decay bin by bin moves the centre by other than the lifetime; `late` makes up.
    late = kept / -math.expm1(-1 / (lifetime * parts)) / parts - lifetime
    times = (np.arange(fine.size) + 0.5) / parts
    weights = _arriving(fine - dark / parts, kept)
    weights *= np.interp(times, np.arange(samples.size) + 0.5, window)
    if not weights.sum() > 0:
        raise InputError(
            "The response shows no rise above its noise once the dye's decay is taken out. "
            "Record the rise with more photons, or check irf_lifetime."
        )
    used = weights != 0
    return times[used] + late, weights[used] / weights.sum()


def _arriving(decay: Floats, kept: float) -> Floats:
    """What each bin holds beyond the share `kept` of the one before. The first follows the last."""
    return decay - np.append(min(decay[0], kept * decay[-1]), kept * decay[:-1])


def _light(samples: Floats, lifetime: float) -> tuple[Floats, float]:
    """A window that is one where light arrives and fades to zero, and the dark counts in a bin."""
    from scipy.ndimage import maximum_filter1d, uniform_filter1d

    def smooth(values: Floats) -> Floats:
        return np.asarray(uniform_filter1d(values, length, mode="wrap"))

    length, kept = _rise_time(samples) | 1, math.exp(-1 / lifetime)
    arriving = smooth(_arriving(samples, kept))
    # The samples may be scaled, so the size of a count comes from their roughness.
    filled = samples[1:-1] > 0
    roughness = np.diff(samples, 2)[filled] ** 2 / (6 * samples[1:-1][filled])
    count = np.median(roughness) / _MEDIAN_SQUARE if filled.any() else 0.0
    gain = (1 + kept**2 + (length - 1) * (1 - kept) ** 2) / length**2
    noise = np.sqrt(count * gain * (smooth(samples).clip(0) + count))

    # Bins that the electronics open only in part show steps, which are not light.
    first, last = np.flatnonzero(samples)[[0, -1]]
    quiet = np.zeros(samples.size, bool)
    quiet[first + length : max(last - length, 0)] = True
    level = np.median(arriving[quiet]) if 2 * quiet.sum() > samples.size else 0.0
    lit = arriving > max(level, 0) + np.maximum(_LIGHT * noise, _FAINTEST * arriving.max())
    lit &= quiet | (arriving > arriving.max() / 2)
    window = smooth(maximum_filter1d(lit, 3 * length, mode="wrap").astype(float)).round(9)
    if (arriving < -_LIGHT * noise - _UNDERSHOOT * arriving.max())[window > 0].any():
        raise InputError(
            "The response falls faster than a dye of irf_lifetime can. Give the dye's lifetime "
            "in ns, or 0 for scattered light."
        )
    quiet &= window == 0
    if quiet.sum() < samples.size * _DARK_SHARE:
        return window, 0.0
    return window, max(float(_arriving(samples, kept)[quiet].mean()) / (1 - kept), 0.0)


def _rise_time(samples: Floats) -> int:
    """About the width of the response: the bins that the rise would take at its steepest."""
    height, length = float(np.ptp(samples)), 1
    while length < samples.size / 8 and max(samples - np.roll(samples, length)) < _RISEN * height:
        length = math.ceil(1.2 * length)
    return length
