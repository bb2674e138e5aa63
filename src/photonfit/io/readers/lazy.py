"""Dask arrays over files. They hold no open file, so they travel to workers and need no closing."""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from photonfit.errors import InputError
from photonfit.inputs import Array
from photonfit.io.readers.stored import damaged, reading, require_sane

CHUNK_BYTES = 2**25
"""A round choice: worth dask's cost for a task, and small enough for one on every thread."""
MAX_CHUNKS = 10**6
"""A round limit on the size of the graph, which dask builds in memory."""
Selection: TypeAlias = Sequence[NDArray[np.intp]]
"""The wanted positions along each axis."""
ReadBlock: TypeAlias = Callable[[Selection], NDArray[Any]]
ReadPlanes: TypeAlias = Callable[[NDArray[np.intp], range, NDArray[Any]], None]
"""Fills `out[i]` with a run of rows of plane `numbers[i]`, given (numbers, rows, out)."""


def from_blocks(
    path: Path, shape: tuple[int, ...], dtype: np.dtype[Any], read: ReadBlock, steps: Sequence[int]
) -> Array:
    """An array in native byte order whose chunks are multiples of `steps`, up to CHUNK_BYTES.

    Chunks take the same share of each axis, so that neither one frame nor the whole history of
    a few rows touches much of the file.
    """
    import dask.array as da

    require_sane(path, shape, dtype.itemsize)
    chunks = [min(step, size) for step, size in zip(steps, shape, strict=True)]
    while 2 * math.prod(chunks) * dtype.itemsize <= CHUNK_BYTES and tuple(chunks) != shape:
        axis = int(np.argmin(np.divide(chunks, shape)))
        chunks[axis] = min(2 * chunks[axis], shape[axis])
    if (count := math.prod(np.ceil(np.divide(shape, chunks)))) > MAX_CHUNKS:
        raise InputError(f"{path} has {count:,.0f} chunks, over the limit of {MAX_CHUNKS:,}.")
    source = _Source(path, shape, dtype.newbyteorder("="), read)
    # With fancy=False dask would not hand slices down, and would read whole chunks for them.
    return da.from_array(
        source,
        chunks=tuple(chunks),
        name=f"read-{os.urandom(16).hex()}",
        meta=np.empty((0,) * len(shape), source.dtype),
    )


def from_planes(
    path: Path,
    shape: tuple[int, ...],
    dtype: np.dtype[Any],
    read: ReadPlanes,
    row_axis: int,
    row_step: int = 1,
) -> Array:
    """An array that is read plane by plane. The axes before `row_axis` count the planes, and
    `row_step` rows are the fewest that can be read without waste."""
    block = partial(_plane_block, read, shape, dtype.newbyteorder("="), row_axis)
    steps = (1,) * row_axis + (row_step, *shape[row_axis + 1 :])
    return from_blocks(path, shape, dtype, block, steps)


def picked(block: NDArray[Any], indices: Selection) -> NDArray[Any]:
    """The given positions along each axis of a block, without a copy if that is all of it."""
    for axis, index in enumerate(indices):
        if not np.array_equal(index, np.arange(block.shape[axis])):
            block = block.take(index, axis)
    return block


def spanned(indices: Selection) -> tuple[tuple[slice, ...], Selection]:
    """The smallest box that holds these positions, and the positions within it."""
    box = tuple(slice(int(index.min()), int(index.max()) + 1) for index in indices)
    return box, [index - index.min() for index in indices]


def require_length(path: Path, end: int) -> None:
    """Refuse a file that is cut off, now and not when its last pixels are read."""
    if end > (size := path.stat().st_size):
        raise damaged(path, f"it is cut short at {size:,} bytes, but should reach to {end:,}")


@dataclass(frozen=True)
class _Source:
    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: ReadBlock

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, key: tuple[Any, ...]) -> NDArray[Any]:
        parts = [*key, *[slice(None)] * (self.ndim - sum(part is not None for part in key))]
        sizes = iter(self.shape)
        wanted = [np.arange(1) if part is None else np.arange(next(sizes))[part] for part in parts]
        shape = tuple(len(index) for index in wanted if index.ndim)
        if 0 in shape:
            return np.empty(shape, self.dtype)
        real = [np.ravel(i) for i, part in zip(wanted, parts, strict=True) if part is not None]
        with reading(self.path):
            return np.asarray(self.read(real), self.dtype).reshape(shape)


def _plane_block(
    read: ReadPlanes,
    shape: tuple[int, ...],
    dtype: np.dtype[Any],
    row_axis: int,
    indices: Selection,
) -> NDArray[Any]:
    lead, rows = indices[:row_axis], indices[row_axis]
    numbers = np.ravel(np.ravel_multi_index(np.ix_(*lead), shape[:row_axis]) if lead else 0)
    run = range(rows.min(), rows.max() + 1)
    out = np.empty((len(numbers), len(run), *shape[row_axis + 1 :]), dtype)
    read(numbers, run, out)
    return picked(out, [np.arange(len(out)), rows - run.start, *indices[row_axis + 1 :]])
