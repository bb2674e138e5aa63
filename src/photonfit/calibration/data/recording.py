"""Reading a stack once, piece by piece: from memory, from disk or on a dask cluster.

What is wanted of the stack is said by collectors. Each takes a small part from a piece, on the
thread or the worker that read it, and puts the parts together here.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from photonfit.blocks import Box, Job, active_client, extent, load, overlap, spans, within
from photonfit.inputs import Array, Bools, Indices, is_lazy, require_memory

PIECE_BYTES = 2**25
"""Bytes of a stack that are read at a time."""
_CACHED = 2**16
"""So many samples, and their sums, stay in the processor's cache."""
_MOST_READERS = 4
"""Each thread holds a piece, and one disk feeds no more than a few."""


class Collector(Protocol):
    """Something that is wanted of a stack."""

    frames: slice
    """Those that it needs."""
    take: Callable[[Box, NDArray[Any]], Any]
    """Its part of the piece that covers a box. This travels to the workers of a cluster."""

    def put(self, box: Box, part: Any) -> None:
        """Keep what was taken."""


def collect(data: Array, mask: Bools, collectors: Sequence[Collector], job: Job) -> None:
    """Fill the collectors from a time-first stack. Pieces outside the mask are not read."""
    take = partial(_take, [(collector.frames, collector.take) for collector in collectors])

    def is_needed(box: Box) -> bool:
        return any(overlap(box[:1], (c.frames,)) for c in collectors) and bool(mask[box[1:]].any())

    if is_lazy(data) and (client := active_client()) is not None:
        from photonfit.calibration.data.cluster import read_on

        results = read_on(client, data, is_needed, take, job)
    else:
        results = _read_here(data, is_needed, take, job)
    for parts in results:
        for i, box, part in parts:
            collectors[i].put(box, part)


class Series:
    """Collects the (frames, pixels) `values` of the pixels with these ascending flat indices."""

    def __init__(self, data: Array, frames: slice, indices: Indices) -> None:
        self.frames = frames
        self.take: Callable[[Box, NDArray[Any]], Any] = partial(_pick, indices, data.shape[1:])
        self.values = np.empty((*extent([frames]), len(indices)), data.dtype)

    def put(self, box: Box, part: tuple[Indices | slice, NDArray[Any]]) -> None:
        """Keep the series of the pixels that lie in a box."""
        columns, series = part
        self.values[within(box[:1], (self.frames,))[0], columns] = series


class Boxes:
    """Collects the `values` in some boxes."""

    def __init__(self, data: Array, boxes: Sequence[Box]) -> None:
        self.frames = slice(min(box[0].start for box in boxes), max(box[0].stop for box in boxes))
        self.take: Callable[[Box, NDArray[Any]], Any] = partial(_cut, boxes)
        self.values = [np.zeros(extent(box), data.dtype) for box in boxes]

    def put(self, box: Box, part: list[tuple[int, Box, NDArray[Any]]]) -> None:
        """Keep what they share with a box."""
        for i, place, values in part:
            self.values[i][place] = values


def frame_blocks(piece: NDArray[Any]) -> Iterator[tuple[slice, NDArray[Any]]]:
    """A piece as contiguous (frames, pixels) blocks of one frame or a few."""
    for frames in spans(len(piece), _CACHED // piece[0].size):
        yield frames, np.ascontiguousarray(piece[frames]).reshape(-1, piece[0].size)


def chunk_groups(chunks: Sequence[int], size: int) -> list[slice]:
    """Runs of whole chunks of at most `size` items, or of one chunk where that is larger."""
    groups, start, stop = [], 0, 0
    for chunk in chunks:
        if stop > start and stop + chunk - start > size:
            groups.append(slice(start, stop))
            start = stop
        stop += chunk
    return [*groups, slice(start, stop)]


def _take(
    takers: Sequence[tuple[slice, Callable[[Box, NDArray[Any]], Any]]],
    box: Box,
    piece: NDArray[Any],
) -> list[tuple[int, Box, Any]]:
    if not piece[0].flags.c_contiguous:  # stored in another order, which is undone once for all
        piece = np.ascontiguousarray(piece)
    return [
        (i, shared, take(shared, piece[within(shared, box)]))
        for i, (frames, take) in enumerate(takers)
        if (shared := overlap(box, (frames, *box[1:])))
    ]


def _pick(
    indices: Indices, shape: tuple[int, ...], box: Box, piece: NDArray[Any]
) -> tuple[Indices | slice, NDArray[Any]]:
    corners = np.array([(part.start, part.stop - 1) for part in box[1:]])
    first, last = np.ravel_multi_index(tuple(corners), shape)
    near = slice(*np.searchsorted(indices, [first, last + 1]))
    columns: Indices | slice = near
    local = indices[near] - first
    if last + 1 - first != piece[0].size:  # the box is no run of flat indices
        places = np.array(np.unravel_index(indices[near], shape))
        inside = np.all((places >= corners[:, :1]) & (places <= corners[:, 1:]), axis=0)
        columns = near.start + np.flatnonzero(inside)
        local = np.ravel_multi_index(tuple(places[:, inside] - corners[:, :1]), piece.shape[1:])
    series = np.empty((len(piece), len(local)), piece.dtype)
    for frames, block in frame_blocks(piece) if len(local) else ():
        block.take(local, axis=1, out=series[frames], mode="clip")  # "raise" would buffer
    return columns, series


def _cut(
    boxes: Sequence[Box], box: Box, piece: NDArray[Any]
) -> list[tuple[int, Box, NDArray[Any]]]:
    return [
        (i, within(shared, wanted), piece[within(shared, box)].copy())
        for i, wanted in enumerate(boxes)
        if (shared := overlap(wanted, box))
    ]


def _read_here(
    data: Array,
    is_needed: Callable[[Box], bool],
    take: Callable[[Box, NDArray[Any]], Any],
    job: Job,
) -> Iterator[Any]:
    boxes = list(filter(is_needed, _chunked_pieces(data) if is_lazy(data) else _bands(data)))
    readers = min(job.workers, _MOST_READERS, len(boxes))
    threads = job.workers // readers
    return job.on(readers).imap(lambda box: take(box, load(data[box], threads)), boxes)


def _bands(data: NDArray[Any]) -> list[Box]:
    """Many frames of a few rows at a time."""
    parts, pixels = [], _CACHED
    for length in reversed(data.shape[1:]):
        parts.append(spans(length, pixels))
        pixels //= length
    frames = PIECE_BYTES // (min(data[0].size, _CACHED) * data.itemsize)
    return list(itertools.product(spans(len(data), frames), *reversed(parts)))


def _chunked_pieces(data: Array) -> list[Box]:
    """Groups of whole chunks. They grow along time first, so that a piece has few sums."""
    chunk_bytes = math.prod(data.chunksize) * data.dtype.itemsize
    require_memory(
        3.0 * chunk_bytes,
        f"Reading one chunk of shape {data.chunksize}",
        "Store the stack in smaller chunks.",
    )
    room, parts = PIECE_BYTES // chunk_bytes, {}
    for axis in (0, *range(data.ndim - 1, 0, -1)):
        parts[axis] = chunk_groups(data.chunks[axis], room * data.chunksize[axis])
        room //= len(data.chunks[axis])
    return list(itertools.product(*(parts[axis] for axis in range(data.ndim))))
