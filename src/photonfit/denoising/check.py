"""Does an image have the noise that its detector values predict? Denoising relies on it."""

import numpy as np

from photonfit.axes import Axes
from photonfit.blocks import load
from photonfit.denoising.api import chosen_axes
from photonfit.detector import Detector, as_detector
from photonfit.inputs import as_array

_SIDE = 512
"""Of the crop: ample for the test, and quick to read."""
_FEWEST = 1000
"""Differences, and photons in them, below which chance could raise a doubt."""
_TOO_QUIET, _TOO_NOISY = 0.6, 2.0
"""Shares of the predicted variance. Round choices; the upper leaves room for fine detail."""


def noise_doubt(image: object, detector: object, axes: Axes | None = None) -> str | None:
    """A sentence if the finest differences in a central crop are far from photon noise."""
    data, camera = as_array(image, "image"), as_detector(detector)
    frame = chosen_axes(image, axes)[-2:]
    crop = tuple(
        slice(max(size - _SIDE, 0) // 2, (size + _SIDE) // 2) if axis in frame else size // 2
        for axis, size in enumerate(data.shape)
    )
    camera = Detector(camera.pixel_gain, camera.offset, camera.read_noise)
    y = camera.to_photons(load(data[crop]).astype(np.float64))
    y = np.where(np.isfinite(y), y, np.nan)
    t = y + camera.read_variance / camera.gain**2
    for _ in frame:
        y, t = (y[1:] - y[:-1]).T, (t[1:] + t[:-1]).T
    y, t = y[np.isfinite(y)], t[np.isfinite(y)]
    if y.size < _FEWEST:
        return None
    if t.sum() > _FEWEST and (ratio := np.square(y).sum() / t.sum()) < _TOO_QUIET:
        return (
            f"The image has only {ratio:.0%} of the noise variance that the detector values "
            "predict, so detail is lost. Check the gain and the offset, and use the raw recording."
        )
    # Edges raise the mean of y²/t but hardly its median, which is 0.455 for noise.
    if (ratio := np.median(np.square(y) / np.maximum(t, 2)) / 0.455) > _TOO_NOISY:
        return (
            f"The image varies {ratio:.3g} times as much as the detector values predict. Unless "
            "that is fine detail, noise is left. Check the gain, and use the raw recording."
        )
    return None
