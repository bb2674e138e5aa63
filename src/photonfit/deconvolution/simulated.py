"""A simulated specimen, and its recording through a microscope."""

import numpy as np
from scipy import ndimage, signal

from photonfit.detector import Detector
from photonfit.inputs import Floats


def cell(shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
    """Filaments, hollow vesicles and spots on a faint haze, in 2D or 3D. Z voxels count double."""
    specimen, size = np.zeros(shape), np.array(shape)
    aspect = np.array([2.0, 1.0, 1.0][-len(shape) :])
    for _ in range(shape[-1] // 8):
        turns = rng.normal(size=len(shape)) + np.cumsum(
            rng.normal(0, 0.04, (shape[-1] * 3, len(shape))), 0
        )
        steps = turns / aspect**2
        steps /= 3 * np.linalg.norm(steps, axis=1, keepdims=True)
        path = (rng.uniform(0, size) + np.cumsum(steps, 0)).astype(int)
        np.add.at(specimen, tuple(path[((path >= 0) & (path < size)).all(axis=1)].T), 1.0)
    places = np.moveaxis(np.indices(shape), 0, -1)
    for _ in range(shape[-1] // 16):
        distance = np.linalg.norm(
            (places - rng.uniform(0.15, 0.85, len(shape)) * size) * aspect, axis=-1
        )
        specimen += 0.4 * np.exp(-((distance - rng.uniform(4, 9)) ** 2))
    specimen[tuple(rng.integers(0, size, (shape[-1] // 3, len(shape))).T)] += 10
    return np.asarray(ndimage.gaussian_filter(specimen, 0.8 / aspect) + 0.005)


def record(
    specimen: Floats, psf: Floats, peak: float, detector: Detector, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """The recording of the specimen's inner part and the truth there, both in ADU.

    The brightest voxel receives `peak` photons on average. `psf` has odd sizes.
    """
    mean = np.maximum(signal.fftconvolve(specimen, psf, "valid"), 0)
    scale = peak / mean.max()
    inner = tuple(slice(k // 2, k // 2 + n) for k, n in zip(psf.shape, mean.shape, strict=True))
    noise = rng.normal(0, detector.read_noise, mean.shape)
    recording = detector.to_counts(rng.poisson(scale * mean)) + noise
    return recording, detector.to_counts(scale * specimen[inner])
