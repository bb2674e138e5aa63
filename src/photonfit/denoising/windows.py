"""The one-sided windows of the local likelihood, and sums over them."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

from photonfit.blocks import kernel, spans
from photonfit.denoising.haar import Singles

LENGTHS = (1, 2, 3, 5, 7, 11, 17)
"""Of the nested windows, in pixels."""
HALF_ANGLE = math.radians(17)
"""Of a sector. Below 22.5°, neighbouring sectors share no sample."""
BLOCK = 8192
"""Samples in one block of work: its sums stay in the processor's cache."""


@dataclass(frozen=True, eq=False)
class Window:
    """The nested windows of one direction."""

    direction: tuple[int, ...]
    offsets: NDArray[np.int64]
    """One row a sample, the centre first."""
    scales: NDArray[np.int64]
    """The first scale that holds each sample, in rising order."""

    @property
    def sizes(self) -> NDArray[np.int64]:
        """The number of samples at each scale."""
        return np.cumsum(np.bincount(self.scales, minlength=len(LENGTHS)))


@cache
def windows(ndim: int, shape: str) -> tuple[Window, ...]:
    """Eight lines or sectors in the plane of the last two axes, and two lines along each other.

    They share no sample but the centre.
    """
    plane = [(0,) * (ndim - 2) + step for step in itertools.product((-1, 0, 1), repeat=2)]
    found = [_window(step, shape == "sector") for step in plane if ndim > 1 and any(step)]
    for axis, sign in itertools.product(range(ndim - 2 if ndim > 1 else 1), (-1, 1)):
        found.append(_window(tuple(sign * (other == axis) for other in range(ndim)), False))
    return tuple(found)


def _window(direction: tuple[int, ...], sector: bool) -> Window:
    reach = LENGTHS[-1] - 1
    offsets = np.outer(np.arange(reach + 1), direction)
    if sector:
        square = np.indices((2 * reach + 1,) * 2).reshape(2, -1).T - reach
        square = np.pad(square, [(0, 0), (len(direction) - 2, 0)])
        lengths = np.linalg.norm(square, axis=1) * np.linalg.norm(direction)
        offsets = square[square @ direction >= lengths * math.cos(HALF_ANGLE)]
    scales = np.searchsorted(LENGTHS, np.abs(offsets).max(axis=1), side="right")
    order = np.argsort(scales, kind="stable")
    return Window(direction, offsets[order], scales[order].astype(np.int64))


class Sums:
    """Weighted sums of an array over windows. Whatever lies outside it has no weight."""

    def __init__(self, values: Singles, weights: Singles) -> None:
        self._shape = values.shape
        reach = [min(LENGTHS[-1], size) - 1 for size in self._shape]
        # In the flat array the gap after one row is also the gap before the next.
        padding = [(reach[0] + 1,) * 2, *((0, gap) for gap in reach[1:])]
        padded = np.pad(weights, padding)
        self._strides = np.array(padded.strides) // padded.itemsize
        self._weights, self._values = padded.ravel(), np.pad(values * weights, padding).ravel()
        rows = np.indices(self._shape[:-1]).reshape(values.ndim - 1, -1 if values.ndim > 1 else 1)
        self._rows = self._strides[:-1] @ rows + (reach[0] + 1) * self._strides[0]

    def blocks(self) -> Sequence[tuple[slice, slice]]:
        """Rows and columns that together cover the array, seen as a table of its last axis."""
        width = self._shape[-1]
        return list(itertools.product(spans(len(self._rows), BLOCK // width), spans(width, BLOCK)))

    def over(self, window: Window, block: tuple[slice, slice]) -> tuple[Singles, Singles]:
        """Σ weight · value and Σ weight, each of shape (scales, rows, columns)."""
        starts, width = self._rows[block[0]] + block[1].start, block[1].stop - block[1].start
        fits = (np.abs(window.offsets) < self._shape).all(axis=1)
        steps = starts, width, window.offsets[fits] @ self._strides, window.scales[fits]
        return _nested(self._values, *steps), _nested(self._weights, *steps)


@kernel
def _nested(
    flat: Singles,
    starts: NDArray[np.int64],
    width: int,
    offsets: NDArray[np.int64],
    scales: NDArray[np.int64],
) -> Singles:
    sums = np.zeros((len(LENGTHS), len(starts), width), np.float32)
    for row, start in enumerate(starts):
        for k, offset in enumerate(offsets):
            ring, source = sums[scales[k], row], flat[start + offset :]
            for i in range(width):
                ring[i] += source[i]
        for scale in range(1, len(LENGTHS)):
            for i in range(width):
                sums[scale, row, i] += sums[scale - 1, row, i]
    return sums
