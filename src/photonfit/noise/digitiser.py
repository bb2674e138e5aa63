"""Read from the values themselves the digitiser's step, its clipping and any padding."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from photonfit.inputs import Floats

_FEWEST_PILED = 5
"""Fewer equal samples at the end of a histogram are chance."""
_STEEP_PILE = 4
"""A histogram is cut off if its last value has this many times the samples of the one before."""
_LARGE_PILE = 20
"""From this count on it is also cut off if it has not halved at its last value."""
_LEAST_SHARE = 1e-3
"""A smaller pile at the lowest value may be the chance end of the histogram."""
_LEAST_SHARE_AT_ZERO = 1e-4
"""At zero, where most digitisers end, a smaller pile is believed."""
_THIN_TAIL = 0.1
"""Up to this share of clipped samples, the histogram beside them tells how they lay."""
_TAIL_SAMPLES = 100
"""A tail is restored only from at least so many samples, which give its length to 10%."""
_STEEP_TAIL = 0.4
"""The logarithm of the histogram must rise by this much over the length of a tail. If it hardly
rises inward, the cut is near the mode and far from any tail."""
_TAIL_SHAPE = 1.13
_TAIL_MEAN = 0.957
"""A Gaussian's tail is close to a Weibull law of this shape, which has this mean."""
_GAUSSIAN_TAIL = 0.91
"""A Gaussian's tail is shorter by this factor than an exponential that starts as it does."""
_PADDING_GAP = 2.5
"""Padding lies so many times further below the next value than that lies from those after it."""
_FEWEST_BESIDE_PADDING = 100
"""Fewer other samples do not show how far apart their values usually lie."""
_OFF_THE_GRID = 0.02
"""Single precision moves scaled codes by less than this share of a step."""
_FINEST_STEP = 1e-5
"""Single precision cannot show a step that is a smaller share of the values."""


@dataclass(frozen=True)
class Digitiser:
    """The values that a recording takes, in ADU."""

    lowest: float
    highest: float
    step: float
    """All values differ by whole multiples of this. Zero for continuous data."""
    low: float = -math.inf
    high: float = math.inf
    """The codes at which samples pile up. They are infinite where samples do not."""
    low_share: float = 0.0
    high_share: float = 0.0
    """The shares of the samples that lie at those codes."""
    depth: float = 0.0
    """About how far below `low` its samples would have lain."""
    thin_tail: bool = False
    """Whether no more than the tail of the read noise was cut off at `low`."""
    padding: float = math.nan
    """A value far below all others, with which borders or lost frames were filled."""

    def restore(self, rows: Floats) -> None:
        """Make padding missing, and spread a thin clipped tail over where it came from.

        `rows` is (pixels, frames) and is changed in place. The draws depend on the row and the
        frame alone, so they are the same in any block of pixels.
        """
        if not math.isnan(self.padding):
            rows[rows == self.padding] = np.nan
        if self.thin_tail:
            pixel, frame = np.nonzero(rows == self.low)
            seed = np.nansum(rows, axis=1)[pixel] % 9973
            # Multiples of two irrational numbers fill the unit interval evenly.
            uniform = (0.6180339887 * frame + 0.7548776662 * seed + 0.5) % 1
            exponential = np.maximum(-np.log(uniform + 1e-9), 0)
            weibull = exponential ** (1 / _TAIL_SHAPE)
            rows[pixel, frame] = self.low - self.depth / _TAIL_MEAN * weibull

    @property
    def restored(self) -> "Digitiser":
        """The digitiser of values that have been through `restore`."""
        return replace(self, low=self.limits[0], thin_tail=False, padding=math.nan)

    @property
    def resolution(self) -> float:
        """The standard deviation that rounding adds, to whole steps or to single precision."""
        return max(self.step / math.sqrt(12), 1e-7 * (self.highest - self.lowest))

    @property
    def limits(self) -> tuple[float, float]:
        """The codes at which samples are still clipped after `restore`."""
        if self.thin_tail:
            return -math.inf, self.high
        return self.low, self.high


def find_digitiser(values: Floats) -> Digitiser:
    """Return the digitiser that finite values in ascending order show."""
    padding = math.nan
    if padded := _padded_samples(values):
        padding = float(values[0])
        values = values[padded:]
    step = _step(np.unique(values[:: len(values) // 20000 + 1]))
    digitiser = Digitiser(
        lowest=float(values[0]), highest=float(values[-1]), step=step, padding=padding
    )
    high_share = _piled_share(values[::-1])
    if high_share:
        digitiser = replace(digitiser, high=digitiser.highest, high_share=high_share)
    low_share = _piled_share(values)
    least_share = _LEAST_SHARE_AT_ZERO if digitiser.lowest == 0 else _LEAST_SHARE
    if low_share < least_share:
        return digitiser
    digitiser = replace(digitiser, low=digitiser.lowest, low_share=low_share)
    clipped = round(low_share * len(values))
    depth = _depth_of_thin_tail(values, clipped, step)
    if depth is None:
        return replace(digitiser, depth=_depth_of_half(values, clipped))
    return replace(digitiser, depth=depth, thin_tail=True)


def top_values(values: NDArray[Any]) -> Counter[float]:
    """Count how often each of the two largest finite values occurs."""
    counts = Counter[float]()
    remaining = np.isfinite(values)
    for _ in range(2):
        if remaining.any():
            largest = values.max(where=remaining, initial=values.flat[remaining.argmax()])
            counts[float(largest)] = int(np.count_nonzero(values == largest))
            remaining &= values < largest
    return counts


def find_saturation(tops: Iterable[Counter[float]], dtype: np.dtype[Any]) -> float:
    """Return the value at which a recording saturates, from the `top_values` of its parts.

    That is its largest value, if samples pile up there or the data type holds no larger one.
    Otherwise it is infinity.
    """
    counts = sum(tops, Counter[float]())
    levels = sorted(counts, reverse=True)
    fills_the_type = dtype.kind in "ui" and np.iinfo(dtype).max in counts
    is_piled = len(levels) > 1 and _is_pile(counts[levels[0]], counts[levels[1]])
    if fills_the_type or is_piled:
        return levels[0]
    return math.inf


def _padded_samples(values: Floats) -> int:
    """Count the samples of a lowest value that a wide gap parts from all the others."""
    count = int(np.searchsorted(values, values[0], "right"))
    rest = values[count:]
    if count < _FEWEST_PILED or len(rest) < _FEWEST_BESIDE_PADDING:
        return 0
    gap = rest[0] - values[0]
    # The next value of a clipped or counting detector is no further off than those beyond it.
    next_value = int(np.searchsorted(rest, rest[0], "right"))
    spacing = rest[min(max(next_value, len(rest) // 1000), len(rest) - 1)] - rest[0]
    darkest_twentieth = rest[len(rest) // 20] - rest[0]
    if spacing > 0 and gap > _PADDING_GAP * spacing and gap > darkest_twentieth / 2:
        return count
    return 0


def _piled_share(values: Floats) -> float:
    """Return the share of the first value if samples pile up there, and otherwise zero."""
    count = int(np.argmax(values != values[0]))
    following = int(np.count_nonzero(values[count : 3 * count + 1] == values[count]))
    if _is_pile(count, following):
        return count / len(values)
    return 0.0


def _is_pile(count: int, following: int) -> bool:
    """Return whether a histogram that ends in these two counts is cut off, and does not fade."""
    if count < _FEWEST_PILED:
        return False
    return count > _STEEP_PILE * following or (count >= _LARGE_PILE and 2 * count > following)


def _depth_of_thin_tail(values: Floats, clipped: int, step: float) -> float | None:
    """Return the mean depth of the clipped samples, or None if they are more than a thin tail.

    The length of a tail is the number of its samples over the density at the cut.
    """
    if clipped < _TAIL_SAMPLES or clipped / len(values) >= _THIN_TAIL:
        return None
    # Two bins beside the pile give that density. The nearer holds a little less than the pile.
    cut = values[0] + step / 2
    width = float(values[min(int(1.7 * clipped), len(values) - 1)] - values[0])
    near, far = np.diff(np.searchsorted(values, cut + width * np.arange(3)))
    if not far > near > 0:
        return None
    rise = math.log(far / near) / width
    density = rise * near / math.expm1(rise * width)
    length = clipped / density
    if rise * length > _STEEP_TAIL and length > step:
        return float(_GAUSSIAN_TAIL * length - step / 2)
    return None


def _depth_of_half(values: Floats, clipped: int) -> float:
    """Return the mean depth of clipped samples that are about half of a Gaussian.

    The mean of that half is about four times the width that holds the first sixth of it.
    """
    return 4 * float(values[min(clipped + clipped // 6, len(values) - 1)] - values[0])


def _step(distinct: Floats) -> float:
    """Return the step of which all differences are whole multiples, or zero if there is none."""
    if len(distinct) < 2:
        return 0.0
    rises = distinct - distinct[0]
    largest = np.abs(distinct).max()
    # From 2²³ on, every value of single precision is a whole number.
    if np.array_equal(rises, np.round(rises)) and largest < 2**23:
        return float(np.gcd.reduce(rises.astype(np.int64)))
    gaps = np.diff(distinct)
    if gaps.min() < _FINEST_STEP * largest:
        return 0.0
    multiples = np.round(gaps / gaps.min())
    step = float(rises[-1] / multiples.sum())
    if np.abs(gaps / step - multiples).max() < _OFF_THE_GRID:
        return step
    return 0.0
