"""Find the range in which the offset must lie.

The offset is no lower than the level at which the variance would vanish, since the read variance
is positive. It is no higher than the darkest level, since the light is positive.
"""

import math
from dataclasses import dataclass

import numpy as np

from photonfit.noise.bins import Curve
from photonfit.noise.transfer import LEAST_VARIANCE, Line, Transfer

_MARGIN = 3.0
"""Each limit lies this many standard errors beyond its estimate."""
_LEVEL_ERROR = 0.05
"""Sorting by level may bias the darkest bin by this share of its noise."""
_PATTERN = 3.0
"""A pixel's own offset lies within so many standard deviations of the noise."""
_BENT_CHI_SQUARE = 4.0
"""A power law must lower χ² by this much, two standard deviations, for the line to count as bent.
The bar is low, since limits that are too wide do little harm."""
_FEWEST_BINS = 6
"""With fewer bins a bend cannot be told from one odd bin."""
_LONGEST_REACH = 10.0
"""A bent line is followed down to this many times as far as the straight one needs."""


@dataclass(frozen=True)
class OffsetLimits:
    """The darkest level of a recording, and the range of its offset, in ADU."""

    darkest: float
    lowest: float
    highest: float


def offset_limits(weakest: Curve, transfer: Transfer, line: Line) -> OffsetLimits:
    """Return the limits. The curve of the `weakest` filter mixes levels least, so is darkest."""
    present = weakest.count > 0
    first = int(np.argmax(present))
    level = float(weakest.level[0, first])
    variance = max(float(weakest.value[0, first]), 0.0)
    noise = math.sqrt(variance + LEAST_VARIANCE * line.slope**2)
    margin = noise * (_MARGIN / math.sqrt(weakest.count[first]) + _LEVEL_ERROR)
    if not line.determined:
        return OffsetLimits(darkest=level, lowest=-math.inf, highest=level + margin)

    # Pixels that are dark by their own offset still have the variance of the common one.
    quietest = float(np.min(weakest.value[0][present]))
    level_of_quietest = line.zero + quietest / line.slope
    darkest = max(level, min(level_of_quietest, level + _PATTERN * noise))

    from_line = line.zero - _MARGIN * line.error_at(line.zero) / line.slope
    most_signal = variance / line.slope * (1 + 2 * line.slope_error / line.slope)
    from_darkest_bin = max(level - margin - most_signal, line.zero - noise)
    lowest = min(from_line, from_darkest_bin, level - margin, _zero_if_bent(transfer.curve, line))
    return OffsetLimits(darkest=darkest, lowest=lowest, highest=darkest + margin)


def _zero_if_bent(curve: Curve, line: Line) -> float:
    """Return the lowest level at which a variance that curves upward may vanish, else infinity.

    Where a small charge trails more than a large one, the variance rises ever faster. A straight
    line through it then meets zero above the offset. So variance = a·(level − zero)^p is fitted
    for a range of zeros.
    """
    used = (line.weights > 0) & (curve.value[0] > 0)
    if used.sum() < _FEWEST_BINS:
        return math.inf
    level = curve.level[0][used]
    variance = curve.value[0][used]
    distance = level.min() - line.zero
    if distance <= 0:
        return math.inf
    zeros = level.min() - distance * np.geomspace(1, _LONGEST_REACH, 200)

    weights = line.weights[used] * variance**2  # those of the logarithm
    x = np.log(level - zeros[:, None])
    x -= np.average(x, axis=1, weights=weights)[:, None]
    y = np.log(variance) - np.average(np.log(variance), weights=weights)
    power = (x * y) @ weights / (x**2 @ weights)
    chi_square = (y - power[:, None] * x) ** 2 @ weights
    straight = (y - x[0]) ** 2 @ weights
    best = int(np.argmin(chi_square))
    if not (power[best] > 1 and straight - chi_square[best] > _BENT_CHI_SQUARE):
        return math.inf
    return float(zeros[chi_square <= chi_square[best] + _MARGIN**2].min())
