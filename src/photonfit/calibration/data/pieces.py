"""Cutting a time-first stack into the pieces that are read, and a piece into blocks."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from photonfit.blocks import Box, spans
from photonfit.inputs import Array, require_memory

_CACHED = 2**16
"""So many samples, and their sums, stay in the processor's cache."""
_COPIES_OF_A_CHUNK = 3.0
"""A chunk may be in memory as it is stored, as it is decoded, and as a contiguous copy."""


def bands(data: NDArray[Any], piece_bytes: int) -> list[Box]:
    """Return the pieces of a stack in memory: many frames of a few rows each."""
    parts = []
    room = _CACHED
    for length in reversed(data.shape[1:]):
        parts.append(spans(length, room))
        room //= length
    band_bytes = min(data[0].size, _CACHED) * data.itemsize
    frames = spans(len(data), piece_bytes // band_bytes)
    return list(itertools.product(frames, *reversed(parts)))


def chunked_pieces(data: Array, piece_bytes: int) -> list[Box]:
    """Return the pieces of a lazy stack: groups of whole chunks.

    A group grows along time first, because its frames are then summed into few values.
    """
    chunk_bytes = math.prod(data.chunksize) * data.dtype.itemsize
    require_memory(
        _COPIES_OF_A_CHUNK * chunk_bytes,
        f"Reading one chunk of shape {data.chunksize}",
        "Store the stack in smaller chunks.",
    )
    room = piece_bytes // chunk_bytes
    parts = {}
    for axis in (0, *range(data.ndim - 1, 0, -1)):
        parts[axis] = chunk_groups(data.chunks[axis], room * data.chunksize[axis])
        room //= len(data.chunks[axis])
    return list(itertools.product(*(parts[axis] for axis in range(data.ndim))))


def chunk_groups(chunks: Sequence[int], size: int) -> list[slice]:
    """Return runs of whole chunks of at most `size` items, or of one chunk where that is larger."""
    groups = []
    start = 0
    stop = 0
    for chunk in chunks:
        if stop > start and stop + chunk - start > size:
            groups.append(slice(start, stop))
            start = stop
        stop += chunk
    return [*groups, slice(start, stop)]


def frame_blocks(piece: NDArray[Any]) -> Iterator[tuple[slice, NDArray[Any]]]:
    """Yield a piece as contiguous (frames, pixels) blocks of one frame or a few."""
    pixels = piece[0].size
    for frames in spans(len(piece), _CACHED // pixels):
        yield frames, np.ascontiguousarray(piece[frames]).reshape(-1, pixels)
