"""Run a function over the binned pixels of a recording: on threads, or on a dask cluster."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias, TypeVar

import numpy as np

from photonfit.blocks import Box, Job, Slabs, active_client, gather, spans
from photonfit.errors import InputError
from photonfit.inputs import Array, Bools, Floats, is_lazy
from photonfit.tiles import Tile, Tiling

Result = TypeVar("Result")
Place: TypeAlias = tuple[Any, ...]
"""The index of a tile in the maps."""

TILE_SAMPLES = 2**19
"""Counts in a tile: a few megabytes, so that threads share the work evenly."""
_SLAB_BYTES = 300_000_000
"""How much of a lazy recording is in memory at a time."""


@dataclass(frozen=True, eq=False)
class BinnedTile:
    """Some pixels, inside the margin of neighbours that binning needs."""

    counts: Array
    """Rows, columns and bins."""
    inner: Box
    radius: int
    corner: tuple[int, int]
    """The row and the column of the first inner pixel in its image."""
    maps: Floats
    """Rows, columns and whatever else is known of each pixel."""

    def finite(self) -> tuple[Array, Bools]:
        """The counts, zeroed in pixels that hold NaN or infinity, and a mask of the others."""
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

    def cells(self, shape: tuple[int, int]) -> "BinnedTile":
        """The whole cells, of a grid over the image, whose first pixel is an inner one.

        The margin must be as wide as a cell less one pixel.
        """
        box, corner = [], []
        for inner, first, side in zip(self.inner, self.corner, shape, strict=True):
            start, stop = first + -first % side, first + inner.stop - inner.start
            box.append(_moved(slice(start, stop + -stop % side), inner.start - first))
            corner.append(start)
        rows, columns = box
        counts, maps = self.counts[rows, columns], self.maps[rows, columns]
        return BinnedTile(counts, (slice(None),) * 2, 0, (corner[0], corner[1]), maps)


def picked(decays: Array, chosen: Bools) -> Array:
    """`decays[chosen]`, without the copy if that is all of them."""
    return decays.reshape(chosen.size, -1) if chosen.all() else decays[chosen]


def map_tiles(
    function: Callable[[BinnedTile], Result],
    data: Array,
    radius: int,
    samples: int,
    job: Job,
    maps: Floats | None = None,
) -> Iterator[tuple[Place, Result]]:
    """`function` of each tile, of about `samples` counts, of `data` (..., rows, columns, bins).

    Each tile also gets its part of `maps`, which differ from `data` in their last axis.
    """
    known = np.empty((*data.shape[:-1], 0)) if maps is None else maps
    client = active_client() if is_lazy(data) else None
    bands, run = _bands(data, radius, client is not None), partial(_run, function, radius, samples)
    if client is None:
        slabs = Slabs(data, job.workers)
        for i, band in enumerate(bands):
            part = job.part(job.stage, i / len(bands), (i + 1) / len(bands))
            part.report(0.0)
            yield from run(band, known[band.window[:-1]], slabs[band.window], part)
        return
    from dask.delayed import delayed

    def remote(pair: tuple[Tile, Any]) -> Any:
        task = delayed(partial(_listed, run, pair[0], known[pair[0].window[:-1]]))(pair[1])
        return gather(client, [client.compute(task)], Job())[0]

    pairs = list(zip(bands, bands.windows(data).to_delayed().ravel(), strict=True))
    for results in replace(job, workers=max(sum(client.nthreads().values()), 1)).imap(
        remote, pairs
    ):
        yield from results


def fits_in_one_slab(data: Array) -> bool:
    """Whether a lazy recording is best read once and kept."""
    return bool(data.nbytes <= _SLAB_BYTES) and active_client() is None


def _bands(data: Array, radius: int, remote: bool) -> Tiling:
    """Bands of rows, along the recording's own chunks where those are small enough."""
    *planes, height, columns, bins = data.shape
    if is_lazy(data):
        height = max(_SLAB_BYTES // (columns * bins * data.dtype.itemsize), 1)
        if (chunk := data.chunksize[-3]) <= height:
            height = chunk if remote else height // chunk * chunk
    return Tiling.of(data.shape[-3:], (height, columns, bins), (radius, 0, 0)).repeated(planes)


def _listed(
    run: Callable[..., Iterator[Result]], band: Tile, maps: Floats, counts: Array
) -> list[Result]:
    return list(run(band, maps, counts, Job()))


def _run(
    function: Callable[[BinnedTile], Result],
    radius: int,
    samples: int,
    band: Tile,
    maps: Floats,
    counts: Array,
    job: Job,
) -> Iterator[tuple[Place, Result]]:
    """The tiles of one band, whose window is `counts`."""
    counts, rows, top = counts.reshape(counts.shape[-3:]), band.kept[-3], band.window[-3].start
    maps = maps.reshape(maps.shape[-3:])
    pixels, height = max(samples // counts.shape[2], 1), rows.stop - rows.start
    width = min(max(math.isqrt(pixels), pixels // height), counts.shape[1])
    cuts = [_moved(y, rows.start) for y in spans(height, pixels // width)]
    plane = tuple(part.start for part in band.place[:-3])
    # The last cut only lets the windows reach into the band's own margin.
    grid = Tiling([[*cuts, slice(*[len(counts)] * 2)], spans(counts.shape[1], width)], [radius] * 2)

    def run(part: Tile) -> tuple[Place, Result]:
        y, x = _moved(part.place[0], top), part.place[1]
        tile = BinnedTile(
            counts[part.window], part.kept, radius, (y.start, x.start), maps[part.window]
        )
        return (*plane, y, x), function(tile)

    return job.imap(run, list(grid)[: -len(grid.cuts[1])])


def _moved(span: slice, offset: int) -> slice:
    return slice(span.start + offset, span.stop + offset)
