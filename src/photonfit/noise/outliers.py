"""Find the cells whose variance is not the detector's noise.

Each function takes the variance of every cell, box by box, and returns a mask for each box.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from photonfit.inputs import Bools, Floats
from photonfit.noise.bins import Binning, resistant_line
from photonfit.noise.cells import Cumulant
from photonfit.noise.filters import weighted_mean
from photonfit.significance import chance_limit, variance_score

_LOG_ODDS = 14.0
"""A cell is an outlier if noise would be as large only once in e to this power, a million times."""
_LARGEST_PULSE = 7.0
"""What one photon gives an EMCCD at those odds, in effective gains."""
_NOISIEST_PIXEL = 10.0
"""A pixel of an sCMOS camera may have this many times the darkest variance on top, at all times."""
_SHARPER_THAN_OPTICS = 4.0
"""A spot that is blurred by one pixel has under e times the variance of the next; this is more."""
_HOT_VARIANCE = 0.5
"""A hot pixel has less than this share of the variance that its level predicts."""
_HOT_RISE = 0.4
"""Its rise above its neighbours accounts for at least this share of that predicted variance."""
_HOT_CONTRAST = 3.0
"""That rise is also this many times the pixel's noise, which a camera's pattern is not."""
_HOT_TESTS = 10
"""Few of the pixels pass those three conditions, so they count as about so many tests."""
_STUCK = 1e-9
"""A pixel with less than this share of its predicted variance never varies."""
_NEIGHBOURS = np.array([[1.0, 1, 1], [1, 0, 1], [1, 1, 1]])


def regular_cells(binning: Binning, boxes: Sequence[Cumulant], radius: int = 0) -> list[Bools]:
    """Mark the cells whose variance is noise, and no cosmic ray, flash or sudden change.

    With a `radius` in pixels, the surroundings of an outlier are left out too, in every stretch.
    """
    curve = binning.curve(boxes)
    level, variance = curve.typical()
    gain, _ = resistant_line(level, variance, curve.count)
    regular = []
    for cells, bins in zip(boxes, binning.bins, strict=True):
        expected = variance[bins] + gain * np.maximum(cells.level - level[bins], 0)
        largest = _largest_by_chance(cells, expected, gain, float(variance.min()))
        is_outlier = cells.value > largest
        if radius and is_outlier.any():
            is_outlier = _with_surroundings(is_outlier, cells, expected, radius)
        regular.append(~is_outlier & np.isfinite(cells.value))
    return regular


def struck_cells(binning: Binning, boxes: Sequence[Cumulant]) -> list[Bools]:
    """Mark the outliers that are too sharp to have passed the optics, such as cosmic rays."""
    struck = []
    for cells, is_regular in zip(boxes, regular_cells(binning, boxes), strict=True):
        padded = np.pad(cells.value, ((0, 0), (1, 1), (1, 1)), "reflect")
        beside = (padded[:, 1:-1, :-2] + padded[:, 1:-1, 2:]) / 2
        above_and_below = (padded[:, :-2, 1:-1] + padded[:, 2:, 1:-1]) / 2
        is_sharp = cells.value > _SHARPER_THAN_OPTICS * np.fmin(beside, above_and_below)
        struck.append(~is_regular & is_sharp)
    return struck


def hot_pixels(binning: Binning, boxes: Sequence[Cumulant]) -> list[Bools]:
    """Mark the pixels that stand out in level but not in noise, and lit ones that never vary."""
    curve = binning.curve(boxes)
    gain, intercept = resistant_line(*curve.typical(), curve.count)
    hot = []
    for cells in boxes:
        level = np.mean(cells.level, axis=0)
        variance = np.mean(cells.value, axis=0)
        expected = intercept + gain * level
        score = variance_score(variance / expected, cells.freedom * len(cells.value))
        is_quiet = (variance < _HOT_VARIANCE * expected) & (-score > chance_limit(_HOT_TESTS))
        rise = level - weighted_mean(level, _NEIGHBOURS)
        explains_it = gain * rise > _HOT_RISE * expected
        stands_out = rise > _HOT_CONTRAST * np.sqrt(variance)
        is_stuck = variance < _STUCK * expected
        hot.append(is_quiet & ((explains_it & stands_out) | is_stuck))
    return hot


def _largest_by_chance(
    cells: Cumulant, expected: Floats, gain: float, darkest_variance: float
) -> Floats:
    """Return the largest variance that noise gives each cell."""
    if len(expected) > 1:
        # What a pixel has too much in every stretch is its own read noise.
        own = np.fmin.reduce(cells.value - expected)
        expected = expected + np.clip(own, 0, _NOISIEST_PIXEL * darkest_variance)
    # The bound of Laurent and Massart on a chi-square, and one large pulse on top of it.
    odds = _LOG_ODDS / cells.freedom
    deviation = np.sqrt(expected * (1 + 2 * math.sqrt(odds) + 2 * odds))
    return np.asarray((deviation + _LARGEST_PULSE * gain / math.sqrt(cells.freedom)) ** 2)


def _with_surroundings(is_outlier: Bools, cells: Cumulant, expected: Floats, radius: int) -> Bools:
    """Extend outliers to the pixels around them, and onward while those are too noisy.

    Along an edge of the specimen, a change fades from a spike to what noise could be in one cell.
    """
    ratio = np.mean(cells.value / expected, axis=0)
    is_raised = variance_score(ratio, cells.freedom * len(expected)) > chance_limit()
    has_spike = is_outlier.any(axis=0)
    region = ndimage.maximum_filter(is_raised | has_spike, 2 * radius + 1)
    return np.broadcast_to(ndimage.binary_propagation(has_spike, mask=region), is_outlier.shape)
