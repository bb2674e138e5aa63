"""Where the pixels of TIFF pages lie, and reading them from there without parsing the file anew."""

import logging
import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile
from numpy.typing import NDArray

from photonfit.io.readers.stored import damaged, require_sane


class Layout(NamedTuple):
    """The shape of a page, as tifffile's `shaped` gives it."""

    separate_samples: int
    depth: int
    rows: int
    columns: int
    interleaved_samples: int

    @property
    def planes(self) -> int:
        return self.separate_samples * self.depth


@dataclass(frozen=True)
class Pages:
    """Pages of one file that are stored alike."""

    path: Path
    keyframe: int
    """The position of the header that says how to decode them."""
    raw: np.dtype[Any] | None
    """The stored type, if each page is one run of plain samples."""
    layout: Layout
    segment_rows: int
    offsets: NDArray[np.int64]
    counts: NDArray[np.int64]
    """Position and length of each strip or tile, one row a page."""
    shifted: bool = False
    """Whether signed 16-bit values are stored with 32768 added."""

    @property
    def planes(self) -> int:
        return len(self.offsets) * self.layout.planes

    def read(self, numbers: NDArray[np.intp], rows: range, out: NDArray[Any]) -> None:
        """Fill `out[i]` with `rows` of plane `numbers[i]`."""
        pages, within = np.divmod(numbers, self.layout.planes)
        out = out.reshape(
            len(numbers), len(rows), self.layout.columns, self.layout.interleaved_samples
        )
        if self.raw is None:
            self._decode(pages, within, rows, out)
        else:
            self._copy(pages, within, rows, out)
        if self.shifted:
            out ^= np.int16(-(2**15))

    def _copy(
        self, pages: NDArray[np.intp], within: NDArray[np.intp], rows: range, out: NDArray[Any]
    ) -> None:
        starts = (
            self.offsets[pages, 0] + (within * self.layout.rows + rows.start) * out[0, 0].nbytes
        )
        with self.path.open("rb") as file:
            for start, plane in zip(starts.tolist(), out, strict=True):
                file.seek(start)
                if file.readinto(plane.reshape(-1).view(np.uint8).data) != plane.nbytes:
                    raise damaged(self.path, "it ends within the pixels")
        if self.raw is not None and not self.raw.isnative:
            out.byteswap(inplace=True)

    def _decode(
        self, pages: NDArray[np.intp], within: NDArray[np.intp], rows: range, out: NDArray[Any]
    ) -> None:
        # Without these flags tifffile would walk through all pages on opening.
        with quiet(), tifffile.TiffFile(self.path, is_lsm=False, is_scanimage=False) as tiff:
            tiff.filehandle.seek(self.keyframe)
            key = tifffile.TiffPage(tiff, index=0)
            across = math.ceil(self.layout.columns / key.tilewidth) if key.is_tiled else 1
            down = math.ceil(self.layout.rows / self.segment_rows)
            first, last = (row // self.segment_rows for row in (rows[0], rows[-1]))
            slabs = math.ceil(self.layout.depth / key.tiledepth)
            for page, number, plane in zip(pages, within, out, strict=True):
                sample, depth = divmod(int(number), self.layout.depth)
                base = (sample * slabs + depth // key.tiledepth) * down
                for index in range((base + first) * across, (base + last + 1) * across):
                    tiff.filehandle.seek(int(self.offsets[page, index]))
                    stored = tiff.filehandle.read(int(self.counts[page, index]))
                    segment, (_, z, y, x, _), _ = key.decode(
                        stored, index, jpegtables=key.jpegtables
                    )
                    assert segment is not None
                    top, bottom = max(y, rows.start), min(y + self.segment_rows, rows.stop)
                    plane[top - rows.start : bottom - rows.start, x : x + segment.shape[2]] = (
                        segment[depth - z, top - y : bottom - y, : self.layout.columns - x]
                    )


def locate(series: tifffile.TiffPageSeries, path: Path) -> list[Pages]:
    """The pages of a series that tifffile has found."""
    first = series.keyframe
    count = math.prod(series.shape) // first.size
    require_sane(path, series.shape, series.dtype.itemsize, count)
    if series.dataoffset is not None:
        _require_within(path, series.dataoffset + count * first.nbytes)
        return [plain_pages(first, series.dataoffset + first.nbytes * np.arange(count))]
    pages = [page for page in series if page is not None]
    runs = []
    for _, group in groupby(pages, lambda page: id(page.keyframe)):
        alike = list(group)
        assert alike[0].keyframe is not None
        offsets, counts = [p.dataoffsets for p in alike], [p.databytecounts for p in alike]
        runs.append(pages_like(alike[0].keyframe, offsets, counts))
    return runs


def plain_pages(key: tifffile.TiffPage, starts: Any) -> Pages:
    """Pages like `key` that are each one run of plain samples, checked to lie within the file."""
    path, offsets = Path(key.parent.filehandle.path), np.asarray(starts, np.int64)[:, None]
    _require_within(path, int(offsets.max()) + key.nbytes)
    if offsets.min() <= 0:
        raise damaged(path, "some of its pixels were never written")
    assert key.dtype is not None
    stored = key.dtype.newbyteorder(key.parent.byteorder)
    return Pages(path, key.offset, stored, Layout(*key.shaped), 1, offsets, offsets[:, :0])


def pages_like(key: tifffile.TiffPage, starts: Any, lengths: Any) -> Pages:
    """Pages that are stored like `key`, from the position and length of each strip or tile."""
    offsets, counts = np.asarray(starts, np.int64), np.asarray(lengths, np.int64)
    if key.is_final and np.array_equal(np.diff(offsets), counts[:, :-1]):
        return plain_pages(key, offsets[:, 0])
    path = Path(key.parent.filehandle.path)
    _require_within(path, int((offsets + counts).max()))
    if min(offsets.min(), counts.min()) <= 0:
        raise damaged(path, "some of its pixels were never written")
    if offsets.shape[1] != math.prod(key.chunked):
        raise damaged(path, f"its pages hold too few pixels for their size of {key.shape}")
    rows = key.tilelength if key.is_tiled else key.rowsperstrip
    return Pages(path, key.offset, None, Layout(*key.shaped), rows, offsets, counts)


def _require_within(path: Path, end: int) -> None:
    if end > (size := path.stat().st_size):
        raise damaged(path, f"it has {size:,} bytes, but its pixels reach to byte {end:,}")


@contextmanager
def quiet() -> Iterator[None]:
    """Keep tifffile's log out of the one line that reports a damaged file."""
    thread, logger = threading.get_ident(), logging.getLogger("tifffile")

    def from_elsewhere(record: logging.LogRecord) -> bool:
        return record.thread != thread

    logger.addFilter(from_elsewhere)
    try:
        yield
    finally:
        logger.removeFilter(from_elsewhere)
