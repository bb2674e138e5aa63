"""Pixel sizes, told from the resolutions that programs write when they know none."""

import math
from typing import Any

import tifffile

from photonfit.io.readers.stored import micrometres

_DEFAULT_DOTS = (1, 72, 96, 300)
"""Pixels a unit that writers fill in, whatever the unit."""
_PRINTED = tuple(25400 / dots for dots in (1, 72, 96, 150, 300, 600))
"""The same dots an inch, and those of scanners, once they are converted to µm."""
_ROUNDED = 0.005
"""72 dots an inch are written as 28.35 or 28.3 a centimetre."""


def pixel_side(value: Any, unit: object = "µm") -> float | None:
    """A pixel's side in µm; None if it is that of a screen or a printer."""
    size = micrometres(value, unit)
    printed = size and any(math.isclose(size, other, rel_tol=_ROUNDED) for other in _PRINTED)
    return None if printed else size


def from_resolution(
    page: tifffile.TiffPage, x_unit: object, y_unit: object
) -> dict[str, float | None]:
    """The pixel size, if the resolution tags count pixels in these units."""
    return {
        axis: pixel_side(1 / dots, unit) if dots and dots not in _DEFAULT_DOTS else None
        for axis, dots, unit in zip("XY", page.resolution, (x_unit, y_unit), strict=True)
    }


def from_tags(page: tifffile.TiffPage) -> dict[str, float | None]:
    """The pixel size, if the tags have a metric unit. Inches are only TIFF's default."""
    unit = {3: "cm", 4: "mm", 5: "µm"}.get(page.resolutionunit)
    return from_resolution(page, unit, unit)
