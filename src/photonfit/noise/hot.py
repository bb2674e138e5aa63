"""Find the hot pixels of an image: those that stand alone, as nothing that passed optics can."""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from photonfit.detector import Detector
from photonfit.inputs import Bools, Indices

Singles = NDArray[np.float32]
Positions = tuple[Indices, Indices]

BEYOND_CHANCE = 5.5
"""Hardly any pixel of a large camera reaches so many standard deviations by chance."""
HALO = 0.23
"""Even optics of σ half a pixel lift a spot's four neighbours above the ring around them, by this
share of its height. A hot pixel has under half of that."""
_FINE_HALO = 0.15
"""The same above a smooth surface through that ring."""
_CLEARLY = 3.5
"""A halo must be too faint by so many standard deviations, since a real spot is not to be lost."""
_MOST_HOT = 0.02
"""If a larger share of the pixels stands alone, that is the specimen."""
_MEDIAN_VARIANCE = 0.3
"""The variance of the median of four pixels, as a share of that of one."""
_RING = np.argwhere(np.pad(np.zeros((3, 3)), 1, constant_values=1)) - 2
"""The steps to the sixteen pixels that lie two away."""
_SURFACE = {(1, 1): 1.5, (1, -1): 1.5, (0, 2): -0.5, (2, 0): -0.5}
"""These pixels and their opposites give the mean of the four neighbours on a cubic surface."""


def find_hot_pixels(planes: Singles, detector: Detector) -> Bools | None:
    """Mark the pixels that stand alone in both halves of these planes. None if there are none."""
    halves = np.array_split(planes, min(len(planes), 2))
    hot = np.all([_stands_alone(half.mean(axis=0), len(half), detector) for half in halves], axis=0)
    if 0 < hot.mean() <= _MOST_HOT:
        return np.asarray(hot)
    return None


def mirrored(index: Indices, size: int) -> Indices:
    """Return indices with those beyond either end of an axis reflected back into it."""
    return np.asarray(np.abs(size - 1 - np.abs(size - 1 - np.abs(index))) % size)


def _stands_alone(mean: Singles, frames: int, detector: Detector) -> Bools:
    """Mark the pixels of a mean of frames that are far above their neighbours, and have no halo."""
    padded = np.pad(mean, 1, "reflect")
    four = np.stack([padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]])
    # This is their median, since one of the four may be hot too.
    median = (four.sum(axis=0) - four.max(axis=0) - four.min(axis=0)) / 2
    one_photon = detector.pixel_gain**2 / frames
    variance = (detector.variance(np.nan_to_num(median)) + one_photon) / frames
    score = np.nan_to_num((mean - median) / np.sqrt((1 + _MEDIAN_VARIANCE) * variance))
    # A camera's pattern and a fine specimen scatter the pixels by more than their noise.
    scatter = max(float(np.median(np.abs(score[::2, ::2]))) / special.ndtri(0.75), 1.0)
    alone = score > BEYOND_CHANCE * scatter
    rows, columns = np.nonzero(alone)
    at = (rows, columns)

    # Few photons reach a high score far more often than Gaussian noise does, so use the deviance.
    expected = variance[at] * (frames / detector.pixel_gain) ** 2
    seen = expected + score[at] / scatter * np.sqrt(expected)
    is_clear = 2 * special.kl_div(seen, expected) > BEYOND_CHANCE**2

    def lacks_halo(neighbours: Singles, ground: Singles, share: float, noise: float) -> Bools:
        """Mark where `neighbours`, with `noise` times a pixel's variance, are too near `ground`."""
        halo = share * (mean[at] - ground)
        halo_variance = variance[at] + detector.pixel_gain * np.abs(halo) / frames
        error = scatter * np.sqrt(noise * halo_variance)
        return np.asarray(neighbours - ground < np.minimum(halo / 2, halo - _CLEARLY * error))

    ring = np.median([_beside(mean, at, *step) for step in _RING], axis=0)
    is_bare_on_ring = lacks_halo(median[at], ring, HALO, _MEDIAN_VARIANCE)
    neighbours = four[:, rows, columns]
    is_bare_on_surface = lacks_halo(neighbours.mean(axis=0), _surface(mean, at), _FINE_HALO, 1.0)
    # On the flank of a sharp spot the surface fails.
    is_peak = mean[at] >= neighbours.max(axis=0)
    alone[at] = is_clear & (is_bare_on_ring | (is_bare_on_surface & is_peak))
    return np.asarray(alone)


def _beside(image: Singles, at: Positions, down: int, right: int) -> Singles:
    """Return the pixels that lie a step away from these positions."""
    height, width = image.shape
    return image[mirrored(at[0] + down, height), mirrored(at[1] + right, width)]


def _surface(image: Singles, at: Positions) -> Singles:
    """Return what the pixels further out predict for the mean of each position's neighbours."""
    terms = [
        weight / 4 * (_beside(image, at, down, right) + _beside(image, at, -down, -right))
        for (down, right), weight in _SURFACE.items()
    ]
    return np.asarray(np.sum(terms, axis=0))
