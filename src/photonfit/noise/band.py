"""Find a band of levels whose variance is off the line of the others.

Some sCMOS cameras have a hump where they switch amplifiers, and the variance of any detector falls
near saturation.
"""

import numpy as np

from photonfit.inputs import Bools, Floats

_TOLERANCE = 0.025
"""While looking for a band, any bin may be off the line by this share."""
_LEAST_DEPARTURE = 0.12
"""A band is left out only if it is this far off the line of the others, on average."""
_COST = 5.0
"""Each bin that is left out must lower χ² by this much, and so must each end of the band."""
_TRUSTED_BINS = 5
"""A band spares so many of the dimmest bins, where no amplifier has switched yet."""
_WIDEST = 0.6
"""A band holds less than this share of the samples."""
_LARGEST_SLOPE_ERROR = 0.05
"""The other bins must still give the slope to this share."""
_FLANK = 0.003
"""The bins beside a hump go with it while they are this share above the line."""
_FLANK_BINS = 3
"""No more than so many do, on each side."""


def tolerant_weights(noise: Floats, size: Floats) -> Floats:
    """Return weights of the bins under which a slight bend of the line is no misfit."""
    return 1 / (noise + (_TOLERANCE * size) ** 2)


def find_band(level: Floats, variance: Floats, weights: Floats, count: Floats) -> Bools:
    """Mark the successive bins whose leaving out is best worth its cost, if any are."""
    index = np.arange(len(level))
    none = np.zeros(len(level), bool)
    first, last = np.triu_indices(len(level))
    bands = (index >= first[:, None]) & (index <= last[:, None])
    bands = bands[(first >= _TRUSTED_BINS) & (bands @ count < _WIDEST * count.sum())]
    if len(bands) == 0:
        return none

    # There is a row for each candidate. The first leaves nothing out.
    bands = np.vstack([none, bands])
    outside = np.where(bands, 0.0, weights)
    inside = np.where(bands, weights, 0.0)
    fitted, relative_error = _lines(level, variance, outside)
    residual = variance - fitted
    departure = np.sum(inside * residual, axis=1) / (np.sum(inside * fitted, axis=1) + 1e-300)
    cost = np.sum(outside * residual**2, axis=1)
    cost[1:] += _COST * (bands[1:].sum(axis=1) + 2)

    is_hump = departure > _LEAST_DEPARTURE
    # Less variance than the line's is a detector near saturation, so it must end at its lowest.
    ends_lowest = bands[:, -1] & (residual[:, -1] / fitted[:, -1] <= departure)
    is_fall = (departure < -_LEAST_DEPARTURE) & ends_lowest
    is_allowed = (is_hump | is_fall) & (relative_error < _LARGEST_SLOPE_ERROR)
    is_allowed[0] = True
    best = np.argmin(np.where(is_allowed, cost, np.inf))

    # A hump's flanks are within the tolerance, but all on one side of the line.
    is_raised = (variance > (1 + _FLANK) * fitted[best]) & (index >= _TRUSTED_BINS)
    band = bands[best]
    for _ in range(_FLANK_BINS):
        is_beside = np.convolve(band, [1, 1, 1], "same") > 0
        band = band | (is_raised & is_beside)
    return np.asarray(band)


def _lines(level: Floats, variance: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return the fitted variances and the slope's relative error, for each row of weights."""
    total = weights.sum(axis=1)
    apart = level - (weights @ level / total)[:, None]
    mean = (weights @ variance / total)[:, None]
    spread = np.sum(weights * apart**2, axis=1) + 1e-300
    slope = np.sum(weights * apart * (variance - mean), axis=1) / spread
    relative_error = np.where(slope > 0, spread**-0.5 / np.maximum(slope, 1e-100), np.inf)
    return mean + slope[:, None] * apart, relative_error
