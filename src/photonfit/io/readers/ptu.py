"""PicoQuant's .ptu: a list of photons, which ptufile sorts into histograms."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from photonfit.errors import InputError
from photonfit.io.readers.lazy import Selection, from_blocks, picked, require_length, spanned
from photonfit.io.readers.stored import Stored, library, micrometres, pick_series, require_sane

_BAND_BYTES = 128_000_000
"""Each chunk costs a pass over all photons, so chunks are large."""
_MOST_OF_THE_PERIOD = 0.75
"""If photons reach this far, the bins after the last one are empty rather than not recorded."""
_ROUNDING = 1e-3
"""In bins. A period this little short of a whole number of them has only been rounded."""


def open_ptu(path: Path, series: int | None, keep_frames: bool = False) -> Stored:
    """A scan, summed over its frames unless they are kept, or else one decay a channel."""
    pick_series(path, series, ["scan"])
    with _opened(path) as file:
        sizes, notes = dict(file.sizes), []
        bin_width, period = file.tcspc_resolution * 1e9, file.global_resolution * 1e9
        # The bin in which the next pulse arrives is only partly open.
        whole = math.floor(period / bin_width + _ROUNDING)
        bins = whole if sizes["H"] >= _MOST_OF_THE_PERIOD * whole else sizes["H"]
        bins = max(min(bins, file.number_bins_max), 1)
        if file.tags.get("TTResult_NumberOfRecords", 0) <= 0:
            notes.append("The file was not closed when the recording ended; its end may be lost.")
        if "Y" in sizes:
            stored = _scan(path, file, bins, keep_frames)
        else:
            shape, read = (sizes["C"], bins), _Curves(path.absolute(), bins)
            stored = Stored(from_blocks(path, shape, np.dtype("u4"), read, shape), "CH")
            notes += ["The line scan was summed to one decay for each channel."] * ("X" in sizes)
        first = min(file.active_channels, default=0)
    names = [f"input {first + 1 + i}" for i in range(sizes["C"])] if sizes["C"] > 1 else []
    notes += stored.notes
    return replace(stored, bin_width=bin_width, period=period, notes=tuple(notes), channels=names)


def _scan(path: Path, file: Any, bins: int, keep_frames: bool) -> Stored:
    frames, height, width, channels, _ = file.shape
    require_sane(path, (channels, height * width, bins), 4)
    lines, notes = file.number_lines, []
    scanned = min(lines, height) if frames == 1 else height
    if not scanned:
        raise InputError(f"{path} has no line markers, so it makes no image. Check the scanner.")
    if scanned < height:
        notes.append(f"The scan was stopped after {scanned} of {height} rows; the rest are NaN.")
    elif lines > frames * height:
        notes.append(f"{lines - frames * height} rows of incomplete frames were left out.")
    if frames > 1 and not keep_frames:
        notes.append(f"The {frames} frames of the scan were summed.")
    # An unsupported kind of scan fails here, and not in the middle of a fit.
    summed = [slice(None, None, -1)] * 4
    totals = file.decode_image([None, *summed], dtype="u8", asxarray=keep_frames)
    shape = (frames if keep_frames else 1, channels, height, width, bins)
    dtype = np.dtype("f4" if scanned < height else "u4")
    rows = max(_BAND_BYTES // (4 * width * bins), 1)
    read = _Bands(path.absolute(), bins, keep_frames, scanned)
    pixel = micrometres(file.tags.get("ImgHdr_PixResol"))
    return Stored(
        from_blocks(path, shape, dtype, read, (1, 1, rows, width, bins)),
        "TCYXH",
        {"Y": pixel, "X": pixel},
        file.frame_time if keep_frames else None,
        tuple(notes),
        totals.coords["T"].values.tolist() if keep_frames else (),
    )


@dataclass(frozen=True)
class _Bands:
    path: Path
    bins: int
    keep_frames: bool
    scanned: int

    def __call__(self, indices: Selection) -> NDArray[Any]:
        (frames, channels, rows, columns, _), within = spanned(indices)
        wanted = [frames if self.keep_frames else slice(None, None, -1), rows, columns, channels]
        with _opened(self.path) as file:
            counts = file.decode_image(wanted, dtime=self.bins, dtype=np.uint32)
        if rows.stop > self.scanned:
            counts = counts.astype(np.float32)
            counts[:, max(self.scanned - rows.start, 0) :] = np.nan
        return picked(counts.transpose(0, 3, 1, 2, 4), [*within[:4], indices[4]])


@dataclass(frozen=True)
class _Curves:
    path: Path
    bins: int

    def __call__(self, indices: Selection) -> NDArray[Any]:
        with _opened(self.path) as file:
            return picked(file.decode_histogram(dtime=self.bins), indices)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """Open a T3 file with its records mapped, so that the threads that read it share them."""
    with path.open("rb") as handle, library("ptufile", path).PtuFile(handle) as file:
        if not file.is_t3:
            raise InputError(
                f"{path} was recorded in T2 mode, which has no times since the laser pulse. "
                "Record lifetimes in T3 mode."
            )
        require_length(path, file.record_offset + 4 * max(file.number_records, 1))
        file.read_records(memmap=True)
        yield file
