"""Photon-arrival histograms from Becker & Hickl .sdt and PicoQuant .ptu files."""

import math
import os
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from photonfit.blocks import spans
from photonfit.errors import InputError
from photonfit.inputs import Array

if TYPE_CHECKING:
    import xarray

SUFFIXES = (".sdt", ".ptu")

_BAND_BYTES = 128_000_000
_Contents: TypeAlias = tuple[Array, str, dict[str, Any]]
"""Counts, one letter for each of their axes, and attributes."""


def read_histograms(
    path: str | os.PathLike[str], *, keep_frames: bool = False
) -> "xarray.DataArray":
    """Open a .sdt or .ptu file as a lazy array with dims from T, C, Y, X and H.

    H holds the arrival-time bins; other axes of length one are dropped. `bin_width` and `period`
    in `attrs` are in ns. The frames of a .ptu scan are summed unless `keep_frames` is set, because
    one frame seldom holds enough photons for a fit.
    """
    import xarray

    path = Path(path)
    suffix = path.suffix.lower()
    if suffix not in SUFFIXES:
        raise InputError(f"{path.name} is not a histogram file. Give a .sdt or .ptu file.")
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    try:
        library = import_module(f"{suffix[1:]}file")
    except ImportError as error:
        raise InputError(
            f"Reading {path.name} needs the package {suffix[1:]}file. "
            "Install photonfit with its 'formats' extra."
        ) from error
    try:
        data, axes, attrs = (
            _sdt(library, path) if suffix == ".sdt" else _ptu(library, path, keep_frames)
        )
    except (InputError, MemoryError):
        raise
    except Exception as error:  # a damaged file makes these parsers raise almost anything
        raise InputError(
            f"{path.name} cannot be read as a {suffix} file ({error}). "
            "It may be damaged or cut short: copy or export it again."
        ) from error
    known = {key: value for key, value in attrs.items() if value}
    array = xarray.DataArray(data, dims=tuple(axes), attrs={"path": str(path), **known})
    array = array.squeeze([axis for axis in axes[:-1] if array.sizes[axis] == 1])
    return array.rename(path.stem)


def arrival_axis(names: Sequence[str | None], shape: Sequence[int]) -> int:
    """The axis that most likely holds the bins, in a stack that need not name one H."""
    if "H" in names:
        return names.index("H")
    long = [axis for axis, size in enumerate(shape) if size > 1]
    if len(long) < 3:
        return int(np.argmax(shape))
    if shape[long[-3]] == shape[long[-2]] != shape[long[-1]]:  # a square image, then its bins
        return long[-1]
    return max(long[:-2], key=lambda axis: shape[axis])


def _sdt(sdtfile: Any, path: Path) -> _Contents:
    """Every block of decays that has the largest one's shape and bins, as a channel."""
    import dask.array as da

    with sdtfile.SdtFile(path) as file:
        blocks = [
            (counts, _positive(times[1] * 1e9), file.measure_info[header.meas_desc_block_no])
            for counts, times, header in zip(file.data, file.times, file.block_headers, strict=True)
            if counts.ndim > 1 and counts.size and counts.shape[-1] > 1 and _is_decay(header)
        ]
    if not blocks:
        raise InputError(f"{path.name} holds no decays. Save it as a decay or a lifetime image.")
    largest, bin_width, settings = max(blocks, key=lambda block: block[0].size)
    alike = [c for c, width, _ in blocks if c.shape == largest.shape and width == bin_width]
    # Routing channels come before an image's rows; a list of curves has one per detector.
    shape = (-1, *largest.shape[-3:]) if largest.ndim > 2 else (-1, largest.shape[-1])
    channels = [channel for counts in alike for channel in counts.reshape(shape)]
    data = da.stack([da.from_array(channel, chunks=-1, name=False) for channel in channels])

    notes = []
    if len(alike) < len(blocks):
        notes.append(f"{len(blocks) - len(alike)} blocks of another shape or timing were left out.")
    stop = getattr(settings, "StopInfo", None)  # old files have none
    rate = _positive(getattr(stop, "max_sync_rate", 0.0))
    attrs = {"bin_width": bin_width, "period": rate and 1e9 / rate, "notes": tuple(notes)}
    return data, "CYXH" if largest.ndim > 2 else "CH", attrs


def _is_decay(header: Any) -> bool:
    """Correlation curves and intensity traces share the file with the decays."""
    contents = import_module("sdtfile").BlockType(header.block_type).contents
    return contents in ("DECAY_BLOCK", "PAGE_BLOCK", "IMG_BLOCK")


def _ptu(ptufile: Any, path: Path, keep_frames: bool) -> _Contents:
    """The photon records stay in memory; they are sorted into histograms a band at a time."""
    import dask.array as da
    from dask.delayed import delayed

    with ptufile.PtuFile(path) as file:
        if not file.is_t3:
            raise InputError(
                f"{path.name} was recorded in T2 mode, which has no times since the laser pulse. "
                "Record lifetimes in T3 mode."
            )
        if path.stat().st_size < file.record_offset + 4 * file.number_records:
            raise EOFError(f"it has fewer than the {file.number_records:,} records it announces")
        records, sizes = file.read_records(), dict(file.sizes)
        bin_width, period = file.tcspc_resolution * 1e9, file.global_resolution * 1e9
        # The bin in which the next pulse arrives is only partly open.
        bins = max(min(sizes["H"], math.floor(period / bin_width + 1e-3)), 1)
        attrs: dict[str, Any] = {"bin_width": bin_width, "period": period}
        if "Y" not in sizes:
            curves = file.decode_histogram(records=records, dtime=bins)
            if "X" in sizes:
                attrs["notes"] = ("The line scan was summed to one decay for each channel.",)
            return da.from_array(curves, chunks=-1, name=False), "CH", attrs
        if pixel := _positive(file.tags.get("ImgHdr_PixResol", 0.0)):
            attrs["pixel_size"] = {"Y": pixel, "X": pixel}
        if sizes["T"] > 1 and keep_frames:
            attrs["frame_interval"] = file.frame_time
        elif sizes["T"] > 1:
            attrs["notes"] = (f"The {sizes['T']} frames of the scan were summed.",)

        def decode(frame: int, channel: int, rows: slice) -> Array:
            options = {"frame": frame, "channel": channel, "dtime": bins, "dtype": np.uint32}
            return file.decode_image([None, rows], records=records, **options)[0, :, :, 0]

        decode(0, 0, slice(0, 1))  # an unsupported scan fails now and not in the middle of a fit

    def band(frame: int, channel: int, rows: slice) -> Array:
        shape = (rows.stop - rows.start, sizes["X"], bins)
        return da.from_delayed(delayed(decode)(frame, channel, rows), shape, np.uint32)

    bands = spans(sizes["Y"], _BAND_BYTES // (4 * sizes["X"] * bins))
    frames = [
        da.stack([da.concatenate([band(t, c, rows) for rows in bands]) for c in range(sizes["C"])])
        for t in (range(sizes["T"]) if keep_frames else [-1])
    ]
    return da.stack(frames), "TCYXH", attrs


def _positive(value: float) -> float | None:
    """Headers mark what they do not know with zero, a negative number or NaN."""
    return float(value) if 0 < value < math.inf else None
