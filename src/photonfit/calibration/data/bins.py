"""A large recording as a few sums for each pixel: those of successive frames.

The mean of n frames of an exponential decay follows that same decay, with 1/n of the variance. So
the bins tell a pixel's brightness and rate almost as well as its frames do.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from photonfit.blocks import Box, extent, kernel, within
from photonfit.calibration.data.recording import frame_blocks
from photonfit.inputs import LARGEST_VALUE, Bools, Floats, Indices
from photonfit.noise.digitiser import Digitiser

BINS = 32
"""Bins of one lifetime widen a rate's error by 4%, so these serve decays of up to 32 lifetimes."""
_SINGLE_TERMS = 2**12
"""So many values are added up in single precision before double precision takes over."""


@dataclass(frozen=True)
class SpecialValues:
    """The values that do not count as they stand. Infinite where there is none."""

    padding: float = -math.inf
    tail: float = -math.inf
    depth: float = 0.0
    """Samples at `tail` were clipped, from this far below on average."""
    saturation: float = math.inf

    @classmethod
    def of(cls, digitiser: Digitiser) -> "SpecialValues":
        """Equal to the default if the digitiser shows none."""
        padding = -math.inf if math.isnan(digitiser.padding) else digitiser.padding
        tail = (digitiser.low, digitiser.depth) if digitiser.thin_tail else (-math.inf, 0.0)
        return cls(padding, *tail, digitiser.high)


class _Part(NamedTuple):
    bins: slice
    sums: NDArray[np.float32]
    absent: NDArray[np.uint16] | None
    field: Floats


class Bins:
    """Collects each pixel's sums over the frames that are `used`.

    They are kept in single precision, above a typical `level` so that it is ample.
    """

    def __init__(self, used: Bools, mask: Bools, level: float, special: SpecialValues) -> None:
        self.used, self.level, self.special = used, level, special
        self.members = _members(np.flatnonzero(used))
        self.frames = slice(int(self.members[0][0]), int(self.members[-1][-1]) + 1)
        slots = np.full(len(used), -1)
        for j, frames in enumerate(self.members):
            slots[frames] = j
        self.take: Callable[[Box, NDArray[Any]], Any] = partial(_sum, slots, mask, level, special)
        self._sums = np.zeros((len(self.members), *mask.shape), np.float32)
        self._absent: NDArray[np.uint16] | None = None
        self.field = np.zeros((2, *extent([self.frames])))
        """For each frame, the sum of the samples inside the mask and their number."""

    def put(self, box: Box, part: _Part) -> None:
        """Add the sums of a box."""
        self._sums[(part.bins, *box[1:])] += part.sums
        if part.absent is not None:
            if self._absent is None:
                self._absent = np.zeros(self._sums.shape, np.uint16)
            self._absent[(part.bins, *box[1:])] += part.absent
        self.field[:, within(box[:1], (self.frames,))[0]] += part.field

    def release(self) -> None:
        """Give back the memory of the sums."""
        self._sums, self._absent = self._sums[:0].copy(), None

    def means(self, pixels: slice) -> tuple[Floats, Floats | None]:
        """(bins, pixels) for a run of flat indices, and the samples in each if some are missing.

        A bin without samples is NaN, and one that holds a saturated sample is saturated.
        """
        samples = np.array([[len(frames)] for frames in self.members], np.float64)
        if self._absent is not None:
            samples = samples - self._absent.reshape(len(samples), -1)[:, pixels]
        means = self._sums.reshape(len(samples), -1)[:, pixels] / samples
        means += self.level
        np.minimum(means, self.special.saturation, out=means)
        return means, None if self._absent is None else samples


def _members(frames: Indices) -> list[Indices]:
    """The frames of each bin: equally many, and none on both sides of a long gap."""
    size, longest = math.ceil(len(frames) / BINS), max((frames[-1] + 1 - frames[0]) / BINS, 1)
    runs = np.split(frames, np.flatnonzero(np.diff(frames) > longest) + 1)
    return [part for run in runs for part in np.array_split(run, math.ceil(len(run) / size))]


def _sum(
    slots: Indices, mask: Bools, level: float, special: SpecialValues, box: Box, piece: NDArray[Any]
) -> _Part:
    slots, wanted = slots[box[0]], mask[box[1:]].astype(np.float32).ravel()
    first, last = (slots[slots >= 0][[0, -1]]) if slots.max() >= 0 else (0, -1)
    count, field = last + 1 - first, np.zeros((len(piece), 2))
    slots = np.where(slots < 0, count, slots - first)  # frames that are not used get a spare bin
    sums = np.zeros((count + 1, len(wanted)), np.float32)
    absent = np.zeros(sums.shape, np.uint16)
    codes = np.array([special.padding, special.tail, special.saturation]) - level
    codes = np.append(codes, special.depth).astype(np.float32)
    for frames, block in frame_blocks(piece):
        _add(_for_kernel(block), slots[frames], wanted, level, codes, sums, absent, field[frames])
    complete, shape = not field[:, 1].any(), (count, *piece.shape[1:])
    present = np.count_nonzero(wanted) - field[:, 1]
    return _Part(
        slice(first, last + 1),
        sums[:count].reshape(shape),
        None if complete else absent[:count].reshape(shape),
        np.stack([field[:, 0] + level * present, present]),
    )


def _for_kernel(block: NDArray[Any]) -> NDArray[Any]:
    """In one of the few types and the one layout for which it is compiled."""
    if not block.dtype.isnative or block.dtype.char not in "BHhfd":
        block = block.astype(np.float64)
    return np.require(block, requirements=["C", "W", "A"])


@kernel
def _add(
    block: NDArray[Any],
    slots: Indices,
    wanted: NDArray[np.float32],
    level: float,
    codes: NDArray[np.float32],
    sums: NDArray[np.float32],
    absent: NDArray[np.uint16],
    field: Floats,
) -> None:
    """Add each frame, less the `level`, to its slot. A saturated sample makes its sum infinite.

    `field` gets each frame's sum over the `wanted` pixels, and how many of those are missing.
    """
    padding, tail, saturation, depth = codes[0], codes[1], codes[2], codes[3]
    zero, largest, infinite = np.float32(0), np.float32(LARGEST_VALUE), np.float32(np.inf)
    for t in range(len(block)):
        j = slots[t]
        for start in range(0, len(wanted), _SINGLE_TERMS):
            stop = min(start + _SINGLE_TERMS, len(wanted))
            total = gaps = zero
            for s in range(np.uint64(start), np.uint64(stop)):
                value, weight = np.float32(block[t, s] - level), wanted[s]
                present = (abs(value) <= largest) & (value != padding)
                value -= depth if value == tail else zero
                value = value if present else zero
                total += weight * value
                gaps += zero if present else weight
                sums[j, s] += infinite if present & (value >= saturation) else value
            field[t, 0] += total
            field[t, 1] += gaps
            if gaps:
                for s in range(start, stop):
                    value = np.float32(block[t, s] - level)
                    absent[j, s] += not (abs(value) <= largest and value != padding)
