"""Run a function over the binned pixels of a recording: on threads, or on a dask cluster."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeAlias, TypeVar

import numpy as np

from photonfit.blocks import Job, active_client, spans
from photonfit.errors import InputError
from photonfit.inputs import Array, Bools, Floats, is_lazy

Result = TypeVar("Result")
Place: TypeAlias = tuple[Any, ...]
"""The index of a tile in the maps."""

_SLAB_BYTES = 300_000_000
"""How much of a lazy recording is in memory at a time."""


@dataclass(frozen=True, eq=False)
class Tile:
    """Some pixels, inside the margin of neighbours that binning needs."""

    counts: Array
    """Rows, columns and bins."""
    inner: tuple[slice, slice]
    radius: int
    corner: tuple[int, int]
    """The row and the column of the first inner pixel in its image."""

    def finite(self) -> tuple[Array, Bools]:
        """The counts with those pixels zeroed that hold NaN or infinity, and which do not."""
        counts = self.counts
        kind = counts.dtype.kind
        if kind in "bu" or (counts.min() >= 0 and (kind == "i" or counts.max() < np.inf)):
            return counts, np.ones(counts.shape[:2], bool)
        if (counts < 0).any():
            raise InputError(
                f"The histograms hold a negative count ({np.nanmin(counts):g}). Give the raw "
                "counts, with no background subtracted: the fit takes care of that."
            )
        usable = np.isfinite(counts).all(axis=-1)
        return np.where(usable[..., None], counts, 0), usable

    def binned(self, values: Array) -> Floats:
        """For each inner pixel, the sum of `values` over its square of neighbours."""
        if self.radius == 0:
            return np.asarray(values, float, order="C")
        for axis, inner in enumerate(self.inner):
            source = np.moveaxis(values, axis, 0)
            total = source[inner].astype(float)
            for offset in (*range(-self.radius, 0), *range(1, self.radius + 1)):
                start, stop = max(inner.start + offset, 0), min(inner.stop + offset, len(source))
                if start < stop:
                    total[start - offset - inner.start :][: stop - start] += source[start:stop]
            values = np.moveaxis(total, 0, axis)
        return np.asarray(values)

    def sample(self, counts: Array, chosen: Bools, stride: int) -> Array:
        """The binned decays of one `chosen` pixel in `stride`, the same however tiles are cut."""
        rows, columns = np.nonzero(chosen)
        taken = (7919 * (rows + self.corner[0]) + columns + self.corner[1]) % stride == 0
        rows, columns = rows[taken] + self.inner[0].start, columns[taken] + self.inner[1].start
        if self.radius == 0:
            return counts[rows, columns]
        decays = np.empty((len(rows), counts.shape[2]))
        for decay, *place in zip(decays, rows, columns, strict=True):
            square = tuple(slice(max(i - self.radius, 0), i + self.radius + 1) for i in place)
            counts[square].sum(axis=(0, 1), dtype=float, out=decay)
        return decays


def map_tiles(
    function: Callable[[Tile], Result], data: Array, radius: int, samples: int, job: Job
) -> Iterator[tuple[Place, Result]]:
    """`function` of each tile, of about `samples` counts, of `data` (..., rows, columns, bins)."""
    slabs = list(_slabs(data))
    if is_lazy(data) and (client := active_client()) is not None:
        from dask.delayed import delayed

        def remote(slab: Place) -> Any:
            counts, rows = _with_margin(data, slab, radius)
            task = delayed(_run_slab)(function, counts, slab, rows, radius, samples, Job())
            return client.compute(task).result()

        threads = max(sum(client.nthreads().values()), 1)
        for results in replace(job, workers=threads).imap(remote, slabs):
            yield from results
        return
    for index, slab in enumerate(slabs):
        part = job.part(job.stage, index / len(slabs), (index + 1) / len(slabs))
        part.report(0.0)
        counts, rows = _with_margin(data, slab, radius)
        yield from _tiles(function, np.asarray(counts), slab, rows, radius, samples, part)


def fits_in_one_slab(data: Array) -> bool:
    """Whether a lazy recording is best read once and kept."""
    return bool(data.nbytes <= _SLAB_BYTES) and active_client() is None


def _slabs(data: Array) -> Iterator[Place]:
    """Bands of rows, along the recording's own chunks where those are small enough."""
    height = rows = data.shape[-3]
    if is_lazy(data):
        height = max(_SLAB_BYTES // (math.prod(data.shape[-2:]) * data.dtype.itemsize), 1)
        chunk = data.chunksize[-3]
        if chunk <= height:
            height = height // chunk * chunk if active_client() is None else chunk
    for plane in np.ndindex(data.shape[:-3]):
        for band in spans(rows, height):
            yield (*plane, band)


def _widened(span: slice, radius: int, length: int) -> tuple[slice, slice]:
    """`span` with its margin, and where it lies within that."""
    start = max(span.start - radius, 0)
    return slice(start, min(span.stop + radius, length)), _moved(span, -start)


def _moved(span: slice, offset: int) -> slice:
    return slice(span.start + offset, span.stop + offset)


def _with_margin(data: Array, slab: Place, radius: int) -> tuple[Array, slice]:
    outer, inner = _widened(slab[-1], radius, data.shape[-3])
    return data[(*slab[:-1], outer)], inner


def _run_slab(*arguments: Any) -> list[tuple[Place, Any]]:
    return list(_tiles(*arguments))


def _tiles(
    function: Callable[[Tile], Result],
    counts: Array,
    slab: Place,
    rows: slice,
    radius: int,
    samples: int,
    job: Job,
) -> Iterator[tuple[Place, Result]]:
    pixels = max(samples // counts.shape[2], 1)
    height = rows.stop - rows.start
    width = min(max(math.isqrt(pixels), pixels // height), counts.shape[1])
    places = [(y, x) for y in spans(height, pixels // width) for x in spans(counts.shape[1], width)]

    def run(place: tuple[slice, slice]) -> tuple[Place, Result]:
        y, x = place
        outer_y, inner_y = _widened(_moved(y, rows.start), radius, counts.shape[0])
        outer_x, inner_x = _widened(x, radius, counts.shape[1])
        y = _moved(y, slab[-1].start)
        tile = Tile(counts[outer_y, outer_x], (inner_y, inner_x), radius, (y.start, x.start))
        return (*slab[:-1], y, x), function(tile)

    return job.imap(run, places)
