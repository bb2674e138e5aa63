"""ImageJ's and Fiji's TIFF, read as ImageJ's own FileOpener reads it."""

import math
import re
from dataclasses import replace
from typing import Any

import numpy as np
import tifffile

from photonfit.io.readers.stored import (
    LOST,
    SLICES,
    UNNAMED,
    Stored,
    micrometres,
    require_sane,
    seconds,
)
from photonfit.io.readers.tiff.directories import File
from photonfit.io.readers.tiff.micromanager import elapsed
from photonfit.io.readers.tiff.scales import from_resolution, from_tags
from photonfit.io.readers.tiff.series import read_series

_SIGNED = {"cf": 0, "c0": -32768, "c1": 1}
"""The straight line by which ImageJ keeps signed 16-bit values in unsigned pixels."""
_COUNTED = re.compile(r"[czt]:\d+/\d+")
"""How the labels start that Bio-Formats makes up."""


def read_imagej(file: File, series: int | None) -> Stored:
    """A stack or a hyperstack."""
    info, page = file.tiff.imagej_metadata or {}, file.first
    sizes = [info.get(key, 1) for key in ("frames", "slices", "channels")]
    planes, images, slices = math.prod(sizes), info.get("images", 1), SLICES
    require_sane(file.path, [max(planes, images), *page.shape], 1, max(planes, images))
    if images > 1 and planes not in (images, images * page.samplesperpixel):
        # ImageJ then goes by the count of images alone. tifffile reads this same dictionary.
        slices = UNNAMED if sum(size > 1 for size in sizes[:2]) < 2 and sizes[2] == 1 else LOST
        info.update(frames=1, slices=images, channels=1)
    stored = read_series(file, series)
    data, notes = stored.data, stored.notes
    if data.dtype == np.uint16 and all(info.get(key) == value for key, value in _SIGNED.items()):
        runs = tuple(replace(run, shifted=True) for run in data.runs)
        data = replace(data, dtype=np.dtype(np.int16), runs=runs)
    elif "cf" in info:
        notes += ("Fiji shows these values through a calibration curve. It was not applied.",)
    return replace(
        stored,
        data=data,
        axes=stored.axes.replace("Z", slices),
        pixel_size=_pixel_size(info, page),
        frame_interval=seconds(info.get("finterval"), info.get("tunit", "s")),
        times=[elapsed(str(info.get("Info", "")))] if len(data.order) == 1 else (),
        channels=_channels(info),
        notes=notes,
    )


def _pixel_size(info: dict[str, Any], page: tifffile.TiffPage) -> dict[str, float | None]:
    unit = info.get("unit")
    if unit == "um" and page.resolutionunit == tifffile.RESUNIT.CENTIMETER:
        sizes = from_tags(page)
    else:
        sizes = from_resolution(page, unit, info.get("yunit", unit))
    z_unit = info.get("zunit", unit)
    # ImageJ leaves out a spacing of 1. In any unit but µm, that is one that nobody set.
    step = info.get("spacing", 1 if sizes["X"] and micrometres(1, z_unit) == 1 else None)
    return sizes | {"Z": micrometres(abs(step), z_unit) if isinstance(step, int | float) else None}


def _channels(info: dict[str, Any]) -> list[str]:
    """Take the channels' names from the planes' labels, if those repeat with the channels."""
    labels, count = info.get("Labels"), info.get("channels", 1)
    if not isinstance(labels, list) or count < 2:
        return []
    lines = [str(label).partition("\n")[0].strip() for label in labels]
    names = lines[:count]
    repeated = all(line in ("", names[n % count]) for n, line in enumerate(lines))
    made_up = any(_COUNTED.match(name) or name.startswith("<") for name in names)
    return names if repeated and len(set(names)) == count and not made_up else []
