"""Reading a stack on a dask.distributed cluster.

Tasks hold no state, so the scheduler can repeat any of them after a worker is lost.
"""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import distributed
from dask.delayed import delayed
from numpy.typing import NDArray

from photonfit.blocks import Box, Job, gather
from photonfit.calibration.data.bins import BINS
from photonfit.calibration.data.recording import PIECE_BYTES, chunk_groups
from photonfit.inputs import Array


def read_on(
    client: distributed.Client,
    data: Array,
    is_needed: Callable[[Box], bool],
    take: Callable[[Box, NDArray[Any]], Any],
    job: Job,
) -> Iterator[Any]:
    """What the workers `take` from each piece of a stack."""
    # A piece that spans less than a bin would send back more sums than the bin has in the end.
    if data.chunksize[0] < (depth := -(-len(data) // BINS)):
        data = data.rechunk((2 * depth, *["auto"] * (data.ndim - 1)), block_size_limit=PIECE_BYTES)
    boxes = itertools.product(*(chunk_groups(chunks, 0) for chunks in data.chunks))
    shared = delayed(take)
    futures = client.compute(
        [
            delayed(partial(_run, box))(chunk, shared)
            for box, chunk in zip(boxes, data.to_delayed().ravel(), strict=True)
            if is_needed(box)
        ]
    )
    count = len(futures)
    try:
        while futures:  # a few at a time, so that the parts are never all here at once
            done = 1 - len(futures) / count
            batch = futures[: 1 + count // BINS]
            yield from gather(client, batch, job.part(job.stage, done, done + len(batch) / count))
            for future in batch:
                future.release()
            del futures[: len(batch)]
    finally:
        client.cancel(futures)


def _run(box: Box, piece: NDArray[Any], take: Callable[[Box, NDArray[Any]], Any]) -> Any:
    return take(box, piece)
