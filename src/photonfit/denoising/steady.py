"""What a series would be if it only drifted, faded and flickered: its denoised sums, spread out."""

import itertools
from collections.abc import Callable

import numpy as np

from photonfit.denoising import drift
from photonfit.denoising.haar import Singles
from photonfit.inputs import Floats

_FRAMES = 24
"""So many are added into one sum. More follow uneven bleaching worse, and fewer a drift."""
_KERNEL_REACH = 3
"""Pixels that the interpolation and the rounding of a shift reach beyond that shift."""
_FAINT = 30.0
"""With less contrast than this χ², a frame's change is taken to be one of level."""


def steady(
    counts: Singles, shifts: Floats | None, denoise: Callable[[Singles], Singles]
) -> Singles:
    """Estimate every frame from denoised sums of frames.

    `denoise` gets the sum of a short series, and of a long one a shorter series of sums.
    """
    parts = max(round(len(counts) / _FRAMES), 1)
    edges = np.linspace(0, len(counts), parts + 1).round().astype(int)
    reach = 0 if shifts is None else int(np.abs(shifts).max()) + _KERNEL_REACH
    size = len(counts) / parts

    def summed(start: int, stop: int) -> Singles:
        run = counts[start:stop]
        total = run.sum(axis=0) if shifts is None else drift.summed(run, shifts[start:stop], reach)
        return np.asarray(total * np.float32(size / len(run)))

    sums = np.stack([summed(*ends) for ends in itertools.pairwise(edges)])
    means = (denoise(sums) if parts > 1 else denoise(sums[0])[None]) / np.float32(size)
    middles, result = (edges[:-1] + edges[1:] - 1) / 2, np.empty_like(counts)
    for t in range(len(counts)):
        frame = means[0]
        if parts > 1:
            k = int(np.clip(np.searchsorted(middles, t) - 1, 0, parts - 2))
            share = np.float32((t - middles[k]) / (middles[k + 1] - middles[k]))
            frame = means[k] + share * (means[k + 1] - means[k])
        frame = frame if shifts is None else drift.moved(frame, shifts[t], reach)
        result[t] = _lit_like(frame, counts[t])
    return result


def _lit_like(frame: Singles, counts: Singles) -> Singles:
    """The frame with the level and contrast that fit the counts, by weighted least squares."""
    level, left = frame.mean(dtype=np.float64), counts - frame
    contrast = frame - np.float32(level)
    weights = contrast / (np.abs(frame) + np.float32(abs(level) / 2 + 1e-3))
    weights -= weights.mean()
    factor = np.vdot(weights, left) / (max(float(np.vdot(weights, contrast)), 0) + _FAINT)
    return np.asarray(
        frame + np.float32(left.mean(dtype=np.float64)) + np.float32(factor) * contrast
    )
