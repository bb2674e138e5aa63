"""What the values themselves show: the digitiser's step, clipping and padding."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from photonfit.inputs import Floats

_FEWEST_PILED = 5
_LEAST_SHARE, _LEAST_SHARE_AT_ZERO = 1e-3, 1e-4
"""A smaller pile at the lowest value may be the chance end of the histogram."""
_THIN_TAIL = 0.1
"""Up to this share of clipped samples, the histogram beside them tells how they lay."""
_PADDING_GAP = 2.5
"""Padding lies so many times further below the next value than that lies from those after it."""
_LARGE_PILE = 20
"""From this count on, a histogram that has not halved at its end is cut off."""
_TAIL_SAMPLES, _STEEP_TAIL = 100, 0.4
"""A tail is restored from at least so many samples, if the logarithm of the histogram rises by this
much over its length."""
_OFF_THE_GRID = 0.02
"""In steps. Single precision moves scaled codes by less."""


@dataclass(frozen=True)
class Digitiser:
    """The values that a recording takes, in ADU."""

    lowest: float
    highest: float
    step: float
    """All values differ by whole multiples of this. Zero for continuous data."""
    low: float = -math.inf
    high: float = math.inf
    """The codes at which samples pile up; infinite where they do not."""
    low_share: float = 0.0
    high_share: float = 0.0
    depth: float = 0.0
    """About how far below `low` its samples lay."""
    thin_tail: bool = False
    """Whether no more than the tail of the read noise was cut off at `low`."""
    padding: float = math.nan
    """A value far below all others, with which borders or lost frames were filled."""

    def restore(self, rows: Floats) -> None:
        """Make padding missing, and spread a thin clipped tail over where it came from.

        A Gaussian's tail is close to a Weibull law of shape 1.13, whose mean is 0.957. The draws
        depend on the row and the frame alone, so they are the same in any block of pixels.
        """
        if not math.isnan(self.padding):
            rows[rows == self.padding] = np.nan
        if self.thin_tail:
            pixel, frame = np.nonzero(rows == self.low)
            seed = np.nansum(rows, axis=1)[pixel] % 9973
            uniform = (0.6180339887 * frame + 0.7548776662 * seed + 0.5) % 1
            weibull = (-np.log(uniform + 1e-9).clip(None, 0)) ** (1 / 1.13)
            rows[pixel, frame] = self.low - self.depth / 0.957 * weibull

    @property
    def restored(self) -> "Digitiser":
        """That of values which have been through `restore`."""
        return replace(self, low=self.limits[0], thin_tail=False, padding=math.nan)

    @property
    def resolution(self) -> float:
        """The standard deviation that rounding adds, to whole steps or to single precision."""
        return max(self.step / math.sqrt(12), 1e-7 * (self.highest - self.lowest))

    @property
    def limits(self) -> tuple[float, float]:
        """The codes at which samples are still clipped after `restore`."""
        return -math.inf if self.thin_tail else self.low, self.high


def find_digitiser(values: Floats) -> Digitiser:
    """From finite values in ascending order."""
    padding = math.nan
    if count := _padded(values):
        padding, values = float(values[0]), values[count:]
    low_share, high_share = _pile(values), _pile(values[::-1])
    step = _step(np.unique(values[:: len(values) // 20000 + 1]))
    lowest, highest = float(values[0]), float(values[-1])
    if low_share < (_LEAST_SHARE_AT_ZERO if lowest == 0 else _LEAST_SHARE):
        low_share = 0.0
    depth, thin = _depth(values, low_share, step) if low_share else (0.0, False)
    low, high = lowest if low_share else -math.inf, highest if high_share else math.inf
    return Digitiser(lowest, highest, step, low, high, low_share, high_share, depth, thin, padding)


def top_values(values: NDArray[Any]) -> Counter[float]:
    """How often the two largest finite values occur."""
    top, below = Counter[float](), np.isfinite(values)
    for _ in range(2):
        if below.any():
            largest = values.max(where=below, initial=values.flat[below.argmax()])
            top[float(largest)] = int(np.count_nonzero(values == largest))
            below &= values < largest
    return top


def find_saturation(tops: Iterable[Counter[float]], dtype: np.dtype[Any]) -> float:
    """From the `top_values` of a recording's parts; infinity if nothing shows a saturation.

    It is the largest value, if samples pile up there or the data type holds no larger one.
    """
    times = sum(tops, Counter[float]())
    levels = sorted(times, reverse=True)
    full = dtype.kind in "ui" and np.iinfo(dtype).max in times
    piled = len(levels) > 1 and _is_pile(times[levels[0]], times[levels[1]])
    return levels[0] if full or piled else math.inf


def _padded(values: Floats) -> int:
    """How many samples hold a lowest value that a wide gap parts from all the others."""
    count = int(np.searchsorted(values, values[0], "right"))
    rest = values[count:]
    if count < _FEWEST_PILED or len(rest) < 100:
        return 0
    # The next value of a clipped or counting detector is no further off than those beyond it.
    beyond = np.searchsorted(rest, rest[0], "right")
    spacing = rest[min(max(beyond, len(rest) // 1000), len(rest) - 1)] - rest[0]
    return (
        count
        if spacing > 0
        and rest[0] - values[0] > _PADDING_GAP * spacing
        and (rest[0] - values[0] > 0.5 * (rest[len(rest) // 20] - rest[0]))
        else 0
    )


def _pile(values: Floats) -> float:
    """The share of the first value, if samples pile up there."""
    count = int(np.argmax(values != values[0]))
    following = int(np.count_nonzero(values[count : 3 * count + 1] == values[count]))
    return count / len(values) if _is_pile(count, following) else 0.0


def _is_pile(count: int, following: int) -> bool:
    """Whether a histogram that ends in these two counts is cut off, and does not fade out."""
    piled = count > 4 * following or (count >= _LARGE_PILE and 2 * count > following)
    return piled and count >= _FEWEST_PILED


def _depth(values: Floats, share: float, step: float) -> tuple[float, bool]:
    """From the pile and the density beside it, whose ratio is the length of a Gaussian tail."""
    count = round(share * len(values))
    edge = values[0] + step / 2
    width = float(values[min(int(1.7 * count), len(values) - 1)] - values[0])
    near, far = np.diff(np.searchsorted(values, edge + width * np.arange(3)))
    if count >= _TAIL_SAMPLES and share < _THIN_TAIL and far > near > 0:
        rise = math.log(far / near) / width
        length = count * math.expm1(rise * width) / (rise * near)
        # Where the histogram hardly rises inward, the cut is near its mode and far from any tail.
        if rise * length > _STEEP_TAIL and length > step:
            return float(0.91 * length - step / 2), True
    # Half a Gaussian's mean is about four times the width that holds the first sixth of it.
    return 4 * float(values[min(count + count // 6, len(values) - 1)] - values[0]), False


def _step(distinct: Floats) -> float:
    if len(distinct) < 2:
        return 0.0
    rises = distinct - distinct[0]
    if np.array_equal(rises, np.round(rises)) and np.abs(distinct).max() < 2**23:
        return float(np.gcd.reduce(rises.astype(np.int64)))
    gaps = np.diff(distinct)
    if gaps.min() < 1e-5 * np.abs(distinct).max():  # single precision could not tell
        return 0.0
    multiples = np.round(gaps / gaps.min())
    step = rises[-1] / multiples.sum()
    return float(step) if np.abs(gaps / step - multiples).max() < _OFF_THE_GRID else 0.0
