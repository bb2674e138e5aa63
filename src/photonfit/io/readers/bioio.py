"""Any other format, through bioio and whichever of its plugins the user has installed."""

import importlib
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from photonfit.axes import letter
from photonfit.io.readers.arrays import first_unless_chosen, unless_placeholder
from photonfit.io.readers.lazy import Selection, from_blocks, picked, spanned
from photonfit.io.readers.stored import COLOUR, UNNAMED, Stored, micrometres, seconds

_OWN_AXES = {"S": COLOUR, "M": "P"}
"""bioio's samples, and the tiles of a mosaic."""


def open_bioio(path: Path, series: int | None) -> Stored | None:
    """One scene; None if bioio is not installed or has no plugin for the file."""
    try:
        unsupported = importlib.import_module("bioio_base.exceptions").UnsupportedFileFormatError
        importlib.import_module("bioio")
    except ImportError:
        return None
    try:
        image = _image(path)
    except unsupported:
        return None
    scene, notes = first_unless_chosen(path, series, [str(name) for name in image.scenes])
    image.set_scene(scene)
    lazy, read = image.dask_data, _Blocks(path.absolute(), scene)
    sizes = {axis: micrometres(getattr(image.physical_pixel_sizes, axis)) for axis in "ZYX"}
    interval = getattr(image, "time_interval", None)
    plugin = type(image.reader).__module__.partition(".")[0].replace("_", "-")
    return Stored(
        from_blocks(path, lazy.shape, lazy.dtype, read, lazy.chunksize),
        "".join(_OWN_AXES.get(name) or letter(name) or UNNAMED for name in image.dims.order),
        unless_placeholder({axis: size for axis, size in sizes.items() if size}),
        seconds(interval.total_seconds() if isinstance(interval, timedelta) else interval),
        (*notes, f"The file was read by {plugin}; check its axes and its frame interval."),
        # A channel without a name has its identifier for one.
        channels=[str(name) * (not name.startswith("Channel:")) for name in image.channel_names],
    )


@dataclass(frozen=True)
class _Blocks:
    """Reads blocks of a scene. It opens the file anew, as a plugin's dask array may hold it."""

    path: Path
    scene: int

    def __call__(self, indices: Selection) -> NDArray[Any]:
        image, (box, within) = _image(self.path), spanned(indices)
        image.set_scene(self.scene)
        return picked(image.dask_data[box].compute(scheduler="synchronous"), within)


def _image(path: Path) -> Any:
    """Open a file with its tiles apart, because stitching fills the gaps with zeros."""
    return importlib.import_module("bioio").BioImage(path.absolute(), reconstruct_mosaic=False)
