"""Reading a stack once, piece by piece: from memory, from disk or on a dask cluster."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from photonfit.blocks import Box, Job, active_client, load, overlap, within
from photonfit.calibration.data.collectors import Collector
from photonfit.calibration.data.pieces import bands, chunked_pieces
from photonfit.inputs import Array, Bools, is_lazy

PIECE_BYTES = 2**25
"""Bytes of a stack that are read at a time."""
_MOST_READERS = 4
"""Each thread holds a piece, and one disk feeds no more than a few."""


def collect(data: Array, mask: Bools, collectors: Sequence[Collector], job: Job) -> None:
    """Fill the collectors from a time-first stack. Pieces outside the mask are not read."""
    take = partial(_take, [(collector.frames, collector.take) for collector in collectors])

    def is_needed(box: Box) -> bool:
        has_frames = any(overlap(box[:1], (collector.frames,)) for collector in collectors)
        return has_frames and bool(mask[box[1:]].any())

    client = active_client() if is_lazy(data) else None
    if client is None:
        results = _read_here(data, is_needed, take, job)
    else:
        from photonfit.calibration.data.cluster import read_on  # distributed is slow to import

        results = read_on(client, data, is_needed, take, PIECE_BYTES, job)
    for parts in results:
        for number, box, part in parts:
            collectors[number].put(box, part)


def _take(
    takers: Sequence[tuple[slice, Callable[[Box, NDArray[Any]], Any]]],
    box: Box,
    piece: NDArray[Any],
) -> list[tuple[int, Box, Any]]:
    """Return, for each collector that needs some of a piece, its number, that box and its part."""
    if not piece[0].flags.c_contiguous:  # stored in another order, which is undone once for all
        piece = np.ascontiguousarray(piece)
    parts = []
    for number, (frames, take) in enumerate(takers):
        if shared := overlap(box, (frames, *box[1:])):
            parts.append((number, shared, take(shared, piece[within(shared, box)])))
    return parts


def _read_here(
    data: Array,
    is_needed: Callable[[Box], bool],
    take: Callable[[Box, NDArray[Any]], Any],
    job: Job,
) -> Iterator[Any]:
    """Yield what the threads of this process `take` from each piece."""
    cut = chunked_pieces if is_lazy(data) else bands
    boxes = [box for box in cut(data, PIECE_BYTES) if is_needed(box)]
    readers = min(job.workers, _MOST_READERS, len(boxes))
    threads_each = job.workers // readers
    return job.on(readers).imap(lambda box: take(box, load(data[box], threads_each)), boxes)
