"""File > Open Sample."""

import numpy as np

import photonfit
from photonfit import samples
from photonfit.detector import Detector
from photonfit.gui.layers.opening import summed_layer
from photonfit.gui.layers.results import LayerData, limits
from photonfit.gui.layers.source import calibrated


def confocal() -> list[LayerData]:
    """A simulated 2D+t confocal series."""
    return _series("confocal")


def camera() -> list[LayerData]:
    """A simulated 3D+t camera series."""
    return _series("camera")


def photomultiplier() -> list[LayerData]:
    """A simulated 2D+t series from a photomultiplier with excess noise and a slow amplifier."""
    return _series("photomultiplier")


def blurred() -> list[LayerData]:
    """A simulated confocal volume with its PSF, and under "detector" the true detector."""
    from photonfit.deconvolution import psf_from_optics, simulated

    rng, detector = np.random.default_rng(0), Detector(gain=2.2, offset=100.0, read_noise=3.0)
    voxel = {"Z": 0.1, "Y": 0.05, "X": 0.05}
    psf = psf_from_optics(
        numerical_aperture=1.2, wavelength=580, pixel_size=list(voxel.values()), pinhole=1.0
    )
    z, y, x = (size // 2 for size in psf.shape)
    psf = psf[z - 10 : z + 11, y - 10 : y + 11, x - 10 : x + 11]
    psf = psf / psf.sum()
    counts, _ = simulated.record(simulated.cell((36, 148, 148), rng), psf, 50, detector, rng)
    volume = counts.round().astype(np.uint16)
    geometry = calibrated(list(voxel), {"pixel_size": voxel})
    options = {
        "name": "blurred",
        "contrast_limits": (detector.offset, limits(volume)[1]),
        "metadata": {"detector": detector},
    }
    return [  # napari fits its view to the first layer
        (volume, options | geometry, "image"),
        (psf.astype(np.float32), {"name": "PSF", "visible": False, **geometry}, "image"),
    ]


def lifetimes() -> list[LayerData]:
    """Simulated cells: their histograms, and their intensity to look at."""
    from photonfit.lifetime.simulated import BIN_WIDTH, PERIOD, cells

    counts, lifetimes = cells(seed=0)
    attrs = {"bin_width": BIN_WIDTH, "period": PERIOD, "pixel_size": {"Y": 0.4, "X": 0.4}}
    histograms = {
        "name": "cells",
        "rgb": False,
        "metadata": {**attrs, "truth": lifetimes},
        **calibrated("HYX", attrs),
    }
    layer = (np.moveaxis(counts, -1, 0), histograms, "image")
    return [layer, summed_layer(layer)]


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
