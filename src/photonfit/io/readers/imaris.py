"""Imaris's .ims: an HDF5 file with one padded volume for each time point and channel."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from photonfit.errors import InputError
from photonfit.io.readers.arrays import unless_placeholder
from photonfit.io.readers.gaps import from_held_planes
from photonfit.io.readers.hdf5_files import member, opened, require_readable, text
from photonfit.io.readers.stored import Stored, micrometres, pick_series, require_sane

_LEVEL = "DataSet/ResolutionLevel 0"
_VOLUME = _LEVEL + "/TimePoint {}/Channel {}/Data"


def is_imaris(file: Any) -> bool:
    """Whether an HDF5 file is laid out as Imaris does it."""
    return member(file, _LEVEL) is not None and member(file, "DataSetInfo/Image") is not None


def open_imaris(path: Path, file: Any, series: int | None) -> Stored:
    """Open the full resolution of an Imaris file."""
    pick_series(path, series, ["image"])
    image, level = _info(file, "Image"), member(file, _LEVEL)
    channels = _count(member(level, "TimePoint 0") or (), "Channel")
    shape = (_count(level, "TimePoint"), channels, *(int(image[axis]) for axis in "ZYX"))
    if (first := member(file, _VOLUME.format(0, 0))) is None:
        raise InputError(f"{path} holds no first volume. Open the file that has its pixels.")
    require_sane(path, shape, first.dtype.itemsize, math.prod(shape[:3]))
    held = np.zeros(shape[:3], bool)
    for name in level:
        for channel in range(channels) if re.fullmatch(r"TimePoint \d+", name) else ():
            if (volume := member(level, f"{name}/Channel {channel}/Data")) is not None:
                require_readable(path, volume)
                held[int(name.split()[1]), channel] = volume.id.get_storage_size() > 0
    read = _Planes(path.absolute(), shape[:3])
    data, notes = from_held_planes(path, shape, first.dtype, read, "TCZYX", held, shape[3])
    extents = {
        axis: (float(image[f"ExtMax{i}"]) - float(image[f"ExtMin{i}"])) / int(image[axis])
        for i, axis in enumerate("XYZ")
        if f"ExtMax{i}" in image
    }
    unit = image.get("Unit") or "µm"
    sizes = {axis: micrometres(size, unit) for axis, size in unless_placeholder(extents).items()}
    names = [_info(file, f"Channel {channel}").get("Name", "") for channel in range(channels)]
    names = [name.replace("(name not specified)", "") for name in names]
    return Stored(data, "TCZYX", sizes, None, notes, _times(file, data.shape[0]), names)


@dataclass(frozen=True)
class _Planes:
    path: Path
    grid: tuple[int, ...]

    def __call__(self, numbers: NDArray[np.intp], rows: range, out: NDArray[Any]) -> None:
        volumes, planes = np.divmod(numbers, self.grid[2])
        with opened(self.path) as file:
            for volume in np.unique(volumes).tolist():
                wanted = planes[volumes == volume]
                box = np.s_[wanted.min() : wanted.max() + 1, rows.start : rows.stop, : out.shape[2]]
                stored = file[_VOLUME.format(*divmod(volume, self.grid[1]))][box]
                out[volumes == volume] = stored[wanted - wanted.min()]


def _info(file: Any, name: str) -> dict[str, str]:
    group = member(file, f"DataSetInfo/{name}")
    return {} if group is None else {key: text(value) for key, value in group.attrs.items()}


def _count(names: Iterable[str], word: str) -> int:
    numbered = (re.fullmatch(rf"{word} (\d+)", name) for name in names)
    return max((int(found[1]) + 1 for found in numbered if found), default=0)


def _times(file: Any, frames: int) -> list[float]:
    info = _info(file, "TimeInfo")
    try:
        taken = [datetime.fromisoformat(info[f"TimePoint{frame + 1}"]) for frame in range(frames)]
    except (KeyError, ValueError):
        return []
    return [(time - taken[0]).total_seconds() for time in taken]
