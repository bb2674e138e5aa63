"""Collectors say what is wanted of a stack, so that one pass over it can serve them all.

Each takes a small part from a piece, on the thread or the worker that read it. The parts are then
put together on the thread that asked for them.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from photonfit.blocks import Box, extent, overlap, within
from photonfit.calibration.data.pieces import frame_blocks
from photonfit.inputs import Array, Indices


class Collector(Protocol):
    """Something that is wanted of a stack."""

    frames: slice
    """The frames that it needs."""
    take: Callable[[Box, NDArray[Any]], Any]
    """Return its part of the piece that covers a box. This travels to the workers of a cluster."""

    def put(self, box: Box, part: Any) -> None:
        """Keep what was taken."""


class Series:
    """Collects the (frames, pixels) `values` of the pixels with these ascending flat indices."""

    def __init__(self, data: Array, frames: slice, indices: Indices) -> None:
        self.frames = frames
        self.take: Callable[[Box, NDArray[Any]], Any] = partial(_pick, indices, data.shape[1:])
        self.values = np.empty((*extent([frames]), len(indices)), data.dtype)

    def put(self, box: Box, part: tuple[Indices | slice, NDArray[Any]]) -> None:
        """Keep the series of the pixels that lie in a box."""
        columns, series = part
        (rows,) = within(box[:1], (self.frames,))
        self.values[rows, columns] = series


class Boxes:
    """Collects the `values` in some boxes."""

    def __init__(self, data: Array, boxes: Sequence[Box]) -> None:
        self.frames = slice(min(box[0].start for box in boxes), max(box[0].stop for box in boxes))
        self.take: Callable[[Box, NDArray[Any]], Any] = partial(_cut, boxes)
        self.values = [np.zeros(extent(box), data.dtype) for box in boxes]

    def put(self, box: Box, part: list[tuple[int, Box, NDArray[Any]]]) -> None:
        """Keep what the wanted boxes share with this one."""
        for number, place, values in part:
            self.values[number][place] = values


def _pick(
    indices: Indices, shape: tuple[int, ...], box: Box, piece: NDArray[Any]
) -> tuple[Indices | slice, NDArray[Any]]:
    """Return which of the wanted pixels lie in a piece, and their (frames, pixels) series."""
    corners = np.array([(part.start, part.stop - 1) for part in box[1:]])
    first, last = np.ravel_multi_index(tuple(corners), shape)
    near = slice(*np.searchsorted(indices, [first, last + 1]))
    columns: Indices | slice
    is_one_run = last + 1 - first == piece[0].size
    if is_one_run:
        columns = near
        local = indices[near] - first
    else:
        lowest = corners[:, :1]
        highest = corners[:, 1:]
        places = np.array(np.unravel_index(indices[near], shape))
        inside = np.all((places >= lowest) & (places <= highest), axis=0)
        columns = near.start + np.flatnonzero(inside)
        local = np.ravel_multi_index(tuple(places[:, inside] - lowest), piece.shape[1:])
    series = np.empty((len(piece), len(local)), piece.dtype)
    if len(local):
        for frames, block in frame_blocks(piece):
            block.take(local, axis=1, out=series[frames], mode="clip")  # "raise" would buffer
    return columns, series


def _cut(
    boxes: Sequence[Box], box: Box, piece: NDArray[Any]
) -> list[tuple[int, Box, NDArray[Any]]]:
    """Return, for each wanted box that a piece overlaps, its number, the place and the values."""
    parts = []
    for number, wanted in enumerate(boxes):
        if shared := overlap(wanted, box):
            values = piece[within(shared, box)].copy()
            parts.append((number, within(shared, wanted), values))
    return parts
