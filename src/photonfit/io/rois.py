"""Regions from a file: a label image, or the ROIs that Fiji saves."""

import math
import zipfile
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import TypeAlias

import numpy as np
import tifffile
from roifile import ROI_OPTIONS, ROI_SUBTYPE, ROI_TYPE, ImagejRoi
from xarray import DataArray

from photonfit.axes import length
from photonfit.errors import InputError
from photonfit.inputs import Floats, Indices
from photonfit.io.atomic import PathLike, as_path
from photonfit.io.outlines import filled
from photonfit.io.readers.recordings import read, read_volume
from photonfit.io.readers.stored import reading

Pixels: TypeAlias = tuple[Indices, ...]

_AREAS = (ROI_TYPE.POLYGON, ROI_TYPE.FREEHAND, ROI_TYPE.TRACED, ROI_TYPE.RECT, ROI_TYPE.OVAL)
_CAPTIONS = (ROI_SUBTYPE.TEXT, ROI_SUBTYPE.ARROW, ROI_SUBTYPE.IMAGE)
_BARS = ("|SB|", "|CB|")
"""The names that ImageJ gives the parts of a scale bar and of a calibration bar."""
_MOVE, _CLOSE = 0, 4
"""Steps of a composite's path. 1, 2 and 3 are Bézier curves of that degree."""
_CURVE_POINTS = 64
"""So many follow a quarter circle of radius 100 to a hundredth of a pixel."""


def read_labels(path: PathLike, like: DataArray) -> DataArray | dict[str, Pixels]:
    """The `labels` of `measure_regions` for the recording `like`.

    A .roi file, a RoiSet.zip, or a TIFF with an overlay or a selection gives each ROI's pixels by
    its name: (y, x), which serve every plane, or (z, y, x) if it has a z position. Positions in
    time and channel are ignored. Any other file is a label image.
    """
    path = as_path(path)
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the name.")
    found: dict[str, Pixels] = {}
    with reading(path):
        for number, roi in enumerate(_rois(path), 1):
            base = roi.name or str(number)
            names = (base if n == 1 else f"{base} ({n})" for n in count(1))
            name = next(name for name in names if name not in found)
            found[name] = _pixels(roi, like, f"The ROI {name} of {path}")
    return found or _label_image(path, like)


def read_mask(path: PathLike, like: DataArray) -> DataArray:
    """All the pixels that `read_labels` finds in any frame, without a time axis."""
    labels = read_labels(path, like)
    if isinstance(labels, DataArray):
        mask = labels.fillna(0) != 0
        return (mask.any("T") if "T" in mask.dims else mask).compute()
    dims = list("ZYX"[-max(map(len, labels.values())) :])
    union = np.zeros([length(like, axis) for axis in dims], bool)
    for pixels in labels.values():
        union[(slice(None),) * (len(dims) - len(pixels)) + pixels] = True
    return DataArray(union, dims=dims)


def _rois(path: Path) -> list[ImagejRoi]:
    """Read a file's ROIs. The list is empty for a file that is to be read as an image."""
    suffix = path.suffix.lower()
    if suffix in (".tif", ".tiff") and path.is_file():
        with tifffile.TiffFile(path) as tiff:
            stored = tiff.imagej_metadata or {}
        for key in ("Overlays", "ROI"):
            entries = stored.get(key, [])
            listed = [entries] if isinstance(entries, bytes) else entries
            if rois := _without_captions([ImagejRoi.frombytes(entry) for entry in listed]):
                return rois
        return []
    if suffix == ".roi":
        named = [(path.name, path.read_bytes())]
    elif suffix == ".zip":
        with zipfile.ZipFile(path) as archive:
            # macOS adds a hidden twin of each file that it compresses.
            names = [n for n in archive.namelist() if not Path(n).name.startswith("._")]
            named = [(n, archive.read(n)) for n in names if n.lower().endswith(".roi")]
    else:
        return []
    rois = [ImagejRoi.frombytes(data) for _, data in named]
    for roi, (name, _) in zip(rois, named, strict=True):
        roi.name = roi.name or Path(name).stem
    if not (rois := _without_captions(rois)):
        raise InputError(f"{path} holds no region. Save some from Fiji's ROI Manager.")
    return rois


def _without_captions(rois: list[ImagejRoi]) -> list[ImagejRoi]:
    return [roi for roi in rois if roi.subtype not in _CAPTIONS and roi.name not in _BARS]


def _pixels(roi: ImagejRoi, like: DataArray, subject: str) -> Pixels:
    planes, height, width = (length(like, axis) for axis in "ZYX")
    if roi.roitype not in _AREAS:
        raise InputError(
            f"{subject} is a line or a set of points, which has no area. Delete it, or in Fiji "
            "use Edit > Selection > Line to Area or Enlarge."
        )
    if roi.options & ROI_OPTIONS.SPLINE_FIT:
        raise InputError(
            f"{subject} is a spline, of which the file holds only the knots. In Fiji use "
            "Edit > Selection > Interpolate, and save it again."
        )
    if roi.roitype in (ROI_TYPE.RECT, ROI_TYPE.OVAL) and not roi.composite:
        rows, columns = _rounded_box(roi, height, width)
    else:
        path = roi.multi_coordinates
        outlines = (
            [np.asarray(roi.coordinates(), float)] if path is None else _outlines(path.tolist())
        )
        # ImageJ counts (x, y) from the first pixel's corner.
        rows, columns = filled([points[:, ::-1] - 0.5 for points in outlines], (height, width))
    if not rows.size:
        raise InputError(
            f"{subject} covers no pixel of a frame {width} wide and {height} high. Delete it, or "
            "give the ROIs of this recording."
        )
    if planes == 1 or roi.z_position < 1:
        return rows, columns
    if roi.z_position > planes:
        raise InputError(
            f"{subject} lies in plane {roi.z_position}, but the recording has {planes}. Give the "
            "ROIs of this recording."
        )
    return np.full_like(rows, roi.z_position - 1), rows, columns


def _rounded_box(roi: ImagejRoi, height: int, width: int) -> Pixels:
    """Find the pixels of a rectangle or an oval.

    An oval is a box whose corners are as round as can be. Both lie on whole pixels.
    """
    arc = math.inf if roi.roitype == ROI_TYPE.OVAL else roi.rounded_rect_arc_size
    places, reaches = [], []
    for low, high, size in ((roi.top, roi.bottom, height), (roi.left, roi.right, width)):
        place, radius = np.arange(max(low, 0), min(high, size)), min(arc, high - low) / 2
        beyond = np.abs(place + 0.5 - (low + high) / 2) - ((high - low) / 2 - radius)
        places.append(place)
        reaches.append(np.maximum(beyond, 0) ** 2 / (radius**2 or 1))
    rows, columns = np.nonzero(np.add.outer(*reaches) <= 1)
    return places[0][rows], places[1][columns]


def _outlines(path: list[float]) -> list[Floats]:
    """Turn a composite's path into outlines.

    roifile's own reading refuses the curves that a combined oval leaves.
    """
    outlines: list[list[Floats]] = []
    at, along = 0, np.linspace(0, 1, _CURVE_POINTS)[:, None]
    while at < len(path):
        step = int(path[at])
        size = 2 * {_MOVE: 1, 1: 1, 2: 2, 3: 3, _CLOSE: 0}[step]
        points = np.reshape(path[at + 1 : at + 1 + size], (-1, 2))
        at += 1 + size
        if step == _MOVE:
            outlines.append([])
        elif len(points) > 1:
            knots = np.array([outlines[-1][-1], *points])[:, None]
            while len(knots) > 1:  # de Casteljau's construction
                knots = knots[:-1] * (1 - along) + knots[1:] * along
            points = knots[0]
        outlines[-1].extend(points)
    return [np.array(outline) for outline in outlines]


def _label_image(path: Path, like: DataArray) -> DataArray:
    image = _read_like(path, like)
    extra = [str(axis) for axis in image.dims if axis not in ("Y", "X")]
    if len(extra) == 1:
        own, size = extra[0], image.sizes[extra[0]]
        fitting = [axis for axis in "TZ" if length(like, axis) == size]
        is_guess = own == "T" and "Z" in read_volume(path).dims
        if is_guess and len(fitting) > 1:
            raise InputError(
                f"{path} has {size} images, and the recording as many frames and as many planes. "
                "Save the labels as OME-TIFF with their axis named T or Z."
            )
        if fitting and length(like, own) != size:
            image = image.drop_vars(list(image.coords)).rename({own: fitting[0]})
    # Channels may have been picked from the recording, so they are matched later.
    if any(n != length(like, str(axis)) for axis, n in image.sizes.items() if axis != "C"):
        raise InputError(
            f"{path} has the shape {_sizes(image)}, but the recording {_sizes(like)}. Give labels "
            "that were made for it."
        )
    return image


def _read_like(path: Path, like: DataArray) -> DataArray:
    """Read a label image. If it has several axes without names, they are the recording's."""
    try:
        return read(path)
    except InputError:
        axes = "".join(map(str, like.dims))
        for guess in (axes.replace("C", ""), axes):
            with suppress(InputError):
                return read(path, axes=guess)
        raise


def _sizes(image: DataArray) -> str:
    return " ".join(f"{axis}={size}" for axis, size in image.sizes.items())
