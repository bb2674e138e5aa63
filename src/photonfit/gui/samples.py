"""File > Open Sample."""

from typing import Any

import photonfit
from photonfit import samples
from photonfit.gui.results import LayerData, limits
from photonfit.gui.source import calibrated


def confocal() -> list[LayerData]:
    """A simulated 2D+t confocal series."""
    return _series("confocal")


def camera() -> list[LayerData]:
    """A simulated 3D+t camera series."""
    return _series("camera")


def blurred() -> Any:
    """A simulated volume for the Deconvolve widget."""
    from photonfit.gui.deconvolve import sample

    return sample()


def lifetimes() -> Any:
    """Simulated photon-arrival histograms for the Fit lifetimes widget."""
    from photonfit.gui.lifetimes import sample

    return sample()


def _series(name: str) -> list[LayerData]:
    series = photonfit.read(samples.path(name))
    data, truth = series.to_numpy(), samples.truth(name)
    options = {
        "name": name,
        "contrast_limits": (truth.offset, limits(data[0])[1]),
        # Under "detector" the other tools find it, so they can be tried before any calibration.
        "metadata": {"truth": truth, "detector": truth},
        **calibrated([str(axis) for axis in series.dims], series.attrs),
    }
    return [(data, options, "image")]
