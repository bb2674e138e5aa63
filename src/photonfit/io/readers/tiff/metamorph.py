"""MetaMorph's STK, and its MetaSeries TIFF, which describes each page in XML."""

import html
import math
import re
from collections import Counter
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from photonfit.io.readers.grids import arrange
from photonfit.io.readers.stored import UNNAMED, Stored, micrometres
from photonfit.io.readers.tiff.directories import DESCRIPTION, File
from photonfit.io.readers.tiff.planes import on_grid
from photonfit.io.readers.tiff.scales import pixel_side
from photonfit.io.readers.tiff.series import read_series

_PLANES = 33629
_DAY = 86400.0
_PROPERTY = re.compile(
    r'prop id="(spatial-calibration-\w+|acquisition-time-local|z-position|_IllumSetting_)"'
    r'[^>]*? value="([^"]*)"'
)
_EVEN_DEPTHS = 0.25
"""The steps of a z-stack are within this share of their mean. Those of a focus that is being
held, or that drifts, are not."""
_SMALLEST_STEP = 0.02
"""In µm. No z-stack is finer, so a steady change below it is drift."""


def read_stk(file: File, series: int | None) -> Stored:
    """A stack whose first page holds a day, a time and a distance for each plane."""
    stored, info = read_series(file, series), file.tiff.stk_metadata or {}
    unit = info.get("CalibrationUnits") if info.get("SpatialCalibration", 1) else None
    sizes = {axis: pixel_side(info.get(f"{axis}Calibration"), unit) for axis in "YX"}
    times = []
    if (tag := file.first.tags.get(_PLANES)) is not None:
        # Six signed numbers a plane: a distance as a fraction, and two days with their times.
        table = np.frombuffer(file.read(tag.valueoffset, 24 * tag.count), "<i4").reshape(-1, 6)
        numerators, denominators, days, milliseconds, *_ = table.T
        times = (days * _DAY + milliseconds / 1e3).tolist()
        above, below = int(numerators[0]), int(denominators[0])
        sizes["Z"] = micrometres(abs(above / below)) if below else None
    return replace(stored, pixel_size=sizes, times=times)


def is_metaseries(file: File) -> bool:
    """Whether a file is a MetaSeries TIFF: of MetaMorph 6.5 or later, MetaXpress or MetaFluor."""
    return file.first.description.startswith("<MetaData>") and not file.tiff.is_shaped


def read_metaseries(file: File) -> Stored:
    """Read a MetaSeries TIFF.

    Pages are channels by their illumination, and slices if the focus moves in even steps.
    """
    chain = file.chain()
    runs, written = file.pages(chain)
    about = [dict(_PROPERTY.findall(file.text(chain[n], DESCRIPTION))) for n in written]
    lights = [html.unescape(page.get("_IllumSetting_", "")) for page in about]
    lights = lights if all(lights) else lights[:1] * len(lights)
    names, seen, places = list(dict.fromkeys(lights)), Counter[str](), []
    for light in lights:
        places.append((seen[light], names.index(light)))
        seen[light] += 1
    own = [page for page, light in zip(about, lights, strict=True) if light == names[0]]
    step, times = _z_step(own), [_clock(page) for page in own]
    axis = "Z" if step else "T" if times[-1] > times[0] else UNNAMED
    grid = arrange(file.path, axis + "C", places, {})
    first = about[0]
    calibrated = first.get("spatial-calibration-state", "on") == "on"
    unit = first.get("spatial-calibration-units") if calibrated else None
    sizes = {a: pixel_side(first.get(f"spatial-calibration-{a.lower()}"), unit) for a in "YX"}
    return replace(
        on_grid(grid, runs, file.first),
        pixel_size=sizes | {"Z": step},
        times=times[: len(grid.items)],
        channels=names,
    )


def _z_step(pages: list[dict[str, str]]) -> float | None:
    steps = np.diff([float(page.get("z-position") or "nan") for page in pages])
    if not len(steps) or not abs(mean := float(steps.mean())) >= _SMALLEST_STEP:
        return None
    return abs(mean) if np.abs(steps - mean).max() <= _EVEN_DEPTHS * abs(mean) else None


def _clock(page: dict[str, str]) -> float:
    """Read when a page was taken, in seconds.

    The part after the point counts milliseconds, and may lack its leading zeros.
    """
    whole, _, part = page.get("acquisition-time-local", "").partition(".")
    try:
        start = datetime.strptime(whole, "%Y%m%d %H:%M:%S").replace(tzinfo=UTC)
        return float(start.timestamp() + int(part or 0) / 10 ** max(3, len(part)))
    except ValueError:
        return math.nan
