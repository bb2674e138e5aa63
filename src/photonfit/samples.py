"""The simulated recordings that come with photonfit, and their true values."""

import json
from importlib.util import find_spec
from pathlib import Path

from photonfit.detector import Detector
from photonfit.errors import InputError
from photonfit.inputs import one_of

NAMES = ("confocal", "camera", "photomultiplier")


def path(name: str) -> Path:
    """Find the file of a simulated recording that comes with photonfit.

    Parameters
    ----------
    name
        "confocal" (2D+t), "camera" (3D+t) or "photomultiplier" (2D+t, with excess noise and a
        slow amplifier).

    Returns
    -------
    pathlib.Path
        An OME-TIFF file, for `read`.

    Examples
    --------
    >>> path("confocal").name
    'confocal.ome.tif'
    """
    return _file(f"{one_of(name, 'sample', NAMES)}.ome.tif")


def truth(name: str) -> Detector:
    """Give the detector that a sample was simulated with.

    Parameters
    ----------
    name
        "confocal", "camera" or "photomultiplier".

    Returns
    -------
    Detector
        The true values. The read noise includes the rounding. The gain is the effective one,
        which for the photomultiplier includes an excess noise factor F² of 1.3.

    Examples
    --------
    >>> truth("camera").gain
    2.2
    """
    stored = json.loads(_file("truth.json").read_text(encoding="utf-8"))
    values = stored[one_of(name, "sample", NAMES)]
    return Detector(
        gain=values["gain"],
        offset=values["offset"],
        read_noise=values["read_noise"],
        line_correlation=tuple(values.get("line_correlation", ())),
    )


def _file(name: str) -> Path:
    spec = find_spec("photonfit_data")
    for folder in (spec.submodule_search_locations or ()) if spec else ():
        if (file := Path(folder, "sample_data", name)).is_file():
            return file
    raise InputError(f"The sample file {name} is missing. Install photonfit again.")
